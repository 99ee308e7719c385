"""The Bayes risk of a quantity as the acquisition for experiments that observe linear functionals."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..checks import Array
from ..inference.observations import Observations
from ..inference.quantities import Estimate, Scope, Target
from ..inference.spectral.functionals import Value
from ..inference.spectral.problem import FunctionalProblem
from ..inference.spectral.regression import SpectralFit, SpectralRegression
from .bayes_risk import closed_exponent, risk_of
from .risk_goal import Goal, progress
from .spectral_covariances import PoolCovariances, SpectralNodes

MAX_TABLE = 40_000_000  # numbers, of 8 bytes each
_FURTHEST_TAIL = 35.0  # standard deviations: the normal density underflows a little beyond


class DesignGains(NamedTuple):
    """What experiments would gain, under one posterior."""

    rough: Array  # for each design of the pool
    exact: Callable[[Array], Array]  # of any rows of designs
    error: float  # the root of the risk
    figures: dict[str, float]  # of the progress, and of the fit


class _PoolState(NamedTuple):
    """A fit, and the pool's covariances under it."""

    fit: SpectralFit
    covariances: PoolCovariances
    pending: list[list[float]]  # the designs that both allow for


class FunctionalRisk:
    """What experiments would take from the risk of the `goal`; with `improvement`, their expected improvement.

    Attributes
    ----------
    target : Target
        The quantity, as it is before any measurement.
    """

    def __init__(
        self,
        problem: FunctionalProblem,
        regression: SpectralRegression,
        observations: Observations,
        goal: Goal,
        improvement: bool,
    ) -> None:
        self._space = problem.space
        self._pool = problem.pool
        self._process = problem.process
        self._regression = regression
        self._observations = observations
        self._goal = goal
        self._improvement = improvement
        # A count rate is wanted only where one can count. A model's function is wanted also where it cannot be called.
        same_axes = self._process.domain.bounds == self._space.bounds
        self._domain = self._space if same_axes and not problem.outputs else self._process.domain
        self.target = goal.quantity.target(Scope(self._domain))
        self._closed_form = goal.sampling is None and closed_exponent(self.target, log=False) is not None
        size = len(self._pool) * max(len(problem.outputs), 1) * (len(self._process) + len(self.target.nodes))
        if size > MAX_TABLE:
            raise ValueError(
                f"designs times outputs times the sum of sines and nodes is at most {MAX_TABLE:,}, and here "
                f"{size:,}. List fewer designs, or give fewer modes, or the quantity fewer points"
            )
        if improvement:
            Value().rows(self._process, self._space, self._pool[:1])  # fail now if the function has no value there
        self._present: _PoolState | None = None
        self._expected: _PoolState | None = None

    def gains(self, pending: Array) -> DesignGains:
        """Once the `pending` designs have gone as expected."""
        regression = self._regression
        fit, covariances, _ = self._expecting(pending)
        target, nodes = self._at_nodes(fit)
        at_nodes = nodes.posterior(covariances.variance)
        risk = risk_of(target, at_nodes, self._goal.sampling)
        figures = progress(target, at_nodes) | regression.figures(fit)
        if self._improvement:
            best = self._values(fit, np.vstack([self._observations.targets, pending]))[0].max()
            improvements = functools.partial(self._improvements, fit, best)
            return DesignGains(improvements(self._pool), improvements, math.sqrt(risk.now), figures)

        def exact(designs: Array) -> Array:
            rows = regression.rows(designs)
            return risk.gains(nodes.experiments(rows, regression.noise(fit, designs, rows)), slice(None))

        noise = regression.noise(fit, self._pool, self._pool_rows)
        rough = risk.rough_gains(nodes.experiments(self._pool_rows, noise, covariances))
        return DesignGains(rough, exact, math.sqrt(risk.now), figures)

    def error(self) -> float:
        """The root of the risk, given what has been measured."""
        target, nodes = self._at_nodes(self._regression.current())
        return math.sqrt(risk_of(target, nodes.posterior(), self._goal.sampling).now)

    def estimate(self) -> Estimate:
        """The quantity, given what has been measured."""
        target, nodes = self._at_nodes(self._regression.current())
        estimate = Estimate.of(target, nodes.posterior())
        return estimate if self._regression.settled else estimate.doubting("there are too few points to fit the kernel")

    @functools.cached_property
    def _pool_rows(self) -> Array:
        return self._regression.rows(self._pool)

    @functools.cached_property
    def _node_rows(self) -> Array:
        return self._process(self.target.nodes)

    def _at_nodes(self, fit: SpectralFit) -> tuple[Target, SpectralNodes]:
        coefficients = fit.coefficients
        if not self._goal.quantity.follows_the_mean:
            return self.target, SpectralNodes(coefficients, self._node_rows)
        target = self._goal.quantity.target(Scope(self._domain, lambda x: self._process(x) @ coefficients.mean))
        return target, SpectralNodes(coefficients, self._process(target.nodes))

    def _up_to_date(self) -> _PoolState:
        fit = self._regression.current()
        # Here and below it is put aside while it changes, so that an interruption leaves nothing half done.
        kept = self._present
        self._present = None
        if kept is None or kept.fit.fitted_to != fit.fitted_to:
            node_rows = self._node_rows if self._closed_form else None
            covariances = PoolCovariances(fit.coefficients, self._pool_rows, node_rows)
        else:
            covariances = kept.covariances
            for lost in fit.losses[len(kept.fit.losses) :]:
                covariances.lose(lost)
        self._present = _PoolState(fit, covariances, [])
        return self._present

    def _expecting(self, pending: Array) -> _PoolState:
        present = self._up_to_date()
        wanted = pending.tolist()
        kept = self._expected
        self._expected = None
        if not wanted:
            return present
        if kept is None or kept.fit.taken != present.fit.taken or kept.pending != wanted[: len(kept.pending)]:
            kept = present._replace(covariances=present.covariances.fork())
        fit = kept.fit
        for design in pending[len(kept.pending) :]:
            fit = self._regression.expecting(fit, design)
            kept.covariances.lose(fit.losses[-1])
        self._expected = _PoolState(fit, kept.covariances, wanted)
        return self._expected

    def _values(self, fit: SpectralFit, designs: Array) -> tuple[Array, Array]:
        return fit.coefficients.moments(Value().rows(self._process, self._space, designs)[0])

    def _improvements(self, fit: SpectralFit, best: float, designs: Array) -> Array:
        """The expected excess of the function over the `best` so far (Appendix G.3)."""
        mean, variance = self._values(fit, designs)
        std = np.sqrt(variance + 1e-300)
        z = np.clip((mean - best) / std, -_FURTHEST_TAIL, _FURTHEST_TAIL)
        return np.maximum((mean - best) * ndtr(z) + std * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi), 0)
