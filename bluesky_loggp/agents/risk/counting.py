"""Design for Poisson counts: where to count and for how long, so that the risk falls fastest in beam time."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from ...checks import Array
from ...gp import RBF
from ...gp.prior import Prior
from ...gp.steps import Steps
from ...inference.observations import Observations
from ...inference.structure import Structure
from ...space.candidates import reachable_candidates
from ...space.designs import lattice
from ...space.search_space import SearchSpace
from ..mapping import MappingMethod, MappingSettings, steering
from ..mapping.method import _MOST_LATTICE_POINTS, _SURVEY_URGENCY, Choice, _rounded
from ..mapping.steering import Candidates, Fit, Steering
from ..mapping.survey import Survey
from .estimates import Estimate
from .goal import Goal, blank_progress, progress
from .quantities import Function, Scene
from .rates import AtNodes, MeanPrior, RateField, WholeMap
from .region import Region
from .risk import first_best, shortlist

_NEIGHBOURS = 6
_RESTING = 10  # counts, before one at the same node
# A quantity is measured at few places. Doubt on the kernel's own scale would be gone at once, and a steep flank that
# the kernel has smoothed would bias the estimate.
_FINER = 0.25
_MARGIN = 0.02  # of each range: counts this near to a region have surveyed it


def is_whole_map(goal: Goal) -> bool:
    return type(goal.quantity) is Function and not goal.quantity.region and goal.sampling is None


class _RegionSurvey(Survey):
    """Over a region that may be a line or a plane: only the axes along which its `places` differ count."""

    def __init__(self, places: Array, points: float, x: Array, seconds: Array) -> None:
        self._axes = np.ptp(places, axis=0) > 0
        near = (np.abs(x - x.clip(places.min(axis=0), places.max(axis=0))) <= _MARGIN).all(axis=1)
        own = places[:, self._axes]
        super().__init__(own, own, points, x[:, self._axes], np.where(near, seconds, 1e-9))

    def add(self, x: Array, seconds: float) -> None:
        super().add(x[self._axes], seconds)


class _Nodes(Candidates):
    """The best nodes are few, so each may be used again. It rests first, lest a motor that misses it trap the agent."""

    _recent: Array | None = None

    def use(self, targets: Array) -> None:
        self._recent = (targets if self._recent is None else np.vstack([self._recent, targets]))[-_RESTING:]
        self.free = np.ones(len(self.points), dtype=bool)
        super().use(self._recent)


class _RiskSteering(Steering):
    goal: Goal

    def _building(self, fit: Fit) -> Steps[Candidates]:
        doubt = RBF(steering._DOUBT_VARIANCE, np.fmin(fit.learnt.kernel.axis_lengths, steering._DOUBT_LENGTH))
        surveyed = self._settings.first_points + steering._SURVEY_GROWTH * fit.measurements
        if is_whole_map(self.goal):
            prior = Prior(fit.learnt, fit.backdrop, fit.data, doubt, tolerance=0.3)
            seed = [self._seed, fit.measurements]
            pool = self._unit(points := reachable_candidates(self._space, steering._POOL, seed))
            posterior = yield from prior.conditioning(pool)
            yield
            field = WholeMap(prior, posterior, pool, self._settings.regions.weight(points), np.random.default_rng(seed))
            survey = Survey(pool[field.rows], pool[: steering._EVEN], surveyed, fit.data.x, fit.data.exposures)
            return Candidates(points[field.rows], pool[field.rows], field, survey)
        lengths = doubt.lengths.copy()
        lengths[Region(self._space, self.goal.quantity.region).free] *= _FINER
        prior = MeanPrior(fit.learnt, fit.backdrop, fit.data, RBF(doubt.variance, lengths))
        target = self.goal.quantity.target(Scene(self._space, lambda x: prior.mean(self._unit(x))))
        posterior = yield from prior.conditioning(nodes := self._unit(target.nodes))
        at_nodes = AtNodes(prior, posterior, target, self.goal.sampling)
        return _Nodes(target.nodes, nodes, at_nodes, _RegionSurvey(nodes, surveyed, fit.data.x, fit.data.exposures))


def _field(candidates: Candidates) -> RateField:
    assert isinstance(candidates.field, RateField)
    return candidates.field


class CountingMethod(MappingMethod):
    """The default agent's model, first points and survey, with the Bayes risk of the `goal` to choose by."""

    def __init__(
        self,
        space: SearchSpace,
        seen: Observations,
        seed: int,
        settings: MappingSettings,
        structure: Structure,
        goal: Goal,
    ) -> None:
        self._goal, self._region, self._target = goal, None, None
        if not is_whole_map(goal):
            self._region = Region(space, goal.quantity.region)
            self._target = goal.quantity.target(Scene(space.restricted(lambda x: ~settings.regions.masked(x))))
        super().__init__(space, seen, seed, settings, structure)
        if self._target is not None:
            self._sample = self._target.nodes
        self._steering = self._new_steering(len(self._first_unit))

    def _new_steering(self, first_fit: int) -> Steering:
        made = _RiskSteering(self._space, self._seen, self._seed, self.settings, self._structure, first_fit)
        made.goal = self._goal
        return made

    @functools.cached_property
    def _first_unit(self) -> Array:
        region, wanted = self._region, self.settings.first_points
        if region is None or self._target is None:
            return super()._first_unit
        share = self._space.reachable(region.scattered(1024)).mean()
        size = min(round(wanted / max(share, 1e-3)), _MOST_LATTICE_POINTS)
        points = region.from_unit(lattice(size, len(region.free), self._seed))
        points = points[self._space.reachable(points)]
        return self._space.to_unit((points if len(points) else self._target.nodes)[:wanted])

    def _best(self, candidates: Candidates, pending: Array) -> Choice | None:
        self.stop_reason = self._goal.reached(float(self._reasons["precision"]))
        if self.stop_reason:
            return None
        allowed = candidates.free & ~self._seen.avoided(candidates.points)
        if not allowed.any():
            return self._fill_gap(pending)
        bounds = self.settings.min_count_time, self.settings.max_count_time
        overhead = self._overhead(self._here(pending), candidates.points)

        survey_seconds = float(np.clip(candidates.survey.seconds, *bounds))
        urgency = allowed * _SURVEY_URGENCY * candidates.survey.shortfall / (survey_seconds + overhead)
        if urgency.max() * (survey_seconds + overhead[allowed].min()) <= 1:
            variance, rate = _field(candidates).uncertainty()
            seconds = np.clip(np.sqrt(overhead / (rate * variance)), *bounds)  # best for the gain to first order
            best, gain = self._search(candidates, seconds, np.where(allowed, seconds + overhead, np.inf))
            if gain > 0:
                self._reasons |= {"phase": "Bayes risk", "expected_gain": gain}
                return Choice(candidates.points[best], _rounded(seconds[best], bounds))
        self._reasons["phase"] = "survey"
        return Choice(candidates.points[np.where(allowed, urgency, -1).argmax()], _rounded(survey_seconds, bounds))

    def _search(self, candidates: Candidates, seconds: Array, prices: Array) -> tuple[int, float]:
        """The best of a shortlist, and then the best of its neighbours."""
        field, allowed = _field(candidates), np.isfinite(prices)
        risk, prospects = field.judged[2], field.prospects(seconds)
        rows = shortlist(risk.rough_gains(prospects) / prices, allowed, candidates.points)
        gains = risk.gains(prospects, rows)
        unit = self._space.to_unit(candidates.points)
        gaps = np.linalg.norm(unit - unit[rows[first_best(gains / prices[rows])]], axis=1).round(9)
        near = np.argsort(gaps, kind="stable")[: _NEIGHBOURS + 1]
        if len(near := np.setdiff1d(near[allowed[near]], rows)):
            rows, gains = np.r_[rows, near], np.r_[gains, risk.gains(prospects, near)]
        best = first_best(gains / prices[rows])
        return int(rows[best]), float(gains[best])

    def acquisition(self, x: Array) -> Array | None:
        """The gain at the nearest candidate, for a count of the nominal time."""
        candidates = self._steering.candidates()
        if candidates is None:
            return None
        field, unit = _field(candidates), self._structure.unit
        rows, again = np.unique(KDTree(unit(candidates.points)).query(unit(x))[1], return_inverse=True)
        prospects = field.prospects(np.full(len(candidates.points), self.settings.count_time))
        return np.where(self._space.reachable(x), field.judged[2].gains(prospects, rows)[again], 0.0)

    def estimate(self, predict: Callable[[Array], tuple[Array, Array]]) -> Estimate:
        """The intensity is that of `predict`, the same map as every agent's."""
        if not len(self._seen):
            raise ValueError("there is no estimate yet: the agent has no measurements")
        if type(quantity := self._goal.quantity) is Function:
            whole_channels = self._target is None and self._space.channels
            nodes = self._sample[: quantity.points] if whole_channels else quantity.target(Scene(self._space)).nodes
            return Estimate.of_rates(*predict(nodes), dict(zip(self._space.names, nodes.T, strict=True)))
        candidates = self._steering.candidates()
        if early := candidates is None:
            once = self._new_steering(1)
            once.note()
            candidates = once.candidates()
        if candidates is None:
            raise ValueError("there is no estimate yet: every measurement is masked")
        estimate = Estimate.of(*_field(candidates).judged[:2])
        return estimate.doubting("not all of the first points are measured") if early else estimate

    def _blank_reasons(self, phase: str) -> dict[str, float | str]:
        return super()._blank_reasons(phase) | blank_progress(self._target)

    def _model_reasons(self, candidates: Candidates) -> dict[str, float | str]:
        return super()._model_reasons(candidates) | progress(*_field(candidates).judged[:2])
