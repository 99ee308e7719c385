"""From an agent's coordinates to devices' setpoints, and from their readbacks to coordinates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from bluesky.protocols import Movable, Readable
from ophyd import PseudoSingle

from .. import checks
from ..agents import SearchSpace, SliceSpace
from ..devices.checked import CheckedMovable, check_ready, records_of
from ..devices.motors import reach_of
from ..space.search_space import check_axis_name, near_a_channel
from .messages import Plan, data_keys, on_loop

Move = tuple[Any, Any]


class Travel(NamedTuple):
    """The expected time of one device's move."""

    seconds: float = 0.0
    sure: bool = False  # whether a move that takes several times as long has stalled


class Axes(ABC):
    """The devices that a plan moves, seen as the axes of an agent's space."""

    names: tuple[str, ...]
    motors: list[Any]  # to stage and read
    sources: dict[str, str]  # the axes that are one readback and nothing more, with that field's name

    def dimensions(self) -> list[list[str]]:
        """The fields that change with each axis. Live plots would draw any other hinted field as if it were signal."""
        fields = [list(dict.fromkeys([name, self.sources.get(name, name)])) for name in self.names]
        hinted = [field for motor in self.motors for field in getattr(motor, "hints", {}).get("fields", [])]
        fields[0] += [field for field in hinted if not any(field in dimension for dimension in fields)]
        return fields

    @abstractmethod
    def connect(self) -> Plan[None]:
        """Look the devices over, moving nothing."""

    @abstractmethod
    def moves(self, target: Mapping[str, float]) -> list[Move]:
        """Each device to set for `target`, with its value."""

    @abstractmethod
    def past_limits(self, target: Mapping[str, float]) -> str | None:
        """Which limit `target` would pass. Not every movable that states limits refuses to pass them."""

    @abstractmethod
    def coordinates(self, data: Mapping[str, Any], target: Mapping[str, float]) -> dict[str, float]:
        """Where the readbacks in `data` are, on each axis."""

    @abstractmethod
    def travel(self, data: Mapping[str, Any], target: Mapping[str, float]) -> tuple[float, dict[Any, Travel]]:
        """The expected seconds from where `data` was read to `target`: in all, and for each device that it is known."""

    @abstractmethod
    def miss(self, data: Mapping[str, Any], target: Mapping[str, float]) -> str | None:
        """How the readbacks in `data` fall short of `target`, if they do."""


