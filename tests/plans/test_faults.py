"""Motors, detectors and agents that fail."""

import logging
import threading
import time
from unittest import mock

import numpy as np
import pytest
from ophyd.sim import SynAxis, SynSignal

from bluesky_loggp import RandomAgent, SearchSpace, adaptive_plan, qe_map, replay
from bluesky_loggp.agents import GridAgent, SliceSpace, make_agent
from bluesky_loggp.devices import SetModeError
from bluesky_loggp.plans import GaveUpError
from bluesky_loggp.plans.axes import SliceAxes
from bluesky_loggp.tas import Slice
from sim_devices import SimMotor
from sim_devices.faults import faulty_agent
from tests.helpers import QUICK, SLICE, Documents, assert_all_agree, sound

GRID = {"agent": "grid", "agent_options": {"shape": 3, "order": "plain"}}


def steer(RE, instrument, name="random", options=None, **arguments):
    """As qe_map, but the agent is at hand afterwards."""
    tas, detector = instrument
    space = SliceSpace(tas.spectrometer, Slice(**SLICE))
    agent = make_agent(name, space, **(options or {}))
    RE(adaptive_plan([detector], SliceAxes(tas, space, {}), agent, **arguments))
    return agent


@pytest.mark.parametrize(
    ("device", "fault", "message"),
    [
        ("a4", "fail", "tas failed to arrive; a4 is at"),
        ("a3", "stall", "tas did not arrive within 228 s; a3 is at"),
        ("a3", "short", "reported success, but a3 is at"),  # off the slice
        ("a1", "short", "reported success, but a1 is at"),  # which (h, k, l, en) do not show
        ("detector", "fail", "failed to finish its count: .*high voltage"),
        ("detector", "hang", "did not finish its count within 150 s"),
        ("detector", "nan", "counts is nan"),
        ("detector", "negative", "counts is -1"),
    ],
)
def test_a_fault_is_recorded_its_area_avoided_and_the_run_goes_on(
    RE, documents, instrument, caplog, device, fault, message
):
    tas, detector = instrument
    (detector if device == "detector" else getattr(tas, device)).inject(fault, after=1)
    agent = steer(RE, instrument, "grid", {"shape": 2, "order": "plain"}, hours=1)
    faults = documents.table("faults")
    assert list(faults.kind) == ["detector" if device == "detector" else "motor"]
    assert faults.message.str.contains(message).all()
    assert faults.message[0] in caplog.text
    assert faults[["target_q", "target_en"]].values.tolist() == [[0, 12.4]]
    assert agent.observations.targets.tolist() == [[0, 2], [2, 2], [2, 12.4]]
    assert len(documents.table()) == 3 + (fault in ("nan", "negative"))  # nothing stale or misplaced is stored
    assert documents.stop["reason"] == f"the agent is done: the grid is complete. Faults: {faults.kind[0]} 1"
    assert_all_agree(agent, documents)


def test_a_stall_costs_its_timeout(RE, documents, instrument):
    tas, detector = instrument
    tas.a4.inject("stall")
    RE(qe_map([detector], tas, **SLICE, **GRID, max_points=1, move_timeout=1000))
    assert 1060 < documents.table().beam_time[0] < 1200


def test_a_real_clock_times_out_too(RE, documents):
    motor, agent = SimMotor(name="x"), GridAgent(SearchSpace({"x": (0, 1)}), shape=2)
    motor.inject("stall")
    detector = SynSignal(lambda: 5, name="det")
    RE(adaptive_plan([detector], [motor], agent, max_points=1, move_timeout=0.1, clock=time.monotonic))
    assert documents.table("faults").beam_time[0] >= 0.1
    assert list(documents.table().x) == [1]


def test_a_finished_count_is_read_again_and_not_counted_again(RE, documents, instrument):
    tas, detector = instrument
    detector.inject("unreadable")
    RE(qe_map([detector], tas, **SLICE, **GRID, max_points=1))
    assert (len(sound(documents)), len(documents.table("decisions")), detector.faults.struck) == (1, 1, ["unreadable"])


def test_a_detector_that_cannot_be_read_at_all_is_a_fault(RE, documents, instrument):
    tas, detector = instrument
    detector.read = lambda: 1 / 0
    with pytest.raises(GaveUpError, match="detector could not be read: ZeroDivisionError"):
        RE(qe_map([detector], tas, **SLICE, **GRID, hours=1, max_failures=2))


def test_limits_that_are_narrowed_in_mid_run_are_kept(RE, documents, instrument):
    tas, detector = instrument
    angles = []
    RE.subscribe(lambda *_: setattr(tas.a4, "limits", (-80, -5)), "start")
    tas.a4.place(-60)
    tas.a4.subscribe(lambda value, **_: angles.append(value), tas.a4.SUB_READBACK)
    RE(qe_map([detector], tas, **SLICE, **GRID, hours=1))
    assert min(angles) > -80
    assert documents.table("faults").message.str.contains("refused to move.*outside its limits").tolist() == [True] * 3
    assert len(sound(documents)) == 6


