import json
from dataclasses import replace

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import numpy as np
import pytest
from bluesky.utils import FailedStatus
from ophyd import PseudoPositioner

from bluesky_loggp.tas import AXES, Spectrometer, UnreachableError
from sim_devices import default_spectrometer


def test_it_moves_six_motors_and_reads_back(RE, instrument):
    tas, _ = instrument
    RE(bps.mv(tas, (1, 1, 3, 5)))
    assert isinstance(tas, PseudoPositioner)
    np.testing.assert_allclose(tas.real_position, default_spectrometer().angles([1, 1, 3, 5])[0])
    RE(bps.mv(tas.en, 7))
    np.testing.assert_allclose([tas.read()[f"tas_{axis}"]["value"] for axis in ("h", "k", "l", "en")], [1, 1, 3, 7])


def test_a_move_takes_the_time_that_the_agent_is_told(instrument):
    tas, _ = instrument
    tas.a3.velocity.put(0.05)
    told = tas.spectrometer.move_time(tas.position, [0.5, 0.5, 3, 9])[0]
    tas.move(0.5, 0.5, 3, 9)
    assert tas.virtual_clock() == pytest.approx(told)
    assert told > 10 * default_spectrometer().move_time([1, 1, 3, 5], [0.5, 0.5, 3, 9])[0]


@pytest.mark.parametrize("point", [(1, 1, 3, np.nan), (1, 0, 3, 2), (9, 9, 9, 2), (0, 0, 5, 2)])
def test_an_unreachable_point_moves_nothing_and_is_forgotten(instrument, point):
    tas, _ = instrument
    tas.move(1, 1, 3, 5)
    before = tas.real_position
    with pytest.raises(UnreachableError):
        tas.move(*point)
    assert tas.real_position == before
    tas.l.move(2.5)
    np.testing.assert_allclose(tas.position, (1, 1, 2.5, 5))


def test_the_narrower_of_the_motors_limits_and_the_stated_ones_holds(instrument):
    tas, _ = instrument
    tas.spectrometer = replace(default_spectrometer(), limits={"a4": (-90, 0)})
    tas.a4.limits = (-120, -70)
    assert tas.spectrometer.limits["a4"] == (-90, -70)
    with pytest.raises(UnreachableError, match="a4 would be at"):
        tas.move(0, 0, 3, 5)


def test_one_motor_that_fails_fails_the_move(RE, instrument):
    tas, _ = instrument
    tas.a4._setup_move = lambda position, status: tas.a4._done_moving(success=False)
    with pytest.raises(FailedStatus):
        RE(bps.mv(tas, (1, 1, 3, 5)))


def test_an_arm_that_stands_straight_reads_as_nan(instrument):
    tas, _ = instrument
    tas.a2.place(0.0)
    assert np.isnan(tas.position).all()


def test_limits_that_leave_no_room_are_named(instrument):
    tas, _ = instrument
    tas.spectrometer = replace(default_spectrometer(), limits={"a4": (5, 120)})
    with pytest.raises(UnreachableError, match="a4 cannot move: its motor has limits of -125 to -5, and other"):
        tas.move(1, 1, 3, 5)


@pytest.mark.parametrize("axis", AXES[1:4])
@pytest.mark.parametrize("how", ["moved", "placed"])
def test_a_scan_starts_from_where_a_motor_left_the_spectrometer(RE, instrument, axis, how):
    tas, detector = instrument
    motor = getattr(tas, axis)
    RE(bps.mv(tas, (0.5, 0.5, 3, 5)))
    if how == "moved":
        RE(bps.mvr(motor, 2))
    else:  # as by a new offset
        motor.place(motor.position + 2)
    hkl = tas.position[:3]
    assert not np.allclose(hkl, (0.5, 0.5, 3), atol=0.01)
    RE(bp.scan([detector], tas.en, 4, 6, 3))
    np.testing.assert_allclose(tas.position, (*hkl, 6))


def test_coarse_readbacks_do_not_make_a_scan_drift(RE, instrument):
    tas, detector = instrument
    tas.a3.step = tas.a4.step = 0.2
    RE(bps.mv(tas, (0.5, 0.5, 3, 5)))
    RE(bp.scan([detector], tas.en, 4, 6, 9))
    assert tas.target == (0.5, 0.5, 3, 6)


@pytest.mark.parametrize("turned", [False, True])
def test_a_move_that_was_stopped_keeps_its_line_until_a_motor_is_moved(instrument, turned):
    tas, _ = instrument
    tas.move(0.5, 0.5, 3, 5)
    tas.a3.inject("stall")
    tas.en.set(9)
    tas.stop(success=True)
    tas.a3.repair()
    if turned:
        tas.a3.move(tas.a3.position + 0.001)
    expected = tas.position[:3] if turned else (0.5, 0.5, 3)
    assert not np.allclose(tas.position[:3], (0.5, 0.5, 3), atol=0.005)
    tas.en.move(9)
    np.testing.assert_allclose(tas.position, (*expected, 9))


def test_an_ordinary_scan_stores_the_spectrometer(RE, documents, instrument):
    tas, detector = instrument
    RE(bp.scan([detector], tas.en, 4, 6, 2))
    stored = documents.of("descriptor")[0]["configuration"]["tas_en"]["data"]["tas_spectrometer"]
    assert Spectrometer.from_dict(json.loads(stored)) == replace(default_spectrometer(), limits={})
