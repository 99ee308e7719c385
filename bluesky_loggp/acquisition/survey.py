"""A share of the beam time that is spread evenly, whatever the model believes."""

from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from ..checks import Array, Mask, Rows
from ..inference.rate_fit import RateFit

SHARE = 0.15
_GROWTH = 1 / 3  # points of the survey for each measurement, so that it finds ever narrower features
_REACH = 0.5  # of the spacing of the survey's points, so that their surroundings just meet
_URGENCY = 4.0  # a place that lacks a quarter of its share goes before the model's choice, if no other is nearer
_SURPLUS = 1.5  # times its due for each point, so that it is not due again at once
_MARGIN = 0.02  # of each range: counts this near to a region have surveyed it
_NO_TIME = 1e-9  # seconds: not 0, since shares of the total are taken
_ALL = slice(None)


class Survey:
    """How far the counting time near each of some places falls short of `SHARE` of an even spread.

    A model cannot ask for a branch that it has not seen. This finds those too weak or narrow for the first points.

    Parameters
    ----------
    places : array of shape (n, d)
        Where one could count. Like all points here, they are rows of the unit cube.
    even : array of shape (m, d)
        Evenly spread points of what is to be surveyed.
    size : float
        The number of points that the survey aims at.
    x, seconds : arrays
        The counts so far.
    axes : bool array of shape (d,), optional
        Those along which distance counts; by default all.
    """

    def __init__(self, places: Array, even: Array, size: float, x: Array, seconds: Array, axes: Rows = _ALL) -> None:
        self._axes = axes
        self._places = places[:, axes]
        self._size = size
        volume = np.prod(np.ptp(even[:, axes], axis=0) + 1e-6)
        self._reach = _REACH * (volume / size) ** (1 / self._places.shape[1])
        # Less of the space lies near an edge, and so less time is due there.
        self._due = np.maximum(self._near(even).mean(axis=1), 1 / len(even))
        self._had = self._near(x) @ seconds
        self._total = float(seconds.sum())

    @classmethod
    def of_map(cls, places: Array, even: Array, first_points: int, fit: RateFit) -> Self:
        """Over all of a map, given the counts that `fit` has."""
        return cls(places, even, first_points + _GROWTH * fit.measurements, fit.x, fit.exposures)

    @classmethod
    def of_nodes(cls, nodes: Array, first_points: int, fit: RateFit) -> Self:
        """Over a region that `nodes` fill. It may be a line or a plane."""
        outside = np.abs(fit.x - fit.x.clip(nodes.min(axis=0), nodes.max(axis=0)))
        seconds = np.where((outside <= _MARGIN).all(axis=1), fit.exposures, _NO_TIME)
        size = first_points + _GROWTH * fit.measurements
        return cls(nodes, nodes, size, fit.x, seconds, axes=np.ptp(nodes, axis=0) > 0)

    def _near(self, x: Array) -> Array:
        squared = cdist(self._places, x[:, self._axes], "sqeuclidean")
        return np.asarray(np.exp(np.maximum(squared * (-0.5 / self._reach**2), -50).astype(np.float32)))

    def add(self, x: Array, seconds: float) -> None:
        """Note one more count. A shallow copy may do so without harm to the original."""
        self._had = self._had + seconds * self._near(x[None])[:, 0]
        self._total += seconds

    @property
    def seconds(self) -> float:
        """What one of its points should have."""
        return _SURPLUS * SHARE * self._total / self._size

    def urgency(self, costs: Array, allowed: Mask) -> Array:
        """Above 1 where the survey goes before the model. Cheap places are more urgent: they are on the way."""
        shortfall = np.maximum(1 - self._had / (SHARE * self._total * self._due), 0)
        nearness = costs[allowed].min() / costs
        return np.where(allowed, _URGENCY * shortfall * nearness, -1)
