"""From an agent's coordinates to devices' setpoints, and from their readbacks to coordinates."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from bluesky.protocols import Movable, Readable
from ophyd import PseudoSingle

from ..agents import SliceSpace
from ..agents.space import check_axis_name
from .messages import Plan, data_keys

Move = tuple[Any, Any]


class Axes(ABC):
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
    def moves(self, target: Mapping[str, float]) -> list[Move]: ...

    @abstractmethod
    def coordinates(self, data: Mapping[str, Any], target: Mapping[str, float]) -> dict[str, float]: ...


class MotorAxes(Axes):
    """One movable for each axis."""

    def __init__(self, motors: Mapping[str, Any]) -> None:
        for name, motor in motors.items():
            check_axis_name(name)
            if not isinstance(motor, Movable):
                raise ValueError(f"the motor for {name} must be movable, and {motor!r} has no set()")
        if len({id(motor) for motor in motors.values()}) < len(motors):
            raise ValueError("each axis needs a motor of its own, but one is given twice")
        self.names, self._by_name = tuple(motors), dict(motors)
        whole = (motor.parent if isinstance(motor, PseudoSingle) else motor for motor in motors.values())
        self.motors = list(dict.fromkeys(whole))
        self.sources = {}
        self._held: dict[Any, Any] = {}

    def connect(self) -> Plan[None]:
        for name, motor in self._by_name.items():
            if isinstance(motor, Readable):  # otherwise the setpoint is all that is known
                self.sources[name] = _readback_field(motor, (yield from data_keys(motor)))
            if isinstance(motor, PseudoSingle):
                self._held[motor.parent] = motor.parent.position

    def moves(self, target: Mapping[str, float]) -> list[Move]:
        # A pseudo axis left out of a move drifts, so its siblings are always sent along.
        moves = dict(self._held)
        for name, motor in self._by_name.items():
            if isinstance(motor, PseudoSingle):
                moves[motor.parent] = moves[motor.parent]._replace(**{motor.attr_name: target[name]})
            else:
                moves[motor] = target[name]
        return list(moves.items())

    def coordinates(self, data: Mapping[str, Any], target: Mapping[str, float]) -> dict[str, float]:
        return {name: float(data[self.sources[name]]) if name in self.sources else target[name] for name in self.names}


class SliceAxes(Axes):
    """A spectrometer on a slice, and one movable for each extra axis."""

    def __init__(self, tas: Any, space: SliceSpace, extra: Mapping[str, Any]) -> None:
        self._tas, self._space, self._extra = tas, space, MotorAxes(extra)
        self.names = space.names
        self.motors = [tas, *self._extra.motors]

    def connect(self) -> Plan[None]:
        yield from self._extra.connect()
        self.sources = {
            **self._extra.sources,
            **({"en": self._tas.en.name} if "en" in self._space.slice.bounds else {}),
        }

    def moves(self, target: Mapping[str, float]) -> list[Move]:
        cut = self._space.slice
        hkle = cut.points([target[name] for name in cut.bounds])[0]
        return [(self._tas, tuple(hkle.tolist())), *self._extra.moves(target)]

    def coordinates(self, data: Mapping[str, Any], target: Mapping[str, float]) -> dict[str, float]:
        cut = self._space.slice
        hkle = [data[axis.name] for axis in self._tas.pseudo_positioners]
        on_slice = cut.coordinates(hkle, self._space.spectrometer)[0].tolist()
        return {**dict(zip(cut.bounds, on_slice, strict=True)), **self._extra.coordinates(data, target)}


def as_axes(motors: Any, names: Sequence[str] | None) -> Axes:
    """`motors` matched to an agent's axis `names`, or naming the axes themselves where the agent does not."""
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
    return MotorAxes({name: motors[name] for name in names or motors})


def _readback_field(motor: Any, keys: Mapping[str, Any]) -> str:
    hinted = getattr(motor, "hints", {}).get("fields", [])
    for candidates in ([motor.name], hinted, list(keys)):
        if len(candidates) == 1 and candidates[0] in keys:
            return str(candidates[0])
    raise ValueError(f"cannot tell which field of {motor.name} is its position: {list(keys)}. Hint exactly one")