def test_a_range_past_a_motors_limits_is_refused_unless_the_space_says_what_is_reachable(RE, documents):
    devices = [SynSignal(lambda: 5, name="det")], [SimMotor(name="x", limits=(0, 1))]
    with pytest.raises(ValueError, match=r"the range of x, \(0.0, 2.0\), passes its limits of \(0.0, 1.0\)"):
        RE(adaptive_plan(*devices, RandomAgent(SearchSpace({"x": (0, 2)})), max_points=3))
    assert documents == []
    space = SearchSpace({"x": (0, 2)}, reachable=lambda x: x[:, 0] < 1)
    RE(adaptive_plan(*devices, RandomAgent(space), max_points=3))
    assert len(documents.table()) == 3


def test_limits_are_kept_for_a_movable_that_does_not_keep_them_itself(RE, documents):
    heater, sent = SynAxis(name="x"), []
    RE.subscribe(lambda *_: setattr(heater, "limits", (0, 1.5)), "start")
    RE.msg_hook = lambda message: message.command == "set" and sent.append(message.args[0])
    agent = GridAgent(SearchSpace({"x": (0, 2)}), shape=3, order="plain")
    RE(adaptive_plan([SynSignal(lambda: 5, name="det")], [heater], agent, hours=1))
    assert sent == [0, 1]
    assert list(documents.table("faults").message) == ["x cannot go to 2, outside its limits of (0.0, 1.5)"]


def test_a_jammed_region_is_left_and_the_rebuilt_agent_decides_as_the_run_did(RE, documents, instrument):
    instrument[0].a4.inject("fail", where=lambda angle: angle < -80)
    agent = steer(RE, instrument, "published", QUICK, max_points=32)
    assert 2 < len(agent.failures) < 12
    assert "log-GP" in set(documents.table("decisions").phase)
    assert_all_agree(agent, documents)
    table = documents.table()
    for n in (3, 12, 31):
        [point] = replay(documents, n=n).suggest(1)
        assert (point["q"], point["en"]) == (table.target_q[n], table.target_en[n])


def test_failures_in_a_row_end_the_run_cleanly_and_others_do_not(RE, documents, instrument):
    tas, detector = instrument
    tas.a4.inject("fail", after=1, times=3)
    tas.a4.inject("fail", after=5, times=99)
    with pytest.raises(GaveUpError, match=r"4 attempts in a row failed. The last: tas failed to arrive; a4") as caught:
        RE(qe_map([detector], tas, **SLICE, agent="random", hours=9, max_failures=4))
    assert (documents.stop["exit_status"], documents.stop["reason"]) == ("fail", str(caught.value))
    assert f"resume={documents.start['uid']!r}" in str(caught.value)
    assert (len(documents.table()), len(documents.table("faults"))) == (2, 7)
    assert not tas.moving
    assert tas._staged.name == detector._staged.name == "no"


def test_a_device_that_is_down_for_two_minutes_is_waited_for(RE, documents):
    motor = SimMotor(name="x", velocity=1e6)
    motor.inject("fail", where=lambda _: motor.virtual_clock() < 120)
    agent = RandomAgent(SearchSpace({"x": (0, 1)}))
    RE(adaptive_plan([SynSignal(lambda: 5, name="det")], [motor], agent, max_points=1))
    assert (len(documents.table()), len(documents.table("faults"))) == (1, 16)


def test_a_motor_in_set_mode_says_nothing_against_the_place(RE, documents):
    motor, agent = SimMotor(name="x"), GridAgent(SearchSpace({"x": (0, 1)}), shape=3, order="plain")
    move = motor.set
    motor.set = mock.Mock(side_effect=[SetModeError("x is in Set mode")] * 2 + [mock.DEFAULT] * 3, wraps=move)
    RE(adaptive_plan([SynSignal(lambda: 5, name="det")], [motor], agent, max_points=3))
    assert (list(documents.table().x), list(documents.table("faults").avoided)) == ([0, 0.5, 1], [0, 0])


def test_an_extra_axis_that_stops_short_is_a_fault(RE, documents, instrument):
    tas, detector = instrument
    cryostat = SimMotor(name="temperature", clock=tas.virtual_clock, position=300)
    cryostat.inject("short")
    RE(qe_map([detector], tas, (0, 0, 3), en=5, extra_axes=[(cryostat, 10, 20)], agent="grid", max_points=1))
    assert "temperature is at 155, not 10" in documents.table("faults").message[0]