class MotorAxes(Axes):
    """One movable for each axis.

    Parameters
    ----------
    motors : dict
        The movables, by the names of the axes.
    space : SearchSpace, optional
        The agent's, for its ranges and move times.
    tolerance : float
        The share of an axis's range by which it may miss its target; unused without `space`.
    """

    def __init__(self, motors: Mapping[str, Any], space: SearchSpace | None = None, tolerance: float = 0.05) -> None:
        self._space = space
        self._tolerance = checks.positive("position_tolerance", tolerance)
        for name, motor in motors.items():
            check_axis_name(name)
            if not isinstance(motor, Movable):
                raise ValueError(f"the motor for {name} must be movable, and {motor!r} has no set()")
        if len({id(motor) for motor in motors.values()}) < len(motors):
            raise ValueError("each axis needs a motor of its own, but one is given twice")
        self.names = tuple(motors)
        self._by_name = dict(motors)
        whole = (motor.parent if isinstance(motor, PseudoSingle) else motor for motor in motors.values())
        self.motors = list(dict.fromkeys(whole))
        self._checked = {motor: CheckedMovable(motor) for motor in self.motors if records_of(motor)}
        self.sources = {}
        self._held: dict[Any, Any] = {}
        self._last_target: Mapping[str, float] = {}  # where a movable that cannot be read is taken to be

    def driven(self, motor: Any) -> Any:
        """What a plan sets in order to move `motor`."""
        return self._checked.get(motor, motor)

    def connect(self) -> Plan[None]:
        for motor in self._checked:
            yield from on_loop(partial(check_ready, records_of(motor)))
        for name, motor in self._by_name.items():
            reach_of(motor, name)  # which refuses limits that make no sense
            if self._space is not None and "reachable" not in self._space.functions:
                check_within_limits(motor, name, self._space.bounds[name])
            if isinstance(motor, Readable):  # otherwise the setpoint is all that is known
                self.sources[name] = _readback_field(motor, (yield from data_keys(motor)))
            if isinstance(motor, PseudoSingle):
                self._held[motor.parent] = motor.parent.position

    def moves(self, target: Mapping[str, float]) -> list[Move]:
        # A pseudo axis left out of a move drifts, so its siblings are always sent along.
        moves = dict(self._held)
        self._last_target = target
        for name, motor in self._by_name.items():
            if isinstance(motor, PseudoSingle):
                moves[motor.parent] = moves[motor.parent]._replace(**{motor.attr_name: target[name]})
            else:
                moves[motor] = target[name]
        return [(self.driven(motor), value) for motor, value in moves.items()]

    def past_limits(self, target: Mapping[str, float]) -> str | None:
        for name, motor in self._by_name.items():
            low, high = reach_of(motor, name)
            if not low <= target[name] <= high:
                return f"{name} cannot go to {target[name]:.6g}, outside its limits of {(low, high)}"
        return None

    def coordinates(self, data: Mapping[str, Any], target: Mapping[str, float]) -> dict[str, float]:
        return {n: _number(data[self.sources[n]]) if n in self.sources else target[n] for n in self.names}

    def travel(self, data: Mapping[str, Any], target: Mapping[str, float]) -> tuple[float, dict[Any, Travel]]:
        space = self._space
        if space is None or "move_time" not in space.functions:
            return 0.0, {}
        here = {**target, **self._last_target, **{n: _number(data.get(field)) for n, field in self.sources.items()}}
        start, end = (np.array([place[name] for name in self.names]) for place in (here, target))
        inside = np.clip(start, space.low, space.high)  # the user's function need know of nothing else
        if not np.isfinite(start).all() or not space.reachable(inside[None])[0]:
            return 0.0, {}
        seconds = float(space.move_time(inside, end[None])[0])
        sure = len(self.sources) == len(self.names) and (np.abs(inside - start) <= self._tolerance * space.span).all()
        if not seconds < math.inf:
            return 0.0, {}
        return seconds, dict.fromkeys(map(self.driven, self.motors), Travel(seconds, bool(sure)))

    def miss(self, data: Mapping[str, Any], target: Mapping[str, float]) -> str | None:
        misses = []
        for name, at in self.coordinates(data, target).items():
            low, high = self._space.bounds[name] if self._space else (0.0, math.inf)
            if not abs(at - target[name]) <= self._tolerance * (high - low) or self._off_channel(
                name, at, target[name]
            ):
                misses.append(f"{name} is at {at:.4g}, not {target[name]:.4g}")
        return "; ".join(misses) or None

    def _off_channel(self, name: str, at: float, wanted: float) -> bool:
        space = self._space
        both = np.array([[at], [wanted]])
        if space is None or not space.channels or name != space.names[-1]:
            return False
        return not near_a_channel(both[0], space.channels)[0] or bool(np.ptp(space.channel_numbers(both)))


