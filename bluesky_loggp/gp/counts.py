"""Counts as data for a Gaussian process.

A count is Poisson about a rate of its own, whose logarithm scatters normally about the map's. That stands for all
that makes real counts differ by more than Poisson's law, such as a drifting beam or a position that is not exact.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import wrightomega

from .. import poisson
from ..checks import Array, Rows
from .link_functions import LOGARITHMIC, LinkFunction
from .solver import Cholesky

_GRAIN = 2.0**-24  # of the unit cube
_LEAST_SCATTER = 1e-6  # a variance: it keeps the covariance of repeated places positive definite
_LARGEST_LOG_RATIO = 50.0  # so that squares of rates stay finite


def on_grain(x: Array) -> Array:
    """Coordinates without their last digits, which depend on the units that they came in."""
    return np.round(x / _GRAIN) * _GRAIN


class GaussianData(NamedTuple):
    """Normal measurements `y` of the process, which stand in for counts near some value of it."""

    y: Array
    counting: Array  # the variance of the log rate from Poisson's law alone
    slope: Array  # of the link function

    def noise(self, scatter: Array | float) -> Array:
        """The variance of `y`, given that of the log rate's scatter."""
        return (self.counting + scatter + _LEAST_SCATTER) / self.slope**2


class Mode(NamedTuple):
    """Laplace's approximation: the likeliest `f`, and the Gaussian data that lead to it."""

    f: Array
    y: Array
    noise: Array
    solver: Cholesky
    alpha: Array  # (K + noise)^-1 y
    log_evidence: float  # less terms of the counts alone


@dataclass(frozen=True)
class CountData:
    """`counts` in `exposures` at rows `x` of the unit cube. The map's rate is `level` * exp(`trend` + `link`(f)).

    `scatter` is the variance of each count's own log rate about the map's.
    """

    x: Array
    counts: Array
    exposures: Array
    level: float = 1.0
    link: LinkFunction = LOGARITHMIC
    scatter: Array | float = 0.0
    trend: Array | float = 0.0

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: Rows) -> Self:
        scatter = self.scatter[rows] if isinstance(self.scatter, np.ndarray) else self.scatter
        trend = self.trend[rows] if isinstance(self.trend, np.ndarray) else self.trend
        exposures = self.exposures[rows]
        return replace(
            self, x=self.x[rows], counts=self.counts[rows], exposures=exposures, scatter=scatter, trend=trend
        )

    def rate(self, f: Array, trend: Array | float | None = None) -> Array:
        """At the counts' own places, or at others where the `trend` is as given."""
        log_ratio = self.link(f) + (self.trend if trend is None else trend)
        return self.level * np.exp(np.clip(log_ratio, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))

    def guess(self) -> Array:
        """The f of each count by itself, drawn towards 0 where counts are few."""
        log_ratio = np.log((self.counts + 1) / (self.exposures * self.level * np.exp(self.trend) + 1))
        return np.maximum(self.link.inverse(log_ratio), log_ratio - 1)

    def _own_expected(self, f: Array) -> tuple[Array, Array]:
        """The likeliest expected counts at each count's own rate, and the logarithm of those over the map's."""
        variance = self.scatter + _LEAST_SCATTER
        of_map = self.exposures * self.rate(f)
        # They solve log(own / of_map) = variance * (counts - own), which Wright's omega function does exactly.
        own = wrightomega(np.log(variance * of_map) + variance * self.counts) / variance
        return own, np.log(own / of_map)

    def log_likelihood(self, f: Array) -> float:
        """Less terms of the counts alone. The scatter is integrated out by Laplace's method."""
        variance = self.scatter + _LEAST_SCATTER
        own, offset = self._own_expected(f)
        of_scatter = (offset**2 / variance + np.log1p(variance * own)).sum() / 2
        return poisson.log_likelihood(self.counts, self.exposures, own / self.exposures) - float(of_scatter)

    def as_gaussian(self, f: Array) -> GaussianData:
        """By Fisher's scoring, about `f`."""
        own, offset = self._own_expected(f)
        step, counting = poisson.scoring_step(self.counts, own, own)
        slope = self.link.slope(f)
        return GaussianData(f + (offset + step) / slope, counting, slope)

    def mode(self, covariance: Array, f: Array, steps: int = 30, tolerance: float = 0.03) -> Mode:
        """Under a zero-mean prior, by Newton's method from `f`. `tolerance` is in the log rate."""
        for _ in range(steps):
            about = f
            gaussian = self.as_gaussian(about)
            noise = gaussian.noise(self.scatter)
            solver = Cholesky(covariance, noise)
            alpha = solver.solve(gaussian.y)
            f = newton_step(about, gaussian.y - noise * alpha)
            if (np.abs(f - about) * gaussian.slope).max() < tolerance:  # the next step would be about its square
                break
        return Mode(f, gaussian.y, noise, solver, alpha, self.log_evidence(about, gaussian.y, noise, solver, alpha))

    def log_evidence(self, about: Array, y: Array, noise: Array, solver: Cholesky, alpha: Array) -> float:
        """That of the Gaussian data, with their likelihood at `about` exchanged for the counts'."""
        of_gaussian = -0.5 * y @ alpha - solver.half_log_determinant()
        likelihood = -0.5 * ((y - about) ** 2 / noise + np.log(noise)).sum()
        return float(of_gaussian - likelihood + self.log_likelihood(about))

    def surprises(self, residuals: Array, deviations: Array, predicted: Array) -> Array:
        """By how many standard deviations each count lies above the `predicted` f.

        The `residuals` of the Gaussian data overstate how rare a high count is where few were expected.
        """
        of_poisson = poisson.deviance_residuals(self.counts, self.exposures * self.rate(predicted))
        return np.asarray(np.sign(residuals) * np.minimum(np.abs(residuals / deviations), np.abs(of_poisson)))

    def one_as_gaussian(self, mean: float, variance: float) -> tuple[float, float]:
        """The value and the noise that stand in for this single count, under a normal prior on its f."""
        f = self.guess()
        for _ in range(50):
            gaussian = self.as_gaussian(f)
            noise = gaussian.noise(self.scatter)
            about = f
            f = newton_step(about, mean + variance / (variance + noise) * (gaussian.y - mean))
            if abs(f[0] - about[0]) < 3e-3:
                break
        return float(gaussian.y[0]), float(noise[0])


def newton_step(f: Array, towards: Array) -> Array:
    return f + np.clip(towards - f, -2.0, 1.0)  # Newton's method overshoots on an exponential
