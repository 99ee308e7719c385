"""The source trips."""

import numpy as np
import pytest
from bluesky.suspenders import SuspendFloor

from bluesky_loggp import qe_map, replay
from bluesky_loggp.plans import GaveUpError
from sim_devices import simulated_tas
from sim_devices.source import Outage, Outages
from tests.helpers import SLICE, sound

GRID = {**SLICE, "agent": "grid", "agent_options": {"shape": [2, 3], "order": "plain"}}
PLACES = [[q, en] for q in (0, 2) for en in (2, 7.2, 12.4)]


@pytest.fixture
def flat():
    return simulated_tas(lambda h, k, l, en: np.full_like(en, 50.0))


def assert_each_place_had_beam_once(documents):
    seen = replay(documents).observations
    np.testing.assert_allclose(seen.targets, PLACES)
    np.testing.assert_allclose(seen.counts / seen.monitors, 50.2 / 2000, rtol=0.2)


@pytest.mark.parametrize("level", [0.0, 0.002, 0.05])
def test_without_a_suspender_the_point_is_counted_again_and_the_wait_is_not_charged(RE, documents, flat, level):
    tas, detector = flat
    detector.drop_beam(600, after=200, level=level)
    RE(qe_map([detector], tas, **GRID, hours=650 / 3600, max_failures=2))
    assert_each_place_had_beam_once(documents)
    faults = documents.table("faults")
    assert (set(faults.kind), len(faults) > 7, faults.avoided.sum()) == ({"no beam"}, True, 0)
    assert 540 < tas.virtual_clock() - documents.table().beam_time.iloc[-1] < 660
    assert documents.table().beam_time.is_monotonic_increasing
    assert "min paused or without beam, not charged" in documents.stop["reason"]


@pytest.mark.parametrize("monitor_field", ["auto", None])
def test_with_a_suspender_likewise(RE, documents, flat, monitor_field):
    tas, detector = flat
    RE.install_suspender(SuspendFloor(detector.source, 0.5))
    detector.drop_beam(7200, after=200)
    RE(qe_map([detector], tas, **GRID, hours=700 / 3600, monitor_field=monitor_field))
    seen = replay(documents).observations
    np.testing.assert_allclose(seen.targets, PLACES)
    assert (seen.counts / seen.exposures()).min() > 35
    assert len(documents.table()) <= 7
    assert 7100 < tas.virtual_clock() - documents.table().beam_time.iloc[-1] <= 7200


def test_counts_without_beam_are_none_of_the_points_even_at_the_start(RE, documents, flat):
    tas, detector = flat
    detector.drop_beam(250, level=5e-5)  # a few dark counts
    RE(qe_map([detector], tas, **GRID, max_points=6))
    assert_each_place_had_beam_once(documents)
    assert documents.table("faults").message.str.contains("the monitor is only").all()


def test_a_monitor_preset_that_takes_long_is_a_good_count_and_charged_as_usual(RE, documents, flat):
    tas, detector = flat
    detector.drop_beam(400, after=200)
    RE(qe_map([detector], tas, **GRID, max_points=6, monitor=100_000))
    assert_each_place_had_beam_once(documents)
    assert len(documents.table()) == 6
    assert tas.virtual_clock() - documents.table().beam_time.iloc[-1] == pytest.approx(400, abs=15)


def test_a_monitor_preset_that_is_never_reached_is_no_beam_but_a_hanging_detector_is_not(RE, documents, flat):
    tas, detector = flat
    RE.subscribe(lambda *_: setattr(detector, "beam", float(len(documents.events()) not in (2, 3))), "event")
    detector.inject("hang", after=7)
    RE(qe_map([detector], tas, **GRID, hours=1, monitor=100_000))
    faults = documents.table("faults")
    assert list(faults.kind) == ["no beam", "no beam", "detector"]
    assert faults.message[0] == "the monitor reached 0 of 100000"
    np.testing.assert_allclose(replay(documents).observations.targets, PLACES[:5])


def test_half_the_power_is_beam(RE, documents, flat):
    tas, detector = flat
    detector.drop_beam(1e6, after=200, level=0.3)
    RE(qe_map([detector], tas, **GRID, hours=1))
    assert_each_place_had_beam_once(documents)
    assert len(documents.table("faults")) == 0


def test_a_place_where_the_monitor_is_blind_is_left(RE, documents, flat):
    tas, detector = flat
    RE.msg_hook = lambda m: m.command == "trigger" and setattr(detector, "beam", float(tas.position.en < 12))
    RE(qe_map([detector], tas, **GRID, hours=1))
    assert list(documents.table("faults").kind) == (["no beam"] * 5 + ["dark place"]) * 2
    assert sound(documents)[["target_q", "target_en"]].values.tolist() == [p for p in PLACES if p[1] < 12]


def test_the_run_ends_when_the_beam_stays_away(RE, documents, flat):
    tas, detector = flat
    detector.drop_beam(1e6, after=200)
    with pytest.raises(GaveUpError, match="there has been no beam for 7 min"):
        RE(qe_map([detector], tas, **GRID, hours=1, max_hours_without_beam=0.11))
    assert documents.stop["exit_status"] == "fail"


@pytest.mark.parametrize("seconds", [5, 15, 25, 45, 90])
def test_the_duration_of_a_count_is_the_inverse_of_its_exposure(seconds):
    outages = Outages()
    for outage in (Outage(0, 4, 0.5), Outage(12, 22, 0.25), Outage(30, 40, 0.0), Outage(44, 60, 0.1)):
        outages.add(outage)
    assert outages.exposure(2, 90) == pytest.approx(90 - 1 - 7.5 - 10 - 14.4)
    assert outages.duration(2, outages.exposure(2, seconds)) == pytest.approx(seconds)
