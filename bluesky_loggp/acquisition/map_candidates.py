"""The places that stand for a whole map, and how much an error counts at each."""

import functools
from collections.abc import Callable

import numpy as np

from ..checks import Array
from ..gp.steps import Steps
from ..inference.rate_fit import RateFit
from ..inference.rate_posterior import RatePosterior
from ..inference.structure import Structure
from ..space.candidates import reachable_candidates
from ..space.first_points import even_points
from ..space.search_space import SearchSpace
from .protocol import Candidates, G
from .settings import MappingSettings
from .survey import Survey

# A decision's time goes as the product of the second and the third.
_POOL = 4096  # evenly spread places, from which the candidates are drawn at each fit
_CANDIDATES = 1500
_REFERENCES = 750  # the first of the candidates, over which the error is summed
_EVEN = 1024  # the first of the pool, which tell the survey how much of the space lies near each candidate
_EVEN_SHARE = 0.35  # of the candidates: spread evenly, so that the survey finds one wherever it needs it

_BACKGROUND_WEIGHT = 0.02  # signal invented in the background is an error too
_LEAST_SIGNAL = 0.1  # of the background: on a flat map, noise must not pass for the brightest signal
OPTIMISM = 1.0  # standard deviations: a place that may be bright counts as bright
# A Bragg tail this many times over the level that marks it has skirts that outshine the signal too.
_STRONG_TAIL = 5.0
_CEILING_OVER_ORDINARY = 2.0  # however strong the tail, ordinary signal keeps its full weight


class MapLoss:
    """The squared error of the rate, weighted as in Eq. 7 of the log-GP paper, as a sum over a sample of places.

    The sample is drawn from the evenly spread places of `posterior`, most densely where the error counts most.
    `weights` are the user's, at those places.

    Attributes
    ----------
    rows : int array
        The places that become the candidates. The methods take a posterior that is restricted to them.
    areas : array
        How much of the map each of the first candidates, the references, stands for, times its weight.
    """

    def __init__(self, posterior: RatePosterior, weights: Array, rng: np.random.Generator) -> None:
        self.background = posterior.levels.background
        self._ceiling = _ceiling(posterior)
        # A Bragg tail is rough, and would take all the time that it was offered.
        self._damping = (1 + posterior.roughness() ** 2) ** -2
        weights = weights * self._damping
        density = np.sqrt(weights * self.per_variance(posterior, posterior.rates(OPTIMISM)))
        density = _EVEN_SHARE + (1 - _EVEN_SHARE) * density / density.mean()

        # Priority sampling (Duffield, Lund and Thorup 2007): each prefix is a sample with known chances.
        priority = density / (1 - rng.random(len(density)))
        order = np.argsort(-priority)
        references = order[:_REFERENCES]
        threshold = priority[order[_REFERENCES]] if len(order) > _REFERENCES else 0.0
        self.rows = order[:_CANDIDATES]
        self.areas = weights[references] * np.maximum(1, threshold / density[references])
        self._damping = self._damping[self.rows]

    def capped(self, rates: Array) -> Array:
        """The rates whose relative errors count: the further one exceeds the ceiling, the less."""
        return np.minimum(rates, self._ceiling * np.sqrt(self._ceiling / rates))

    def signal_weight(self, posterior: RatePosterior, rates: Array) -> Array:
        """The weight of Eq. 7: the signal, cut at half its maximum."""
        brightest = (np.minimum(posterior.rates(), self._ceiling) * self._damping).max()
        half = 0.5 * max(brightest - self.background, _LEAST_SIGNAL * self.background)
        return np.asarray(np.clip((rates - self.background) / half, 0, 1) + _BACKGROUND_WEIGHT)

    def per_variance(self, posterior: RatePosterior, rates: Array) -> Array:
        """The weighted squared error for each unit of variance in the log rate."""
        return self.signal_weight(posterior, rates) * self.capped(rates) ** 2


def _ceiling(posterior: RatePosterior) -> float:
    """The rate that counts most. A strong Bragg tail lowers it."""
    levels = posterior.levels
    lowest = min(2 * levels.background + _CEILING_OVER_ORDINARY * levels.ordinary, levels.glare)
    strength = max(posterior.highest_rate / (_STRONG_TAIL * levels.glare), 1)
    return max(lowest, levels.glare / strength)


class WholeMap:
    """The first points and the candidates for any acquisition that is concerned with all of a map but its mask."""

    def __init__(self, space: SearchSpace, seed: int, settings: MappingSettings, structure: Structure) -> None:
        self._space = settings.regions.unmasked(space)
        self._seed = seed
        self._settings = settings
        self._structure = structure
        reachable_candidates(space, 1, seed)  # if nothing is reachable, the mask is not to blame
        try:
            self.places = reachable_candidates(self._space, _POOL, seed)
        except ValueError:
            raise ValueError("the mask covers everything that is reachable") from None

    def first_points(self) -> Array:
        """Rows of the unit cube, of which no two are images of each other."""
        count = self._settings.first_points
        unit = even_points(self._structure.without_repeats(self._space), count, self._seed)
        return unit if len(unit) else self._space.to_unit(self.places[:count])

    def candidates(self, fit: RateFit, assess: Callable[[MapLoss, Array, RatePosterior], G]) -> Steps[Candidates[G]]:
        """Drawn afresh for each fit, so that a run is tied to no grid. `assess` is also given their coordinates."""
        seed = [self._seed, fit.measurements]
        points = reachable_candidates(self._space, _POOL, seed)
        pool = self._structure.model_unit(points)
        posterior = yield from fit.map_posterior(pool)
        loss = MapLoss(posterior, self._settings.regions.weight(points), np.random.default_rng(seed))
        posterior.restrict(loss.rows, len(loss.areas))
        survey = Survey.of_map(pool[loss.rows], pool[:_EVEN], self._settings.first_points, fit)
        points = points[loss.rows]
        return Candidates(points, pool[loss.rows], posterior, survey, functools.partial(assess, loss, points))
