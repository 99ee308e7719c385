"""Ophyd's own scalers, which can neither be stopped nor count past their clock, under the rules of `Scaler`."""

import re
from collections.abc import Mapping
from typing import Any

from ophyd import EpicsSignal
from ophyd.scaler import EpicsScaler, ScalerCH
from ophyd.status import Status

from .fields import as_status
from .scaler import ScalerDriver


class _AdaptedPreset:
    parent = None

    def __init__(self, name: str, driver: ScalerDriver, *, timed: bool) -> None:
        self.name = name
        self._driver = driver
        self._timed = timed

    def set(self, value: float) -> Status:
        return as_status(self._driver.aim(self.name, value, timed=self._timed), self)


class ScalerAdapter:
    """One of Ophyd's own scalers, with the fields that it has, counting by the rules of `Scaler`. Plans make these.

    Parameters
    ----------
    scaler : EpicsScaler or ScalerCH
        The device, which is not changed.
    """

    def __init__(self, scaler: EpicsScaler | ScalerCH) -> None:
        self.scaler = scaler
        self.parent = scaler.parent  # a plan stages only the root, and the record is then taken count by count
        self.name = scaler.name
        self._record = scaler.count.pvname.removesuffix(".CNT")
        self._fields = {key: self.field_of(entry["source"]) for key, entry in scaler.describe().items()}
        channels = filter(None, map(_channel, self._fields.values()))
        self._driver = ScalerDriver(self._record, scaler.trigger, channels, None)
        # An EpicsScaler has its time among its configuration, but a count to a monitor needs it at every point.
        self._elapsed = None if "T" in self._fields.values() else f"{self.name}_elapsed"
        if self._elapsed is not None:
            self._fields[self._elapsed] = "T"
        self.count_time = _AdaptedPreset(f"{self.name}_count_time", self._driver, timed=True)
        self.monitor_preset = _AdaptedPreset(f"{self.name}_monitor_preset", self._driver, timed=False)

    def __repr__(self) -> str:
        return repr(self.scaler)

    @staticmethod
    def suits(device: object) -> bool:
        """Whether `device` is one of Ophyd's scalers on a record, and not a fake one."""
        return isinstance(device, EpicsScaler | ScalerCH) and isinstance(device.count, EpicsSignal)

    def field_of(self, source: str) -> str:
        """The field of this record that a PV's name or a data key's source means; "" if it means none."""
        record, _, field = source.removeprefix("PV:").rpartition(".")
        return field if record == self._record else ""

    def preset_for(self, signal: object) -> _AdaptedPreset | None:
        """The preset to set in the place of a signal, if that is one of the record's own presets."""
        field = self.field_of(getattr(signal, "setpoint_pvname", ""))
        if re.fullmatch(r"PR\d+", field) and field != "PR1":
            self._driver.counter.monitor_channel = int(field.removeprefix("PR"))
            return self.monitor_preset
        return self.count_time if field == "TP" else None

    def find_monitor(self, key: str | None) -> None:
        """Settle whose preset `monitor_preset` is: by default, that of the channel that is read as `key`."""
        counter = self._driver.counter
        for name in ("monitor_preset", "preset_monitor"):
            if counter.monitor_channel is None:
                self.preset_for(getattr(self.scaler, name, None))
        counter.monitor_channel = counter.monitor_channel or _channel(self._fields.get(key or "", ""))
        if counter.monitor_channel in (None, 1):
            raise ValueError(f"to count to a monitor, give as monitor_field the channel of {self.name} that counts it")

    @property
    def hints(self) -> Mapping[str, Any]:
        return self.scaler.hints

    def describe(self) -> dict[str, Any]:
        elapsed = {self._elapsed: self.scaler.time.describe()[self.scaler.time.name]} if self._elapsed else {}
        return {**self.scaler.describe(), **elapsed}

    def read(self) -> dict[str, Any]:
        elapsed = {self._elapsed: self.scaler.time.read()[self.scaler.time.name]} if self._elapsed else {}
        return {
            key: {**entry, "value": self._driver.counter.reading(self._fields.get(key, ""), entry["value"])}
            for key, entry in {**self.scaler.read(), **elapsed}.items()
        }

    def describe_configuration(self) -> Mapping[str, Any]:
        return self.scaler.describe_configuration()

    def read_configuration(self) -> Mapping[str, Any]:
        return self.scaler.read_configuration()

    def trigger(self) -> Status:
        return as_status(self._driver.submit(self._driver.counter.count()), self)

    def stop(self, success: bool = False) -> None:
        self._driver.send(self._driver.counter.stop())
        self.scaler.stop(success=success)

    def pause(self) -> None:
        self._driver.send(self._driver.counter.pause())
        self.scaler.pause()

    def resume(self) -> None:
        self.scaler.resume()
        self._driver.send(self._driver.counter.resume())

    def stage(self) -> list[Any]:
        return self._driver.stage(self.scaler.stage, self.scaler.unstage)

    def unstage(self) -> list[Any]:
        self._driver.unstage()
        return self.scaler.unstage()


def _channel(field: str) -> int | None:
    return int(field.removeprefix("S")) if re.fullmatch(r"S\d+", field) else None
