"""Learn a kernel of hundreds of parameters from counts, and the counts' scatter with it, in a few Newton steps.

The curvature is the average information of Gilmour, Thompson and Cullis (1995). It costs little more than the
gradient, and also gives the Occam factor that keeps a flexible kernel from fitting noise.
"""

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..checks import Array, Indices
from .counts import CountData, GaussianData, newton_step
from .covariance import Covariance
from .fixed_terms import FixedTerms
from .levels import rough_levels
from .link_functions import LOGARITHMIC, LinkFunction
from .neighbours import neighbourhoods, pooled, spread_rows, squared_slopes
from .scatter import SPREAD, Scatter
from .solver import Cholesky
from .steps import Steps, finish
from .trend import Trend

# Neighbourhoods count as independent, so that a fit's cost grows as n. The more points, the less each must hold.
_LARGEST_BLOCK = 450
_SMALLEST_BLOCK = 200
_BLOCK_TIMES_POINTS = 250_000
_OVERVIEW = 250  # points from all over, or nothing would keep the warp from folding one neighbourhood onto another
_TRIES = 6  # of ever shorter steps
_TOLERANCE = 0.1  # in the log evidence, for each neighbourhood
_ROUGHNESS_SPREAD = 2.0  # of the prior on its logarithm
_LONGEST_STEP = 1.5  # in the logarithm of a length or an amplitude


@dataclass(frozen=True)
class TrainingSet:
    """Counts, with what all the fits to them share."""

    data: CountData
    fixed: FixedTerms
    squared_slopes: Array

    @classmethod
    def of(cls, data: CountData, most: int, channels: int = 0, smooth_up_to: float = 0.0) -> Self:
        """Pooled into at most `most` points. No rate below `smooth_up_to` times the background counts as outshining."""
        data = pooled(data, most)
        levels = rough_levels(data)
        fixed = FixedTerms.of(data, max(levels.outshining, smooth_up_to * levels.background), channels)
        return cls(replace(data, level=levels.background), fixed, squared_slopes(data))


class ModelParameters(NamedTuple):
    """All that is learnt, or from which learning starts."""

    kernel: Covariance
    link: LinkFunction = LOGARITHMIC
    scatter: Scatter = Scatter()
    log_roughness: float = 0.0  # of a factor on the rough process: what is very bright may yet be smooth
    trend: Trend = Trend()  # it is fitted beforehand, and stays

    @property
    def theta(self) -> Array:
        return np.r_[self.kernel.theta, self.scatter.theta, self.log_roughness]

    @property
    def spread(self) -> Array:
        return np.r_[self.kernel.spread, SPREAD, _ROUGHNESS_SPREAD]

    def with_theta(self, theta: Array) -> "ModelParameters":
        of_kernel, of_scatter, [log_roughness] = np.split(theta, [len(self.kernel.theta), -1])
        kernel = self.kernel.with_theta(of_kernel)
        return self._replace(kernel=kernel, scatter=Scatter(of_scatter), log_roughness=float(log_roughness))

    def bending(self, axes: tuple[int, ...]) -> "ModelParameters":
        return self._replace(kernel=self.kernel.bending(axes))

    def penalty(self) -> float:
        """Minus the logarithm of their prior."""
        return float(0.5 * ((self.theta / self.spread) ** 2).sum())


class Learnt(NamedTuple):
    """The result of `learn`. Its arrays have a value for each count."""

    parameters: ModelParameters
    training: TrainingSet
    f: Array  # near the mode
    residuals: Array  # of f, from what the other counts predict
    surprises: Array  # those over their standard deviations
    freedom: float  # the effective number of parameters
    occam: float  # what the parameters' freedom takes from the log evidence
    rough_evidence: float  # its logarithm, as if the neighbourhoods were independent


