"""Devices that one map holds at fixed values, such as a temperature or a field."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .. import checks
from ..devices.motors import reach_of
from .axes import Axes, MotorAxes, Move, Travel
from .messages import Plan


class Setting(NamedTuple):
    device: Any
    value: float
    speed: float | None  # a second


def read_environment(given: object) -> dict[str, Setting]:
    """By the devices' names."""
    form = "environment is a list of (movable, value) or (movable, value, speed a second)"
    if given is not None and not isinstance(given, list | tuple):
        raise ValueError(f"{form}, not {given!r:.80}")
    settings: dict[str, Setting] = {}
    for entry in given or ():
        if not isinstance(entry, list | tuple) or len(entry) not in (2, 3) or not hasattr(entry[0], "name"):
            raise ValueError(f"{form}, and holds {entry!r:.80}")
        device, value, *stated = entry
        if device.name in settings:
            raise ValueError(f"environment gives {device.name} twice")
        value = checks.finite(f"the value of {device.name}", value)
        low, high = reach_of(device, device.name)
        if not low <= value <= high:
            raise ValueError(f"{device.name} cannot go to {value:g}, outside its limits of {(low, high)}")
        speed = stated[0] if stated else None
        if speed is None and hasattr(getattr(device, "velocity", None), "get"):
            speed = device.velocity.get() or None
        speed = None if speed is None else checks.positive(f"the speed of {device.name}", speed)
        settings[device.name] = Setting(device, value, speed)
    return settings


class AxesInEnvironment(Axes):
    """A map's axes, with devices that go to their values beside its first move, and are read with every count.

    So a changeover is charged, timed, repeated after a pause and reported as a fault like any other move. A device may
    miss its value by the share `tolerance` of that value, or of one unit if that is more. One that does is sent again.
    """

    def __init__(self, axes: Axes, settings: Mapping[str, Setting], tolerance: float) -> None:
        if both := [name for name, setting in settings.items() if name in axes.names or setting.device in axes.motors]:
            raise ValueError(f"{both[0]} is moved by the map, and so cannot be in its environment too")
        self._axes = axes
        self._settings = settings
        self._tolerance = tolerance
        self._held = MotorAxes({name: setting.device for name, setting in settings.items()})
        self._values = {name: setting.value for name, setting in settings.items()}
        self._arrived = False
        self.names = axes.names
        self.motors = [*axes.motors, *self._held.motors]

    def connect(self) -> Plan[None]:
        yield from self._axes.connect()
        yield from self._held.connect()
        self.sources = self._axes.sources

    def moves(self, target: Mapping[str, float]) -> list[Move]:
        # Not at every point, since a controller may wait to settle each time that it is set.
        return [*self._axes.moves(target), *([] if self._arrived else self._held.moves(self._values))]

    def past_limits(self, target: Mapping[str, float]) -> str | None:
        return self._axes.past_limits(target) or self._held.past_limits(self._values)

    def coordinates(self, data: Mapping[str, Any], target: Mapping[str, float]) -> dict[str, float]:
        return self._axes.coordinates(data, target)

    def travel(self, data: Mapping[str, Any], target: Mapping[str, float]) -> tuple[float, dict[Any, Travel]]:
        seconds, travels = self._axes.travel(data, target)
        misses = self._misses(data)
        self._arrived &= not misses  # it has drifted, or someone has moved it in a pause
        ramps = {}
        for name, at in misses.items():
            device, value, speed = self._settings[name]
            if speed and math.isfinite(at):
                ramps[self._held.driven(device)] = Travel(abs(at - value) / speed)
        return seconds + sum(ramp.seconds for ramp in ramps.values()), travels | ramps

    def miss(self, data: Mapping[str, Any], target: Mapping[str, float]) -> str | None:
        misses = [f"{name} is at {at:.4g}, not {self._values[name]:.4g}" for name, at in self._misses(data).items()]
        self._arrived &= not misses
        return "; ".join(filter(None, [self._axes.miss(data, target), *misses])) or None

    def note_arrival(self) -> None:
        """After a move that went well. To lie near its value is not enough, since another map's may be as near."""
        self._arrived = True

    def is_to_blame(self, data: Mapping[str, Any], target: Mapping[str, float]) -> bool:
        """For a move that failed, which then says nothing against the place."""
        return not self._arrived and self._axes.miss(data, target) is None

    def _misses(self, data: Mapping[str, Any]) -> dict[str, float]:
        """Where each device is that is not at its value."""
        unread = dict.fromkeys(self._held.sources.values(), math.nan)
        positions = self._held.coordinates({**unread, **data}, self._values)
        return {
            name: at
            for name, at in positions.items()
            if not abs(at - self._values[name]) <= self._tolerance * max(abs(self._values[name]), 1.0)
        }


def stored_environment(settings: Mapping[str, Setting]) -> Sequence[Sequence[Any]]:
    return [[name, setting.value, setting.speed] for name, setting in settings.items()]