@pytest.mark.parametrize("after", [0, 2])
def test_an_agent_that_raises_is_stood_in_for(RE, documents, instrument, after):
    with faulty_agent(RandomAgent) as faults:
        faults.inject("raise", after=after, times=3)
        agent = steer(RE, instrument, max_points=6, max_failures=2)
    expected = ["random"] * after + ["space-filling"] * 3 + ["random"] * (3 - after)
    assert list(documents.table("decisions").phase) == expected
    assert list(documents.table("faults").message) == ["LinAlgError: simulated fault"] * 3
    assert_all_agree(agent, documents)
    unit = agent.space.to_unit(agent.observations.x)
    for i in range(max(after, 1), after + 3):
        assert np.linalg.norm(unit[:i] - unit[i], axis=1).min() > 0.5


def test_the_decisions_keep_their_fields_when_the_first_suggestion_fails(RE, documents, instrument):
    agent = make_agent("published", SearchSpace({"e": (2, 8)}))
    instrument[0].move(0, 0, 3, 2)
    with faulty_agent(agent) as faults:
        faults.inject("raise")
        RE(adaptive_plan([instrument[1]], [instrument[0].en], agent, max_points=2))
    decisions = documents.table("decisions")
    assert (list(decisions.phase), list(decisions.kernel_fits.isna())) == (["space-filling", "first points"], [1, 0])


def test_a_point_that_the_agent_fails_to_ingest_is_offered_again_and_taken_once(RE, documents, instrument):
    with faulty_agent(RandomAgent, "ingest") as faults:
        faults.inject("raise", after=1)
        faults.inject("raise", after=4)  # the last point
        agent = steer(RE, instrument, max_points=4)
    assert (len(faults.struck), len(agent.observations)) == (2, 4)
    assert_all_agree(agent, documents)


def test_a_point_that_the_agent_takes_and_then_chokes_on_stops_neither_replay_nor_resume(RE, instrument, caplog):
    tas, detector = instrument
    with mock.patch.object(RandomAgent, "_learn", lambda agent, _: 1 / (len(agent.observations) - 2)):
        RE(qe_map([detector], tas, **SLICE, agent="random", max_points=3), first := Documents())
        RE(qe_map([detector], tas, resume=first, max_points=4), second := Documents())
        assert list(replay(second).observations.counts) == [*first.table().counts, *second.table().counts]
    assert list(first.table("faults").kind) == ["agent"]
    assert "failed to learn" in caplog.text


def test_a_suggestion_that_was_not_followed_is_taken_back_before_the_next_point_comes(RE, instrument):
    """Replay has nothing pending, and what an agent learns may depend on that."""
    pending = []
    with (
        mock.patch.object(RandomAgent, "_learn", lambda agent, _: pending.append(len(agent.pending))),
        faulty_agent(RandomAgent, "explain") as faults,
    ):
        faults.inject("raise", after=2)
        steer(RE, instrument, max_points=3)
    assert (faults.struck, pending) == (["raise"], [0, 0, 0])


def test_an_agent_that_hangs_is_waited_for_once_and_catches_up_when_it_wakes(RE, documents, instrument):
    woken, waits = threading.Event(), []
    tas, detector = instrument
    tas.move(0, 0, 3, 2)

    class Sleepy(RandomAgent):
        def suggest(self, num_points=None):
            assert woken.wait(60)
            return super().suggest(num_points)

    def on_event(_, event):
        if "counts" in event["data"] and event["seq_num"] == 3:
            waits.append(list(documents.table("faults").message))
            woken.set()

    agent = Sleepy(SearchSpace({"e": (2, 8)}))
    RE(adaptive_plan([detector], [tas.en], agent, max_points=3, agent_timeout=0.05), {"event": on_event})
    assert waits == [["it gave no answer within 0.05 s"] + ["it has still not answered"] * 2]
    for thread in [thread for thread in threading.enumerate() if thread.name == "agent"]:
        thread.join(60)
    assert list(agent.observations.counts) == list(documents.table().counts)
    assert len(agent.pending) == 0


def test_a_run_ends_though_its_agent_never_answers(RE, documents, instrument, caplog):
    tas, detector = instrument
    with faulty_agent(RandomAgent) as faults, caplog.at_level(logging.WARNING):
        faults.inject("hang")
        RE(qe_map([detector], tas, **SLICE, agent="random", max_points=3, agent_timeout=0.05))
        assert all(thread.daemon for thread in threading.enumerate() if thread.name == "agent")
    assert (documents.stop["exit_status"], len(replay(documents).observations)) == ("success", 3)
    assert caplog.text.count("Filling the widest gaps") == 1


def test_an_agent_without_a_space_is_asked_again(RE, documents):
    class Broken:
        ingest = None

        def suggest(self, num_points):
            raise SystemExit

    with pytest.raises(GaveUpError, match=r"3 attempts in a row failed.*SystemExit"):
        RE(adaptive_plan([SynSignal(name="det")], [SimMotor(name="x")], Broken(), hours=1, max_failures=3))
    assert list(documents.table("faults").kind) == ["agent"] * 3