class SliceAxes(Axes):
    """A spectrometer on a slice or a path, and one movable for each extra axis.

    Parameters
    ----------
    tas : TripleAxis
        Or one of its twins.
    space : SliceSpace
        The agent's.
    extra : dict
        The movables, by the names of the extra axes.
    angle_tolerance : float
        The degrees by which an angle may miss its target.
    position_tolerance : float
        The share of its range by which an extra axis may miss its target.
    """

    def __init__(
        self,
        tas: Any,
        space: SliceSpace,
        extra: Mapping[str, Any],
        angle_tolerance: float = 0.3,
        position_tolerance: float = 0.05,
    ) -> None:
        self._tas = tas
        self._space = space
        self._extra = MotorAxes(extra, space, position_tolerance)
        self._extra_motors = dict(extra)
        self._tolerance = checks.positive("angle_tolerance", angle_tolerance)
        # A1 and A5 do not show in (h, k, l, en). Another positioner's angles may have other zeros than ours.
        self._angle_fields = list(getattr(tas, "angle_fields", []))
        self.names = space.names
        self.motors = [tas, *self._extra.motors]

    def connect(self) -> Plan[None]:
        if hasattr(self._tas, "check_motors"):
            yield from on_loop(self._tas.check_motors)
        yield from self._extra.connect()
        self.sources = {
            **self._extra.sources,
            **({"en": self._tas.en.name} if "en" in self._space.slice.bounds else {}),
        }

    def moves(self, target: Mapping[str, float]) -> list[Move]:
        return [(self._tas, tuple(self._hkle(target).tolist())), *self._extra.moves(target)]

    def past_limits(self, target: Mapping[str, float]) -> str | None:
        return self._extra.past_limits(target)  # the spectrometer looks at its own, before any of its motors moves

    def _hkle(self, target: Mapping[str, float]) -> Any:
        return self._space.slice.points([target[name] for name in self._space.slice.bounds])[0]

    def _read_hkle(self, data: Mapping[str, Any]) -> list[float]:
        return [_number(data.get(axis.name)) for axis in self._tas.pseudo_positioners]

    def _read_angles(self, data: Mapping[str, Any]) -> Any:
        if self._angle_fields and all(field in data for field in self._angle_fields):
            return np.array([_number(data[field]) for field in self._angle_fields])
        return self._space.spectrometer.angles(self._read_hkle(data))[0]

    def coordinates(self, data: Mapping[str, Any], target: Mapping[str, float]) -> dict[str, float]:
        cut = self._space.slice
        to_q = self._space.spectrometer.orientation.matrix
        # A path may pass one Q twice, and only the target says on which leg this count lies.
        on_slice = cut.project(self._read_hkle(data), to_q, near=[target[name] for name in cut.bounds])[0].tolist()
        return {**dict(zip(cut.bounds, on_slice, strict=True)), **self._extra.coordinates(data, target)}

    def travel(self, data: Mapping[str, Any], target: Mapping[str, float]) -> tuple[float, dict[Any, Travel]]:
        spectrometer = self._space.spectrometer
        travels = {}
        seconds = float(spectrometer.turn_time(self._read_angles(data), spectrometer.angles(self._hkle(target)))[0])
        if seconds < math.inf:
            travels[self._tas] = Travel(seconds, sure=len(spectrometer.velocities) == len(spectrometer.axes))
        for axis in self._space.extra_axes:
            ramp = abs(_number(data.get(self._extra.sources.get(axis.name, ""))) - target[axis.name])
            if axis.speed and math.isfinite(ramp):  # never sure: a temperature settles after its ramp
                travels[self._extra.driven(self._extra_motors[axis.name])] = Travel(ramp / axis.speed)
        return sum(travel.seconds for travel in travels.values()), travels

    def miss(self, data: Mapping[str, Any], target: Mapping[str, float]) -> str | None:
        # In angles, since an error in A3 takes Q off the slice, and does not show in the coordinates.
        spectrometer = self._space.spectrometer
        angles = zip(
            spectrometer.axes, self._read_angles(data), spectrometer.angles(self._hkle(target))[0], strict=True
        )
        misses = [
            f"{axis} is at {at:.2f} degrees, not {wanted:.2f}"
            for axis, at, wanted in angles
            if not abs((at - wanted + 180) % 360 - 180) <= self._tolerance
        ]
        return "; ".join(filter(None, [*misses, self._extra.miss(data, target)])) or None


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def check_within_limits(motor: Any, name: str, bounds: tuple[float, float]) -> None:
    """Raise unless `motor` can reach all of `bounds`, the range of the axis `name`."""
    low, high = reach_of(motor, name)
    if not low <= bounds[0] <= bounds[1] <= high:
        raise ValueError(f"the range of {name}, {bounds}, passes its limits of {(low, high)}")


def as_axes(motors: Any, space: Any, tolerance: float = 0.05) -> Axes:
    """`motors` matched to the axes of an agent's `space`, or naming the axes themselves where the agent has none."""
    names: Sequence[str] | None = getattr(space, "names", None)
    if isinstance(motors, Axes):
        return motors
    if not isinstance(motors, Mapping | list | tuple) or not motors:
        raise ValueError(f"motors must be a list of movables, or a dict from axis names to them, not {motors!r}")
    if not isinstance(motors, Mapping):
        own_names = [getattr(motor, "name", "") for motor in motors]
        if names is not None and len(motors) != len(names):
            raise ValueError(
                f"the agent has the axes {tuple(names)}, so it needs {len(names)} motors, not {len(motors)}"
            )
        motors = dict(zip(own_names if names is None or set(own_names) == set(names) else names, motors, strict=True))
    if names is not None and set(motors) != set(names):
        raise ValueError(f"the agent has the axes {tuple(names)}, but motors are given for {tuple(motors)}")
    ordered = {name: motors[name] for name in names or motors}
    return MotorAxes(ordered, space if isinstance(space, SearchSpace) else None, tolerance)


def _readback_field(motor: Any, keys: Mapping[str, Any]) -> str:
    hinted = getattr(motor, "hints", {}).get("fields", [])
    for candidates in ([motor.name], hinted, list(keys)):
        if len(candidates) == 1 and candidates[0] in keys:
            return str(candidates[0])
    raise ValueError(f"cannot tell which field of {motor.name} is its position: {list(keys)}. Hint exactly one")
