import inspect
import json

import event_model
import numpy as np
import pandas as pd
import pytest
from bluesky.callbacks.best_effort import BestEffortCallback
from matplotlib import pyplot as plt

from bluesky_loggp import qe_map, replay
from sim_devices import SimMotor, simulated_tas
from tests.helpers import QUICK, SLICE, Documents

PUBLISHED = {"agent": "published", "agent_options": QUICK}


def test_the_documents_of_every_stream_are_valid(RE, documents, instrument, phonon_run, validators):
    tas, detector = instrument
    detector.inject("nan")
    RE(qe_map([detector], tas, resume=phonon_run, max_points=47))
    assert set(documents.stop["num_events"]) == {"earlier", "decisions", "primary", "faults"}
    for name, document in documents:
        validators[event_model.DocumentNames[name]].validate(document)


def test_the_documents_are_one_run_with_the_standard_metadata(phonon_run):
    [start], [stop] = phonon_run.of("start"), phonon_run.of("stop")
    assert (start["plan_name"], start["detectors"], start["motors"]) == ("qe_map", ["detector"], ["tas"])
    assert start["hints"]["dimensions"] == [
        (["q", "tas_h", "tas_k", "tas_l"], "primary"),
        (["en", "tas_en"], "primary"),
    ]
    assert json.loads(json.dumps(start, allow_nan=False))["loggp"]["format_version"] == 3
    assert (stop["exit_status"], stop["reason"]) == ("success", "the 45 points are measured")
    assert stop["num_events"] == {"decisions": 45, "primary": 45}


def test_our_fields_stand_beside_the_devices_own(phonon_run):
    table = phonon_run.table()
    pairs = {"q": "tas_h", "en": "tas_en", "counts": "detector_counts", "monitor": "detector_monitor"}
    for ours, theirs in {**pairs, "count_time": "detector_elapsed"}.items():
        np.testing.assert_allclose(table[ours], table[theirs], atol=1e-9)
        assert table[ours].dtype == float


def test_the_decisions_say_why(phonon_run):
    decisions = phonon_run.table("decisions")
    assert list(decisions.phase) == ["first points"] * 25 + ["log-GP"] * 20
    steered = decisions[25:]
    assert (steered[["acquisition", "kernel_variance", "kernel_length_q", "kernel_length_en"]] > 0).all(axis=None)
    assert 20 < steered.background.iloc[0] < steered.threshold.iloc[0]
    np.testing.assert_array_equal(decisions[["q", "en"]], phonon_run.table()[["target_q", "target_en"]])


def test_hours_include_the_moves_and_are_not_passed(RE, documents, instrument):
    tas, detector = instrument
    RE(qe_map([detector], tas, **SLICE, hours=0.5, **PUBLISHED))
    table, decisions = documents.table(), documents.table("decisions")
    assert 1800 - 110 < tas.virtual_clock() == table.beam_time.iloc[-1] <= 1800
    assert table.count_time.sum() < 0.9 * 1800
    np.testing.assert_allclose(np.diff(table.beam_time), (decisions.move_time + 60)[1:])
    assert documents.stop["reason"] == "the 0.5 h of beam time are used"


def test_the_same_seed_gives_the_same_run_at_any_speed(RE, phonon_run):
    def table(seed, speedup):
        tas, detector = simulated_tas("phonon", seed=0, speedup=speedup)
        RE(qe_map([detector], tas, **SLICE, max_points=45, seed=seed, **PUBLISHED), documents := Documents())
        return documents.table()

    pd.testing.assert_frame_equal(table(0, 1e5), phonon_run.table(), check_exact=True, check_like=True)
    assert not np.array_equal(table(1, None).q, phonon_run.table().q)


def test_the_agent_is_fed_readbacks(RE, documents, instrument):
    tas, detector = instrument
    tas.a2.step = tas.a3.step = 0.5
    tas.a1.step = 0.25
    RE(qe_map([detector], tas, **SLICE, max_points=8, agent="random"))
    table = documents.table()
    assert np.abs(table.en - table.target_en).max() > 0.1
    np.testing.assert_allclose(replay(documents).observations.x, table[["tas_h", "tas_en"]], atol=1e-9)


def test_counting_to_a_monitor_preset(RE, documents, instrument):
    tas, detector = instrument
    RE(qe_map([detector], tas, **SLICE, max_points=6, agent="random", monitor=50_000, count_time=25))
    table = documents.table()
    assert set(table.monitor) == {50_000}
    assert table.count_time.std() > 0.5
    assert np.ptp(replay(documents).observations.exposures()) == 0


