import threading

import numpy as np
import pytest
from bluesky import RunEngine
from ophyd import Component, Device, Signal
from ophyd.sim import NullStatus, SynAxis, SynSignal

from bluesky_loggp import GridAgent, LogGPAgent, RandomAgent, SearchSpace, adaptive_plan, qe_map, replay
from sim_devices import SimMotor
from tests.helpers import QUICK, SLICE, Documents, drive

SQUARE = {"x": (0, 1), "y": (0, 1)}


@pytest.fixture
def soft():
    x, y = SynAxis(name="m1"), SynAxis(name="m2")
    return SynSignal(lambda: 100 * x.position + 10 * y.position, name="diode"), x, y


class Listed:
    """Somebody else's agent: the protocol, and nothing more."""

    def __init__(self, points):
        self.points, self.told, self.threads = list(points), [], set()

    def suggest(self, num_points):
        self.threads.add(threading.current_thread())
        return [self.points.pop(0)] if self.points else []

    def ingest(self, points):
        self.threads.add(threading.current_thread())
        self.told += points


def test_any_movables_and_a_plain_detector(loop, soft):
    diode, x, y = soft
    agent = GridAgent(SearchSpace(SQUARE), shape=2, order="plain")
    engine = RunEngine(loop=loop, context_managers=[], call_returns_result=True)
    result = engine(adaptive_plan([diode], [x, y], agent, max_points=9))
    assert (result.plan_result,) == result.run_start_uids
    assert list(agent.observations.counts) == [0, 10, 100, 110]


def test_motors_are_matched_by_name_where_they_have_the_axes_names(RE, documents):
    x, y = SynAxis(name="x"), SynAxis(name="y")
    agent = RandomAgent(SearchSpace({"x": (0, 1), "y": (5, 6)}))
    RE(adaptive_plan([SynSignal(lambda: 3, name="counts")], [y, x], agent, max_points=2, md={"sample": "SnTe"}))
    assert 5 <= y.position <= 6
    assert documents.start["sample"] == "SnTe"
    np.testing.assert_array_equal(documents.table()[["x", "y"]], agent.observations.x)


def test_any_agent_and_it_thinks_off_the_loop(RE, documents, soft):
    diode, x, _ = soft
    agent = Listed([{"_id": "a", "m1": 0.5}, {"_id": "b", "m1": 2.0}])
    loop_threads = set()
    RE.msg_hook = lambda _: loop_threads.add(threading.current_thread())
    RE(adaptive_plan([diode], [x], agent, hours=1))
    assert agent.told == [{"_id": "a", "m1": 0.5, "counts": 50.0}, {"_id": "b", "m1": 2.0, "counts": 200.0}]
    assert not agent.threads & loop_threads
    assert replay(documents, Listed([])).told == [{"m1": 0.5, "counts": 50.0}, {"m1": 2.0, "counts": 200.0}]
    with pytest.raises(ValueError, match="Listed, whose code is not stored"):
        replay(documents)


def test_a_movable_that_cannot_be_read(RE, documents, soft):
    class Knob:
        name, parent = "knob", None

        def set(self, value):
            soft[1].set(value)
            return NullStatus()

    RE(adaptive_plan([soft[0]], {"x": Knob()}, Listed([{"x": 0.25}]), max_points=1))
    assert documents.table()[["x", "counts"]].values.tolist() == [[0.25, 25]]


def test_pseudo_axes_are_sent_together_and_do_not_drift(RE, documents, instrument):
    tas, detector = instrument
    tas.move(0.5, 0.5, 3, 5)
    tas.a3.step = 0.2
    agent = RandomAgent(SearchSpace({"l": (2, 3), "e": (2, 8)}))
    RE(adaptive_plan([detector], {"e": tas.en, "l": tas.l}, agent, hours=0.5))
    table = documents.table()
    np.testing.assert_allclose(table.tas_h_setpoint, 0.5)
    np.testing.assert_array_equal(agent.observations.x, table[["tas_l", "tas_en"]])
    assert 1600 < table.beam_time.iloc[-1] < 1900


