"""The model that steers, kept up with the measurements."""

import copy
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ...checks import Array, Mask
from ...gp import RBF
from ...gp.backdrop import Backdrop
from ...gp.counts import Counts, on_grain
from ...gp.learning import Learnt, learn, learning
from ...gp.levels import rough_levels
from ...gp.poisson import MAX_CELLS
from ...gp.prior import Prior
from ...gp.steps import Steps, finish, one_step
from ...inference.observations import Observations
from ...inference.structure import Structure
from ...space.candidates import reachable_candidates
from ...space.search_space import SearchSpace
from .field import Field
from .settings import MappingSettings
from .survey import Survey

_GROWTH, _LONGEST_STRETCH = 1.15, 250  # between fits
_FIRST_STEPS, _LATER_STEPS = 8, 4
_LONG_FIT, _DELAY = 500, 16  # measurements
_POOL = 4096
_EVEN = 1024
_DOUBT_VARIANCE, _DOUBT_LENGTH = 0.01, 0.05
_SURVEY_GROWTH = 1 / 3


class Fit(NamedTuple):
    measurements: int  # that it has seen
    learnt: Learnt
    backdrop: Backdrop
    data: Counts
    rivals: list[Learnt]  # one for each start of the family; `learnt` is the best
    described: dict[str, float]
    monitor_rate: float


class Candidates:
    """Places to count at, and what is known of each."""

    def __init__(self, points: Array, unit: Array, field: Field, survey: Survey) -> None:
        self.points, self._unit, self.field, self.survey = points, unit, field, survey
        self.free: Mask = np.ones(len(points), dtype=bool)

    def fork(self) -> "Candidates":
        fork = copy.copy(self)
        fork.field, fork.survey = self.field.fork(), copy.copy(self.survey)
        return fork

    def add(self, x: Array, counts: float | None, seconds: float) -> None:
        self.field.add(x, counts, seconds)
        self.survey.add(x, seconds)

    def use(self, targets: Array) -> None:
        self.free = self.free & (cdist(self._unit, targets, "chebyshev") > 1e-6).all(axis=1)


_Prepared = tuple[Fit | None, Candidates | None]


class Steering:
    """`note` only notes that a fit is due. The work is done when a choice is wanted, so replay is quick."""

    def __init__(
        self,
        space: SearchSpace,
        seen: Observations,
        seed: int,
        settings: MappingSettings,
        structure: Structure,
        first_fit: int,
    ) -> None:
        self._space, self._seen, self._seed, self._settings = space, seen, seed, settings
        self._structure, self._next_fit = structure, first_fit
        self._due: deque[int] = deque()
        self.fit: Fit | None = None
        self.fits = 0
        self._candidates: Candidates | None = None
        self._taken = 0
        self._begun: Steps[_Prepared] | None = None  # for the first that is due

    def note(self) -> None:
        count = len(self._seen)
        if count >= self._next_fit:
            self._due.append(count)
            self._next_fit = min(int(_GROWTH * count) + 1, count + _LONGEST_STRETCH)

    def candidates(self) -> Candidates | None:
        """None until the first fit."""
        while self._due and len(self._seen) >= self._due[0] + self._delay(self._due[0]):
            # What changes is put aside meanwhile, so that an interruption leaves nothing half done.
            begun, self._begun = self._begun, None
            fit, built = finish(begun) if begun else (finish(self._learning(self._due[0])), None)
            if fit is not None:
                self.fit, self._candidates, self._taken, self.fits = fit, built, fit.measurements, self.fits + 1
            self._due.popleft()
        if self.fit is None:
            return None
        if self._due and self._taken < len(self._seen):
            begun, self._begun = self._begun or self._preparing(self._due[0]), None
            self._begun = one_step(begun)
        candidates, self._candidates = self._candidates, None
        if candidates is None:
            candidates, self._taken = finish(self._building(self.fit)), self.fit.measurements
        if self._taken < len(self._seen):
            new = self._counts(slice(self._taken, None), self.fit.monitor_rate)
            for x, counts, seconds in zip(new.x, new.counts, new.exposures, strict=True):
                candidates.add(x, counts, seconds)
            candidates.use(self._unit(self._seen.targets[self._taken :]))
        self._candidates, self._taken = candidates, len(self._seen)
        return candidates

    def _delay(self, count: int) -> int:
        """The measurements after which a fit takes over. A long one is made a step at each decision until then."""
        if (
            self.fit is None
            or self._space.dimension < 3
            or not _LONG_FIT <= count <= _GROWTH**2 * self.fit.measurements
        ):
            return 0
        return _DELAY * len(self.fit.rivals)

    def _unit(self, points: Array) -> Array:
        return on_grain(self._structure.unit(points))

    def _counts(self, rows: slice, monitor_rate: float) -> Counts:
        seen = self._seen
        counts = Counts(self._unit(seen.x[rows]), seen.counts[rows], seen.exposures(monitor_rate)[rows])
        return counts.take(~self._settings.regions.masked(seen.x[rows]))

    def _preparing(self, count: int) -> Steps[_Prepared]:
        fit = yield from self._learning(count)
        yield
        return fit, fit and (yield from self._building(fit))

    def _learning(self, count: int) -> Steps[Fit | None]:
        monitor_rate, family, last = self._seen.monitor_rate(count), self._structure.family, self.fit
        data = self._counts(slice(count), monitor_rate)
        if not len(data):
            return None
        data = data.pooled(MAX_CELLS)
        levels = rough_levels(data)
        data, backdrop = replace(data, level=levels.background), Backdrop(data, levels.glare, family.channels)
        rivals = []
        for number, start in enumerate(family.starts):
            if last is None or count > 2 * last.measurements:
                learnt = learn(start, backdrop, data, _FIRST_STEPS)
                if family.bends:
                    learnt = learn(learnt.kernel.bending(family.bends[0]), backdrop, data, _FIRST_STEPS)
            else:
                learnt = yield from learning(last.rivals[number].kernel, backdrop, data, _LATER_STEPS)
            rivals.append(learnt)
        if len(rivals) > 1:
            evidences = []
            for rival in rivals:
                yield
                evidences.append(Prior(rival, backdrop, data, tolerance=0.3).log_evidence)
            learnt = rivals[int(np.argmax(evidences))]
        return Fit(count, learnt, backdrop, data, rivals, self._structure.described(learnt.kernel), monitor_rate)

    def _building(self, fit: Fit) -> Steps[Candidates]:
        seed = [self._seed, fit.measurements]
        points = reachable_candidates(self._space, _POOL, seed)
        pool = self._unit(points)
        doubt = RBF(_DOUBT_VARIANCE, np.fmin(fit.learnt.kernel.axis_lengths, _DOUBT_LENGTH))
        prior = Prior(fit.learnt, fit.backdrop, fit.data, doubt, tolerance=0.3)
        yield
        posterior = yield from prior.conditioning(pool)
        yield
        field = Field(prior, posterior, pool, self._settings.regions.weight(points), np.random.default_rng(seed))
        surveyed = self._settings.first_points + _SURVEY_GROWTH * fit.measurements
        survey = Survey(pool[field.rows], pool[:_EVEN], surveyed, fit.data.x, fit.data.exposures)
        return Candidates(points[field.rows], pool[field.rows], field, survey)
