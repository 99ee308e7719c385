"""A detector and its monitor."""

from typing import Any

import numpy as np
from ophyd import Component, Device, DeviceStatus, Kind, Signal
from ophyd.status import Status

from bluesky_loggp import checks

from .clock import Activity
from .sample import Sample, rocking

_NOMINAL_KI = 3.0  # 1/Angstrom, at which the flux is the nominal one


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
    """

    counts = Component(Signal, value=0, kind=Kind.hinted)
    monitor = Component(Signal, value=0, kind=Kind.normal)
    elapsed = Component(Signal, value=0.0, kind=Kind.normal)
    count_time = Component(Preset, value=60.0, kind=Kind.omitted)
    monitor_preset = Component(Preset, value=120_000, kind=Kind.omitted)

    def __init__(
        self, tas: Any, sample: Sample, *, name: str, seed: int = 0, monitor_rate: float = 2000.0, **kwargs: Any
    ) -> None:
        super().__init__(name=name, **kwargs)
        self._tas, self.sample = tas, sample
        self.virtual_clock = tas.virtual_clock
        self.monitor_rate = checks.positive("monitor_rate", monitor_rate)
        self.beam = 1.0
        self.thermometer: Any = None
        self.counting_to = self.count_time
        self._rng = np.random.default_rng(checks.whole("seed", seed))
        self._activity: Activity | None = None

    def expected_rates(self) -> tuple[float, float]:
        """Detector and monitor counts a second, without noise, at the present angles."""
        spectrometer, angles = self._tas.spectrometer, np.array([self._tas.real_position])
        ki, _ = spectrometer.selected_wave_numbers(angles)
        # The flux falls with the incident energy, so equal times are not equal exposures.
        reflected = rocking(angles[:, 0], angles[:, 1], spectrometer.optics.monochromator_mosaic) * _NOMINAL_KI / ki
        flux = checks.non_negative("beam", self.beam) * float(np.nan_to_num(reflected[0]))
        temperature = None if self.thermometer is None else self.thermometer.position
        return flux * float(self.sample.rate(spectrometer, angles, temperature)[0]), flux * self.monitor_rate

    def trigger(self) -> Any:
        if self._activity is not None:
            self._activity.interrupt()
        rate, monitor_rate = self.expected_rates()
        if self.counting_to is self.count_time:
            seconds = float(self.count_time.get())
            monitor = self._rng.poisson(monitor_rate * seconds)
        elif monitor_rate < 1e-6 * self.monitor_rate:
            raise RuntimeError(f"{self.name} would never reach its monitor preset: there is no beam")
        else:
            monitor = max(round(self.monitor_preset.get()), 1)
            seconds = float(self._rng.gamma(monitor) / monitor_rate)  # the wait for that many Poisson events
        counts = self._rng.poisson(rate * seconds)
        status = DeviceStatus(self)

        def publish(share: float) -> None:
            self.counts.put(int(counts * share))
            self.monitor.put(int(monitor * share))
            self.elapsed.put(seconds * share)
            status.set_finished()

        self._activity = self.virtual_clock.run(seconds, publish)
        return status
