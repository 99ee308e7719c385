import pytest

from bluesky_loggp.agents.checkpoints import mark_own_code, with_own_code


def magnon():
    pass


def test_every_setting_with_own_code_is_asked_for_by_its_keyword():
    stored = {"seed": 3, "model": [{"nearest": mark_own_code(magnon)}], "prior": mark_own_code(object())}
    with pytest.raises(ValueError, match=r"magnon, a object.* replay\(run, model=\.\.\., prior=\.\.\.\)"):
        with_own_code(stored, {"kernel": None}, "replay(run, {})")
    with pytest.raises(ValueError, match=r"replay\(run, prior=\.\.\.\)"):
        with_own_code(stored, {"model": magnon}, "replay(run, {})")
    assert with_own_code(stored, {"model": magnon, "prior": 1}, "") == {"seed": 3, "model": magnon, "prior": 1}
