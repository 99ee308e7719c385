"""The parts of the prior beside the kernel: a sloping background, and room for what no smooth kernel can follow."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from ..checks import Array
from .counts import CountData
from .stationary import Matern52

# Of the log rate.
_LEVEL_VARIANCE = 0.3
_SLOPE_VARIANCE = 0.1
_CHANNEL_VARIANCE = 0.5
# In the unit cube.
_ROUGH_REACH = 0.05
_ROUGH = (Matern52(0.9, [0.035]), Matern52(0.1, [0.008]))  # an elastic line may be one step of a scan wide


def channel_indicators(x: Array, channels: int) -> Array:
    """(n, channels): 1 for the channel that the last column of `x` stands for, and 0 for the others."""
    return np.asarray(np.rint(x[:, -1:] * (channels - 1)) == np.arange(channels), dtype=float)


@dataclass(frozen=True)
class FixedTerms:
    """A plane, a level for each of `channels`, and a rough process round each of `centres`, of the given `heights`.

    Without that process, one Bragg tail would set the amplitude and the lengths of the whole map.
    """

    centres: Array
    heights: Array
    channels: int = 0

    @classmethod
    def of(cls, data: CountData, outshining: float, channels: int = 0) -> Self:
        """Rough round each count that is surely above the rate `outshining`."""
        least = (data.counts - 2 * np.sqrt(data.counts)) / data.exposures
        excess = np.log(np.maximum(least / outshining, 1.0))
        return cls(data.x[:0], excess[:0], channels).rough_at(data.x, excess)

    def rough_at(self, x: Array, heights: Array) -> Self:
        """Also rough round those of `x` whose heights are above zero."""
        rough = heights > 0
        return replace(self, centres=np.vstack([self.centres, x[rough]]), heights=np.r_[self.heights, heights[rough]])

    def plane(self, x: Array) -> Array:
        """Features whose products are the covariance of the background's level and slope."""
        level = np.full(len(x), np.sqrt(_LEVEL_VARIANCE))
        slopes = np.sqrt(_SLOPE_VARIANCE) * (x - 0.5)
        return np.column_stack([level, slopes, np.sqrt(_CHANNEL_VARIANCE) * channel_indicators(x, self.channels)])

    def roughness(self, x: Array) -> Array:
        """The standard deviation of the rough process."""
        if not len(self.centres):
            return np.zeros(len(x))
        near = cdist(x, self.centres, "sqeuclidean") / _ROUGH_REACH**2
        roughness = (self.heights * np.exp(-0.5 * np.minimum(near, 100))).max(axis=1)
        return np.where(roughness > 1e-3, roughness, 0.0)

    def add_rough(self, covariance: Array, a: Array, roughness_a: Array, b: Array, roughness_b: Array) -> None:
        rows = np.flatnonzero(roughness_a)
        columns = np.flatnonzero(roughness_b)
        if len(rows) and len(columns):
            scale = np.outer(roughness_a[rows], roughness_b[columns])
            covariance[np.ix_(rows, columns)] += scale * sum(part(a[rows], b[columns]) for part in _ROUGH)

    def scaled(self, factor: float) -> Self:
        """With the rough process so many times as high."""
        return replace(self, heights=factor * self.heights)

    def covariances(self, x: Array) -> tuple[Array, Array | None]:
        """That of the plane, and that of the rough process if it reaches any of `x`."""
        plane = self.plane(x)
        roughness = self.roughness(x)
        rough = None
        if roughness.any():
            rough = np.zeros((len(x), len(x)))
            self.add_rough(rough, x, roughness, x, roughness)
        return plane @ plane.T, rough
