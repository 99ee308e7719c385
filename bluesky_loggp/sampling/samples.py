"""Weighted samples of named parameters, and what they say."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, Indices

POOR = 100  # effective samples. With fewer, each end of a 95 % interval rests on two or three


class PoorSampleWarning(UserWarning):
    """The samples are worth so few independent ones that their summaries are unsure."""


def effective_size(weights: Array) -> float:
    """How many equally weighted samples some weighted ones are worth (Kish).

    Parameters
    ----------
    weights : array (n,)
        They need not sum to one.

    Returns
    -------
    float
    """
    return float(weights.sum() ** 2 / (weights**2).sum())


def resample(weights: Array, count: int, rng: np.random.Generator) -> Indices:
    """Indices in proportion to the weights, each as near to its share as can be, in random order."""
    below = np.cumsum(weights)
    return rng.permutation(np.searchsorted(below / below[-1], (rng.random() + np.arange(count)) / count, "right"))


@dataclass(frozen=True, eq=False, repr=False)
class Samples:
    """Weighted samples of named parameters. `samples[name]` is one parameter's column; print them for a table.

    Parameters
    ----------
    names : tuple of str
    x : array (n, parameters)
    weights : array (n,)
        They sum to one.
    redundancy : float
        By how much the rows' likeness to one another inflates the variance of a mean.
    """

    names: tuple[str, ...]
    x: Array
    weights: Array
    redundancy: float

    @staticmethod
    def of(x: ArrayLike, names: Sequence[str] | None = None, weights: ArrayLike | None = None) -> "Samples":
        """From rows that are taken to be independent.

        Parameters
        ----------
        x : array (n, parameters)
        names : list of str, optional
            By default x1, x2 and so on.
        weights : array (n,), optional
            By default equal.

        Returns
        -------
        Samples
        """
        rows = np.asarray(x, dtype=float)
        if rows.ndim != 2 or not rows.size or not np.isfinite(rows).all():
            raise ValueError(f"samples must be finite rows of parameters, but their shape is {rows.shape}")
        names = tuple(f"x{i + 1}" for i in range(rows.shape[1])) if names is None else tuple(names)
        if len(names) != rows.shape[1]:
            raise ValueError(f"the samples have {rows.shape[1]} columns, and the names are {names}")
        shares = np.ones(len(rows)) if weights is None else np.asarray(weights, dtype=float)
        if shares.shape != (len(rows),) or not (shares >= 0).all() or not 0 < shares.sum() < math.inf:
            raise ValueError(f"weights must be {len(rows)} finite numbers, none negative and not all zero")
        return Samples(names, rows, shares / shares.sum(), 1.0)

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, name: str) -> Array:
        return self.x[:, self.names.index(checks.one_of("the parameter", name, self.names))]

    def __repr__(self) -> str:
        return "\n".join([*self.lines(), f"{len(self)} samples, worth {self.effective_size:.0f} independent ones"])

    def lines(self) -> list[str]:
        """For each parameter, its mean, standard deviation and 95 % interval as text."""
        width = max(map(len, self.names))
        return [
            f"{name:<{width}}  {self.quoted(name)}, "
            f"95 % from {_rounded(s['low'], s['std'])} to {_rounded(s['high'], s['std'])}"
            for name, s in self.summary().items()
        ]

    @property
    def effective_size(self) -> float:
        """How many independent samples of equal weight they are worth."""
        return max(effective_size(self.weights) / self.redundancy, 1.0)

    @property
    def poor(self) -> bool:
        """Whether that is too few for their summaries to be sure."""
        return self.effective_size < min(POOR, len(self) / 4)

    @property
    def mean(self) -> Array:
        """Of each parameter."""
        return np.asarray(self.weights @ self.x)

    @property
    def covariance(self) -> Array:
        """The matrix of the parameters' covariances."""
        centred = self.x - self.mean
        return np.asarray((centred.T * self.weights) @ centred)

    @property
    def std(self) -> Array:
        """The standard deviation of each parameter."""
        return np.sqrt(self.covariance.diagonal())

    def quantile(self, share: ArrayLike) -> Array:
        """For each share, a row of the values below which it lies."""
        return np.asarray(np.quantile(self.x, np.asarray(share), axis=0, weights=self.weights, method="inverted_cdf"))

    def interval(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """The central interval of each parameter.

        Parameters
        ----------
        level : float
            The probability that it holds.

        Returns
        -------
        dict
            (low, high) by name.
        """
        if not 0 < checks.finite("level", level) < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
        low, high = self.quantile([(1 - level) / 2, (1 + level) / 2]).tolist()
        return dict(zip(self.names, zip(low, high, strict=True), strict=True))

    def summary(self, level: float = 0.95) -> dict[str, dict[str, float]]:
        """The usual figures of each parameter.

        Parameters
        ----------
        level : float
            The probability that the interval holds.

        Returns
        -------
        dict
            By name, a dict of "mean", "std", "median", and the interval's "low" and "high".
        """
        low, high = np.transpose(list(self.interval(level).values()))
        columns = {"mean": self.mean, "std": self.std, "median": self.quantile(0.5), "low": low, "high": high}
        return {name: {key: float(column[i]) for key, column in columns.items()} for i, name in enumerate(self.names)}

    def quoted(self, name: str) -> str:
        """A parameter's mean and standard deviation, as text."""
        column = self.names.index(checks.one_of("the parameter", name, self.names))
        return f"{_rounded(self.mean[column], self.std[column])} ± {self.std[column]:.2g}"

    def draw(self, count: int, seed: int | Sequence[int] | np.random.Generator = 0) -> Array:
        """Rows of equal weight. Some repeat if the weights differ, or if there are too few.

        Parameters
        ----------
        count : int
        seed : int, list of int or numpy.random.Generator

        Returns
        -------
        array (count, parameters)
        """
        return self.x[resample(self.weights, checks.whole("count", count, 1), np.random.default_rng(seed))]

    def warn_if_poor(self, stacklevel: int = 2) -> None:
        """Give a `PoorSampleWarning` if they are `poor`."""
        if self.poor:
            warnings.warn(
                f"the {len(self)} samples of the posterior are worth only {self.effective_size:.0f} independent ones, "
                "so its intervals are unsure and a mode may be missing. Use more samples, or narrower priors",
                PoorSampleWarning,
                stacklevel=stacklevel + 1,
            )


def _rounded(value: float, std: float) -> str:
    """With as many digits as two of `std` justify."""
    digits = 6 if not (std > 0 and value) else math.floor(math.log10(abs(value))) - math.floor(math.log10(std)) + 2
    return f"{value:.{min(max(digits, 2), 15)}g}"
