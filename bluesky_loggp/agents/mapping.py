"""The policy of every agent that chooses both where to count and for how long."""

import functools
import math
from typing import Generic, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..acquisition.cost import MoveCost, best_count_times, last_position, rounded_count_time
from ..acquisition.map_error import MapError, MapErrorGains
from ..acquisition.protocol import Acquisition, Candidates, G
from ..acquisition.recounts import due_for_recount, recount_seconds
from ..acquisition.settings import MappingSettings
from ..acquisition.settings import first_points_within as first_points_within
from ..checks import Array
from ..inference.observations import Observations
from ..inference.rate_fit import hyperparameter_names
from ..inference.refits import Refits
from ..inference.spikes import CountReview
from ..inference.structure import Structure
from ..legacy import moved_names
from ..space.designs import Route
from ..space.first_points import route_through
from ..space.gaps import widest_gap
from ..space.routes import short_route
from ..space.search_space import SearchSpace
from .policy import Choice, Explanation, Pending, Policy, Stop

__all__ = ["MappingMethod", "MappingSettings"]  # noqa: F822 (the first is in the legacy table)
__getattr__ = moved_names(__name__)

MAX_PENDING = 1000  # each is one more row of the posterior, and of a route
_MOVE_WEIGHT = 7.0  # charged only once, moves make a run flit between short counts


class _Expected(NamedTuple, Generic[G]):
    """The candidates as they will be after some pending counts. Kept, so that a batch costs one update a point."""

    observed: int
    counts: list[tuple[list[float], float]]  # the place and the seconds of each
    candidates: Candidates[G]


