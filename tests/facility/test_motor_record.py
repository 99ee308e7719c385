"""The motor record's own ways, through every device that can move one."""

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import numpy as np
import pytest
from bluesky.utils import FailedStatus
from ophyd import Component, EpicsMotor, PseudoPositioner, PseudoSingle
from ophyd.pseudopos import pseudo_position_argument, real_position_argument
from ophyd_async.core import init_devices
from ophyd_async.epics.motor import Motor

from bluesky_loggp import GridAgent, SearchSpace, TripleAxis, adaptive_plan, qe_map
from bluesky_loggp.devices import MoveError, SetModeError, TripleAxisAdapter
from bluesky_loggp.plans import GaveUpError
from bluesky_loggp.tas import AXES, UnreachableError
from tests.facility.services import BARE, PATIENCE, PREFIX, until
from tests.helpers import SLICE

HOME, AWAY = (1.5, 1.5, 3, 5), (0.1, 0.1, 3, 9)  # A4 is at -79 and at -56 degrees


class HouseMotor(EpicsMotor):
    home_forward = None


class Subclassed(TripleAxis):
    a3 = Component(EpicsMotor, "A3")
    a4 = Component(HouseMotor, "A4")


class Theirs(PseudoPositioner):
    """A facility's own positioner over plain motors, which takes no notice of one that fails."""

    h, k, l, en = (Component(PseudoSingle) for _ in range(4))
    a1, a2, a3, a4, a5, a6 = (Component(EpicsMotor, axis.upper()) for axis in AXES)

    @pseudo_position_argument
    def forward(self, point):
        return self.RealPosition(*BARE.angles(point)[0].tolist())

    @real_position_argument
    def inverse(self, angles):
        return self.PseudoPosition(*BARE.points(angles)[0].tolist())


@pytest.fixture(scope="module")
def others(channel_access):
    subclassed = Subclassed(PREFIX, spectrometer=BARE, name="tas")
    subclassed.wait_for_connection(timeout=PATIENCE)  # a device may miss the connection of a PV that it shares
    theirs = Theirs(PREFIX, name="tas")
    theirs.wait_for_connection(timeout=PATIENCE)
    return {"subclassed": subclassed, "adapted": TripleAxisAdapter(theirs, spectrometer=BARE)}


@pytest.fixture(params=["subclassed", "asynchronous", "adapted"])
def tas(request, RE, others, asynchronous, records):
    device = others.get(request.param) or asynchronous[0]
    RE(bps.mv(device, HOME))
    return device


@pytest.fixture(params=["subclassed", "asynchronous"])
def own(request, RE, others, asynchronous, records):
    device = others.get(request.param) or asynchronous[0]
    RE(bps.mv(device, HOME))
    return device


@pytest.fixture(params=[EpicsMotor, Motor])
def kelvin(request, RE, records):
    """The user's own, plain motor."""
    records["TEMPERATURE"] = 100
    if request.param is Motor:
        with init_devices(timeout=PATIENCE):
            kelvin = Motor(f"{PREFIX}TEMPERATURE")
        return kelvin
    kelvin = EpicsMotor(f"{PREFIX}TEMPERATURE", name="kelvin")
    kelvin.wait_for_connection(timeout=PATIENCE)
    return kelvin


def cause_of_failure(RE, plan):
    with pytest.raises((FailedStatus, ValueError)) as failure:
        RE(plan)
    return failure.value.__cause__ if failure.type is FailedStatus else failure.value


def test_the_ioc_loses_its_alignment_in_set_mode_and_tests_the_backlash_against_its_limits(records):
    records["A4"], records["A4.SET"] = -60, 1
    records["A4"] = -70
    assert (records["A4.RBV"], records["A4.OFF"], records["A4.HLM"]) == (-70, -10, -15)
    records["A4.SET"], records["A4.OFF"], records["A4.BDST"] = 0, 0, 2
    records["A4"] = -124
    assert (records["A4.LVIO"], records["A4"], records["A4.RBV"], records["A4.DMOV"]) == (1, -60, -60, 1)
    records["A4"] = -123
    assert (records["A4.LVIO"], records["A4.RBV"]) == (0, -123)


def test_set_mode_is_refused_before_anything_is_written(RE, documents, tas, classic, records):
    before = records.demands()
    records["A4.SET"] = 1
    plans = [bps.mv(tas, AWAY), qe_map([classic[1]], tas, **SLICE, max_points=1, agent="random")]
    if hasattr(tas, "a4"):
        plans.append(bps.mv(tas.a4, -80))
    for plan in plans:
        cause = cause_of_failure(RE, plan)
        assert isinstance(cause, SetModeError)
        assert "tas_a4 is in Set mode" in str(cause)
    assert (records.demands(), records["A4.OFF"], documents) == (before, 0, [])


