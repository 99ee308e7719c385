"""Hundreds of counts as the observations, reduced to the few combinations that tell of the parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import xlogy

from ...checks import Array
from .observed import Target, numbers

MAX_COUNTS = 500  # each is a column of the run's table
_SPARE = 2  # outputs beyond one a parameter, so that other parameters do not match by chance
_ROUNDS = 8
_LEAST_EXPECTED = 0.1  # counts


class Counts:
    """Poisson `counts` with their `exposures`. Each output of the model is the count rate at one of them.

    The rate has a free scale and a free, flat background, which are fitted to every call.
    """

    def __init__(self, counts: ArrayLike, exposures: ArrayLike) -> None:
        self.counts, self.exposures = numbers("counts", counts), numbers("exposures", exposures)
        if self.counts.ndim != 1 or self.counts.shape != self.exposures.shape:
            shapes = f"{self.counts.shape} and {self.exposures.shape}"
            raise ValueError(f"counts and exposures must be two lists of one length, not of the shapes {shapes}")
        if len(self.counts) > MAX_COUNTS:
            raise ValueError(f"there may be at most {MAX_COUNTS} counts, not {len(self.counts)}. Pool neighbours")
        if (self.counts < 0).any() or (self.exposures <= 0).any() or not self.counts.any():
            raise ValueError("counts must not be negative nor all zero, and exposures must be above zero")

    def __repr__(self) -> str:
        return f"<Counts: {self.counts.sum():.0f} in {len(self.counts)} cells>"


class ObservedCounts:
    """The surrogate learns a few projections of each call's residuals, whose noise is then the identity.

    The residuals are in standard deviations, as the best call expects those. The projections are the principal
    directions from the best call to the others, each taken at unit length. As calls gather in the posterior, these
    come to span the derivatives by the parameters, and then nothing that the counts say of those is lost.
    """

    def __init__(self, outputs: tuple[str, ...], given: Counts | Mapping[str, Any], parameters: int) -> None:
        if isinstance(given, Mapping) and set(given) != {"counts", "exposures"}:
            raise ValueError(f"observations must be an array or Counts(counts, exposures), not a dict of {list(given)}")
        data = given if isinstance(given, Counts) else Counts(**given)
        self._counts, self._exposures, self._parameters = data.counts, data.exposures, parameters
        self.size = parameters + _SPARE
        if len(data.counts) != len(outputs):
            raise ValueError(f"there are {len(data.counts)} counts and {len(outputs)} outputs. Each count needs one")
        if len(outputs) < self.size + 2:
            raise ValueError(f"{parameters} parameters need at least {self.size + 2} counts, not {len(outputs)}")
        self.target = Target(np.zeros(self.size), np.eye(self.size))

    def settings(self) -> dict[str, Any]:
        return {"observations": {"counts": self._counts.tolist(), "exposures": self._exposures.tolist()}}

    def _fitted(self, rates: Array, variances: Array) -> Array:
        """The counts that each row of `rates` expects, with its scale and background by least squares."""
        weights = self._exposures**2 / variances
        weights = weights / weights.sum(axis=-1, keepdims=True)
        measured = self._counts / self._exposures
        shape = rates - (weights * rates).sum(axis=-1, keepdims=True)
        spread = (weights * shape**2).sum(axis=-1, keepdims=True)
        flat = spread <= 1e-24 * (weights * rates**2).sum(axis=-1, keepdims=True)
        scale = np.maximum((weights * shape * measured).sum(axis=-1, keepdims=True), 0) / np.where(flat, np.inf, spread)
        return np.asarray(self._exposures * ((weights * measured).sum(axis=-1, keepdims=True) + scale * shape))

    def expected(self, rates: Array) -> Array:
        """The same by the Poisson likelihood, to which reweighted least squares lead."""
        expected = self._counts + 1.0
        for _ in range(_ROUNDS):
            expected = np.maximum(self._fitted(rates, expected), _LEAST_EXPECTED)
        return expected

    def misfits(self, values: Array) -> tuple[Array, int]:
        """The Poisson deviance of each call, and its degrees of freedom."""
        expected = self.expected(values)
        deviance = 2 * (xlogy(self._counts, self._counts / expected) - self._counts + expected).sum(axis=1)
        return deviance, len(self._counts) - 2 - self._parameters

    def reduced(self, values: Array) -> Array:
        reduced = np.zeros((len(values), self.size))
        if len(values) > 1:
            best = int(np.argmin(self.misfits(values)[0]))
            variances = self.expected(values[best])
            residuals = (self._fitted(values, variances) - self._counts) / np.sqrt(variances)
            directions = residuals - residuals[best]
            # A call that differs by less than the noise has less say.
            directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1.0)
            _, spreads, axes = np.linalg.svd(directions, full_matrices=False)
            axes = axes[spreads > 1e-9][: self.size]
            reduced[:, : len(axes)] = residuals @ axes.T
        return reduced
