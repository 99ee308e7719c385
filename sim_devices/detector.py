"""A detector and its monitor."""

import asyncio
import math
import os
import signal
from typing import Any

import numpy as np
from ophyd import Component, Device, DeviceStatus, Kind, Signal
from ophyd.status import Status

from bluesky_loggp import checks
from bluesky_loggp.tas.response import monitor_excess

from .clock import Activity
from .faults import Faults
from .sample import Sample, rocking
from .source import Outage, Outages, Power

_NOMINAL_KI = 3.0  # 1/Angstrom, at which the flux is the nominal one
_TRIP_SECONDS = 2.0  # real ones, for a suspender to act in
_WRONG_NUMBERS = ("dead", "weak", "stuck", "stuck counts", "stuck monitor", "monitor spike")
_WEAK_EFFICIENCY = 0.01
_SPIKE = 30


class Preset(Signal):
    """Of a detector's two presets, the one that was set last ends its counts."""

    def check_value(self, value: float) -> None:
        checks.positive(self.name, value)

    def put(self, value: float, **kwargs: Any) -> None:
        super().put(value, **kwargs)
        self.parent.counting_to = self

    def set(self, value: float, **kwargs: Any) -> Any:
        self.put(value)
        status = Status(self)
        status.set_finished()
        return status


