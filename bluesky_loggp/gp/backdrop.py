"""The parts of the prior that are not fitted: a sloping background, and room for glare."""

import numpy as np
from scipy.spatial.distance import cdist

from ..checks import Array
from .counts import CountData
from .stationary import SquaredExponential

_LEVEL_VARIANCE = 0.3
_SLOPE_VARIANCE = 0.1
_CHANNEL_VARIANCE = 0.5
_GLARE_REACH = 0.05
_GLARE_LENGTH = 0.025


def channel_indicators(x: Array, channels: int) -> Array:
    """(n, channels): 1 for the channel that the last column of `x` stands for, and 0 for the others."""
    return np.asarray(np.rint(x[:, -1:] * (channels - 1)) == np.arange(channels), dtype=float)


class Backdrop:
    """A plane, a level for each of `channels`, and a rough process round each point brighter than `glare`.

    Without that process, one Bragg tail would set the amplitude and the lengths of the whole map.
    """

    def __init__(self, data: CountData, glare: float, channels: int = 0) -> None:
        self._channels = channels
        excess = np.log(np.maximum((data.counts - 2 * np.sqrt(data.counts)) / data.exposures / glare, 1.0))
        self._bright = data.x[excess > 0]
        self._excess = excess[excess > 0]
        self._rough = SquaredExponential(1.0, [_GLARE_LENGTH])

    def plane(self, x: Array) -> Array:
        """Features whose products are the covariance of the background's level and slope."""
        level = np.full(len(x), np.sqrt(_LEVEL_VARIANCE))
        slopes = np.sqrt(_SLOPE_VARIANCE) * (x - 0.5)
        return np.column_stack([level, slopes, np.sqrt(_CHANNEL_VARIANCE) * channel_indicators(x, self._channels)])

    def amplitude(self, x: Array) -> Array:
        """Of the rough process."""
        if not len(self._bright):
            return np.zeros(len(x))
        near = cdist(x, self._bright, "sqeuclidean") / _GLARE_REACH**2
        amplitude = (self._excess * np.exp(-0.5 * np.minimum(near, 100))).max(axis=1)
        return np.where(amplitude > 1e-4, amplitude, 0.0)

    def add_glare(self, covariance: Array, a: Array, amplitude_a: Array, b: Array, amplitude_b: Array) -> None:
        rows = np.flatnonzero(amplitude_a)
        columns = np.flatnonzero(amplitude_b)
        if len(rows) and len(columns):
            scale = np.outer(amplitude_a[rows], amplitude_b[columns])
            covariance[np.ix_(rows, columns)] += scale * self._rough(a[rows], b[columns])

    def covariance(self, x: Array) -> Array:
        plane = self.plane(x)
        amplitude = self.amplitude(x)
        covariance = plane @ plane.T
        self.add_glare(covariance, x, amplitude, x, amplitude)
        return np.asarray(covariance)
