"""The places that stand for a whole map."""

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
from .map_loss import MapLoss
from .protocol import Candidates, G
from .settings import MappingSettings
from .survey import Survey

_POOL = 4096  # evenly spread places, from which the candidates are drawn at each fit
_IN_GAPS = 400  # further candidates, for the survey
_SPURION_WEIGHT = 1e-9  # not zero, since a map might be covered wholly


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

    @functools.cached_property
    def _resolution_widths(self) -> Array | None:
        widths = self._space.resolution_widths(self.places)
        return None if widths is None else self._structure.unit_widths(widths)

    def candidates(self, fit: RateFit, assess: Callable[[MapLoss, Array, RatePosterior], G]) -> Steps[Candidates[G]]:
        """Drawn afresh for each fit, so that a run is tied to no grid. `assess` is also given their coordinates."""
        seed = [self._seed, fit.measurements]
        points = reachable_candidates(self._space, _POOL, seed)
        pool = self._structure.model_unit(points)
        posterior = yield from fit.map_posterior(pool)
        on_spurions = fit.unrewarding(points)
        weights = self._settings.regions.weight(points) * np.where(on_spurions, _SPURION_WEIGHT, 1)
        elastic = functools.partial(self._space.elastic_distances, points)
        loss = MapLoss(posterior, pool, weights, elastic, self._settings.faint_share, np.random.default_rng(seed))
        survey = Survey.of_map(pool, fit, self._settings, self._resolution_widths)
        rows = np.r_[loss.rows, np.setdiff1d(survey.widest_gaps(_IN_GAPS), loss.rows)]
        posterior.restrict(rows, len(loss.areas))
        survey.restrict(rows)
        points = points[rows]
        assessed = functools.partial(assess, loss, points)
        return Candidates(points, pool[rows], posterior, survey, assessed, on_spurions=on_spurions[rows])
