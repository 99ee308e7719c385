"""Counts that stand alone, and those that their repeats have shown to be spikes."""

import numpy as np
from scipy.spatial.distance import cdist

from .. import poisson
from ..checks import Array, Indices, Mask
from ..gp.counts import on_grain
from ..gp.neighbours import nearest
from ..space.search_space import SearchSpace
from .observations import Observations

_SAME_PLACE = 1e-3  # of the unit cube: readbacks of one place differ by less
_BLOCK = 500  # places at once, to bound memory
_DEVIATIONS = 4.5  # by which a count must exceed others: chance does that once in 300,000 counts
# And by what factor, since bright counts differ by many deviations for harmless reasons.
_OVER_REPEATS = 1.5
_OVER_NEIGHBOURS = 2.5
# More than this share of the counts, and more than a few, are no spikes: the sample was in another state.
_MOST_SPIKES = 0.05
_FEW = 3


class CountReview:
    """The first `count` observations, each beside its repeats and its neighbours. It needs no model of the map.

    Attributes
    ----------
    spikes : bool array
        Far above every other count at the same place.
    lone : bool array
        Far above all their neighbours, and never repeated.
    disputed : bool array
        Far above the only other count at the same place.
    surroundings : array
        The rate of each count's neighbours.
    """

    def __init__(self, space: SearchSpace, seen: Observations, count: int | None = None) -> None:
        rows = slice(count)
        self._counts = seen.counts[rows]
        self._exposures = seen.exposures(seen.monitor_rate(count))[rows]
        unit = on_grain(space.to_unit(seen.targets[rows]))
        distances, self._near = nearest(unit, unit, 2 * space.dimension + 5)
        others = self._near != np.arange(len(unit))[:, None]
        repeats = others & (distances <= _SAME_PLACE)
        neighbours = others & ~repeats
        neighbours &= np.cumsum(neighbours, axis=1) <= 2 * space.dimension + 2
        times_repeated = repeats.sum(axis=1)

        above_repeats = self._above(repeats, _OVER_REPEATS)
        # Of two counts that disagree, it may be the lower that is wrong. The neighbours or a third count decide.
        outvoted = (times_repeated > 1) & self._agree(repeats)
        self.spikes: Mask = above_repeats & (outvoted | self._repeat_is_like_neighbours(repeats, neighbours))
        if self.spikes.sum() > max(_MOST_SPIKES * len(unit), _FEW):
            self.spikes[:] = False
        self.lone: Mask = (times_repeated == 0) & self._above(neighbours, _OVER_NEIGHBOURS)
        self.disputed: Mask = above_repeats & (times_repeated == 1)
        self.surroundings = self._pooled_rate(neighbours)

    @property
    def rates(self) -> Array:
        return self._counts / self._exposures

    def _pooled_rate(self, chosen: Mask) -> Array:
        counts = (self._counts[self._near] * chosen).sum(axis=1)
        exposures = (self._exposures[self._near] * chosen).sum(axis=1)
        return np.asarray((counts + 0.5) / np.where(exposures > 0, exposures, np.inf))

    def _above(self, chosen: Mask, factor: float) -> Mask:
        """Whether each is `factor` times all the `chosen` among those near it, and significantly above their sum."""
        counts = (self._counts[self._near] * chosen).sum(axis=1)
        exposures = (self._exposures[self._near] * chosen).sum(axis=1)
        common = (self._counts + counts) / (self._exposures + exposures)
        deviance = poisson.deviance(self._counts, common * self._exposures) + poisson.deviance(
            counts, common * exposures
        )
        highest = (self.rates[self._near] * chosen).max(axis=1)
        return np.asarray(chosen.any(axis=1) & (self.rates > factor * highest) & (deviance > _DEVIATIONS**2))

    def _agree(self, chosen: Mask) -> Mask:
        """Whether the `chosen` among those near each count could all be of one rate."""
        expected = self._pooled_rate(chosen)[:, None] * self._exposures[self._near]
        slack = _DEVIATIONS * np.sqrt(expected + 1) + (_OVER_REPEATS - 1) / 2 * expected
        return np.asarray((~chosen | (np.abs(self._counts[self._near] - expected) <= slack)).all(axis=1))

    def _repeat_is_like_neighbours(self, repeats: Mask, neighbours: Mask) -> Mask:
        """Whether the neighbours' rate is near to that of each count's repeats, and nearer than to its own."""
        of_neighbours = self._pooled_rate(neighbours)
        of_repeats = self._pooled_rate(repeats)
        return np.asarray(
            (of_neighbours**2 < self.rates * of_repeats) & (of_repeats < _OVER_NEIGHBOURS * of_neighbours)
        )


def has_repeat(space: SearchSpace, targets: Array, first: int) -> bool:
    """Whether any of `targets`, from the row `first` on, lies where another does. Only that can show a spike."""
    return bool(repeats_of(space, targets[first:], targets).max(initial=0) > 1)


def repeats_of(space: SearchSpace, targets: Array, others: Array) -> Indices:
    """How many rows of `others` lie at each of `targets`."""
    unit = on_grain(space.to_unit(others))
    blocks = np.split(on_grain(space.to_unit(targets)), np.arange(_BLOCK, len(targets), _BLOCK))
    return np.concatenate([(cdist(block, unit) <= _SAME_PLACE).sum(axis=1) for block in blocks])
