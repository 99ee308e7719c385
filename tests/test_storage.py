import pytest

from bluesky_loggp.agents.checkpoints import with_own_code
from bluesky_loggp.kernels import Kernel, Matern
from bluesky_loggp.storage import mark_own_code


def magnon():
    pass


def test_every_setting_with_own_code_is_asked_for_by_its_keyword():
    stored = {"seed": 3, "model": [{"nearest": mark_own_code(magnon)}], "prior": mark_own_code(object())}
    with pytest.raises(ValueError, match=r"magnon, a object.* replay\(run, model=\.\.\., prior=\.\.\.\)"):
        with_own_code(stored, {"kernel": None}, "replay(run, {})")
    with pytest.raises(ValueError, match=r"replay\(run, prior=\.\.\.\)"):
        with_own_code(stored, {"model": magnon}, "replay(run, {})")
    assert with_own_code(stored, {"model": magnon, "prior": 1}, "") == {"seed": 3, "model": magnon, "prior": 1}


def test_a_renamed_class_keeps_its_stored_kind():
    Matern.__name__ = "Renamed"
    try:
        stored = Matern(nu=1.5).to_json()
    finally:
        Matern.__name__ = "Matern"
    assert stored["kind"] == "Matern"
    assert type(Kernel.from_json(stored, "kernel")) is Matern


def test_a_users_subclass_is_neither_stored_nor_read_as_a_kind():
    class Mine(Matern):
        pass

    assert Mine().to_json()["kind"] == "own_code"
    with pytest.raises(ValueError, match="must be one of"):
        Kernel.from_json("Mine", "kernel")
