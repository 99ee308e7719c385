"""The Gaussian distribution of the coefficients, given linear data (Eq. 17 and 18)."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import svd

from ...checks import Array


class Coefficients(NamedTuple):
    """Their covariance is `root @ root.T`. Kept as a root, it stays positive however exact the data are."""

    mean: Array
    root: Array

    @classmethod
    def prior(cls, variances: Array) -> "Coefficients":
        return cls(np.zeros(len(variances)), np.diag(np.sqrt(variances)))

    def given(self, rows: Array, values: Array | None, noise: Array) -> tuple["Coefficients", Array]:
        """After `values` = `rows` @ coefficients + errors of variance `noise`; None stands for the expected values.

        Also returns the columns whose outer products the covariance has lost. The cost grows as the number of rows.
        """
        scale = noise**-0.5
        left, strengths, right = svd(scale[:, None] * (rows @ self.root), full_matrices=False, lapack_driver="gesvd")
        directions = self.root @ right.T
        shrinking = 1 / np.hypot(1, strengths)
        lost = directions * (strengths * shrinking)
        mean = self.mean
        if values is not None:
            mean = mean + lost @ (shrinking * (left.T @ (scale * (values - rows @ mean))))
        return Coefficients(mean, self.root - (directions * (1 - shrinking)) @ right), lost

    def moments(self, rows: Array) -> tuple[Array, Array]:
        """The mean and the variance of each of `rows` @ coefficients."""
        spread = rows @ self.root
        return rows @ self.mean, np.einsum("ij,ij->i", spread, spread)
