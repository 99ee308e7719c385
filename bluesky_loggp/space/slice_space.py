"""The search space of a spectrometer on a slice of (Q, E), or along a path."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .. import checks
from ..checks import Array, Mask
from ..tas import QPath, Spectrometer, UnreachableError
from ..tas.cuts import Cut, stated_cut
from ..tas.geometry import resolution_section
from .search_space import SearchSpace

# Standard deviations of the resolution, beyond which each has fallen below the signal of most samples.
_ELASTIC_REACH = 4.5
_BRAGG_REACH = 7.0


class ExtraAxis(NamedTuple):
    """An axis beside Q and E, such as temperature. Without a `speed` its moves are taken to cost nothing.

    With `channels`, it takes only those values.
    """

    name: str
    low: float
    high: float
    speed: float | None = None
    unit: str = ""
    channels: Sequence[float] = ()

    def to_dict(self) -> dict[str, Any]:
        stated = self._asdict()
        return stated | {"channels": list(self.channels)} if stated.pop("channels") else stated


class SliceSpace(SearchSpace):
    """What a spectrometer can do on a slice or a path. Unlike a space made of functions, a run stores it whole.

    Parameters
    ----------
    spectrometer : Spectrometer
        It says what is reachable, how long moves take, and the resolution.
    cut : Slice or QPath
        Its axes come first.
    extra_axes : sequence of ExtraAxis
        They follow, with any that has channels last.
    """

    slice: Cut
    spectrometer: Spectrometer

    def __init__(self, spectrometer: Spectrometer, cut: Cut, extra_axes: Sequence[ExtraAxis] = ()) -> None:
        extra_axes = sorted(extra_axes, key=lambda axis: bool(axis.channels))
        if isinstance(cut, QPath):
            cut = cut.in_crystal(spectrometer.orientation.matrix)
        self.spectrometer = spectrometer
        self.slice = cut
        self.extra_axes = tuple(extra_axes)
        bounds: dict[str, Sequence[float]] = dict(cut.bounds)
        labels = {name: cut.label(name) for name in bounds}
        for axis in extra_axes:
            if axis.name in bounds:
                raise ValueError(f"two axes are named {axis.name!r}")
            bounds[axis.name] = (axis.low, axis.high)
            labels[axis.name] = f"{axis.name} ({axis.unit})" if axis.unit else axis.name
        channels = {axis.name: axis.channels for axis in extra_axes if axis.channels}
        if len(channels) > 1:
            raise ValueError(f"only one axis can have channels, not {' and '.join(channels)}")
        bounds = {name: pair for name, pair in bounds.items() if name not in channels}
        if not bounds:
            raise ValueError("nothing to map: give a (low, high) range for q, q2, en or an extra axis")
        cut.check_in_plane(spectrometer)
        self._split = len(cut.bounds)
        self._speeds = np.array(
            [np.inf if a.speed is None else checks.positive(f"the speed of {a.name}", a.speed) for a in extra_axes]
        )
        resolution = None if extra_axes else self._resolution
        super().__init__(
            bounds, self._move_time, self._reachable, resolution=resolution, labels=labels, channels=channels or None
        )

    def _reachable(self, x: Array) -> Mask:
        return self.spectrometer.mappable(self.hkle(x))

    def ramp_time(self, starts: Array, targets: Array) -> Array:
        return np.asarray((np.abs(targets - starts)[:, self._split :] / self._speeds).sum(axis=1))

    def _move_time(self, start: Array, targets: Array) -> Array:
        return self.spectrometer.move_time(self.hkle(start), self.hkle(targets)) + self.ramp_time(start, targets)

    def _resolution(self, x: Array) -> Array:
        return resolution_section(self.spectrometer, self.slice, np.atleast_2d(x))

    def elastic_distances(self, points: Array) -> Array:
        hkle = self.hkle(points)
        covariance = self.spectrometer.hkle_covariance(self.spectrometer.angles(hkle))
        from_peak = np.column_stack([hkle[:, :3] - np.rint(hkle[:, :3]), hkle[:, 3]])
        squared = (from_peak * np.linalg.solve(covariance, from_peak[..., None])[..., 0]).sum(axis=1)
        # On a plane at one energy, what is elastic is what was asked for.
        from_line = np.abs(hkle[:, 3]) / np.sqrt(covariance[:, 3, 3]) if "en" in self.names else np.inf
        return np.asarray(np.minimum(from_line / _ELASTIC_REACH, np.sqrt(squared) / _BRAGG_REACH))

    def nothing_reachable(self) -> ValueError:
        try:
            self.spectrometer.check_mappable(self.hkle((self.low + self.high) / 2)[0])
        except UnreachableError as cause:
            return UnreachableError(f"{super().nothing_reachable()}. At its centre, {cause}")
        return super().nothing_reachable()

    def to_dict(self) -> dict[str, Any]:
        return {
            **super().to_dict(),
            "functions": [],
            "spectrometer": self.spectrometer.to_dict(),
            "slice": self.slice.stored() if isinstance(self.slice, QPath) else self.slice.to_dict(),
            "extra_axes": [axis.to_dict() for axis in self.extra_axes],
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """From what `to_dict` gave."""
        extra_axes = [ExtraAxis(**axis) for axis in stored["extra_axes"]]
        return cls(Spectrometer.from_dict(stored["spectrometer"]), stated_cut(stored["slice"]), extra_axes)
