"""Hundreds of counts as the observations, reduced to the few combinations that tell of the parameters."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ... import poisson
from ...checks import Array
from ..goodness import GoodnessOfFit
from . import tuning
from .observed import ObservedMean, finite_array

MAX_COUNTS = 500  # each is a column of the run's table
_AMPLITUDES = 2  # the scale and the background


class Counts:
    """Poisson counts as the observations of an inverse problem.

    Each output of the model is the count rate at one of them. The rate has a free scale and a free, flat background,
    which are fitted to every call.

    Parameters
    ----------
    counts, exposures : array (n,)
        Up to 500 counts, and the seconds or the monitor of each.
    """

    def __init__(self, counts: ArrayLike, exposures: ArrayLike) -> None:
        self.counts = finite_array("counts", counts)
        self.exposures = finite_array("exposures", exposures)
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

    def __init__(self, outputs: tuple[str, ...], given: Counts | Mapping[str, ArrayLike], parameters: int) -> None:
        if isinstance(given, Mapping) and set(given) != {"counts", "exposures"}:
            raise ValueError(f"observations must be an array or Counts(counts, exposures), not a dict of {list(given)}")
        data = given if isinstance(given, Counts) else Counts(**given)
        self._counts = data.counts
        self._exposures = data.exposures
        self.degrees_of_freedom = len(data.counts) - _AMPLITUDES - parameters
        self.size = parameters + tuning.SPARE_OUTPUTS
        if len(data.counts) != len(outputs):
            raise ValueError(f"there are {len(data.counts)} counts and {len(outputs)} outputs. Each count needs one")
        if len(outputs) < (fewest := self.size + _AMPLITUDES):
            raise ValueError(f"{parameters} parameters need at least {fewest} counts, not {len(outputs)}")
        self.target = ObservedMean(np.zeros(self.size), np.eye(self.size))

    def settings(self) -> dict[str, object]:
        return {"observations": {"counts": self._counts.tolist(), "exposures": self._exposures.tolist()}}

    def _fitted(self, rates: Array, expected: Array) -> Array:
        """The counts that each row of `rates` gives, with its scale and background one scoring step from `expected`."""
        _, variances = poisson.scoring_step(self._counts, expected, slope=self._exposures)
        weights = 1 / variances
        weights = weights / weights.sum(axis=-1, keepdims=True)
        measured = self._counts / self._exposures
        shape = rates - (weights * rates).sum(axis=-1, keepdims=True)
        spread = (weights * shape**2).sum(axis=-1, keepdims=True)
        flat = spread <= 1e-24 * (weights * rates**2).sum(axis=-1, keepdims=True)
        scale = np.maximum((weights * shape * measured).sum(axis=-1, keepdims=True), 0) / np.where(flat, np.inf, spread)
        return np.asarray(self._exposures * ((weights * measured).sum(axis=-1, keepdims=True) + scale * shape))

    def expected(self, rates: Array) -> Array:
        """The same at the top of the Poisson likelihood."""
        expected = self._counts + 1.0
        for _ in range(tuning.SCORING_STEPS):
            expected = np.maximum(self._fitted(rates, expected), tuning.LEAST_EXPECTED)
        return expected

    def deviances(self, values: Array) -> Array:
        """The Poisson deviance of each call."""
        return np.asarray(poisson.deviance(self._counts, self.expected(values)).sum(axis=1))

    def goodness(self, values: Array, chi_square: float) -> GoodnessOfFit:
        """That of the best call, less the share that the surrogate can gain by lowering its own to `chi_square`."""
        best = int(np.argmin(self.deviances(values)))
        expected = self.expected(values[best])
        of_call = GoodnessOfFit.of_counts(self._counts, expected, len(self._counts) - self.degrees_of_freedom)
        whole = float(((self._fitted(values[best], expected) - self._counts) ** 2 / expected).sum())
        gain = float((self.reduced(values)[best] ** 2).sum()) - chi_square
        if not 0 < gain <= whole:
            return of_call
        return dataclasses.replace(of_call, deviance=of_call.deviance * (1 - gain / whole))

    def reduced(self, values: Array) -> Array:
        """What the surrogate is to learn of the calls' outputs."""
        reduced = np.zeros((len(values), self.size))
        if len(values) > 1:
            best = int(np.argmin(self.deviances(values)))
            variances = self.expected(values[best])
            residuals = (self._fitted(values, variances) - self._counts) / np.sqrt(variances)
            directions = residuals - residuals[best]
            # A call that differs by less than the noise has less say.
            directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1.0)
            _, spreads, axes = np.linalg.svd(directions, full_matrices=False)
            axes = axes[spreads > 1e-9][: self.size]
            reduced[:, : len(axes)] = residuals @ axes.T
        return reduced
