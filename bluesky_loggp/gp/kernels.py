"""The quick kernels of the inner loops; those that a user states are in `bluesky_loggp.kernels`.

Hyperparameters are handled as their logarithms, `theta`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from ..checks import Array

# Correlations are held above exp(-60): smaller ones breed subnormal numbers, which slow LAPACK many times over.
_LOWEST_EXPONENT = -60.0

Gradient = Callable[[Array], Array]


class Kernel(Protocol):
    @property
    def theta(self) -> Array: ...

    def with_theta(self, theta: Array) -> Self: ...

    def __call__(self, a: Array, b: Array) -> Array: ...

    def diagonal(self, x: Array) -> Array: ...

    def prepared(self, x: Array) -> Array:
        """What a fit can compute once for all its trial kernels."""

    def with_gradient(self, prepared: Array, /) -> tuple[Array, Gradient]:
        """K, and a function that takes W to sum(W * dK/dtheta) for each theta."""


class Stationary(ABC):
    """A variance times a function of the distance, measured with one length per axis."""

    def __init__(self, variance: float, lengths: ArrayLike) -> None:
        self.variance = float(variance)
        self.lengths: Array = np.atleast_1d(np.asarray(lengths, dtype=float))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.variance:.4g}, {self.lengths.round(4).tolist()})"

    @abstractmethod
    def _profile(self, squared: Array) -> tuple[Array, Array]:
        """The covariance at these squared distances, and -2 times its derivative in them."""

    @property
    def theta(self) -> Array:
        return np.log(np.r_[self.variance, self.lengths])

    def with_theta(self, theta: Array) -> Self:
        values = np.exp(theta)
        return type(self)(values[0], values[1:])

    def __call__(self, a: Array, b: Array) -> Array:
        return self._profile(cdist(a / self.lengths, b / self.lengths, "sqeuclidean"))[0]

    def diagonal(self, x: Array) -> Array:
        return np.full(len(x), self.variance)

    def prepared(self, x: Array) -> Array:
        """The squared gaps, (d, n, n)."""
        columns = np.ascontiguousarray(x.T)
        return (columns[:, :, None] - columns[:, None, :]) ** 2

    def with_gradient(self, gaps: Array) -> tuple[Array, Gradient]:
        flat = gaps.reshape(len(gaps), -1)
        scale = self.lengths**-2
        covariance, slope = self._profile((scale @ flat).reshape(gaps.shape[1:]))

        def gradient(weights: Array) -> Array:
            return np.append(np.vdot(weights, covariance), scale * (flat @ (weights * slope).ravel()))

        return covariance, gradient


class RBF(Stationary):
    def _profile(self, squared: Array) -> tuple[Array, Array]:
        covariance = self.variance * np.exp(np.maximum(-0.5 * squared, _LOWEST_EXPONENT))  # Eq. 55, lengths squared
        return covariance, covariance


class Matern52(Stationary):
    def _profile(self, squared: Array) -> tuple[Array, Array]:
        r = np.minimum(np.sqrt(5 * squared), -_LOWEST_EXPONENT)
        decay = self.variance * np.exp(-r)
        return (1 + r + r * r / 3) * decay, 5 / 3 * (1 + r) * decay


class WithOffset:
    """A kernel plus an unknown constant level of fixed prior variance."""

    def __init__(self, kernel: Kernel, variance: float) -> None:
        self.kernel = kernel
        self.variance = variance

    @property
    def theta(self) -> Array:
        return self.kernel.theta

    def with_theta(self, theta: Array) -> Self:
        return type(self)(self.kernel.with_theta(theta), self.variance)

    def __call__(self, a: Array, b: Array) -> Array:
        return self.kernel(a, b) + self.variance

    def diagonal(self, x: Array) -> Array:
        return self.kernel.diagonal(x) + self.variance

    def prepared(self, x: Array) -> Array:
        return self.kernel.prepared(x)

    def with_gradient(self, gaps: Array) -> tuple[Array, Gradient]:
        covariance, gradient = self.kernel.with_gradient(gaps)
        return covariance + self.variance, gradient