def test_set_mode_in_mid_run_costs_no_alignment_and_the_run_goes_on_after_it(RE, documents, own, classic, records):
    def meddle(name, event):
        if "fault" in event["data"] and len(documents.events()) == 1:
            records["A4.SET"] = 1
        elif "kind" in event["data"]:
            records["A4.SET"] = 0

    RE(qe_map([classic[1]], own, **SLICE, max_points=2, agent="random", retry_wait=0), {"event": meddle})
    (message,) = documents.table("faults").message
    assert "Set mode" in message
    assert (len(documents.events()), records["A4.OFF"]) == (2, 0)


@pytest.mark.parametrize(("direction", "reach"), [(0, (-95, -5)), (1, (-125, -35))])
def test_backlash_narrows_the_reach(RE, own, records, direction, reach):
    records["A4.BDST"], records["A4.DIR"] = 30, direction
    until(lambda: own.spectrometer.limits["a4"] == reach, "the reach to be narrowed")
    before = records.demands()
    beyond = BARE.points([*before[:3], -30 if direction else -110, *before[4:]])[0]
    assert isinstance(cause_of_failure(RE, bps.mv(own, tuple(beyond))), UnreachableError)
    assert (records.demands(), records.refused()) == (before, 0)


def test_a_move_that_sets_lvio_fails_in_mv_and_in_a_scan(RE, documents, own, classic, records):
    records["A4.BDST"] = 2
    for plan in (bps.mv(own.a4, -124), bp.scan([classic[1]], own.a4, -120, -124, 2)):
        cause = cause_of_failure(RE, plan)
        assert isinstance(cause, MoveError)
        assert "refused the move to -124 and set LVIO: its limits are -125 to -5, with a backlash of 2" in str(cause)
    assert (len(documents.events()), documents.stop["exit_status"]) == (1, "fail")
    RE(bps.mv(own.a4, -120))  # where it stands, which leaves LVIO set
    assert records["A4.LVIO"] == 1


def test_a_motor_that_a_facilitys_positioner_drives_cannot_set_lvio_unnoticed(RE, others, records):
    RE(bps.mv(others["adapted"], AWAY))
    records["A4.BDST"] = 50
    for _ in range(2):
        assert "set LVIO" in str(cause_of_failure(RE, bps.mv(others["adapted"], HOME)))


def test_a_move_that_ends_on_a_limit_switch_fails(RE, tas, records):
    records["A4:HIGH_SWITCH"] = -70
    cause = cause_of_failure(RE, bps.mv(tas, AWAY))
    assert (type(cause), str(cause)) == (MoveError, "tas_a4 ended its move on its high limit switch")
    assert records["A4.RBV"] == -70
    until(lambda: all(records[f"{axis.upper()}.DMOV"] for axis in AXES))
    RE(bps.mv(tas, HOME))


def test_a_plain_motor_gets_the_checks_in_a_plan(RE, documents, kelvin, classic, records):
    def plan():
        agent = GridAgent(SearchSpace({"kelvin": (99, 101)}), shape=2, order="plain")
        return adaptive_plan([classic[1]], [kelvin], agent, max_points=2, max_failures=1)

    records["TEMPERATURE.SET"] = 1
    assert isinstance(cause_of_failure(RE, plan()), SetModeError)
    records["TEMPERATURE.SET"], records["TEMPERATURE:HIGH_SWITCH"] = 0, 100.99
    with pytest.raises(GaveUpError, match="high limit switch"):
        RE(plan())
    assert (list(documents.table().kelvin), records["TEMPERATURE.OFF"]) == ([99], 0)


def test_reversed_limits_on_a_record_are_refused(RE, own, records):
    records["A4.LLM"] = 10
    assert "a4 cannot move" in str(cause_of_failure(RE, bps.mv(own, AWAY)))


def test_a_motor_that_another_program_moves_leaves_no_stale_target(RE, classic, records):
    tas, _ = classic
    RE(bps.mv(tas, HOME))
    records["A3"] = turned = records["A3"] + 2
    until(lambda: tas.real_position.a3 == turned)
    hkl = tas.position[:3]
    RE(bps.mv(tas.en, 6))
    np.testing.assert_allclose(tas.position, (*hkl, 6))
