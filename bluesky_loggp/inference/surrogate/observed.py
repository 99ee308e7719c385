"""The observations that a model is to explain, and their noise."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...checks import Array
from ..goodness import GoodnessOfFit
from . import stacks

MAX_OUTPUTS = 12
MAX_OBSERVATIONS = 10_000  # they are stored in a run's start document


class ObservedMean(NamedTuple):
    """What the surrogate's outputs are held against: the observations' mean, and that mean's covariance."""

    mean: Array
    noise: Array

    def chi_square(self, predictions: Array) -> Array:
        """Of each column of `predictions` (d, n)."""
        residuals = np.linalg.solve(np.linalg.cholesky(self.noise), predictions - self.mean[:, None])
        return np.asarray((residuals**2).sum(axis=0))

    def log_likelihood(self, mean: Array, covariance: Array | None = None) -> Array:
        """Of the observations' mean, up to a constant, for predictions (d, n) with a covariance (d, d, n) (Eq. 3)."""
        effective = self.noise[:, :, None] + (np.zeros(mean.shape[1]) if covariance is None else covariance)
        log_det, distance = stacks.log_det_and_distance(effective, self.mean[:, None] - mean)
        return -(log_det + distance) / 2


class NormalObservations:
    """Rows of observations of a few outputs, each row with the same normal noise."""

    def __init__(self, outputs: tuple[str, ...], observations: ArrayLike, noise_covariance: ArrayLike | None) -> None:
        size = len(outputs)
        self.size = size
        self.degrees_of_freedom = size
        if size > MAX_OUTPUTS:
            raise ValueError(f"a surrogate takes at most {MAX_OUTPUTS} outputs, not {size}. Reduce them to fewer")
        rows = finite_array("observations", observations)
        self._rows = rows.reshape(-1, size) if rows.ndim == 1 and size in (1, len(rows)) else rows
        if self._rows.ndim != 2 or self._rows.shape[1] != size or not len(self._rows):
            raise ValueError(f"observations must have shape (N, {size}), rows of {outputs}, not {rows.shape}")
        if len(self._rows) > MAX_OBSERVATIONS:
            raise ValueError(
                f"there may be at most {MAX_OBSERVATIONS} observations, not {len(self._rows)}. Give their mean, with "
                "the noise covariance over their number, which comes to the same"
            )
        self._noise = _checked_covariance(noise_covariance, size)
        self.target = ObservedMean(self._rows.mean(axis=0), (self._noise + self._noise.T) / 2 / len(self._rows))

    def settings(self) -> dict[str, object]:
        return {"observations": self._rows.tolist(), "noise_covariance": self._noise.tolist()}

    def reduced(self, values: Array) -> Array:
        """What the surrogate is to learn of the calls' outputs: here, all of them."""
        return values

    def deviances(self, values: Array) -> Array:
        """The chi-square of each call."""
        return self.target.chi_square(values.T)

    def goodness(self, values: Array, chi_square: float) -> GoodnessOfFit:
        """From the least `chi_square` that the surrogate of the calls' `values` gives."""
        return GoodnessOfFit.of_chi_square(min(chi_square, self.deviances(values).min()), self.degrees_of_freedom)


def finite_array(name: str, given: ArrayLike) -> Array:
    try:
        array = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers, with rows of one length, not {given!r:.80}") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite numbers, not {given!r:.80}")
    return array


def _checked_covariance(given: ArrayLike | None, size: int) -> Array:
    if given is None:
        raise ValueError(f"give noise_covariance: the {size} by {size} covariance of one observation's noise")
    matrix = finite_array("noise_covariance", given)
    if size == matrix.size == 1:
        matrix = matrix.reshape(1, 1)
    if matrix.shape != (size, size):
        advice = ". For independent noise, give numpy.diag(variances)" if matrix.ndim < 2 else ""
        raise ValueError(f"noise_covariance must have shape ({size}, {size}), not {matrix.shape}{advice}")
    if (matrix.diagonal() <= 0).any():
        raise ValueError(f"noise_covariance must be positive definite, but its variances are {matrix.diagonal()}")
    deviations = np.sqrt(matrix.diagonal())
    correlations = matrix / np.outer(deviations, deviations)  # whatever the outputs' units
    if not np.allclose(correlations, correlations.T, rtol=0, atol=1e-8):
        raise ValueError("noise_covariance must be symmetric and positive definite, but it is not symmetric")
    if (least := np.linalg.eigvalsh(correlations)[0]) < 1e-12:
        raise ValueError(
            f"noise_covariance must be positive definite, but its correlation matrix has the eigenvalue {least:.3g}. "
            "Leave out any output that follows from the others"
        )
    return matrix
