"""Bluesky's tools that list a plan's messages without a RunEngine."""

import pytest
from bluesky.simulators import check_limits, summarize_plan
from ophyd.sim import SynSignal
from ophyd.utils import LimitError

from bluesky_loggp import GridAgent, SearchSpace, adaptive_plan, qe_map
from sim_devices import SimMotor
from tests.helpers import SLICE

LINE = SearchSpace({"x": (0, 2)})


def test_summarize_plan_lists_the_first_points_and_moves_nothing(instrument, phonon_run, capsys):
    tas, detector = instrument
    summarize_plan(qe_map([detector], tas, **SLICE, max_points=4, agent="grid"))
    printed = capsys.readouterr().out
    assert "tas -> (2.0, 2.0, 3.0, 12.4)" in printed
    assert (printed.count("Read ['detector', 'tas']"), printed.count("detector_count_time -> 60")) == (4, 4)
    assert "dry_run=True" in printed
    summarize_plan(qe_map([detector], tas, resume=phonon_run, max_points=47))
    assert capsys.readouterr().out.count("tas -> ") == 2
    assert tas.virtual_clock() == 0


def test_check_limits_passes_a_map_and_refuses_what_would_pass_a_limit(RE, instrument):
    tas, detector = instrument
    tas.a4.limits = (-80, -5)
    check_limits(qe_map([detector], tas, **SLICE, hours=1))
    devices = [SynSignal(name="det")], [SimMotor(name="x", limits=(0, 1))]
    with pytest.raises(ValueError, match="passes its limits"):
        check_limits(adaptive_plan(*devices, GridAgent(LINE), max_points=3))
    careless = GridAgent(SearchSpace(LINE.bounds, reachable=lambda x: x[:, 0] >= 0), shape=3)
    with pytest.raises(LimitError):
        check_limits(adaptive_plan(*devices, careless, max_points=3))
    assert (len(careless.pending), tas.virtual_clock()) == (0, 0)


def test_anothers_agent_is_not_asked_for_points_that_will_never_be_measured(capsys):
    class Untouchable:
        suggest = ingest = None

    summarize_plan(adaptive_plan([SynSignal(name="det")], [SimMotor(name="x")], Untouchable(), max_points=3))
    assert "none are listed" in capsys.readouterr().out


def test_devices_that_answer_only_to_an_engine_point_to_the_dry_run():
    class Asynchronous(SynSignal):
        async def describe(self):
            return {}

    with pytest.raises(RuntimeError, match="dry_run=True"):
        summarize_plan(adaptive_plan([Asynchronous(name="det")], [SimMotor(name="x")], GridAgent(LINE), max_points=3))
