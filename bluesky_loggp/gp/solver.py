"""The linear algebra of a Gaussian process: add the noise to a covariance, factorise it, and solve with it."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ..checks import Array


class Cholesky:
    """The factor L of `covariance` + diag(`noise`) = L L'.

    It raises `numpy.linalg.LinAlgError` unless that is positive definite. With `overwrite`, the factor may take the
    memory of `covariance`.
    """

    def __init__(self, covariance: Array, noise: Array | float = 0.0, *, overwrite: bool = False) -> None:
        noisy = covariance if overwrite else covariance.copy()
        noisy.flat[:: len(noisy) + 1] += noise
        # LAPACK reads by columns, and a symmetric matrix is its own transpose: this saves a copy.
        self.factor, failed = lapack.dpotrf(noisy.T, lower=1, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError(f"the covariance is not positive definite from its row {failed} on")

    def solve(self, b: Array) -> Array:
        """(L L')^-1 b."""
        return np.asarray(lapack.dpotrs(self.factor, b, lower=1)[0]) if len(b) else b

    def whiten(self, b: Array) -> Array:
        """L^-1 b."""
        return np.asarray(solve_triangular(self.factor, b, lower=True, check_finite=False))

    def half_log_determinant(self) -> float:
        return float(np.log(self.factor.diagonal()).sum())

    def inverse_triangle(self) -> Array:
        """The lower triangle of (L L')^-1, with zeros above it."""
        return np.asarray(lapack.dpotri(self.factor, lower=1)[0])

    def inverse(self) -> Array:
        """(L L')^-1."""
        lower = self.inverse_triangle()
        whole = lower + lower.T
        whole.flat[:: len(whole) + 1] *= 0.5
        return whole
