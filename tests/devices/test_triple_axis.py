from dataclasses import replace

import bluesky.plan_stubs as bps
import numpy as np
import pytest
from bluesky.utils import FailedStatus
from ophyd import PseudoPositioner

from bluesky_loggp.tas import UnreachableError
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
