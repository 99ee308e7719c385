"""A Gaussian process given data, which grows by one row a point."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from ..checks import Array
from .solver import Cholesky
from .steps import Steps, finish

_BLOCK = 1024  # points predicted at once, to bound memory


class Matrices(Protocol):
    """The part of a `Covariance` that a posterior needs."""

    def __call__(self, a: Array, b: Array) -> Array: ...

    def diagonal(self, x: Array) -> Array: ...


class Posterior:
    """A zero-mean process conditioned on `y` at `x`, with a noise variance for each point.

    The mean and variance at the `watched` points are kept up to date, so that `add` costs
    O(n^2 + n m) for n data and m watched points, where starting again would cost O(n^3 + n^2 m).
    """

    def __init__(self, kernel: Matrices, x: Array, y: Array, noise: Array, watched: Array | None = None) -> None:
        self.kernel = kernel
        self._x = np.array(x, dtype=float)
        solver = Cholesky(kernel(self._x, self._x), noise, overwrite=True)
        # The factor's rows lie end to end, so a new one is appended and BLAS reads them in place.
        self._rows = lapack.dtrttp(solver.factor.T)[0]
        self._whitened_y = solver.whiten(y)
        finish(self._watching(solver.factor, np.empty((0, self._x.shape[1])) if watched is None else watched))

    def watching(self, watched: Array) -> Steps[None]:
        """Watch these points instead, a block of them at each step."""
        return self._watching(np.asfortranarray(self._factor()), watched)

    def _watching(self, factor: Array, watched: Array) -> Steps[None]:
        whitened = np.empty((len(self), len(watched)))
        self.watched_mean, self.watched_variance = yield from self._moments(factor, watched, whitened)
        self._watched = watched
        self._whitened_watched = whitened

    def __len__(self) -> int:
        return len(self._x)

    def add(self, point: Array, y: float, noise: float) -> None:
        self.observe(point, lambda mean, variance: (y, noise))

    def observe(self, point: Array, datum: Callable[[float, float], tuple[float, float]]) -> Array:
        """Add the value and noise that `datum` makes of the mean and variance at `point`.

        The watched points' covariance loses the outer product of the vector returned. A shallow copy may observe
        without harm to the original, and holds until the original does.
        """
        n = len(self)
        new = point[None]
        start = n * (n + 1) // 2
        row = blas.dtpsv(n, self._rows, self.kernel(new, self._x)[0], trans=1)
        # Rounding must not take away more variance than the prior has.
        mean = float(row @ self._whitened_y)
        variance = max(float(self.kernel.diagonal(new)[0] - row @ row), 0.0)
        y, noise = datum(mean, variance)
        pivot = np.sqrt(variance + noise)
        whitened_y = (y - mean) / pivot
        whitened = (self.kernel(new, self._watched)[0] - row @ self._whitened_watched[:n]) / pivot

        self._rows = _with_room(self._rows, start + n + 1)
        self._rows[start : start + n] = row
        self._rows[start + n] = pivot
        self._whitened_watched = _with_room(self._whitened_watched, n + 1)
        self._whitened_watched[n] = whitened
        self._whitened_y = np.append(self._whitened_y, whitened_y)
        self._x = np.vstack([self._x, new])
        self.watched_mean = self.watched_mean + whitened_y * whitened
        self.watched_variance = np.maximum(self.watched_variance - whitened**2, 0.0)
        return np.asarray(whitened)

    def watch_only(self, rows: np.ndarray) -> None:
        self._watched = self._watched[rows]
        self._whitened_watched = self._whitened_watched.take(rows, axis=1)
        self.watched_mean = self.watched_mean[rows]
        self.watched_variance = self.watched_variance[rows]

    def watched_covariance(self, count: int) -> Array:
        """Between each watched point and the first `count` of them."""
        whitened = self._whitened_watched[: len(self)]
        return np.asarray(self.kernel(self._watched, self._watched[:count]) - whitened.T @ whitened[:, :count])

    def predict(self, x: Array) -> tuple[Array, Array]:
        """Mean and variance of the process, without noise."""
        return finish(self._moments(self._factor(), x))

    def _factor(self) -> Array:
        n = len(self)
        return np.asarray(lapack.dtpttr(n, self._rows[: n * (n + 1) // 2])[0].T)

    def _moments(self, factor: Array, x: Array, keep: Array | None = None) -> Steps[tuple[Array, Array]]:
        mean = np.empty(len(x))
        variance = self.kernel.diagonal(x)
        for start in range(0, len(x), _BLOCK):
            yield
            block = slice(start, start + _BLOCK)
            whitened = solve_triangular(factor, self.kernel(x[block], self._x).T, lower=True, check_finite=False)
            mean[block] = self._whitened_y @ whitened  # Eq. 20
            variance[block] -= np.einsum("ij,ij->j", whitened, whitened)  # Eq. 18
            if keep is not None:
                keep[:, block] = whitened
        return mean, np.maximum(variance, 0.0)


def _with_room(buffer: Array, length: int) -> Array:
    if length <= len(buffer):
        return buffer
    larger = np.empty((length + length // 2, *buffer.shape[1:]))
    larger[: len(buffer)] = buffer
    return larger