def test_only_the_reachable_part_is_visited(RE, documents, instrument):
    tas, detector = instrument
    tas.a4.limits = (-80, -5)
    RE(qe_map([detector], tas, **SLICE, max_points=30, **PUBLISHED))
    assert -80 <= documents.table().tas_a4.min() < -77


def test_a_grid_fills_its_budget_and_ends_by_itself(RE, documents, instrument):
    tas, detector = instrument
    RE(qe_map([detector], tas, **SLICE, hours=0.5, agent="grid"))
    assert len(documents.table()) == 16
    assert documents.stop["reason"] == "the agent is done: the grid is complete"


def test_consumed_areas_from_the_resolution(RE, documents, instrument):
    tas, detector = instrument
    options = {**QUICK, "exclusion": "resolution", "resolution_scale": 2}
    RE(qe_map([detector], tas, **SLICE, max_points=50, agent="published", agent_options=options))
    agent = replay(documents)
    x = agent.observations.x
    for i, matrix in enumerate(agent.space.resolution(x)):
        offsets = x[max(i + 1, 25) :] - x[i]
        assert (np.einsum("ni,ij,nj->n", offsets, matrix, offsets) > 4 * 2 * np.log(2)).all()


@pytest.mark.parametrize(
    ("where", "axes", "hkle"),
    [
        ({"en": (2, 9)}, ["en"], lambda t: (0, 0, 3, t.en)),
        ({"direction": (1, 1, 0), "q": 0.5, "en": (2, 9)}, ["en"], lambda t: (0.5, 0.5, 3, t.en)),
        ({"direction": (0, 0, -1), "q": (0, 1), "en": 4}, ["q"], lambda t: (0, 0, 3 - t.q, 4)),
        (
            {"direction": (1, 1, 0), "q": (0, 1), "direction2": (0, 0, 1), "q2": (-1, 0), "en": 4},
            ["q", "q2"],
            lambda t: (t.q, t.q, 3 + t.q2, 4),
        ),
        (
            {"direction": (1, 1, 0), "q": (0, 1), "direction2": (0, 0, 1), "q2": (-1, 0), "en": (2, 9)},
            ["q", "q2", "en"],
            lambda t: (t.q, t.q, 3 + t.q2, t.en),
        ),
    ],
)
def test_slices_of_one_to_three_axes_from_plain_json(RE, documents, instrument, where, axes, hkle):
    tas, detector = instrument
    arguments = json.loads(json.dumps({"origin": (0, 0, 3), **where, "max_points": 13, "agent": "published"}))
    RE(qe_map([detector], tas, **arguments))
    table = documents.table()
    assert list(replay(documents).space.names) == axes
    for field, expected in zip(("tas_h", "tas_k", "tas_l", "tas_en"), hkle(table), strict=True):
        np.testing.assert_allclose(table[field], expected, atol=1e-9)


def test_a_fourth_axis_of_the_sample_environment(RE, documents, instrument):
    tas, detector = instrument
    cryostat = SimMotor(name="temperature", clock=tas.virtual_clock, position=5, velocity=0.5, egu="K")
    plane = {**SLICE, "direction2": (0, 0, 1), "q2": (-1, 0)}
    RE(qe_map([detector], tas, **plane, extra_axes=[(cryostat, 5, 300)], max_points=6, agent="random"))
    table = documents.table()
    np.testing.assert_array_equal(table.temperature, table.target_temperature)
    np.testing.assert_allclose(np.diff(table.beam_time), documents.table("decisions").move_time[1:] + 60)
    assert replay(documents).space.labels["temperature"] == "temperature (K)"