def test_a_scalers_fields_and_preset_are_found(RE, documents, soft):
    class Scaler(Device):
        det = Component(Signal, value=12, kind="hinted")
        mon = Component(Signal, value=3000)
        dead_time = Component(Signal, value=1e-6)
        preset_time = Component(Signal, value=1.0)

    scaler = Scaler(name="scaler")
    RE(adaptive_plan([scaler], soft[1:], RandomAgent(SearchSpace(SQUARE), count_time=7), max_points=1))
    assert scaler.preset_time.get() == 7
    assert documents.table()[["counts", "monitor", "count_time"]].values.tolist() == [[12, 3000, 7]]


def test_what_the_agent_knew_before_is_stored_and_replayed(RE, documents, soft):
    agent = LogGPAgent.published(SearchSpace(SQUARE), **QUICK)
    agent.ingest([{**point, "counts": 10} for point in agent.suggest(3)])
    drive(agent, 25)
    RE(adaptive_plan([soft[0]], soft[1:], agent, max_points=4))
    assert len(documents.table("earlier")) == 28
    assert replay(documents).suggest(2) == agent.suggest(2)


def test_the_suggestion_that_the_budget_refuses_is_given_back(RE, instrument):
    tas, detector = instrument
    agent = GridAgent(SearchSpace({"e": (2, 8)}), shape=5)
    tas.move(0, 0, 3, 2)
    for _ in range(3):
        RE(adaptive_plan([detector], [tas.en], agent, hours=170 / 3600))
    assert sorted(agent.observations.targets[:, 0]) == [2, 3.5, 5, 6.5, 8]


def test_too_many_unusable_readings_end_the_run(RE, documents, instrument):
    tas, detector = instrument
    detector.beam = 0
    with pytest.raises(RuntimeError, match="3 readings in a row"):
        RE(qe_map([detector], tas, **SLICE, agent="random", hours=9, max_failures=3))
    assert documents.stop["exit_status"] == "fail"
    assert "monitor is 0.0" in documents.stop["reason"]


def test_an_agent_that_strays_is_overruled_before_the_move(RE, documents, soft):
    diode, x, _ = soft
    agent = Listed([{"x": 0.25}, {"x": 7.0}, {"x": np.nan}, {"x": 0.5}])
    agent.space = SearchSpace({"x": (0, 1)})
    RE(adaptive_plan([diode], [x], agent, max_points=5))
    np.testing.assert_allclose([point["x"] for point in agent.told], [0.25, 1, 0.625, 0.5], atol=1e-3)
    assert "outside" in documents.table("faults").message[0]


def test_anothers_agent_is_told_of_failures_and_may_ask_to_stop(RE, soft):
    class Aware(Listed):
        def register_failures(self, suggestions):
            self.failed = suggestions

        def should_stop(self):
            return len(self.told) == 1, "converged"

    motor, agent = SimMotor(name="x"), Aware([{"_id": name, "x": float(i)} for i, name in enumerate("abc")])
    motor.inject("fail")
    RE(adaptive_plan([soft[0]], [motor], agent, max_points=5), documents := Documents())
    assert (agent.failed, [point["_id"] for point in agent.told]) == ([{"_id": "a", "x": 0}], ["b"])
    assert documents.stop["reason"].startswith("the agent is done: converged")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (lambda d, x, y: ([d], [x]), "needs 2 motors"),
        (lambda d, x, y: ([d], {"x": x, "z": y}), "motors are given for"),
        (lambda d, x, y: ([d], [x, x]), "given twice"),
        (lambda d, x, y: ([d], [x, "y"]), "must be movable"),
        (lambda d, x, y: ([], [x, y]), "at least one device"),
        (lambda d, x, y: ([d, SynSignal(name="other")], [x, y]), "give counts_field"),
        (lambda d, x, y: ([SynSignal(name="x")], [x, y]), "field named 'x'"),
    ],
)
def test_devices_that_do_not_fit_are_named(RE, documents, soft, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        RE(adaptive_plan(*arguments(*soft), RandomAgent(SearchSpace(SQUARE)), max_points=3))
    assert documents == []
