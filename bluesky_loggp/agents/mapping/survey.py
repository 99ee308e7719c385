"""A share of the beam time that is spread evenly, whatever the model believes."""

import numpy as np
from scipy.spatial.distance import cdist

from ...checks import Array

SHARE = 0.15
_REACH = 0.5  # of the spacing of the survey's points


class Survey:
    """How far the counting time near each of the `places` falls short of `SHARE` of an even spread.

    A model cannot ask for a branch that it has not seen. This finds those too weak or narrow for the first points.
    `even` are evenly spread points of the space; the survey aims at `points` of its own.
    """

    def __init__(self, places: Array, even: Array, points: float, x: Array, seconds: Array) -> None:
        self._places, self._points = places, points
        extent = np.prod(np.ptp(even, axis=0) + 1e-6)
        self._reach = _REACH * (extent / points) ** (1 / places.shape[1])
        # Less of the space lies near an edge, and so less time is due there.
        self._due = np.maximum(self._near(even).mean(axis=1), 1 / len(even))
        self._had, self._total = self._near(x) @ seconds, float(seconds.sum())

    def _near(self, x: Array) -> Array:
        squared = cdist(self._places, x, "sqeuclidean")
        return np.asarray(np.exp(np.maximum(squared * (-0.5 / self._reach**2), -50).astype(np.float32)))

    def add(self, x: Array, seconds: float) -> None:
        self._had, self._total = self._had + seconds * self._near(x[None])[:, 0], self._total + seconds

    @property
    def shortfall(self) -> Array:
        """From 0, where the share is met, to 1."""
        return np.asarray(np.maximum(1 - self._had / (SHARE * self._total * self._due), 0))

    @property
    def seconds(self) -> float:
        """What one of its points should have."""
        return 1.5 * SHARE * self._total / self._points
