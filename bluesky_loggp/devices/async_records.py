"""Motor and scaler records through ophyd-async, under the rules of `motor_record` and `scaler_record`."""

import asyncio
import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

from ophyd_async.core import (
    AsyncStatus,
    Device,
    NotConnectedError,
    SignalR,
    SignalRW,
    StandardReadable,
    derived_signal_r,
)
from ophyd_async.core import StandardReadableFormat as Format
from ophyd_async.epics.core import epics_signal_r, epics_signal_rw
from ophyd_async.epics.motor import Motor, MotorFlyableMovableLogic

from .. import checks
from .fields import CONNECTION_SECONDS, OPTIONAL_SECONDS, warn_of_absence
from .motor_record import ALARMS, FIELDS, OPTIONAL_FIELDS, MotorState, check_set_mode
from .scaler_record import ScalerCounter, check_channels

_RETRY_SECONDS = 0.05  # the search for an absent field goes on, so one that has turned up connects at once
_TYPES = {
    **dict.fromkeys(["SET", "DIR", "CNT", "CONT", *(f"G{n}" for n in range(1, 65))], bool),
    **dict.fromkeys(["HLS", "LLS", "LVIO", "NCH"], int),
    "DESC": str,
}


class AsyncFields:
    """A record's fields, each connected when it is first used. `beside` is a signal of the same record."""

    def __init__(self, beside: SignalR[Any], known: Mapping[str, SignalRW[Any]] | None = None) -> None:
        self._beside = beside
        self._signals: dict[str, SignalRW[Any]] = dict(known or {})
        self._absent: set[str] = set()

    async def signal(self, field: str, timeout: float = CONNECTION_SECONDS) -> SignalRW[Any]:
        if field not in self._signals:
            source = self._beside.source
            name = f"{source.removeprefix('mock+').rpartition('.')[0]}.{field}"
            signal: SignalRW[Any] = epics_signal_rw(_TYPES.get(field, float), name, name=field, wait=False)
            await signal.connect(mock=source.startswith("mock+"), timeout=timeout)
            self._signals.setdefault(field, signal)
        return self._signals[field]

    async def get(self, field: str) -> Any:
        return await (await self.signal(field)).get_value(cached=False)

    async def has(self, field: str) -> bool:
        try:
            await self.signal(field, _RETRY_SECONDS if field in self._absent else OPTIONAL_SECONDS)
        except NotConnectedError:
            if field not in self._absent:
                await self._beside.get_value(cached=False)  # which raises if it is the IOC that is gone
                self._absent.add(field)
                warn_of_absence(self._beside.source.rpartition(".")[0], field)
        return field in self._signals

    async def get_optional(self, field: str, default: Any) -> Any:
        return await self.get(field) if await self.has(field) else default

    async def put(self, field: str, value: float) -> None:
        await (await self.signal(field)).set(_TYPES.get(field, float)(value))

    async def prepare(self, fields: Iterable[str]) -> None:
        await asyncio.gather(*map(self.signal, fields))


_fields: WeakKeyDictionary[Motor, AsyncFields] = WeakKeyDictionary()


def fields_of(motor: Motor) -> AsyncFields:
    if motor not in _fields:
        known = {"LLM": motor.low_limit_travel, "HLM": motor.high_limit_travel, "VELO": motor.velocity}
        _fields[motor] = AsyncFields(motor.user_setpoint, known)
    return _fields[motor]


async def _alarmed_state(motor: Motor) -> MotorState | None:
    """None if all is well."""
    fields = fields_of(motor)

    async def read(names: tuple[str, ...]) -> dict[str, Any]:
        reads = (fields.get_optional(name, 0) if name in OPTIONAL_FIELDS else fields.get(name) for name in names)
        return dict(zip(names, await asyncio.gather(*reads), strict=True))

    if not any((await read(ALARMS)).values()):
        return None
    return MotorState.from_fields(motor.name, await read((*FIELDS, *OPTIONAL_FIELDS)))


async def _check_arrival(motor: Motor, target: float | None, before: MotorState | None = None) -> None:
    if state := await _alarmed_state(motor):
        state.check_arrival(target, before)


def motors_in(device: object) -> Iterator[Motor]:
    """The motor records of an ophyd-async device, at any depth."""
    if isinstance(device, Motor):
        yield device
    elif isinstance(device, Device):
        for _, child in device.children():
            yield from motors_in(child)


async def check_ready(motors: Iterable[Motor]) -> None:
    """Raise unless all may be moved."""
    for motor in motors:
        check_set_mode(motor.name, await fields_of(motor).get("SET"))


@AsyncStatus.wrap
async def checked_move(start: Callable[[], Any], targets: Mapping[Motor, float | None]) -> None:
    """As `motors.checked_move`."""
    await check_ready(targets)
    before = {motor: await _alarmed_state(motor) for motor, target in targets.items() if target is None}
    await start()
    for motor, target in targets.items():
        await _check_arrival(motor, target, before.get(motor))


