"""Rules for integrating over a standard normal distribution, from coarse to fine."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from ..checks import Array

VARIANTS = 32
MOST_NODES = 4096
STENCIL = 6  # nodes of a cell
_SIDES = (1, 3, 5, 8, 12, 18, 27, 40)  # not 2: at a symmetric place, two cells are no better than one
_SPACING = 1.7  # of the cells, over their width: any more, and their sum would ripple


class Scattered(NamedTuple):
    """Quasi-random nodes of equal weight. Neighbouring points use different variants, so errors cancel in a fit."""

    dimension: int
    size: int = 16

    def nodes(self, variants: np.ndarray) -> Array:
        return _scattered(self.dimension, self.size)[variants]

    def finer(self) -> list["Scattered"]:
        return [self._replace(size=2 * self.size)] if self.size < MOST_NODES else []


class Cells(NamedTuple):
    """The distribution in Q as a sum of narrower ones on a grid, in each of which a dispersion is nearly a plane.

    There, a mode's energy is normal too, and six nodes give its mean and variance.
    """

    sides: tuple[int, ...] = (1, 1, 1)

    @property
    def size(self) -> int:
        return STENCIL * math.prod(self.sides)

    @property
    def weights(self) -> Array:
        return _cells(self.sides)[1]

    def nodes(self, variants: np.ndarray) -> Array:
        """Cell by cell."""
        return _cells(self.sides)[0]

    def finer(self) -> list["Cells"]:
        """Along each axis in turn."""
        larger = dict(itertools.pairwise(_SIDES))
        rules = [
            Cells((*self.sides[:i], larger.get(n, MOST_NODES), *self.sides[i + 1 :])) for i, n in enumerate(self.sides)
        ]
        return [rule for rule in rules if rule.size <= MOST_NODES]


Rule = Cells | Scattered


@functools.cache
def _scattered(dimension: int, count: int) -> Array:
    """(variants, count, dimension). Each set has exactly the standard normal's mean and covariance."""
    nodes = np.array([ndtri(qmc.Sobol(dimension, rng=seed).random(count)) for seed in range(VARIANTS)])
    nodes -= nodes.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(nodes.transpose(0, 2, 1) @ nodes / count)
    return np.asarray(nodes @ (vectors / np.sqrt(values)[:, None, :]) @ vectors.transpose(0, 2, 1))


@functools.cache
def _cells(sides: tuple[int, ...]) -> tuple[Array, Array]:
    centres, weights, widths = zip(*map(_split, sides), strict=True)
    stencil = math.sqrt(3) * np.vstack([np.diag(widths), -np.diag(widths)])
    nodes = np.array(list(itertools.product(*centres)))[:, None, :] + stencil
    return nodes.reshape(-1, 3), np.prod(list(itertools.product(*weights)), axis=1)


def _split(count: int) -> tuple[Array, Array, float]:
    """The centres, weights and width of `count` normal distributions whose sum is the standard one."""
    if count == 1:
        return np.zeros(1), np.ones(1), 1.0
    reach = 1.5 + 0.85 * math.log(count)
    centres = (np.arange(count) - (count - 1) / 2) * 2 * reach / count
    weights = np.exp(-(centres**2) / 2)
    weights /= weights.sum()
    width = 2 * reach / count / _SPACING
    spread = math.sqrt(weights @ centres**2 + width**2)
    return centres / spread, weights, width / spread
