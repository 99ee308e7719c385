"""Hyperparameters by maximum marginal likelihood."""

import itertools
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy.optimize import minimize

from ..checks import Array
from .covariance import Covariance
from .solver import Cholesky

K = TypeVar("K", bound=Covariance)

_FIRST_STRIDE = 1.5  # in the logarithm of a hyperparameter
_HEATS = ((3, 0.5), (3, 0.2), (4, 0.0))  # steps taken, and the share of all starts that then goes on


class KernelFit(NamedTuple, Generic[K]):
    kernel: K
    log_likelihood: float


class MarginalLikelihood:
    """The log marginal likelihood (Eq. 19) of fixed data, as a function of a kernel's `theta`.

    With `spread`, the logarithm of a normal prior on theta, with those standard deviations, is added.
    """

    def __init__(self, kernel: Covariance, x: Array, y: Array, noise: Array, spread: Array | None = None) -> None:
        self._kernel = kernel
        self._y = y
        self._noise = noise
        self._prepared = kernel.prepared(x)
        self._inverse_variance = 0.0 if spread is None else spread**-2

    def value_and_gradient(self, theta: Array) -> tuple[float, Array]:
        n = len(self._y)
        covariance, gradient = self._kernel.with_theta(theta).with_gradient(self._prepared)
        try:
            solver = Cholesky(covariance, self._noise)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros_like(theta)
        alpha = solver.solve(self._y)
        value = -0.5 * self._y @ alpha - solver.half_log_determinant() - 0.5 * n * np.log(2 * np.pi)
        # dK is symmetric, so one triangle of the inverse may count twice.
        inverse = solver.inverse_triangle().T
        inverse.flat[:: n + 1] *= 0.5
        pull = self._inverse_variance * theta
        return float(value - 0.5 * pull @ theta), gradient(np.multiply.outer(0.5 * alpha, alpha) - inverse) - pull


def fit_kernel(
    kernel: K,
    x: Array,
    y: Array,
    noise: Array,
    *,
    starts: Array,
    bounds: Array,
    climbs: int | None = None,
    spread: Array | None = None,
) -> KernelFit[K]:
    """The best of local optimisations from `starts` (rows of theta) within `bounds` (a row of low, high a theta).

    With `climbs`, the starts are screened, and only that many are optimised to the end.
    """
    likelihood = MarginalLikelihood(kernel, x, y, noise, spread)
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
    return KernelFit(kernel.with_theta(best.x), -float(best.fun) * len(y))


def _screen(likelihood: MarginalLikelihood, starts: Array, bounds: Array, climbs: int) -> Array:
    """A race: all take a few long steps uphill (Rprop), the laggards drop out, and the rest go on.

    A start's own likelihood is a poor guide, since the plateau of very short lengths beats most slopes.
    """
    theta = starts.copy()
    best = starts.copy()
    best_value = np.full(len(starts), -np.inf)
    stride = np.full(theta.shape, _FIRST_STRIDE)
    heading = np.zeros(theta.shape)
    running = np.arange(len(starts))
    for steps, share in _HEATS:
        for _, i in itertools.product(range(steps), running):
            value, gradient = likelihood.value_and_gradient(theta[i])
            if value > best_value[i]:
                best[i] = theta[i]
                best_value[i] = value
            stride[i, gradient * heading[i] < 0] /= 2
            heading[i] = np.sign(gradient)
            theta[i] = np.clip(theta[i] + heading[i] * stride[i], *bounds.T)
        order = np.argsort(-best_value[running], kind="stable")
        running = running[order[: max(climbs, round(share * len(starts)))]]
    return best[running]
