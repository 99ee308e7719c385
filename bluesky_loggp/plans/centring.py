"""Find the top of a Bragg peak along one angle, in as many scans as that takes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..analysis.one_axis import read_one_axis
from ..analysis.peak_fit import PeakRequest
from ..checks import Array, Mask
from ..inference.lines import verdicts
from ..runs import RunRecord, layout
from ..tas import Spectrometer
from .axes import Axes, Move, Travel
from .messages import Plan, off_loop, on_loop
from .stepping import MAX_STEPS, Stepper

LEAST_POINTS = 9

_MOST_SCANS = 5  # along one angle
_ZOOM = 3.0
_LEAST_STEPS = 2.0  # in a peak's width. With fewer, its top may lie between the points and not show
_RIVAL = 1 / 3  # of the highest peak's area. With a second peak this strong, the choice is the user's
_IN_PLACE = 0.005  # degrees, within which a motor is not sent to where it stands


class PeakNotFoundError(RuntimeError):
    """The scans show no one peak on which to align."""


class AngleLine(Axes):
    """The motors of a spectrometer on a straight line through `angles`. Its coordinate is the angle `axis`.

    In a scan of A4, A3 follows by half, so that Q keeps its direction in the crystal.
    """

    def __init__(self, tas: Any, angles: Array, axis: str, tolerance: float) -> None:
        self._tas = tas
        self._spectrometer: Spectrometer = tas.spectrometer
        self._tolerance = tolerance
        names = self._spectrometer.axes
        self._motors = [getattr(tas, name) for name in names]
        self._direction = np.array([float(name == axis) for name in names])
        if axis == "a4":
            self._direction[names.index("a3")] = self._spectrometer.a3_sense / 2
        self.centre = float(angles[names.index(axis)])
        self._origin = angles - self.centre * self._direction
        self._standing = np.full(len(names), np.nan)
        self.names = (axis,)
        self.motors = [tas]
        self.sources = {axis: tas.angle_fields[names.index(axis)]}

    def angles(self, value: float) -> Array:
        return self._origin + value * self._direction

    def in_reach(self, values: Array) -> Mask:
        return np.array([self.past_limits({self.names[0]: value}) is None for value in values])

    def connect(self) -> Plan[None]:
        yield from on_loop(self._tas.check_motors)

    def moves(self, target: Mapping[str, float]) -> list[Move]:
        wanted = self.angles(target[self.names[0]])
        needed = (self._direction != 0) | ~(np.abs(wanted - self._standing) < _IN_PLACE)
        return [(self._motors[i], float(wanted[i])) for i in np.flatnonzero(needed)]

    def past_limits(self, target: Mapping[str, float]) -> str | None:
        for name, angle in zip(self._spectrometer.axes, self.angles(target[self.names[0]]), strict=True):
            low, high = self._spectrometer.limits.get(name, (-math.inf, math.inf))
            if not low <= angle <= high:
                return f"{name} would be at {angle:.2f} degrees, outside its limits of {low:g} to {high:g}"
        return None

    def coordinates(self, data: Mapping[str, Any], target: Mapping[str, float]) -> dict[str, float]:
        return {name: float(data[source]) for name, source in self.sources.items()}

    def travel(self, data: Mapping[str, Any], target: Mapping[str, float]) -> tuple[float, dict[Any, Travel]]:
        spectrometer = self._spectrometer
        self._standing = self._read(data)
        seconds = float(spectrometer.turn_time(self._standing, self.angles(target[self.names[0]]))[0])
        if seconds == math.inf:
            return 0.0, {}
        return seconds, dict.fromkeys(self._motors, Travel(seconds, len(spectrometer.velocities) == len(self._motors)))

    def miss(self, data: Mapping[str, Any], target: Mapping[str, float]) -> str | None:
        angles = zip(self._spectrometer.axes, self._read(data), self.angles(target[self.names[0]]), strict=True)
        misses = (
            f"{name} is at {at:.2f} degrees, not {wanted:.2f}"
            for name, at, wanted in angles
            if not abs(at - wanted) <= self._tolerance
        )
        return "; ".join(misses) or None

    def _read(self, data: Mapping[str, Any]) -> Array:
        return np.array([data.get(name) for name in self._tas.angle_fields], dtype=float)


class Sweep(NamedTuple):
    """The points of one scan."""

    centre: float
    width: float
    num: int

    @property
    def values(self) -> Array:
        return self.centre + self.width * np.linspace(-0.5, 0.5, self.num)


class Sighting(NamedTuple):
    """What one scan shows. `peak` is a row of `fit_peaks`; without one, `place` is where something rises, if at all."""

    peak: Mapping[str, Any] | None
    place: float | None = None
    too_narrow: bool = False
    rival: float | None = None


@dataclass
class Centring:
    """Makes the scans of one alignment, and keeps their uids."""

    stepper: Stepper
    num: int
    metadata: Callable[[str], Mapping[str, Any]]  # for a scan of this axis
    scans: list[str] = field(default_factory=list)

    def scan(self, line: AngleLine, values: Array) -> Plan[RunRecord]:
        (axis,) = line.names
        targets = [{axis: value} for value in values.tolist()]
        return (yield from self.stepper.scan(line, targets, [line.sources[axis]], self.metadata(axis)))

    def find(self, line: AngleLine, width: float, search: float = 0.0) -> Plan[Mapping[str, Any]]:
        """The peak as a row of `fit_peaks`. If the first scan shows nothing, one over `search` degrees follows."""
        (axis,) = line.names
        furthest = max(search / 2, width)
        sweep = Sweep(line.centre, width, self.num)
        low = math.inf
        high = -math.inf
        for _ in range(_MOST_SCANS):
            values = sweep.values[line.in_reach(sweep.values)]
            if len(values) < LEAST_POINTS:
                raise PeakNotFoundError(
                    f"the peak seems to lie at the limits of {axis}, near {sweep.centre:.2f} degrees"
                )
            low = min(low, values[0])
            high = max(high, values[-1])
            record = yield from self.scan(line, values)
            self.scans.append(record.start["uid"])
            seen = yield from off_loop(partial(_look, record, axis))
            if seen.peak is not None and seen.rival is not None:
                raise PeakNotFoundError(
                    f"there are two peaks, at {axis} = {seen.peak['centre']:.2f} and {seen.rival:.2f} degrees. "
                    "The crystal may have two grains. Choose one, and give its angles to align"
                )
            if seen.peak is not None:
                return seen.peak
            if seen.place is not None and abs(seen.place - line.centre) <= furthest:
                sweep = _closer_look(sweep, seen.place, seen.too_narrow, width, self.num)
            elif search > width:
                sweep = Sweep(line.centre, search, min(math.ceil((self.num - 1) * search / width) + 1, MAX_STEPS))
                search = 0.0
            else:
                break
        raise PeakNotFoundError(
            f"no peak is found between {axis} = {low:.2f} and {high:.2f} degrees. Count longer or search further, and "
            "check the indices, the lattice and the beam"
        )


def _closer_look(last: Sweep, place: float, too_narrow: bool, width: float, num: int) -> Sweep:
    if too_narrow:
        return Sweep(place, (num - 1) * last.width / (last.num - 1) / _ZOOM, num)
    # What is cut off, though its top is well inside, is wider than the scan.
    inside = abs(place - last.centre) < last.width / 4
    return Sweep(place, 2 * last.width if inside else min(last.width, 2 * width), num)


def _look(record: RunRecord, axis: str) -> Sighting:
    rows = pd.DataFrame([row for row in record.rows(layout.PRIMARY) if not row["fault"]])
    scan = read_one_axis(rows[[axis, "counts", "monitor", "count_time"]], axis=axis)
    request = PeakRequest()
    judged = request.fit(scan)
    fit = judged.fit
    if not fit.lines:
        spikes = scan.x[~fit.used & (scan.counts > fit.expected)]  # a sharp peak may show in one point
        return Sighting(None, float(spikes[0]), too_narrow=True) if len(spikes) else Sighting(None)
    highest = max(judged.verdicts, key=lambda verdict: fit.rate(np.array([verdict.top]))[0])
    if highest.doubt:
        return Sighting(None, highest.top, highest.doubt == verdicts.TOO_NARROW)
    peaks = request.table(scan, judged)
    peak = peaks.loc[(peaks["centre"] - highest.top).abs().idxmin()]
    if peak["fwhm"] < _LEAST_STEPS * fit.scan.step:
        return Sighting(None, peak["centre"], too_narrow=True)
    rivals = peaks.drop(peak.name).query(f"area > {_RIVAL * peak['area']}")["centre"]
    return Sighting(peak.to_dict(), rival=float(rivals.iloc[0]) if len(rivals) else None)