class CountingPolicy(Policy, Generic[G]):
    """First points; then the place and the time that gain most for each second spent, beside an even survey.

    Parameters
    ----------
    space : SearchSpace
        All of it, masked or not.
    observations : Observations
        The agent's own.
    settings : MappingSettings
    structure : Structure
    acquisition : Acquisition
        What a count gains.
    """

    max_pending = MAX_PENDING

    def __init__(
        self,
        space: SearchSpace,
        observations: Observations,
        settings: MappingSettings,
        structure: Structure,
        acquisition: Acquisition[G],
    ) -> None:
        self.settings = settings
        self.places = acquisition.places
        self._space = space
        self._unmasked = settings.regions.unmasked(space)
        self._observations = observations
        self._structure = structure
        self._acquisition = acquisition
        self._cost = MoveCost(self._unmasked, settings.count_time, _MOVE_WEIGHT)
        self._first_unit = acquisition.first_points()
        self._covered = 0  # the observations that the route of first points knows of
        self.refits = Refits(
            structure,
            observations,
            settings.regions,
            len(self._first_unit),
            acquisition.candidates,
            whole_map=acquisition.is_whole_map,
        )
        self._expected: _Expected[G] | None = None

        kernel = [f"kernel_{name}" for name in hyperparameter_names(structure)]
        figures = [
            "precision",
            "background_rate",
            "glare_rate",
            *kernel,
            "kernel_fits",
            "spikes",
            *acquisition.figure_names,
        ]
        self._blank: Explanation = {"phase": "first points", **dict.fromkeys(figures, math.nan)}
        self._explanation = dict(self._blank)

    @functools.cached_property
    def _first_points(self) -> Route:
        """Made late, since an agent that only replays a run needs no route."""
        return route_through(self._unmasked, self._first_unit)

    def learn(self, count: int, pending: Pending) -> None:
        self.refits.note()

    def choose(self, pending: Pending) -> Choice | Stop:
        seen = self._observations
        self._explanation = dict(self._blank)
        self._first_points.cover(seen.targets[self._covered :])
        self._covered = len(seen)
        point = self._first_points.next_point(pending.x, seen.avoided)
        if point is not None:
            return Choice(point, self.settings.first_count_time)

        candidates = self.refits.current()
        if candidates is None:
            return self._fill_gap(pending)
        error = candidates.gains.error
        self._explanation |= {"precision": error, **self._figures(candidates)}
        if recount := self._recount(self.refits.doubted, pending):
            return recount
        if reason := self._acquisition.reached(error):
            return self.recount_before_stopping(pending) or Stop(reason)
        return self._best(self._expecting(candidates, pending), pending)

    def recount_before_stopping(self, pending: Pending) -> Choice | None:
        """No run ends on the word of one count. This also doubts those that stand alone since the last fit."""
        review = CountReview(self._space, self._observations)
        return self._recount(self._structure.model_unit(self._observations.x[review.lone | review.disputed]), pending)

    def _recount(self, doubted: Array, pending: Pending) -> Choice | None:
        seen = self._observations
        rows = due_for_recount(self._unmasked, self._structure, seen, doubted, self.refits.disputed, pending.x)
        if not len(rows):
            return None
        row = rows[self._cost.overhead(last_position(self._space, seen, pending.x), seen.targets[rows]).argmin()]
        self._explanation["phase"] = "recount"
        return Choice(seen.targets[row], rounded_count_time(recount_seconds(seen, row, self.settings), self.settings))

    def _fill_gap(self, pending: Pending) -> Choice | Stop:
        self._explanation["phase"] = "filling gaps"
        allowed = ~self._observations.avoided(self.places)
        if not allowed.any():
            return Stop("measurements failed at every reachable place")
        unit = self._structure.model_unit
        taken = np.vstack([self._observations.targets, pending.x])
        return Choice(self.places[widest_gap(unit(self.places), unit(taken), allowed)], self.settings.first_count_time)

    def _expecting(self, candidates: Candidates[G], pending: Pending) -> Candidates[G]:
        """As they will be once the pending points are counted."""
        if not len(pending):
            return candidates
        observed = len(self._observations)
        counts = list(zip(self._structure.model_unit(pending.x).tolist(), pending.seconds, strict=True))
        # Put aside while it changes, so that an interruption leaves nothing half done.
        kept = self._expected
        self._expected = None
        if kept is None or kept.observed != observed or kept.counts != counts[: len(kept.counts)]:
            kept = _Expected(observed, [], candidates.fork())
        for place, seconds in counts[len(kept.counts) :]:
            kept.candidates.observe(np.array(place), None, seconds)
            kept.candidates.occupy(np.array([place]))
        self._expected = kept._replace(counts=counts)
        return kept.candidates

    def _best(self, candidates: Candidates[G], pending: Pending) -> Choice | Stop:
        seen = self._observations
        settings = self.settings
        allowed = candidates.free & ~seen.avoided(candidates.points)
        if not allowed.any():
            return self._fill_gap(pending)
        overhead = self._cost.overhead(last_position(self._space, seen, pending.x), candidates.points, seen)

        survey_seconds = candidates.survey.seconds
        urgency = candidates.survey.urgency(survey_seconds + overhead, allowed)
        if urgency.max() <= 1:
            seconds = best_count_times(candidates.posterior, overhead, settings)
            best = candidates.gains.best(seconds, seconds + overhead, allowed & ~candidates.on_spurions)
            if best is not None:
                self._explanation |= {"phase": self._acquisition.phase, **best.figures}
                return Choice(candidates.points[best.row], rounded_count_time(seconds[best.row], settings))
        self._explanation["phase"] = "survey"
        return Choice(candidates.points[urgency.argmax()], rounded_count_time(survey_seconds, settings))

    def order(self, count: int, pending: Pending) -> list[int]:
        start = last_position(self._space, self._observations, pending.x[:-count])
        return short_route(self._unmasked, pending.x[-count:], start)

    def error(self) -> float:
        """What is left of the error that the acquisition lowers; NaN before the first fit."""
        candidates = self.refits.current()
        return math.nan if candidates is None else candidates.gains.error

    def gains(self, points: Array) -> Array:
        """Of a count of the nominal time at the candidate nearest to each of `points`; NaN before the first fit."""
        candidates = self.refits.current()
        if candidates is None:
            return np.full(len(points), np.nan)
        unit = self._structure.unit
        nearest = KDTree(unit(candidates.points)).query(unit(points))[1]
        rows, repeats = np.unique(nearest, return_inverse=True)
        gains = candidates.gains.at(rows, self.settings.count_time)
        return np.where(self._unmasked.reachable(points) & ~candidates.on_spurions[nearest], gains[repeats], 0.0)

    def explain(self) -> Explanation:
        return dict(self._explanation)

    def _figures(self, candidates: Candidates[G]) -> dict[str, float]:
        assert self.refits.fit is not None
        return {
            "background_rate": candidates.posterior.levels.background,
            "glare_rate": candidates.posterior.levels.outshining,
            **{f"kernel_{name}": value for name, value in self.refits.fit.hyperparameters.items()},
            "kernel_fits": float(self.refits.fits),
            "spikes": float(len(self.refits.spikes)),
            **candidates.gains.figures(),
        }


def mapping_policy(
    space: SearchSpace, observations: Observations, seed: int, settings: MappingSettings, structure: Structure
) -> CountingPolicy[MapErrorGains]:
    """The default agent's policy, which lowers the error of the whole map."""
    return CountingPolicy(space, observations, settings, structure, MapError(space, seed, settings, structure))
