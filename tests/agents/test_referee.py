"""One measured map of each of the referee's tracks. docs/results.md has the commands for all ten."""

import pytest

from tests.helpers import SHARED, python

pytestmark = pytest.mark.skipif(not (SHARED / "referee").exists(), reason="../shared/referee is absent")


def scores(track, case):
    header, *_, overall = python("-B", SHARED / "referee" / "referee.py", track, "--case", case).splitlines()
    return dict(zip(header.split(), overall.split()[1:], strict=False))


def test_the_published_method_has_less_error_than_a_grid():
    assert float(scores("paper", "nitio3_ctax_00l")["error/grid"]) <= 0.65


def test_the_default_agent_beats_the_best_grid_and_misses_nothing():
    scored = scores("counted", "nitio3_ctax_00l")
    assert float(scored["x_best"]) >= 1
    assert float(scored["missed"]) <= 0.01
