"""Poisson counts as data for a process on the log rate."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import wrightomega

from ..checks import Array
from .solver import Cholesky

_GRAIN = 2.0**-24  # of the unit cube
_JITTER = 1e-6


def on_grain(x: Array) -> Array:
    """Coordinates without their last digits, which depend on the units that they came in."""
    return np.round(x / _GRAIN) * _GRAIN


@dataclass(frozen=True)
class CountData:
    """`counts` ~ Poisson(`exposures` * `rate(f)`) at rows `x` of the unit cube, where f is the process.

    f = 0 stands for the rate `level`. The share `floor` of that is a flat background, to which the rest adds.
    """

    x: Array
    counts: Array
    exposures: Array
    level: float = 1.0
    floor: float = 0.0

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, x=self.x[rows], counts=self.counts[rows], exposures=self.exposures[rows])

    def pooled(self, most: int) -> Self:
        """Summed over the cells of the finest grid with at most `most` cells in use, in an order of their own."""
        x = on_grain(self.x)
        cell = _cells(x, most)
        total = np.bincount(cell, self.exposures).astype(float)
        centres = np.column_stack([np.bincount(cell, self.exposures * column) / total for column in x.T])
        return replace(self, x=on_grain(centres), counts=np.bincount(cell, self.counts).astype(float), exposures=total)

    def spread_rows(self, most: int) -> np.ndarray:
        """At most `most` rows from all over: the longest count of each cell."""
        order = np.argsort(-self.exposures, kind="stable")
        return np.asarray(order[np.unique(_cells(self.x, most)[order], return_index=True)[1]])

    def rate(self, f: Array) -> Array:
        return self.level * (self.floor + (1 - self.floor) * np.exp(f))

    def guess(self) -> Array:
        """The f of each count by itself, drawn towards 0 where counts are few."""
        ratio = (self.counts + 1) / (self.exposures * self.level + 1)
        return np.log(np.maximum(ratio - self.floor, 0.2 * ratio) / (1 - self.floor))

    def log_likelihood(self, f: Array) -> float:
        """Less terms of the counts alone."""
        rate = self.rate(f)
        return float(self.counts @ np.log(rate) - self.exposures @ rate)

    def as_gaussian(self, f: Array) -> tuple[Array, Array]:
        """Values and noise variances of the Gaussian data that stand in for the counts near `f` (Fisher scoring)."""
        expected = self.exposures * self.rate(f)
        slope = self.exposures * self.level * (1 - self.floor) * np.exp(f)
        return f + (self.counts - expected) / slope, expected / slope**2 + _JITTER

    def mode(self, covariance: Array, f: Array, steps: int = 30, tolerance: float = 0.03) -> Array:
        """The likeliest f under a zero-mean prior, by Newton's method from `f` (Laplace's approximation)."""
        for _ in range(steps):
            y, noise = self.as_gaussian(f)
            before = f
            f = newton_step(f, y - noise * Cholesky(covariance, noise).solve(y))
            if np.abs(f - before).max() < tolerance:  # the next step would be about its square
                break
        return f


def one_count_as_gaussian(counts: float, base: float, mean: float, variance: float) -> tuple[float, float]:
    """The value and noise that stand in for counts ~ Poisson(base * exp(f)), under a normal prior on f."""
    # The mode solves f = mean + variance * (counts - base * exp(f)), which Wright's omega function does exactly.
    variance = max(variance, _JITTER)
    expected = float(wrightomega(np.log(base * variance) + mean + variance * counts).real) / variance
    return float(np.log(expected / base)) + counts / expected - 1, 1 / expected + _JITTER


def newton_step(f: Array, towards: Array) -> Array:
    return f + np.clip(towards - f, -2.0, 1.0)  # Newton's method overshoots on an exponential


def _cells(x: Array, most: int) -> np.ndarray:
    side = 1e6
    while (cell := _number_rows(np.round(x * side))).max() >= most:
        side = min(side, 2.0 * most) / 1.1
    return cell


def _number_rows(rows: Array) -> np.ndarray:
    """Equal rows get equal numbers, counted from 0 in sorted order. Many times faster than np.unique by rows."""
    order = np.lexsort(rows.T)
    numbers = np.empty(len(rows), dtype=int)
    numbers[order] = np.r_[0, np.cumsum(np.diff(rows[order], axis=0).any(axis=1))]
    return numbers
