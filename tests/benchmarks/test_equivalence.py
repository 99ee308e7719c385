import math

import pytest

from benchmarks.equivalence.__main__ import report
from benchmarks.equivalence.cases import CASES
from tests.release.surface import as_stored

OLD = {"decisions": [{"q": 1.0}], "explanations": [{"phase": "survey", "precision": math.nan}], "seconds": 1.0}


@pytest.mark.parametrize(
    ("change", "differs"),
    [
        ({}, False),
        ({"decisions": [{"q": 1 + 1e-9, "more": 2}]}, False),
        ({"decisions": [{"q": 1.001}]}, True),
        ({"decisions": []}, True),
        ({"explanations": [{"phase": "log-GP", "precision": math.nan}]}, True),
        ({"explanations": [{"phase": "survey", "precision": 0.1}]}, True),
        ({"explanations": [{"phase": "survey"}]}, True),
        ({"error": "Traceback"}, True),
    ],
)
def test_only_round_off_and_new_keys_pass_for_the_same(change, differs):
    assert report({"case": OLD}, {"case": OLD | change}, 1e-6) == ["case"] * differs


def test_a_case_repeats_itself_and_notices_another_count():
    case = CASES["loggp_scan"]
    old = as_stored(case(None)) | {"seconds": 1.0}
    told = old["measurements"]
    altered = [told[0] | {"counts": told[0]["counts"] + 1}, *told[1:]]
    new = {"same": old | as_stored(case(told)), "altered": old | as_stored(case(altered))}
    assert report(dict.fromkeys(new, old), new, 1e-6) == ["altered"]
