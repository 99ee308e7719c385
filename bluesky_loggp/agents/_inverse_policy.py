"""How the inverse agents decide: first calls spread over the prior, and then the best by a criterion."""

import logging
import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ..acquisition.call_criteria import CRITERIA, CallContext, csq
from ..acquisition.maximise import maximise
from ..checks import Array, Mask
from ..gp.counts import on_grain
from ..inference.surrogate import tuning
from ..inference.surrogate.problem import InverseProblem, SurrogateFit
from ..space.failures import Failures
from .policy import Choice, Explanation, Pending, Policy, Stop

logger = logging.getLogger(__name__)

_NOWHERE = Stop("calls have failed or been made at every reachable place")


@dataclass
class InverseSettings:
    """The agents' options of these names. A user may change them between calls."""

    first_points: int
    tolerance: float | None
    smoothness: float
    samples: int
    criterion: str = "ip_sur"
    h: float = 3.0  # for the criterion "csq"


class InversePolicy(Policy):
    def __init__(self, problem: InverseProblem, failures: Failures, settings: InverseSettings) -> None:
        self._problem = problem
        self._failures = failures
        self._settings = settings
        self._explanation: Explanation = {}

    def explain(self) -> Explanation:
        blank = dict.fromkeys(("integrated_variance", "surrogate_error", "effective_size"), math.nan)
        return {"phase": "first", **blank, **self._explanation}

    def choose(self, pending: Pending) -> Choice | Stop:
        self._explanation = {}
        settings = self._settings
        if len(self._problem.calls) < settings.first_points:
            places = self._problem.prior.likely_first
            places = places[self._allowed(places, pending, tuning.FIRST_CALLS_APART)]
            return self._call_at(places[0]) if len(places) else _NOWHERE
        fit = self._problem.fitted(settings.smoothness)
        if settings.tolerance is not None and (error := fit.error(settings.samples)) < settings.tolerance:
            reason = f"the surrogate's error is {error:.2g} of the noise, within the tolerance"
            goodness = self._problem.goodness(settings.smoothness, settings.samples)
            if goodness.poor:
                reason += f". But the fit is poor, so the posterior does not hold: {goodness}"
                logger.warning("%s", reason)
            return Stop(reason)
        return self._best_call(fit, pending)

    def _best_call(self, fit: SurrogateFit, pending: Pending) -> Choice | Stop:
        problem = self._problem
        rng = np.random.default_rng([problem.seed, len(problem.calls), len(pending), len(self._failures)])
        context = CallContext(
            process=fit.process.assuming_calls_at(self._without_result(pending)),
            observed=fit.observed,
            posterior=fit.posterior,
            samples=self._settings.samples,
            even_places=problem.even_places,
            rng=rng,
        )
        name = self._settings.criterion
        criterion = csq(context, self._settings.h) if name == "csq" else CRITERIA[name](context)

        def score(unit: Array) -> Array:
            scores = np.full(len(unit), -np.inf)
            allowed = self._allowed(on_grain(unit), pending, tuning.CALLS_APART)
            if allowed.any():
                scores[allowed] = criterion.score(unit[allowed])
            return scores

        free = problem.even_places[self._allowed(problem.even_places, pending, tuning.CALLS_APART)]
        starts = np.vstack([criterion.starts, free[: tuning.LAST_RESORTS]])
        best, value = maximise(score, starts, criterion.effort, rng)
        self._explanation = {"phase": name}
        if criterion.uses_posterior:
            self._explanation.update(fit.measures(context.samples))
            samples = fit.posterior.samples(context.samples)
            if samples.poor:
                logger.warning("a call was chosen by only %.0f effective samples. Give more", samples.effective_size)
        return self._call_at(best) if value > -np.inf else _NOWHERE

    def _without_result(self, pending: Pending) -> Array:
        """Places that were missed, failed or are pending. Each would otherwise stay the best for ever."""
        problem = self._problem
        aims = problem.to_unit(problem.calls.targets)
        missed = aims[np.abs(aims - problem.to_unit(problem.calls.x)).max(axis=1) > tuning.OFF_TARGET]
        failed = np.reshape([failure.x for failure in self._failures], (-1, problem.space.dimension))
        return np.vstack([missed, problem.to_unit(failed[-tuning.FAILURES_REMEMBERED :]), problem.to_unit(pending.x)])

    def _allowed(self, unit: Array, pending: Pending, apart: float) -> Mask:
        problem = self._problem
        taken = problem.to_unit(np.vstack([problem.calls.targets, pending.x]))
        free = (cdist(unit, taken) > apart).all(axis=1)
        x = problem.space.from_unit(unit)
        return np.asarray(free & problem.space.reachable(x) & ~problem.calls.avoided(x))

    def _call_at(self, unit: Array) -> Choice:
        return Choice(self._problem.space.from_unit(on_grain(unit)))
