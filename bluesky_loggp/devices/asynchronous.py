"""`TripleAxis` and `Scaler` for instruments that use ophyd-async, which only this module needs."""

import asyncio
import contextlib
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from ophyd_async.core import AsyncStatus, Device, SignalR, StandardReadable, derived_signal_r
from ophyd_async.core import StandardReadableFormat as Format
from ophyd_async.epics.core import epics_signal_r, epics_signal_rw
from ophyd_async.epics.motor import Motor

from .. import checks
from ..tas import AXES, Spectrometer
from .motors import as_spectrometer, at_velocities, narrowed
from .scaler import check_channels

_SETTINGS = ("low_limit_travel", "high_limit_travel", "velocity")


class AsyncTripleAxis(StandardReadable):
    """The motors are the records `prefix` + "A1" to "A6", or `prefix` + what `records` gives for "a1" to "a6"."""

    def __init__(
        self, prefix: str, *, spectrometer: Spectrometer, records: Mapping[str, str] | None = None, name: str = ""
    ) -> None:
        self.spectrometer = spectrometer
        for axis in records or ():
            checks.one_of("an axis in records", axis, AXES)
        self._motors = {axis: Motor(prefix + (records or {}).get(axis, axis.upper())) for axis in AXES}
        for axis, motor in self._motors.items():
            setattr(self, axis, motor)
        self.add_readables(list(self._motors.values()))
        with self.add_children_as_readables(Format.HINTED_SIGNAL):
            self.h, self.k, self.l = (self._coordinate(column, "r.l.u.") for column in range(3))
            self.en = self._coordinate(3, "meV")
        self.pseudo_positioners = (self.h, self.k, self.l, self.en)
        self._settings: dict[tuple[str, str], float] = {}
        super().__init__(name)

    def _coordinate(self, column: int, units: str) -> SignalR[float]:
        def from_angles(a2: float, a3: float, a4: float, a6: float) -> float:
            return float(self._stated.points([a2 / 2, a2, a3, a4, a6 / 2, a6])[0, column])

        angles: dict[str, Any] = {axis: self._motors[axis].user_readback for axis in ("a2", "a3", "a4", "a6")}
        return derived_signal_r(from_angles, derived_units=units, derived_precision=4, **angles)

    @property
    def hints(self) -> Any:
        return {"fields": [axis.name for axis in self.pseudo_positioners]}

    @property
    def angle_fields(self) -> list[str]:
        """The fields of a reading that hold A1 to A6, by which a plan can tell that each motor has arrived."""
        return [motor.name for motor in self._motors.values()]

    async def connect(self, *args: Any, **kwargs: Any) -> None:
        await super().connect(*args, **kwargs)
        first_time = not self._settings
        await self._read_settings()
        if first_time:  # plans ask for `spectrometer` where they cannot wait, so its ingredients are kept current
            for axis, setting in self._settings:
                getattr(self._motors[axis], setting).subscribe_reading(partial(self._note, (axis, setting)))

    async def _read_settings(self) -> None:
        keys = [(axis, setting) for axis in AXES for setting in _SETTINGS]
        reads = (getattr(self._motors[axis], setting).get_value(cached=False) for axis, setting in keys)
        self._settings.update(zip(keys, await asyncio.gather(*reads), strict=True))

    def _note(self, key: tuple[str, str], reading: Mapping[str, Any]) -> None:
        self._settings[key] = next(iter(reading.values()))["value"]

    @property
    def spectrometer(self) -> Spectrometer:
        """The geometry, with the motors' present velocities, and the narrower of their limits and the stated ones."""
        known = self._settings
        if not known:
            raise RuntimeError(f"{self.name} is not connected, so its limits are unknown. Make it in init_devices()")
        limits = [(axis, (known[axis, "low_limit_travel"], known[axis, "high_limit_travel"])) for axis in AXES]
        return at_velocities(narrowed(self._stated, limits), {axis: known[axis, "velocity"] for axis in AXES})

    @spectrometer.setter
    def spectrometer(self, spectrometer: Spectrometer) -> None:
        self._stated = as_spectrometer(spectrometer)

    @AsyncStatus.wrap
    async def stage(self) -> None:
        """Keeps no readings from monitors, as ophyd-async would: the last may come after a move has ended."""

    @AsyncStatus.wrap
    async def unstage(self) -> None:
        """There is nothing to undo."""

    def set(self, point: Sequence[float]) -> AsyncStatus:
        """Go to (h, k, l, en). A point out of reach starts no motor, and if one motor fails, all stop."""
        return AsyncStatus(self._go_to(checks.vector("the point (h, k, l, en)", point, 4)), name=self.name)

    async def _go_to(self, point: tuple[float, ...]) -> None:
        await self._read_settings()
        spectrometer = self.spectrometer
        spectrometer.check(point)
        targets = list(zip(self._motors.values(), spectrometer.angles(point)[0].tolist(), strict=True))
        await asyncio.gather(*(motor.check_value(angle) for motor, angle in targets))
        moves = [motor.set(angle) for motor, angle in targets]
        try:
            await asyncio.gather(*moves)
        except Exception:
            with contextlib.suppress(Exception):  # the first failure is the one to report
                await self.stop()
            raise

    async def stop(self, success: bool = False) -> None:
        await asyncio.gather(*(motor.stop(success=success) for motor in self._motors.values()))