class _Block:
    """The marginal likelihood of some of the counts, as Gaussian data about the values `f` of the process."""

    def __init__(self, start: ModelParameters, training: TrainingSet, rows: Indices) -> None:
        self.rows = rows
        data = training.data.take(rows)
        self._data = replace(data, link=start.link, trend=start.trend(data.x))
        self._squared_slopes = training.squared_slopes[rows]
        self._plane, self._usual_rough = training.fixed.covariances(self._data.x)
        self._take(start)
        self._linearise(self._data.mode(self._prior, self._data.guess(), steps=2).f)

    def _take(self, parameters: ModelParameters) -> None:
        kernel = parameters.kernel
        covariance, self._derivatives = kernel.with_gradient(kernel.prepared(self._data.x))
        self._prior = covariance + self._plane
        self._rough = None if self._usual_rough is None else np.exp(2 * parameters.log_roughness) * self._usual_rough
        if self._rough is not None:
            self._prior += self._rough
        self._scatter_terms = parameters.scatter.terms(self._squared_slopes)
        self._data = replace(self._data, scatter=self._scatter_terms.sum(axis=1))

    def _linearise(self, f: Array) -> None:
        self.f = f
        self._gaussian: GaussianData = self._data.as_gaussian(f)
        self._solve()

    def _solve(self) -> None:
        self._noise = self._gaussian.noise(self._data.scatter)
        self._solver = Cholesky(self._prior, self._noise)
        self._alpha = self._solver.solve(self._gaussian.y)
        self.loss = float(0.5 * self._gaussian.y @ self._alpha + self._solver.half_log_determinant())

    def tried(self, parameters: ModelParameters) -> "_Block":
        """With the same Gaussian data, so that the losses can be compared."""
        block = copy.copy(self)
        block._take(parameters)
        block._solve()
        return block

    def approach_mode(self) -> None:
        self._linearise(newton_step(self.f, self._gaussian.y - self._noise * self._alpha))

    def slope_and_curvature(self) -> tuple[Array, Array]:
        weights = self._solver.inverse()
        weights -= np.outer(self._alpha, self._alpha)
        sums, products = self._derivatives.with_products(weights, self._alpha)
        diagonals = 2 * self._scatter_terms / self._gaussian.slope[:, None] ** 2
        rough_sum = 0.0 if self._rough is None else 2 * np.vdot(weights, self._rough)
        rough_product = 0 * self._alpha if self._rough is None else 2 * self._rough @ self._alpha
        whitened = self._solver.whiten(np.column_stack([products, diagonals * self._alpha[:, None], rough_product]))
        return 0.5 * np.r_[sums, weights.diagonal() @ diagonals, rough_sum], 0.5 * whitened.T @ whitened

    def left_out(self, credible: Scatter) -> tuple[Array, Array, Array]:
        """Each datum less what the others predict, how surprising that is, and the datum's share in its own fit."""
        inverse = self._solver.inverse_triangle().diagonal()
        residuals = self._alpha / inverse
        excused = (self._data.scatter - credible.variance(self._squared_slopes)) / self._gaussian.slope**2
        surprises = self._data.surprises(residuals, np.sqrt(1 / inverse - excused), self._gaussian.y - residuals)
        return residuals, surprises, 1 - self._noise * inverse

    def log_evidence(self) -> float:
        return self._data.log_evidence(self.f, self._gaussian.y, self._noise, self._solver, self._alpha)


def learn(start: ModelParameters, training: TrainingSet, steps: int) -> Learnt:
    """Up to `steps` damped steps from `start`."""
    return finish(learning(start, training, steps))


def learning(start: ModelParameters, training: TrainingSet, steps: int) -> Steps[Learnt]:
    data = training.data
    size = int(np.clip(_BLOCK_TIMES_POINTS / len(data), _SMALLEST_BLOCK, _LARGEST_BLOCK))
    groups = neighbourhoods(start.kernel.places(data.x), size)
    overview = [spread_rows(data, _OVERVIEW)] if len(groups) > 1 else []
    blocks = [_Block(start, training, rows) for rows in overview + groups]
    now = start
    damping = 1.0
    idle = 0
    for step in range(steps):
        yield
        for block in blocks:
            block.approach_mode()
        slopes, curvatures = zip(*(block.slope_and_curvature() for block in blocks), strict=True)
        information = np.sum(curvatures, axis=0)
        if step > 0 and now.kernel.bent:
            determined = 1 - Cholesky(_scaled(information, now), 1.0).inverse_triangle().diagonal()
            now = now._replace(kernel=now.kernel.with_learnt_spreads(determined[: len(now.kernel.theta)]))
        slope = sum(slopes) * now.spread + now.theta / now.spread
        before = _loss(now, blocks)
        for _ in range(_TRIES):
            move = -Cholesky(_scaled(information, now), 1 + damping).solve(slope) * now.spread
            trial = now.with_theta(now.theta + move / max(1, np.abs(move).max() / _LONGEST_STEP))
            tried = _tried(trial, blocks)
            if tried and _loss(trial, tried) < before:
                now = trial
                blocks = tried
                damping /= 3
                break
            damping = 4 * damping + 1
        idle = idle + 1 if before - _loss(now, blocks) < _TOLERANCE * len(groups) else 0
        if idle == 2:
            break
    occam = Cholesky(_scaled(information, now), 1.0).half_log_determinant() + now.penalty() + now.trend.occam
    return _gathered(now, training, blocks[len(overview) :], occam)


def _gathered(parameters: ModelParameters, training: TrainingSet, blocks: list[_Block], occam: float) -> Learnt:
    f, residuals, surprises, leverages = np.empty((4, len(training.data)))
    for block in blocks:
        block.approach_mode()
        f[block.rows] = block.f
        residuals[block.rows], surprises[block.rows], leverages[block.rows] = block.left_out(
            parameters.scatter.credible()
        )
    evidence = sum(block.log_evidence() for block in blocks) - occam
    return Learnt(parameters, training, f, residuals, surprises, float(leverages.sum()), occam, evidence)


def _tried(trial: ModelParameters, blocks: list[_Block]) -> list[_Block] | None:
    try:
        return [block.tried(trial) for block in blocks]
    except np.linalg.LinAlgError:
        return None


def _scaled(information: Array, parameters: ModelParameters) -> Array:
    return information * np.outer(parameters.spread, parameters.spread)


def _loss(parameters: ModelParameters, blocks: list[_Block]) -> float:
    return sum(block.loss for block in blocks) + parameters.penalty()
