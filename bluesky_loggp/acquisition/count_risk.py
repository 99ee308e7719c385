"""The Bayes risk of a quantity as the acquisition for Poisson counts."""

import functools
import math

import numpy as np

from ..checks import Array, Mask
from ..gp.steps import Steps
from ..inference.quantities import Scope, Target
from ..inference.rate_fit import RateFit
from ..inference.rate_posterior import RatePosterior
from ..inference.structure import Structure
from ..space.first_points import even_points_in
from ..space.gaps import first_best
from ..space.regions import Region
from ..space.search_space import SearchSpace
from .bayes_risk import SAMPLES, Experiments, Sampling, risk_of, shortlist
from .map_candidates import WholeMap
from .map_loss import MapLoss
from .protocol import Acquisition, Candidates, Gains, Selection
from .risk_goal import Goal, progress, progress_names
from .settings import MappingSettings
from .survey import Survey

_NEIGHBOURS = 6  # of the best of the shortlist, which leaves out near places: they are then judged in full too
# The best nodes are few, so each may be used again. It rests first, lest a motor that misses it trap the agent.
_REST = 10


class RiskGains(Gains):
    """What counts would take from the risk of `target`, whose nodes are the posterior's references.

    `points` are the candidates' coordinates in `space`.
    """

    def __init__(
        self, target: Target, sampling: Sampling | None, space: SearchSpace, points: Array, posterior: RatePosterior
    ) -> None:
        self.target = target
        self._space = space
        self._points = points
        self._posterior = posterior
        self._rates = posterior.log_normal()
        self.at_nodes = self._rates.at_references()
        self._risk = risk_of(target, self.at_nodes, sampling)

    @property
    def error(self) -> float:
        """The root of the risk."""
        return math.sqrt(self._risk.now)

    def _experiments(self, seconds: Array | float) -> Experiments:
        rates = self._rates
        return Experiments(
            covariance=rates.place_variance[:, None, None],
            noise=self._posterior.count_noise(seconds)[:, None],
            cross=lambda rows: rates.cross(rows)[:, None],
            deviations=lambda rows: rates.deviations(SAMPLES).T[rows, None],
        )

    def best(self, seconds: Array, costs: Array, allowed: Mask) -> Selection | None:
        """The best of a shortlist, and then the best of its neighbours."""
        experiments = self._experiments(seconds)
        rows = shortlist(self._risk.rough_gains(experiments) / costs, allowed, self._points)
        gains = self._risk.gains(experiments, rows)

        unit = self._space.to_unit(self._points)
        leader = rows[first_best(gains / costs[rows])]
        distances = np.linalg.norm(unit - unit[leader], axis=1).round(9)
        near = np.argsort(distances, kind="stable")[: _NEIGHBOURS + 1]
        near = np.setdiff1d(near[allowed[near]], rows)
        if len(near):
            rows = np.r_[rows, near]
            gains = np.r_[gains, self._risk.gains(experiments, near)]
        best = first_best(gains / costs[rows])
        return Selection(int(rows[best]), {"expected_gain": float(gains[best])}) if gains[best] > 0 else None

    def at(self, rows: np.ndarray, seconds: float) -> Array:
        return self._risk.gains(self._experiments(seconds), rows)

    def figures(self) -> dict[str, float]:
        return progress(self.target, self.at_nodes)


class MapRisk(Acquisition[RiskGains]):
    """The quantity is the rate everywhere. A Bragg tail counts for less, as it does for the default agent."""

    phase = "Bayes risk"
    is_whole_map = True

    def __init__(
        self, space: SearchSpace, seed: int, settings: MappingSettings, structure: Structure, goal: Goal
    ) -> None:
        self._space = space
        self._map = WholeMap(space, seed, settings, structure)
        self._goal = goal
        self.places = self._map.places
        self.figure_names = progress_names(None)

    def first_points(self) -> Array:
        return self._map.first_points()

    def candidates(self, fit: RateFit) -> Steps[Candidates[RiskGains]]:
        return self._map.candidates(fit, self._assess)

    def _assess(self, loss: MapLoss, points: Array, posterior: RatePosterior) -> RiskGains:
        rates = posterior.log_normal()
        rms = rates.median * np.exp(rates.variance)
        areas = loss.areas * loss.damping
        shares = areas / areas.sum() * (loss.capped(rms) / rms) ** 2
        target = Target(points[: len(shares)], lambda f: f, shares, exponent=0.0)
        return RiskGains(target, None, self._space, points, posterior)

    def reached(self, error: float) -> str | None:
        return self._goal.reached(error)


class QuantityRisk(Acquisition[RiskGains]):
    """Any other quantity. The candidates are its nodes."""

    phase = "Bayes risk"
    is_whole_map = False

    def __init__(
        self, space: SearchSpace, seed: int, settings: MappingSettings, structure: Structure, goal: Goal
    ) -> None:
        self._space = settings.regions.unmasked(space)
        self._seed = seed
        self._settings = settings
        self._structure = structure
        self._goal = goal
        self._region = Region.of_quantity(self._space, goal.quantity.region)
        target = goal.quantity.target(Scope(self._space))
        self.places = target.nodes
        self.figure_names = progress_names(target)

    def first_points(self) -> Array:
        unit = even_points_in(self._region, self._settings.first_points, self._seed)
        return unit if len(unit) else self._space.to_unit(self.places[: self._settings.first_points])

    def candidates(self, fit: RateFit) -> Steps[Candidates[RiskGains]]:
        model_unit = self._structure.model_unit
        process = fit.quantity_process(self._region.free)
        target = self._goal.quantity.target(Scope(self._space, lambda x: process.mean(model_unit(x))))
        nodes = model_unit(target.nodes)
        posterior = yield from process.posterior(nodes)
        survey = Survey.of_nodes(nodes, fit, self._settings)
        assess = functools.partial(RiskGains, target, self._goal.sampling, self._space, target.nodes)
        return Candidates(target.nodes, nodes, posterior, survey, assess, rest=_REST)

    def reached(self, error: float) -> str | None:
        return self._goal.reached(error)
