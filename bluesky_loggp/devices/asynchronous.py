"""`TripleAxis` and `Scaler` for instruments that use ophyd-async, which only this and `async_records` need."""

import asyncio
import contextlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from ophyd_async.core import AsyncStatus, SignalR, StandardReadable, derived_signal_r
from ophyd_async.core import StandardReadableFormat as Format

from .. import checks
from ..tas import Spectrometer
from .async_records import AsyncCheckedMotor, AsyncScaler, check_ready, fields_of
from .motor_record import reach
from .motors import as_spectrometer, at_velocities, geometry_key, geometry_reading, narrowed

__all__ = ["AsyncCheckedMotor", "AsyncScaler", "AsyncTripleAxis"]

_SETTINGS = ("LLM", "HLM", "BDST", "DIR", "VELO")


class AsyncTripleAxis(StandardReadable):
    """`TripleAxis` for ophyd-async. It is set to a whole (h, k, l, en), and its `h`, `k`, `l` and `en` only read.

    Parameters
    ----------
    prefix : str
        The motors are the records `prefix` + "A1" to "A6", and "GL" and "GU" if the spectrometer has arcs.
    spectrometer : Spectrometer
        The geometry.
    records : dict, optional
        What follows `prefix` instead, for any of "a1" to "a6".
    name : str, optional
        Of the device. `init_devices` gives it one.
    """

    def __init__(
        self, prefix: str, *, spectrometer: Spectrometer, records: Mapping[str, str] | None = None, name: str = ""
    ) -> None:
        self._axes = as_spectrometer(spectrometer).axes
        self.spectrometer = spectrometer
        for axis in records or ():
            checks.one_of("an axis in records", axis, self._axes)
        self._motors = {
            axis: AsyncCheckedMotor(prefix + (records or {}).get(axis, axis.upper())) for axis in self._axes
        }
        for axis, motor in self._motors.items():
            setattr(self, axis, motor)
        self.add_readables(list(self._motors.values()))
        with self.add_children_as_readables(Format.HINTED_SIGNAL):
            self.h = self._coordinate(0, "r.l.u.")
            self.k = self._coordinate(1, "r.l.u.")
            self.l = self._coordinate(2, "r.l.u.")
            self.en = self._coordinate(3, "meV")
        self.pseudo_positioners = (self.h, self.k, self.l, self.en)
        self._settings: dict[tuple[str, str], float] = {}
        super().__init__(name)

    def _coordinate(self, column: int, units: str) -> SignalR[float]:
        def tilted(a2: float, a3: float, a4: float, a6: float, gl: float, gu: float) -> float:
            return float(self._stated.points([a2 / 2, a2, a3, a4, a6 / 2, a6, gl, gu])[0, column])

        def level(a2: float, a3: float, a4: float, a6: float) -> float:
            return float(self._stated.points([a2 / 2, a2, a3, a4, a6 / 2, a6])[0, column])

        selecting = [axis for axis in self._axes if axis not in ("a1", "a5")]
        angles: dict[str, Any] = {axis: self._motors[axis].user_readback for axis in selecting}
        from_angles: Callable[..., float] = tilted if "gl" in angles else level
        return derived_signal_r(from_angles, derived_units=units, derived_precision=4, **angles)

    @property
    def hints(self) -> Any:
        return {"fields": [axis.name for axis in self.pseudo_positioners]}

    @property
    def angle_fields(self) -> list[str]:
        """The fields of a reading that hold A1 to A6, by which a plan can tell that each motor has arrived."""
        return [motor.name for motor in self._motors.values()]

    async def connect(self, *args: Any, **kwargs: Any) -> None:
        """Connect as any ophyd-async device does, and learn the motors' limits, backlash and velocities."""
        await super().connect(*args, **kwargs)
        first_time = not self._settings
        await self._read_settings()
        if first_time:  # plans ask for `spectrometer` where they cannot wait, so its ingredients are kept current
            for axis, setting in self._settings:
                if await (fields := fields_of(self._motors[axis])).has(setting):
                    (await fields.signal(setting)).subscribe_reading(partial(self._note, (axis, setting)))

    async def _read_settings(self) -> None:
        keys = [(axis, setting) for axis in self._axes for setting in _SETTINGS]
        reads = (fields_of(self._motors[axis]).get_optional(setting, 0) for axis, setting in keys)
        self._settings.update(zip(keys, await asyncio.gather(*reads), strict=True))

    def _note(self, key: tuple[str, str], reading: Mapping[str, Any]) -> None:
        self._settings[key] = next(iter(reading.values()))["value"]

    @property
    def spectrometer(self) -> Spectrometer:
        """The geometry, with the motors' present velocities, and the narrower of their reach and the stated ones."""
        known = self._settings
        if not known:
            raise RuntimeError(f"{self.name} is not connected, so its limits are unknown. Make it in init_devices()")
        limits = [
            (axis, reach(axis, (known[axis, "LLM"], known[axis, "HLM"]), known[axis, "BDST"], bool(known[axis, "DIR"])))
            for axis in self._axes
        ]
        return at_velocities(narrowed(self._stated, limits), {axis: known[axis, "VELO"] for axis in self._axes})

    @spectrometer.setter
    def spectrometer(self, spectrometer: Spectrometer) -> None:
        self._stated = as_spectrometer(spectrometer, self._axes)

    async def read_configuration(self) -> dict[str, Any]:
        """The motors' settings, and the stated spectrometer as JSON."""
        return {**await super().read_configuration(), **geometry_reading(self.name, self._stated)}

    async def describe_configuration(self) -> dict[str, Any]:
        """The data keys of `read_configuration`."""
        return {**await super().describe_configuration(), **geometry_key(self.name)}

    async def check_motors(self) -> None:
        """Raise if a motor must not be moved, as in Set mode. Plans ask before they open a run."""
        await check_ready(self._motors.values())

    @AsyncStatus.wrap
    async def stage(self) -> None:
        """Keeps no readings from monitors, as ophyd-async would: the last may come after a move has ended."""

    @AsyncStatus.wrap
    async def unstage(self) -> None:
        """There is nothing to undo."""

    def set(self, point: Sequence[float]) -> AsyncStatus:
        """Go to (h, k, l, en). A point out of reach starts no motor, and if one motor fails, all stop.

        Parameters
        ----------
        point : sequence of float
            In r.l.u. and meV.

        Returns
        -------
        AsyncStatus
            Done when all motors have arrived.
        """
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
        """Stop all motors.

        Parameters
        ----------
        success : bool
            Whether the move that this ends counts as done.
        """
        await asyncio.gather(*(motor.stop(success=success) for motor in self._motors.values()))
