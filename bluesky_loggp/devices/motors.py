"""Ophyd's motors with the checks that their records need, and a spectrometer narrowed to what they allow."""

import json
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from ophyd import EpicsMotor, EpicsSignal, PositionerBase
from ophyd.status import Status, StatusBase

from .. import checks
from ..tas import Spectrometer, UnreachableError
from .fields import OphydFields
from .motor_record import (
    ALARMS,
    FIELDS,
    NO_LIMITS,
    OPTIONAL_FIELDS,
    Limits,
    MotorState,
    check_set_mode,
    reach,
    travel_limits,
)

_fields: WeakKeyDictionary[EpicsMotor, OphydFields] = WeakKeyDictionary()


def has_record(motor: object) -> bool:
    """Whether this is an Ophyd motor on a motor record, and not a fake one."""
    return isinstance(motor, EpicsMotor) and isinstance(motor.user_setpoint, EpicsSignal)


def _fields_of(motor: EpicsMotor) -> OphydFields:
    if motor not in _fields:
        _fields[motor] = OphydFields(motor.user_setpoint.pvname.partition(".")[0])
        for field in ("SET", *FIELDS, *OPTIONAL_FIELDS):
            _fields[motor].signal(field)
    return _fields[motor]


def _alarmed_state(motor: EpicsMotor) -> MotorState | None:
    """None if all is well. It asks the IOC, since a monitor may lag."""
    fields = _fields_of(motor)

    def read(field: str) -> Any:
        return fields.read_optional(field, 0) if field in OPTIONAL_FIELDS else fields.read(field)

    if not any(map(read, ALARMS)):
        return None
    return MotorState.from_fields(motor.name, {field: read(field) for field in (*FIELDS, *OPTIONAL_FIELDS)})


def _check_arrival(motor: EpicsMotor, target: float | None, before: MotorState | None = None) -> None:
    if state := _alarmed_state(motor):
        state.check_arrival(target, before)


def check_ready(motors: Iterable[EpicsMotor]) -> None:
    """Raise unless all may be moved."""
    for motor in motors:
        check_set_mode(motor.name, _fields_of(motor).read("SET"))


def reach_of(motor: Any, name: str | None = None) -> Limits:
    """Where any movable may be sent, as far as it says: within its limits, and clear of them by its backlash."""
    name = name or str(getattr(motor, "name", motor))
    stated: Any = getattr(motor, "limits", None)
    is_pair = isinstance(stated, Sequence | np.ndarray) and not isinstance(stated, str) and len(stated) == 2
    if is_pair and all(end is None or checks.is_number(end) for end in stated):
        found = [travel_limits(name, stated)]
    else:
        found = [NO_LIMITS]
    if has_record(motor):  # not every IOC repeats LLM and HLM as the setpoint's limits
        fields = _fields_of(motor)
        limits = fields.read("LLM"), fields.read("HLM")
        found.append(reach(name, limits, fields.read_optional("BDST", 0.0), fields.read("DIR")))
    elif isinstance(motor, PositionerBase) and hasattr(motor, "low_limit_travel"):
        found.append(travel_limits(name, (motor.low_limit_travel.get(), motor.high_limit_travel.get())))
    return max(low for low, _ in found), min(high for _, high in found)


def fail_move(positioner: PositionerBase, status: StatusBase, error: Exception) -> None:
    """End a positioner's move with its cause, where Ophyd would say only that it failed."""
    positioner._reset_sub(positioner._SUB_REQ_DONE)
    if not status.done:
        status.set_exception(error)


class _RecordChecks(PositionerBase):
    """To be mixed into any class of `EpicsMotor`."""

    _move_status: StatusBase | None = None
    _homing = False

    def check_value(self, pos: float) -> None:
        """Raise unless the motor may be sent to a position.

        Parameters
        ----------
        pos : float
            In the motor's units.
        """
        super().check_value(checks.finite(f"the position of {self.name}", pos))
        if has_record(self):
            check_ready([self])

    def subscribe(self, callback: Callable[..., Any], event_type: str | None = None, run: bool = True) -> int:
        # Ophyd writes the demand before `move` returns its status, which a quick end of the move would not find.
        if event_type == self._SUB_REQ_DONE and isinstance(status := getattr(callback, "__self__", None), StatusBase):
            self._move_status = status
        return super().subscribe(callback, event_type=event_type, run=run)

    def home(self, direction: str, wait: bool = True, **kwargs: Any) -> StatusBase:
        self._homing = True  # which may well end on a limit switch
        return super().home(direction, wait=wait, **kwargs)

    def move(self, position: float, wait: bool = True, **kwargs: Any) -> StatusBase:
        self._homing = False
        return super().move(position, wait=wait, **kwargs)

    def _done_moving(self, success: bool = True, **kwargs: Any) -> None:
        status = self._move_status
        self._move_status = None
        from_record = "value" in kwargs  # and not from `stop`
        if status is not None and from_record and not self._homing and has_record(self):
            try:
                _check_arrival(self, status.target)
            except Exception as error:
                success = False
                fail_move(self, status, error)
        super()._done_moving(success=success, **kwargs)