@dataclasses.dataclass
class _CheckedLogic(MotorFlyableMovableLogic):
    motor: Motor

    async def check_move(self, new_position: float) -> None:
        checks.finite(f"the position of {self.motor.name}", new_position)
        await check_ready([self.motor])
        await super().check_move(new_position)

    async def move(self, new_position: float, timeout: Any) -> None:
        try:
            await super().move(new_position, timeout)
        except Exception:
            with contextlib.suppress(TimeoutError):  # an alarm does not say which limit raised it
                await _check_arrival(self.motor, new_position)
            raise
        await _check_arrival(self.motor, new_position)


class AsyncCheckedMotor(Motor):
    """A `Motor` that refuses to move in Set mode, and whose move fails if it sets LVIO or ends on a limit switch.

    Parameters
    ----------
    prefix : str
        The record's name.
    name : str, optional
        Of the device. `init_devices` gives it one.
    """

    @cached_property
    def logic(self) -> MotorFlyableMovableLogic:
        plain = super().logic
        parts = {part.name: getattr(plain, part.name) for part in dataclasses.fields(plain) if part.init}
        return _CheckedLogic(**parts, motor=self)


class _AsyncPreset(Device):
    """A scaler stops at whichever gated preset comes first, so setting one takes the gate from the other."""

    def __init__(self, preset: str, gate: str, other_gate: str, aim: Callable[[float], Any]) -> None:
        self.preset = epics_signal_rw(float, preset)
        self.gate = epics_signal_rw(bool, gate)
        self.other_gate = epics_signal_rw(bool, other_gate)
        self._aim = aim
        super().__init__()

    @AsyncStatus.wrap
    async def set(self, value: float) -> None:
        await self._aim(checks.positive(self.name, value))


class AsyncScaler(StandardReadable):
    """`Scaler` for ophyd-async. It counts to `count_time` or `monitor_preset`, whichever was set last.

    Parameters
    ----------
    prefix : str
        The record's name.
    monitor_channel, detector_channel : int
        From 2 to 64. Channel 1 counts the clock.
    name : str, optional
        Of the device. `init_devices` gives it one.
    """

    def __init__(self, prefix: str, *, monitor_channel: int = 2, detector_channel: int = 3, name: str = "") -> None:
        monitor, detector = check_channels(monitor_channel, detector_channel)
        self.counting = epics_signal_rw(bool, f"{prefix}.CNT", wait=bool)  # a stop must not wait for completion
        self.auto_count = epics_signal_rw(bool, f"{prefix}.CONT")
        self._counter = ScalerCounter(prefix, AsyncFields(self.counting), self._start, (monitor, detector), monitor)
        self._live_counts = epics_signal_r(float, f"{prefix}.S{detector}")
        self._live_monitor = epics_signal_r(float, f"{prefix}.S{monitor}")
        self._live_elapsed = epics_signal_r(float, f"{prefix}.T")
        with self.add_children_as_readables(Format.HINTED_UNCACHED_SIGNAL):
            self.counts = self._total(f"S{detector}", self._live_counts)
        with self.add_children_as_readables(Format.UNCACHED_SIGNAL):
            self.monitor = self._total(f"S{monitor}", self._live_monitor)
            self.elapsed = self._total("T", self._live_elapsed, derived_units="s", derived_precision=3)
        time_gate = f"{prefix}.G1"
        gate = f"{prefix}.G{monitor}"
        self.count_time = _AsyncPreset(f"{prefix}.TP", time_gate, gate, self._counter.count_to_time)
        self.monitor_preset = _AsyncPreset(f"{prefix}.PR{monitor}", gate, time_gate, self._counter.count_to_monitor)
        super().__init__(name)

    def _total(self, field: str, signal: SignalR[float], **display: Any) -> SignalR[float]:
        def total(live: float) -> float:
            return self._counter.reading(field, live)

        return derived_signal_r(total, live=signal, **display)

    async def _start(self) -> None:
        await self.counting.set(True, timeout=None)

    @AsyncStatus.wrap
    async def stage(self) -> None:
        """Take the record for a run."""
        await self._counter.stage()

    @AsyncStatus.wrap
    async def unstage(self) -> None:
        """Stop counting, and leave the record as it was found."""
        await self._counter.unstage()

    @AsyncStatus.wrap
    async def trigger(self) -> None:
        """Make a count, in the place of any that is under way."""
        await self._counter.count()

    async def stop(self, success: bool = False) -> None:
        """End the count.

        Parameters
        ----------
        success : bool
            Unused: a count that was stopped ends well, with the time that it had.
        """
        await self._counter.stop()

    async def pause(self) -> None:
        """Stop counting, and set the gates and presets back while the RunEngine is paused."""
        await self._counter.pause()

    async def resume(self) -> None:
        """Begin anew a count that the pause cut short."""
        await self._counter.resume()
