"""The two policies of `BayesRiskAgent`: for Poisson counts, and for linear functionals with Gaussian errors."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import checks
from ..acquisition.bayes_risk import shortlist
from ..acquisition.cost import last_position
from ..acquisition.count_risk import MapRisk, QuantityRisk, RiskGains
from ..acquisition.functional_risk import FunctionalRisk
from ..acquisition.risk_goal import Goal, progress_names
from ..acquisition.settings import MappingSettings, usual_first_points
from ..checks import Array, Mask
from ..inference.observations import MAX_POINTS, Observations
from ..inference.quantities import Estimate, Function, Maximum, Scope
from ..inference.spectral.problem import FunctionalProblem
from ..inference.structure import Structure
from ..space.gaps import first_best, widest_gap
from ..space.search_space import SearchSpace
from .mapping import MAX_PENDING, CountingPolicy
from .policy import Choice, Explanation, Pending, Policy, Stop

_RULES = ("bayes_risk", "expected_improvement")
_BLOCK = 256  # designs whose gains are worked out at once, to bound memory


def counting_policy(
    space: SearchSpace,
    observations: Observations,
    seed: int,
    settings: MappingSettings,
    structure: Structure,
    goal: Goal,
) -> CountingPolicy[RiskGains]:
    """The default agent's model, first points and survey, with the Bayes risk of the `goal` to choose by."""
    risk = MapRisk if goal.is_whole_map else QuantityRisk
    return CountingPolicy(space, observations, settings, structure, risk(space, seed, settings, structure, goal))


def estimate_from_counts(
    policy: CountingPolicy[RiskGains], goal: Goal, space: SearchSpace, predict: Callable[[Array], tuple[Array, Array]]
) -> Estimate:
    """The quantity. The intensity is that of `predict`, the same map as every agent's."""
    quantity = goal.quantity
    if type(quantity) is Function:
        if goal.is_whole_map and space.channels:  # a region would have to fix the channel
            nodes = policy.places[: quantity.points]
        else:
            nodes = quantity.target(Scope(policy.settings.regions.unmasked(space))).nodes
        return Estimate.of_rates(*predict(nodes), dict(zip(space.names, nodes.T, strict=True)))
    fitted = policy.refits.current()
    candidates = fitted or policy.refits.provisional()
    if candidates is None:
        raise ValueError("there is no estimate yet: every measurement is masked")
    estimate = Estimate.of(candidates.gains.target, candidates.gains.at_nodes)
    return estimate if fitted else estimate.doubting("not all of the first points are measured")


class FunctionalPolicy(Policy):
    """A pool of designs is screened, a shortlist is judged in full, and the best is refined locally (Appendix E.3)."""

    max_pending = MAX_PENDING

    def __init__(
        self,
        problem: FunctionalProblem,
        observations: Observations,
        goal: Goal,
        count_time: float,
        first_points: int | None,
        rule: str | None,
    ) -> None:
        self._improvement = checks.one_of("acquisition_rule", rule or "bayes_risk", _RULES) == "expected_improvement"
        if self._improvement and not (isinstance(goal.quantity, Maximum) and goal.quantity.region is None):
            raise ValueError("expected improvement seeks the maximum of the whole function: give quantity='maximum'")
        if first_points is None:
            first_points = _usual_first_points(problem)
        self._first_points = checks.whole("first_points", first_points, int(self._improvement), MAX_POINTS)
        self.problem = problem
        self.regression = problem.regression(observations, count_time)
        self.risk = FunctionalRisk(problem, self.regression, observations, goal, self._improvement)
        self._observations = observations
        self._goal = goal
        self._count_time = count_time
        self._rule = rule
        self._pool_costs = problem.designs.costs(problem.space, problem.pool, count_time)
        self._steps = problem.designs.steps(problem.space, problem.pool)

        figures = ["precision", *progress_names(self.risk.target), *self.regression.figure_names()]
        self._blank: Explanation = {"phase": "first points", **dict.fromkeys(figures, math.nan)}
        self._explanation = dict(self._blank)

    def settings(self) -> dict[str, Any]:
        """The agent's keywords, but for those of the goal."""
        return self.problem.settings() | {"acquisition_rule": self._rule, "first_points": self._first_points}

    def choose(self, pending: Pending) -> Choice | Stop:
        space = self.problem.space
        designs = self.problem.designs
        pool = self.problem.pool
        seen = self._observations
        taken = np.vstack([seen.targets, pending.x])
        self._explanation = dict(self._blank)
        allowed = designs.unused(space, pool, taken) & ~seen.avoided(pool)
        if not allowed.any():
            return Stop("every design has been used, or lies near a failure")
        here = last_position(space, seen, pending.x)

        def move_times(targets: Array) -> Array:
            return np.zeros(len(targets)) if here is None else space.move_time(here, targets)

        pool_costs = self._pool_costs + move_times(pool)
        if len(taken) < self._first_points:
            return self._fill_gap(taken, allowed, pool_costs)

        gains = self.risk.gains(pending.x)
        phase = "expected improvement" if self._improvement else "Bayes risk"
        self._explanation |= {"phase": phase, "precision": gains.error, **gains.figures}
        if self._goal.wanted_error is not None and self.regression.trusted:
            # What is only pending is no reason to stop.
            reason = self._goal.reached(self.risk.error() if len(pending) else gains.error)
            if reason:
                return Stop(reason)

        def best_of(trials: Array) -> tuple[Array, float]:
            gained = gains.exact(trials)
            best = first_best(gained / (designs.costs(space, trials, self._count_time) + move_times(trials)))
            return trials[best], float(gained[best])

        design, gain = best_of(pool[shortlist(gains.rough / pool_costs, allowed, pool)])
        if not gain > 0:  # no sample's quantity depends on any outcome
            self._explanation["phase"] = "filling gaps"
            return self._fill_gap(taken, allowed, pool_costs)
        for steps in self._steps:
            near = designs.inside(space, design + steps)
            design, gain = best_of(np.vstack([design, near[~seen.avoided(near)]]))
        self._explanation["expected_gain"] = gain
        return Choice(design)

    def _fill_gap(self, taken: Array, allowed: Mask, costs: Array) -> Choice:
        pool = self.problem.pool
        to_unit = self.problem.space.to_unit
        return Choice(pool[widest_gap(to_unit(pool), to_unit(taken), allowed, costs)])

    def error(self) -> float:
        """The root of the risk."""
        return self.risk.error()

    def gains(self, points: Array) -> Array:
        """Of an experiment at each of `points`; NaN if there is nothing yet to improve on."""
        if self._improvement and not len(self._observations):
            return np.full(len(points), np.nan)
        exact = self.risk.gains(pending=points[:0]).exact
        return np.concatenate([exact(block) for block in np.array_split(points, math.ceil(len(points) / _BLOCK))])

    def explain(self) -> Explanation:
        return dict(self._explanation)


def _usual_first_points(problem: FunctionalProblem) -> int:
    if not problem.outputs:
        return usual_first_points(problem.space.dimension)
    # Until the first fit, nothing is known of the function's size unless a kernel says it.
    return 1 if problem.has_stated_kernel else problem.fit_after or 1