class CheckedMotor(_RecordChecks, EpicsMotor):
    """An `EpicsMotor` that refuses to move in Set mode, and whose move fails if it sets LVIO or ends on a limit switch.

    The motors of a `TripleAxis` have these checks already.

    Parameters
    ----------
    prefix : str
        The record's name.
    name : str
        Of the device.
    **kwargs
        For Ophyd's `EpicsMotor`.
    """


@cache
def with_checks(kind: type) -> type:
    """A class of `EpicsMotor` with the checks of `CheckedMotor`. Any other class is returned as it is."""
    if not issubclass(kind, EpicsMotor) or issubclass(kind, _RecordChecks):
        return kind
    return CheckedMotor if kind is EpicsMotor else type(kind.__name__, (_RecordChecks, kind), {})


def checked_move(start: Callable[[], Any], targets: Mapping[EpicsMotor, float | None]) -> Any:
    """The checks of `CheckedMotor` around a move that another's device makes.

    `start` begins it and gives its status. `targets` has the motors that it drives, with their targets where known.
    """
    check_ready(targets)
    before = {motor: _alarmed_state(motor) for motor, target in targets.items() if target is None}
    move = start()
    status = Status()

    def finish(_: Any) -> None:
        try:
            for motor, target in targets.items():
                _check_arrival(motor, target, before.get(motor))
            if not move.success:
                raise RuntimeError(f"the move failed: {move.exception()!r}")
        except Exception as error:
            status.set_exception(error)
        else:
            status.set_finished()

    move.add_callback(finish)
    return status


def as_spectrometer(value: Any, axes: Sequence[str] | None = None) -> Spectrometer:
    """One that has just these `axes`, if they are given."""
    if not isinstance(value, Spectrometer):
        raise ValueError(f"spectrometer must be a Spectrometer, not {value!r}")
    if axes is not None and tuple(axes) != value.axes:
        if value.arcs is None:
            raise ValueError("this device drives the arcs gl and gu, so its spectrometer needs arcs=Arcs(...)")
        raise ValueError("this spectrometer has arcs, which the device does not drive. Use a TiltingTripleAxis")
    return value


def geometry_reading(name: str, spectrometer: Spectrometer) -> dict[str, Any]:
    """The spectrometer as a field of the device `name`'s configuration, so that an ordinary scan stores it too."""
    return {f"{name}_spectrometer": {"value": json.dumps(spectrometer.to_dict()), "timestamp": time.time()}}


def geometry_key(name: str) -> dict[str, Any]:
    return {f"{name}_spectrometer": {"source": "bluesky-loggp", "dtype": "string", "shape": []}}


def narrowed(stated: Spectrometer, found: Iterable[tuple[str, Limits]]) -> Spectrometer:
    """With the narrower of its own limits and those `found`, as (axis, (low, high))."""
    limits = dict(stated.limits)
    for axis, (low, high) in found:
        if (low, high) == NO_LIMITS:
            continue
        known_low, known_high = limits.get(axis, NO_LIMITS)
        if not max(low, known_low) < min(high, known_high):
            others = f", and other limits of {known_low:g} to {known_high:g}" if low < high else ""
            raise UnreachableError(f"{axis} cannot move: its motor has limits of {low:g} to {high:g}{others}")
        limits[axis] = (max(low, known_low), min(high, known_high))
    return replace(stated, limits=limits)


def at_velocities(stated: Spectrometer, found: Mapping[str, float]) -> Spectrometer:
    return replace(stated, velocities={**stated.velocities, **{axis: v for axis, v in found.items() if v > 0}})


def within_limits_of(stated: Spectrometer, motors: Mapping[str, Any]) -> Spectrometer:
    """Narrowed to the present reach of Ophyd `motors`, by axis."""
    return narrowed(stated, [(axis, reach_of(motor, axis)) for axis, motor in motors.items()])


def as_driven_by(stated: Spectrometer, motors: Mapping[str, Any]) -> Spectrometer:
    """With the present reach and velocities of Ophyd `motors`, by axis."""
    velocities = {axis: motor.velocity.get() for axis, motor in motors.items() if hasattr(motor, "velocity")}
    return at_velocities(within_limits_of(stated, motors), velocities)
