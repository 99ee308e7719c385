"""A smooth map of a count rate: a Gaussian process on its logarithm, under the Poisson likelihood."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..checks import Array
from .fitting import fit_kernel
from .kernels import Kernel, Matern52, WithOffset
from .posterior import Posterior

MAX_CELLS = 1500  # more points than this are pooled with their neighbours
_FIT_CELLS = 400
_LEVEL_VARIANCE = 4.0
_VARIANCES, _LENGTHS = (0.02, 30.0), (0.01, 3.0)
_START_LENGTH = 0.1
_JITTER = 1e-6


class PoissonMap:
    """The rate behind `counts` taken with `exposures` at points `x` of the unit cube, by Laplace's method."""

    def __init__(self, x: Array, counts: Array, exposures: Array) -> None:
        x, counts, exposures = pool(x, counts, exposures, MAX_CELLS)
        dimension = x.shape[1]
        log_rate = np.log((counts + 0.5) / exposures)
        self._level = float(np.median(log_rate))
        base = exposures * np.exp(self._level)

        kernel = WithOffset(Matern52(1.0, np.ones(dimension)), _LEVEL_VARIANCE)
        bounds = np.log([_VARIANCES] + [_LENGTHS] * dimension)
        starts = np.log([[1.0] + [_START_LENGTH] * dimension])
        some = np.sort(np.random.default_rng(0).permutation(len(x))[:_FIT_CELLS])
        y, noise = log_rate - self._level, 1 / (counts + 0.5) + _JITTER
        for _ in range(2):
            kernel = fit_kernel(kernel, x[some], y[some], noise[some], starts=starts, bounds=bounds).kernel
            y, noise = laplace(kernel, x, counts, base)
            starts = kernel.theta[None]
        self._posterior = Posterior(kernel, x, y, noise)

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The median rate, and half the width of its central 68% interval.

        Far from data the log-normal's own mean and deviation are ruled by its tail, and say nothing of the map.
        """
        mean, variance = self._posterior.predict(x)
        rate = np.exp(mean + self._level)
        return rate, rate * np.sinh(np.sqrt(variance))


def laplace(kernel: Kernel, x: Array, counts: Array, base: Array) -> tuple[Array, Array]:
    """Values and noise variances of the Gaussian data that stand in for counts ~ Poisson(base * exp(f))."""
    covariance = kernel(x, x)
    f = np.log((counts + 0.5) / base)
    for _ in range(50):
        expected = base * np.exp(f)
        y, noise = f + counts / expected - 1, 1 / expected + _JITTER
        factor = cho_factor(covariance + np.diag(noise), overwrite_a=True, check_finite=False)
        step = covariance @ cho_solve(factor, y, check_finite=False) - f
        if np.abs(step).max() < 1e-3:
            break
        f = f + np.clip(step, -2.0, 1.0)  # Newton's method overshoots on an exponential
    return y, noise


def pool(x: Array, counts: Array, exposures: Array, most: int) -> tuple[Array, Array, Array]:
    """Add up the counts and exposures that share a cell of the finest grid with at most `most` cells in use."""
    side = 1e6
    while True:
        cells, cell = np.unique(np.round(x * side), axis=0, return_inverse=True)
        if len(cells) <= most:
            break
        side = min(side, 2.0 * most) / 1.1
    cell = cell.ravel()
    total = np.bincount(cell, exposures)
    centres = np.column_stack([np.bincount(cell, exposures * column) / total for column in x.T])
    return centres, np.bincount(cell, counts).astype(float), total.astype(float)
