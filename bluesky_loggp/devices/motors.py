"""A spectrometer's geometry, narrowed to what its motors allow."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from ..tas import Spectrometer, UnreachableError

Limits = tuple[float, float]


def as_spectrometer(value: Any) -> Spectrometer:
    if not isinstance(value, Spectrometer):
        raise ValueError(f"spectrometer must be a Spectrometer, not {value!r}")
    return value


def narrowed(stated: Spectrometer, found: Iterable[tuple[str, Limits]]) -> Spectrometer:
    """With the narrower of its own limits and those `found`, as (axis, (low, high))."""
    limits = dict(stated.limits)
    for axis, (low, high) in found:
        if low == high:  # a motor record without limits shows (0, 0), plus its offset
            continue
        known_low, known_high = limits.get(axis, (low, high))
        if not max(low, known_low) < min(high, known_high):
            others = "" if low > high else f", and other limits of {known_low:g} to {known_high:g}"
            raise UnreachableError(f"{axis} cannot move: its motor has limits of {low:g} to {high:g}{others}")
        limits[axis] = (max(low, known_low), min(high, known_high))
    return replace(stated, limits=limits)


def at_velocities(stated: Spectrometer, found: Mapping[str, float]) -> Spectrometer:
    return replace(stated, velocities={**stated.velocities, **{axis: v for axis, v in found.items() if v > 0}})


def within_limits_of(stated: Spectrometer, motors: Mapping[str, Any]) -> Spectrometer:
    """Narrowed to the present limits of Ophyd `motors`, by axis."""
    found = [(axis, motor.limits) for axis, motor in motors.items()]
    for axis, motor in motors.items():
        if hasattr(motor, "low_limit_travel"):  # not every IOC repeats these as the setpoint's limits
            found.append((axis, (motor.low_limit_travel.get(), motor.high_limit_travel.get())))
    return narrowed(stated, found)


def as_driven_by(stated: Spectrometer, motors: Mapping[str, Any]) -> Spectrometer:
    """With the present limits and velocities of Ophyd `motors`, by axis."""
    velocities = {axis: motor.velocity.get() for axis, motor in motors.items() if hasattr(motor, "velocity")}
    return at_velocities(within_limits_of(stated, motors), velocities)