class SimDetector(Device):
    """Counts what `sample` scatters at the angles where the motors of `tas` stand, with Poisson noise.

    `beam` is the source's power, 1 when full. `thermometer`, a positioner, takes the place of the sample's temperature.
    `source` is a signal of the power, outages included, for suspenders.

    `inject` makes counts go wrong: they "fail", "hang" until stopped, give "nan" or a "negative" number, are
    "unreadable" once, or "kill" this process as `kill -9` does. Or they end well, with a wrong number: the detector is
    "dead" and counts nothing, or "weak" and counts 1 in 100; the scaler is "stuck" and shows its last reading, or only
    its last counts or monitor ("stuck counts", "stuck monitor"); or a "monitor spike" reads 30 times too high.
    Its `where` is given (h, k, l, en).
    """

    counts = Component(Signal, value=0, kind=Kind.hinted)
    monitor = Component(Signal, value=0, kind=Kind.normal)
    elapsed = Component(Signal, value=0.0, kind=Kind.normal)
    count_time = Component(Preset, value=60.0, kind=Kind.omitted)
    monitor_preset = Component(Preset, value=120_000, kind=Kind.omitted)
    source = Component(Power, value=1.0, kind=Kind.omitted)

    def __init__(
        self, tas: Any, sample: Sample, *, name: str, seed: int = 0, monitor_rate: float = 2000.0, **kwargs: Any
    ) -> None:
        super().__init__(name=name, **kwargs)
        self._tas = tas
        self.sample = sample
        self.virtual_clock = tas.virtual_clock
        self.monitor_rate = checks.positive("monitor_rate", monitor_rate)
        self._outages = Outages()
        self.beam = 1.0
        self.faults = Faults(("fail", "hang", "nan", "negative", "unreadable", "kill", *_WRONG_NUMBERS))
        self.inject = self.faults.inject
        self.repair = self.faults.repair
        self._unreadable = False
        self.thermometer: Any = None
        self.counting_to = self.count_time
        self._rng = np.random.default_rng(checks.whole("seed", seed))
        self._activity: Activity | None = None

    @property
    def beam(self) -> float:
        return self._beam

    @beam.setter
    def beam(self, power: float) -> None:
        self._beam = checks.non_negative("beam", power)
        self._show_power()

    def drop_beam(self, seconds: float, *, after: float = 0.0, level: float = 0.0) -> None:
        """`after` seconds from now on the virtual clock, the source falls to `level` of its power for `seconds`."""
        if checks.non_negative("level", level) >= 1:
            raise ValueError(f"level is a share of the full power, below 1, not {level!r}")
        start = self.virtual_clock() + checks.non_negative("after", after)
        self._outages.add(Outage(start, start + checks.positive("seconds", seconds), level))

    def _show_power(self) -> None:
        outage = self._outages.at(self.virtual_clock())
        power = self._beam * (outage.level if outage else 1.0)
        if power != self.source.get():
            self.source.put(power)

    def pause(self) -> None:
        """Nothing moves the virtual clock while a RunEngine is suspended, so an outage would never end."""
        clock = self.virtual_clock
        if self._outages.at(clock()) is None and self.source.get() == self._beam:
            return
        loop = asyncio.get_running_loop()

        def sit_out() -> None:
            outage = self._outages.at(clock())
            loop.call_later(clock.spend(outage.end - clock() + 1e-6) if outage else 0, self._show_power)

        loop.call_soon(sit_out)  # once the plan, too, has heard of the pause

    def stop(self, *, success: bool = False) -> None:
        if self._activity is not None:
            self._activity.interrupt()

    def read(self) -> Any:
        if self._unreadable:
            self._unreadable = False
            raise TimeoutError(f"{self.name} does not answer (simulated)")
        return super().read()

    def expected_rates(self) -> tuple[float, float]:
        """Detector and monitor counts a second, without noise, at the present angles."""
        spectrometer = self._tas.spectrometer
        angles = np.array([self._tas.real_position])
        ki, _ = spectrometer.selected_wave_numbers(angles)
        # The flux falls with the incident energy, so equal times are not equal exposures.
        reflected = rocking(angles[:, 0], angles[:, 1], spectrometer.optics.monochromator_mosaic) * _NOMINAL_KI / ki
        flux = self.beam * float(np.nan_to_num(reflected[0]))
        temperature = None if self.thermometer is None else self.thermometer.position
        with_orders = float(np.nan_to_num(monitor_excess(spectrometer.monitor_orders, ki)[0]))
        rate = float(self.sample.rate(spectrometer, angles, temperature)[0])
        return flux * rate, flux * self.monitor_rate * with_orders

    def trigger(self) -> Any:
        self.stop()
        fault = self.faults.next(self._tas.position)
        if fault == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        clock = self.virtual_clock
        status = DeviceStatus(self)
        began = clock()
        seconds, monitor, counts = self._draw()
        if fault in ("dead", "weak"):
            counts = int(self._rng.binomial(counts, _WEAK_EFFICIENCY if fault == "weak" else 0))
        elif fault == "monitor spike":
            monitor *= _SPIKE

        def publish(share: float) -> None:
            if fault == "fail":
                status.set_exception(RuntimeError("the high voltage tripped (simulated)"))
                return
            if fault not in ("hang", "stuck"):  # which leave the last count's readings standing
                if fault != "stuck counts":
                    self.counts.put({"nan": math.nan, "negative": -1}.get(fault or "", int(counts * share)))
                if fault != "stuck monitor":
                    self.monitor.put(int(monitor * share))
                self.elapsed.put(seconds * share if seconds < math.inf else clock() - began)
            self._unreadable = fault == "unreadable"
            self._show_power()
            status.set_finished()

        if fault == "hang" or seconds == math.inf:
            self._activity = clock.hang(publish)
            return status
        # A suspender trips in mid-count, so this count cannot be over at once.
        outage = self._outages.at(began, seconds) if self.source.watched else None
        trips = outage is not None and self.source.get() > self._beam * outage.level
        if outage is not None and trips:
            self.source.put(self._beam * outage.level)
        self._activity = clock.run(seconds, publish, at_least=_TRIP_SECONDS if trips else 0.0)
        return status

    def _draw(self) -> tuple[float, int, int]:
        """The seconds, monitor and counts of a count that begins now."""
        now = self.virtual_clock()
        rate, monitor_rate = self.expected_rates()
        if self.counting_to is self.count_time:
            seconds = float(self.count_time.get())
            exposure = self._outages.exposure(now, seconds)
            monitor = self._rng.poisson(monitor_rate * exposure)
        elif monitor_rate < 1e-6 * self.monitor_rate:
            return math.inf, 0, 0  # as on a real instrument, the preset is never reached
        else:
            monitor = max(round(self.monitor_preset.get()), 1)
            exposure = float(self._rng.gamma(monitor) / monitor_rate)  # the wait for that many Poisson events
            seconds = self._outages.duration(now, exposure)
        return seconds, monitor, self._rng.poisson(rate * exposure)
