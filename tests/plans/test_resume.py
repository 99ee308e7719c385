import json

import bluesky.plans as bp
import numpy as np
import pytest
from ophyd.sim import SynSignal

from bluesky_loggp import RandomAgent, SearchSpace, adaptive_plan, qe_map, replay
from sim_devices import SimMotor
from tests.helpers import QUICK, ROOT, SLICE, Documents, assert_all_agree

PUBLISHED = {"agent": "published", "agent_options": QUICK}


def cut_off(documents, points):
    """As a crash leaves them."""
    return Documents(documents[: documents.index(("event", documents.events()[points - 1])) + 1])


def run(RE, plan):
    RE(plan, documents := Documents())
    return documents


def test_a_resumed_run_goes_on_as_the_first_would_have(RE, phonon_run, instrument, capsys):
    tas, detector = instrument
    parent = cut_off(phonon_run, 42)
    child = run(RE, qe_map([detector], tas, resume=parent))
    assert child.start["parent_uid"] == child.start["loggp"]["parent"]["uid"] == parent.start["uid"]
    assert (len(child.table("earlier")), len(child.table())) == (42, 3)
    assert child.table().target_q[0] == phonon_run.table().target_q[42]
    assert child.start["loggp"]["agent"] == parent.start["loggp"]["agent"]
    assert list(replay(child).observations.counts) == [*parent.table().counts, *child.table().counts]
    assert "with its 42 points. Left: 3 of 45 points" in capsys.readouterr().out


def test_hours_failures_and_settings_pass_down_a_chain_of_runs(RE, instrument):
    tas, detector = instrument
    tas.a4.inject("fail", after=1, times=2)
    detector.drop_beam(200, after=300)
    command = {**SLICE, "agent": "random", "seed": 4, "hours": 0.15, "monitor": 50_000, "count_time": 25}
    first = cut_off(run(RE, qe_map([detector], tas, **command)), 3)
    second = cut_off(run(RE, qe_map([detector], tas, **json.loads(json.dumps(command)), resume=first)), 2)
    third = run(RE, qe_map([detector], tas, resume=second))
    assert third.start["loggp"]["parent"]["beam_time"] == second.table().beam_time.iloc[-1]
    assert second.table().beam_time[0] > first.table().beam_time.iloc[-1]
    assert 540 - 70 < third.table().beam_time.iloc[-1] < 540 + 10
    assert set(third.table().monitor) == {50_000}
    agent = replay(third)
    assert list(agent.failures) == list(replay(first).failures) != []
    assert len(np.unique(agent.observations.targets, axis=0)) == 3 + 2 + len(third.table())


def test_a_grid_keeps_its_shape_under_a_larger_budget_unless_another_agent_is_named(RE, instrument):
    tas, detector = instrument
    first = run(RE, qe_map([detector], tas, **SLICE, agent="grid", max_points=4))
    assert len(run(RE, qe_map([detector], tas, resume=cut_off(first, 3), max_points=100)).table()) == 1
    other = run(RE, qe_map([detector], tas, resume=first, max_points=5, agent="random"))
    assert (replay(other).method, len(replay(other).observations)) == ("random", 5)


def test_a_run_of_format_1_is_resumed_from_its_file(RE, instrument):
    tas, detector = instrument
    path = ROOT / "tests" / "runs" / "format_1.jsonl"
    points = len(replay(path).observations)
    child = run(RE, qe_map([detector], tas, resume=str(path), max_points=points + 1, hours=9))
    assert len(replay(child).observations) == points + 1


def test_any_agent_is_resumed_with_adaptive_plan(RE):
    motor, space = SimMotor(name="x"), SearchSpace({"x": (0, 1)})
    detector = SynSignal(lambda: 100 * motor.position, name="detector_counts")
    motor.inject("fail", after=1)
    whole = run(RE, adaptive_plan([detector], [motor], RandomAgent(space), max_points=4))
    child = run(RE, adaptive_plan([detector], [motor], agent := RandomAgent(space), resume=cut_off(whole, 2)))
    assert_all_agree(agent, child)
    assert list(agent.observations.counts) == list(whole.table().counts)
    with pytest.raises(ValueError, match="give a new agent"):
        RE(adaptive_plan([detector], [motor], agent, resume=cut_off(whole, 2)))


def test_a_copy_that_lacks_counts_is_pointed_out(RE, phonon_run, instrument, caplog):
    tas, detector = instrument
    RE(qe_map([detector], tas, resume=[*cut_off(phonon_run, 3), ("stop", phonon_run.stop)], dry_run=True))
    assert "made 45 counts, and only 3 are stored" in caplog.text


def test_what_cannot_be_resumed_is_named_before_a_motor_moves(RE, phonon_run, instrument):
    tas, detector = instrument
    parent, count = cut_off(phonon_run, 3), run(RE, bp.count([SynSignal(name="det")]))
    agent = RandomAgent(SearchSpace({"x": (0, 1)}))
    soft = run(RE, adaptive_plan([SynSignal(name="det")], [SimMotor(name="x")], agent, max_points=1))
    unfinished = [("start", {**parent.start, "loggp": {**parent.start["loggp"], "earlier_points": 5}})]
    for arguments, cause in [
        ({"resume": phonon_run}, "has used the budget: 45 points"),
        ({"resume": parent, "hours": 0.02}, "has used the budget"),
        ({"resume": parent, "q": (0, 1)}, r"mapped another slice: origin=.*q=\(0.0, 2.0\)"),
        ({"resume": parent, "origin": (0, 0, 2)}, "mapped another slice"),
        ({"resume": parent, "extra_axes": [(SimMotor(name="field"), 0, 1)]}, "mapped another slice"),
        ({"resume": count}, "made by 'count', and cannot be resumed"),
        ({"resume": soft}, "not made by qe_map"),
        ({"resume": unfinished}, "ended before it had stored its earlier points"),
        ({"resume": "0000dead"}, "the run '0000dead' was not found"),
    ]:
        with pytest.raises(ValueError, match=cause):
            RE(qe_map([detector], tas, **arguments))
    assert tas.virtual_clock() == 0
