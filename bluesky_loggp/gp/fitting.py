"""Hyperparameters by maximum marginal likelihood."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from ..checks import Array
from .kernels import Gradient, Kernel, squared_gaps

K = TypeVar("K", bound=Kernel)


class Fit(NamedTuple, Generic[K]):
    kernel: K
    log_likelihood: float


class MarginalLikelihood:
    """The log marginal likelihood (Eq. 19) of fixed data, as a function of a kernel's `theta`."""

    def __init__(self, kernel: Kernel, x: Array, y: Array, noise: Array) -> None:
        self._kernel, self._y, self._noise = kernel, y, noise
        self._gaps = squared_gaps(x)

    def value(self, theta: Array) -> float:
        return self._solve(theta)[0]

    def value_and_gradient(self, theta: Array) -> tuple[float, Array]:
        value, factor, alpha, gradient = self._solve(theta)
        if not np.isfinite(value):
            return value, np.zeros_like(theta)
        # dpotri fills one triangle of the inverse. dK is symmetric, so that triangle may count twice.
        inverse = lapack.dpotri(factor, lower=1, overwrite_c=1)[0].T
        inverse.flat[:: len(alpha) + 1] *= 0.5
        return value, gradient(np.multiply.outer(0.5 * alpha, alpha) - inverse)

    def _solve(self, theta: Array) -> tuple[float, Array, Array, Gradient]:
        covariance, gradient = self._kernel.with_theta(theta).with_gradient(self._gaps)
        noisy = covariance.copy()
        noisy.flat[:: len(noisy) + 1] += self._noise
        factor, failed = lapack.dpotrf(noisy.T, lower=1, overwrite_a=1)
        if failed:
            return -np.inf, factor, self._y, gradient
        alpha = lapack.dpotrs(factor, self._y, lower=1)[0]
        value = -0.5 * self._y @ alpha - np.log(factor.diagonal()).sum() - 0.5 * len(alpha) * np.log(2 * np.pi)
        return float(value), factor, alpha, gradient


def fit_kernel(
    kernel: K, x: Array, y: Array, noise: Array, *, starts: Array, bounds: Array, climbs: int | None = None
) -> Fit[K]:
    """The best of local optimisations from `starts` (rows of theta) within `bounds` (a row of low, high a theta).

    With `climbs`, the starts are screened by their likelihood and only that many are optimised.
    """
    likelihood = MarginalLikelihood(kernel, x, y, noise)
    starts = np.clip(starts, *bounds.T)
    if climbs is not None and climbs < len(starts):
        starts = _screen(likelihood, starts, bounds, climbs)

    # L-BFGS-B's first step is as long as the gradient; per point it stays near the start.
    def loss(theta: Array) -> tuple[float, Array]:
        value, gradient = likelihood.value_and_gradient(theta)
        return -value / len(y), -gradient / len(y)

    results = [minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds) for start in starts]
    best = min(results, key=lambda result: result.fun)
    if not np.isfinite(best.fun):
        raise np.linalg.LinAlgError("no trial kernel was positive definite: raise the noise or narrow the bounds")
    return Fit(kernel.with_theta(best.x), -float(best.fun) * len(y))


def _screen(likelihood: MarginalLikelihood, starts: Array, bounds: Array, climbs: int) -> Array:
    values = np.array([likelihood.value(start) for start in starts])
    return starts[np.argsort(-values, kind="stable")[:climbs]]
