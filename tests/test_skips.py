import os

import pytest

from tests.helpers import ROOT, python

TESTS = """
import pytest

def test_sound(): ...

@pytest.mark.skipif(True, reason="the data are absent")
@pytest.mark.parametrize("n", [1, 2])
def test_data(n): ...

def test_server():
    pytest.skip("install the server")
"""
SAID = """
Skipped, and so not checked: 3 tests.
  1 test: install the server
      1 in test_some.py
  2 tests: the data are absent
      2 in test_some.py
"""


@pytest.mark.parametrize(
    ("options", "ending"),
    [("-p xdist.plugin -n 1", SAID), ("-k sound", "\nNo test was skipped.\n")],
    ids=["some", "none"],
)
def test_the_output_ends_with_what_was_skipped_and_why(tmp_path, options, ending):
    (tmp_path / "test_some.py").write_text(TESTS)
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    assert python("-m", "pytest", "-p", "tests.skips", *options.split(), cwd=tmp_path, env=environment).endswith(ending)
