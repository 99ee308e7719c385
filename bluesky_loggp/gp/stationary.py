"""The quick kernels of the inner loops; those that a user states are in `bluesky_loggp.kernels`."""

from abc import abstractmethod
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from ..checks import Array
from .covariance import Covariance, Derivatives

# Correlations are held above exp(-60): smaller ones breed subnormal numbers, which slow LAPACK many times over.
_LOWEST_EXPONENT = -60.0


class Stationary(Covariance):
    """A variance times a function of the distance. `theta` is the logarithms of the variance and the lengths.

    Parameters
    ----------
    variance : float
    lengths : array
        The distance is measured with one length for each axis.
    """

    def __init__(self, variance: float, lengths: ArrayLike) -> None:
        self.variance = float(variance)
        self.lengths: Array = np.atleast_1d(np.asarray(lengths, dtype=float))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.variance:.4g}, {self.lengths.round(4).tolist()})"

    @abstractmethod
    def _profile(self, squared: Array) -> tuple[Array, Array]:
        """The covariance at these squared distances, and -2 times its derivative in them. It may overwrite them."""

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

    def with_gradient(self, gaps: Array) -> tuple[Array, Derivatives]:
        scale = self.lengths**-2
        covariance, slope = self._profile((scale @ gaps.reshape(len(gaps), -1)).reshape(gaps.shape[1:]))
        return covariance, _StationaryDerivatives(covariance, slope, gaps, scale)


class _StationaryDerivatives(Derivatives):
    def __init__(self, covariance: Array, slope: Array, gaps: Array, scale: Array) -> None:
        super().__init__(lambda: [covariance, *(scale[:, None, None] * gaps * slope)])
        self._covariance = covariance
        self._slope = slope
        self._gaps = gaps.reshape(len(gaps), -1)
        self._scale = scale

    def __call__(self, weights: Array) -> Array:
        by_length = self._scale * (self._gaps @ (weights * self._slope).ravel())
        return np.append(np.vdot(weights, self._covariance), by_length)


class SquaredExponential(Stationary):
    """variance * exp(-r^2 / 2), at a distance of r lengths."""

    def _profile(self, squared: Array) -> tuple[Array, Array]:
        covariance = np.multiply(squared, -0.5, out=squared)
        np.exp(np.maximum(covariance, _LOWEST_EXPONENT, out=covariance), out=covariance)
        covariance *= self.variance
        return covariance, covariance


class Matern52(Stationary):
    """variance * (1 + s + s^2 / 3) exp(-s), where s is the distance in lengths times the root of 5."""

    def _profile(self, squared: Array) -> tuple[Array, Array]:
        r = np.minimum(np.sqrt(5 * squared), -_LOWEST_EXPONENT)
        decay = self.variance * np.exp(-r)
        return (1 + r + r * r / 3) * decay, 5 / 3 * (1 + r) * decay


class WithOffset(Covariance):
    """A kernel plus an unknown constant level.

    Parameters
    ----------
    kernel : Covariance
    variance : float
        Of the level. It is not fitted.
    """

    def __init__(self, kernel: Covariance, variance: float) -> None:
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

    def with_gradient(self, gaps: Array) -> tuple[Array, Derivatives]:
        covariance, derivatives = self.kernel.with_gradient(gaps)
        return covariance + self.variance, derivatives