def test_a_grid_ramps_the_temperature_once(RE, documents, instrument):
    tas, detector = instrument
    cryostat = SimMotor(name="temperature", clock=tas.virtual_clock, position=5, velocity=0.5, egu="K")
    RE(qe_map([detector], tas, (1, 1, 3), en=(2, 9), extra_axes=[(cryostat, 5, 300)], max_points=9, agent="grid"))
    assert list(documents.table().temperature) == [5] * 3 + [152.5] * 3 + [300] * 3


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"q": (1, 1)}, "range of q is empty"),
        ({"en": (12, 2)}, "range of en is empty"),
        ({"en": None}, "give en"),
        ({"q": 1, "en": 5}, "nothing to map"),
        ({"direction": (1, 0, 0)}, "leaves the scattering plane"),
        ({"origin": (1, 0, 3)}, "leaves the scattering plane"),
        ({"origin": (0, 0, 30)}, "nothing in .* is reachable.*triangle does not close"),
        ({"en": (200, 300), "agent": "grid"}, "nothing in .* is reachable"),
        ({"origin": (0, np.nan, 3)}, "origin must be 3 finite numbers"),
        ({"q": (0, np.inf)}, "range of q must be 2 finite numbers"),
        ({"hours": np.nan}, "hours must be a finite number"),
        ({"hours": None}, "no budget"),
        ({"hours": -1}, "hours must be above zero"),
        ({"hours": 0.01}, "too short for one point"),
        ({"max_points": 0}, "max_points must be a whole number from 1 to 10000"),
        ({"max_points": 10**6}, "max_points must be a whole number from 1 to 10000"),
        ({"counts_field": "det"}, "counts_field is 'det'.*detector_counts"),
        ({"monitor_field": "mon"}, "monitor_field is 'mon'"),
        ({"agent": "ip_sur"}, "agent must be one of 'loggp'"),
        ({"agent": "clever"}, "agent must be one of 'loggp'"),
        ({"agent": "random", "agent_options": {"beta": 1}}, "unexpected keyword argument 'beta'"),
        ({"origin": None}, "give origin"),
        ({"agent_timeout": 0}, "agent_timeout must be above zero"),
        ({"move_timeout": "long"}, "move_timeout must be a finite number"),
        ({"angle_tolerance": -1}, "angle_tolerance must be above zero"),
        ({"min_beam": 10}, "min_beam is a share"),
        ({"dry_run": "no"}, "dry_run must be True or False"),
        ({"resume": True}, "a run is named by its uid"),
        ({"resume": "1234abcd", "catalog": "no such folder"}, "there is no catalog in no such folder"),
        ({"resume": "1234abcd", "catalog": "http://127.0.0.1:1"}, "catalog cannot be a URL"),
        ({"earlier": ["1234abcd"]}, "is no file, and no single run"),
        ({"earlier_tolerance": -1}, "tolerance must be above zero"),
        ({"monitor": 0}, "monitor must be above zero"),
        ({"count_time": "60"}, "count_time must be a finite number"),
        ({"extra_axes": [("temperature", 1, 2)]}, "each of extra_axes"),
        ({"extra_axes": [(SimMotor(name="field", limits=(0, 9)), 0, 12)]}, "passes its limits"),
    ],
)
def test_bad_input_is_named_before_a_motor_moves(RE, documents, instrument, change, cause):
    tas, detector = instrument
    commands = []
    RE.msg_hook = lambda message: commands.append(message.command)
    with pytest.raises(ValueError, match=cause):
        RE(qe_map([detector], tas, **{**SLICE, "hours": 1, "agent": "published", **change}))
    assert not {"set", "trigger", "open_run"} & set(commands)
    assert documents == []


def test_swapped_or_unlisted_devices_are_named(RE, instrument):
    tas, detector = instrument
    with pytest.raises(ValueError, match="tas must be a TripleAxis"):
        RE(qe_map([tas], detector, **SLICE, hours=1))
    with pytest.raises(ValueError, match="detectors must be a list"):
        RE(qe_map(detector, tas, **SLICE, hours=1))


def test_its_signature_suits_a_queue_server():
    assert inspect.isgeneratorfunction(qe_map)
    parameters = inspect.signature(qe_map).parameters.values()
    json.dumps([p.default for p in parameters if p.default is not p.empty], allow_nan=False)
    assert not any(isinstance(p.annotation, str) for p in parameters)


def test_blueskys_best_effort_callback_follows_the_hints(phonon_run, capsys):
    callback = BestEffortCallback()
    for name, document in phonon_run[:7]:
        callback(name, document)
    header = next(line for line in capsys.readouterr().out.splitlines() if "seq_num" in line)
    assert {"q", "en", "detector_counts"} <= {column.strip() for column in header.split("|")}
    assert [(axes.get_xlabel(), axes.get_ylabel()) for axes in plt.gcf().axes] == [("q", "en"), ("", "detector_counts")]
    plt.close("all")


@pytest.mark.parametrize(("budget", "first"), [({"max_points": 24}, 12), ({"hours": 0.12}, 13)])
def test_a_small_budget_gets_fewer_first_points_so_that_it_steers(RE, instrument, budget, first):
    tas, detector = instrument
    RE(qe_map([detector], tas, **SLICE, **budget, agent_options={"max_count_time": 20}), documents := Documents())
    phases = documents.table("decisions").phase
    assert (phases == "first points").sum() == first < len(phases) - 1
    assert documents.table().count_time[:first].eq(8).all()
