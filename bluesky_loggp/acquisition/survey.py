"""Short counts in the widest gaps, whatever the model believes."""

from typing import Self

import numpy as np
from scipy.spatial import KDTree

from ..checks import Array, Indices, Mask
from ..inference.rate_fit import RateFit
from .settings import MappingSettings

SHARE = 0.2  # of the counting time, if the model's own counts covered nothing
# Points of the survey for each measurement, so that it finds ever narrower features.
_GROWTH = 0.55
_GROWTH_IN_REGION = 1 / 3
# While a peak as narrow as the resolution could hide, and there is hope to end that.
_GROWTH_TO_RESOLUTION = 0.9
_SHARE_TO_RESOLUTION = 0.33
_WITHIN_REACH = 8.0  # times the survey's size: the most points that it strives for
_SHORTEST = 0.6  # of the first points' time: a shorter count sees too little for its move
_USUAL_MOVE = 1 / 12  # of the nominal counting time
_GAP = 0.8  # of the spacing of its points: filling every gap of that radius takes about so many
_SHORT_COUNT = 1.5  # squared radii of a gap, which a count of no length is taken to lie off
_MOST_ELONGATION = 3.0  # of a gap, to match the resolution
_MARGIN = 0.02  # of each range: counts this near to a region have surveyed it
_NEIGHBOURS = 8


class Survey:
    """How far each of some places lies from the nearest count that was long enough.

    A model cannot ask for a branch that it has not seen. This finds those too weak or narrow for the first points.

    Parameters
    ----------
    places : array of shape (n, d)
        Where one could count. Like all points here, they are rows of the unit cube.
    radii : array of shape (d,)
        Of the largest gap that is left alone; infinite along an axis that does not matter.
    seconds : float
        What one of its points should have.
    x, exposures : arrays
        The counts so far.
    """

    def __init__(self, places: Array, radii: Array, seconds: float, x: Array, exposures: Array) -> None:
        self.seconds = seconds
        self._radii = radii
        self._places = places / radii
        self._squared_gaps = np.full(len(places), 1e6)
        if len(x):
            distances, rows = KDTree(x / radii).query(self._places, np.arange(min(_NEIGHBOURS, len(x))) + 1)
            self._squared_gaps = (distances**2 + self._shortfall(exposures[rows])).min(axis=1)

    @classmethod
    def of_map(cls, places: Array, fit: RateFit, settings: MappingSettings, widths: Array | None) -> Self:
        """Over all of a map, over which `places` are evenly spread. `widths` are the resolution's, if known."""
        volume = _volume(places)
        total = float(fit.counted.exposures.sum())
        size = _size(fit, settings, total, _GROWTH, SHARE)
        shape = np.ones(places.shape[1])
        if widths is not None:
            shape = (widths / np.prod(widths) ** (1 / len(widths))).clip(_MOST_ELONGATION**-0.5, _MOST_ELONGATION**0.5)
            needed = volume / np.prod(widths)
            if needed < _WITHIN_REACH * size:
                # Nothing real is narrower than the resolution, so past twice that the counts grow longer instead.
                hastened = _size(fit, settings, total, _GROWTH_TO_RESOLUTION, _SHARE_TO_RESOLUTION)
                size = min(max(size, min(hastened, needed)), 2 * needed)
        radii = _GAP * shape * (volume / size / np.prod(shape)) ** (1 / len(shape))
        return cls(places, radii, _seconds(settings, total, size), fit.counted.x, fit.counted.exposures)

    @classmethod
    def of_nodes(cls, nodes: Array, fit: RateFit, settings: MappingSettings) -> Self:
        """Over a region that `nodes` fill. It may be a line or a plane."""
        counted = fit.counted
        outside = np.abs(counted.x - counted.x.clip(nodes.min(axis=0), nodes.max(axis=0)))
        inside = counted.take((outside <= _MARGIN).all(axis=1))
        axes = np.ptp(nodes, axis=0) > 0
        total = float(inside.exposures.sum())
        size = min(_size(fit, settings, total, _GROWTH_IN_REGION, SHARE), len(nodes) / 2)
        radii = np.where(axes, _GAP * (_volume(nodes[:, axes]) / size) ** (1 / max(axes.sum(), 1)), np.inf)
        return cls(nodes, radii, _seconds(settings, total, size), inside.x, inside.exposures)

    def _shortfall(self, seconds: Array | float) -> Array:
        return _SHORT_COUNT * np.maximum(1 - seconds / np.float64(self.seconds), 0)

    def widest_gaps(self, count: int) -> Indices:
        """The rows of so many of its places."""
        return np.argsort(-self._squared_gaps, kind="stable")[:count]

    def restrict(self, rows: Indices) -> None:
        """Keep only these of its places."""
        self._places = self._places[rows]
        self._squared_gaps = self._squared_gaps[rows]

    def add(self, x: Array, seconds: float) -> None:
        """Note one more count. A shallow copy may do so without harm to the original."""
        squared = ((self._places - x / self._radii) ** 2).sum(axis=1)
        self._squared_gaps = np.minimum(self._squared_gaps, squared + self._shortfall(seconds))

    def urgency(self, costs: Array, allowed: Mask) -> Array:
        """Above 1 where the survey goes before the model. A gap is filled in passing, or once it is worth a detour."""
        nearness = costs[allowed].min() / costs
        return np.where(allowed, self._squared_gaps**2 * nearness, -1)


def _size(fit: RateFit, settings: MappingSettings, total: float, growth: float, share: float) -> float:
    """The number of points that it aims at, after `total` seconds of counting. Of long counts it can afford few."""
    move = _USUAL_MOVE * settings.count_time
    affordable = share * (total + fit.measurements * move) / (_seconds(settings, 0, 1) + move)
    return settings.first_points + min(growth * max(fit.measurements - settings.first_points, 0), affordable)


def _seconds(settings: MappingSettings, total: float, size: float) -> float:
    return settings.bounded(max(SHARE * total / size, _SHORTEST * settings.first_count_time))


def _volume(x: Array) -> float:
    return float(np.prod(np.ptp(x, axis=0) + 1e-6))