class _Preset(Device):
    """A scaler stops at whichever gated preset comes first, so setting one takes the gate from the other."""

    def __init__(self, preset: str, gate: str, other_gate: str) -> None:
        self.preset = epics_signal_rw(float, preset)
        self.gate, self.other_gate = epics_signal_rw(bool, gate), epics_signal_rw(bool, other_gate)
        super().__init__()

    @AsyncStatus.wrap
    async def set(self, value: float) -> None:
        await self.preset.set(checks.positive(self.name, value))
        await asyncio.gather(self.gate.set(True), self.other_gate.set(False))


class AsyncScaler(StandardReadable):
    """`prefix` is the record's name. It counts to `count_time` or `monitor_preset`, whichever was set last."""

    def __init__(self, prefix: str, *, monitor_channel: int = 2, detector_channel: int = 3, name: str = "") -> None:
        monitor, detector = check_channels(monitor_channel, detector_channel)
        with self.add_children_as_readables(Format.HINTED_UNCACHED_SIGNAL):
            self.counts = epics_signal_r(float, f"{prefix}.S{detector}")
        with self.add_children_as_readables(Format.UNCACHED_SIGNAL):
            self.monitor = epics_signal_r(float, f"{prefix}.S{monitor}")
            self.elapsed = epics_signal_r(float, f"{prefix}.T")
        self.count_time = _Preset(f"{prefix}.TP", f"{prefix}.G1", f"{prefix}.G{monitor}")
        self.monitor_preset = _Preset(f"{prefix}.PR{monitor}", f"{prefix}.G{monitor}", f"{prefix}.G1")
        self.counting = epics_signal_rw(bool, f"{prefix}.CNT")
        self.auto_count = epics_signal_rw(bool, f"{prefix}.CONT")
        self._auto_counted = False
        super().__init__(name)

    @AsyncStatus.wrap
    async def stage(self) -> None:
        self._auto_counted = await self.auto_count.get_value()
        await self.auto_count.set(False)  # which would overwrite the counts before they are read

    @AsyncStatus.wrap
    async def unstage(self) -> None:
        await self.stop()
        await self.auto_count.set(self._auto_counted)

    @AsyncStatus.wrap
    async def trigger(self) -> None:
        # A count that a pause left running began elsewhere, or without beam: it must not pass for this one.
        await self.stop()
        await self.counting.set(True, timeout=None)

    async def stop(self, success: bool = False) -> None:
        if await self.counting.get_value():
            await self.counting.set(False)
