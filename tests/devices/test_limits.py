"""Limits with an open end, limits that make no sense, and the distance that maps keep from the direct beam."""

import json
import math
from dataclasses import replace

import bluesky.plan_stubs as bps
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ophyd import SoftPositioner
from ophyd.sim import SynAxis, SynSignal

from bluesky_loggp import GridAgent, SearchSpace, Spectrometer, adaptive_plan, qe_map, replay
from bluesky_loggp.tas import UnreachableError
from sim_devices import SimMotor, default_spectrometer, simulated_tas
from tests.helpers import SLICE, Documents

BARE = replace(default_spectrometer(), limits={})
NONSENSE = [(math.nan, 5), (0, math.nan), (math.nan, math.nan), (5, -5), (math.inf, None)]
SMALL_Q = {"origin": (0, 0, 0), "direction": (0, 0, 1), "q": (0.05, 0.6), "en": 0, "agent": "grid"}


@pytest.mark.parametrize("limits", [(None, -72), (-math.inf, -72), (-72, None)])
def test_a_limit_with_an_open_end_holds_and_is_stored(RE, documents, limits):
    tas, detector = simulated_tas(spectrometer=replace(BARE, limits={"a4": limits}))
    RE(qe_map([detector], tas, **SLICE, max_points=8, agent="random"))
    assert ((documents.table().tas_a4 > -72) == (limits[1] is None)).all()
    json.dumps(documents.start, allow_nan=False)
    assert replay(documents).space.spectrometer == tas.spectrometer


@given(end=st.floats(-700, 700), upper=st.booleans())
def test_a3_is_given_in_a_turn_that_lies_inside_a_limit_with_an_open_end(end, upper):
    spectrometer = replace(BARE, limits={"a3": (None, end) if upper else (end, None)})
    points = [(1, 1, 3, 5), (-1, -1, 2, 3), (1, 1, -3, 4)]
    assert spectrometer.reachable(points).all()
    np.testing.assert_allclose(spectrometer.points(spectrometer.angles(points)), points, atol=1e-9)


@pytest.mark.parametrize("limits", NONSENSE)
def test_limits_that_make_no_sense_are_refused_wherever_they_are_given(RE, documents, instrument, limits):
    tas, detector = instrument
    with pytest.raises(ValueError, match=r"of a4 (must be two numbers|is empty)"):
        replace(BARE, limits={"a4": limits})
    with pytest.raises(ValueError, match=r"of x (must be two numbers|is empty)"):
        SimMotor(name="x", limits=limits)
    theirs = SoftPositioner(name="x", limits=limits)
    with pytest.raises(ValueError, match="x cannot move"):
        RE(adaptive_plan([detector], [theirs], GridAgent(SearchSpace({"x": (0, 1)}), shape=2), max_points=2))
    with pytest.raises(ValueError, match="x cannot move"):
        RE(qe_map([detector], tas, **SLICE, extra_axes=[(theirs, 0, 1)], max_points=2))
    tas.a4._limits = limits
    with pytest.raises(UnreachableError, match="a4 cannot move"):
        tas.move(1, 1, 3, 5)
    assert (documents, tas.virtual_clock()) == ([], 0)


def test_a_movable_that_only_states_an_open_limit_is_kept_inside_it(RE, documents):
    motor = SynAxis(name="x")
    motor.limits = (None, 5)
    with pytest.raises(ValueError, match=r"passes its limits of \(-inf, 5"):
        RE(
            adaptive_plan(
                [SynSignal(name="det")], [motor], GridAgent(SearchSpace({"x": (0, 9)}), shape=2), max_points=2
            )
        )
    RE(adaptive_plan([SynSignal(name="det")], [motor], GridAgent(SearchSpace({"x": (-9, 5)}), shape=2), max_points=2))
    assert sorted(documents.table().x) == [-9, 5]


@pytest.mark.parametrize(("changes", "least"), [({}, 5), ({"senses": (1, 1, 1)}, 5), ({"min_scattering_angle": 2}, 2)])
def test_a_map_keeps_its_distance_from_the_direct_beam_and_says_so(RE, documents, capsys, changes, least):
    tas, detector = simulated_tas(spectrometer=replace(BARE, **changes))
    RE(qe_map([detector], tas, **SMALL_Q, max_points=12, dry_run=True))
    text = capsys.readouterr().out
    assert f"Direct beam: a4 stays at least {least} degrees from it" in text
    assert "too close to the direct beam" in text
    RE(qe_map([detector], tas, **SMALL_Q, max_points=12))
    assert least <= documents.table().tas_a4.abs().min() < least + 1.5


def test_a_deliberate_move_may_go_where_a_map_may_not(RE):
    tas, detector = simulated_tas(spectrometer=BARE)
    RE(bps.mv(tas, (0, 0, 0.1, 0)))
    assert abs(tas.a4.position) < 2.5
    with pytest.raises(UnreachableError, match="lower the spectrometer's min_scattering_angle"):
        RE(qe_map([detector], tas, **{**SMALL_Q, "q": (0.05, 0.15), "agent": "random"}, max_points=3))


def test_a_run_stored_without_the_distance_opens_whole_and_is_resumed_with_it(RE):
    tas, detector = simulated_tas(spectrometer=replace(BARE, min_scattering_angle=0))
    RE(qe_map([detector], tas, **{**SMALL_Q, "agent": "random"}, max_points=12), old := Documents())
    stored = next(value for value in old.start.values() if isinstance(value, dict) and "space" in value)
    del stored["space"]["spectrometer"]["min_scattering_angle"]
    assert Spectrometer.from_dict(stored["space"]["spectrometer"]).min_scattering_angle == 0
    assert old.table().tas_a4.abs().min() < 5
    agent = replay(old)
    assert agent.space.reachable(agent.observations.x).sum() == 12

    tas.spectrometer = BARE
    RE(qe_map([detector], tas, resume=old, max_points=24), resumed := Documents())
    assert len(replay(resumed).observations) == 24
    assert resumed.table().tas_a4.abs().min() >= 5
