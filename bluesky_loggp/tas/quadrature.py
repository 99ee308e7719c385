"""Rules for integrating over a standard normal distribution, from coarse to fine."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from ..checks import Array, Indices

VARIANTS = 32  # different sets of nodes, which neighbouring points take in turn
MAX_NODES = 4096
NODES_PER_CELL = 6
_SIDES = (1, 3, 5, 8, 12, 18, 27, 40)  # not 2: at a symmetric place, two cells are no better than one
_SPACING = 1.7  # of the cells, over their width: any more, and their sum would ripple


class SobolRule(NamedTuple):
    """Quasi-random nodes of equal weight. Neighbouring points use different variants, so errors cancel in a fit."""

    dimension: int
    size: int = 16

    def nodes(self, variants: Indices) -> Array:
        """(points, size, dimension)"""
        return _sobol_variants(self.dimension, self.size)[variants]

    def finer(self) -> list["SobolRule"]:
        return [self._replace(size=2 * self.size)] if self.size < MAX_NODES else []


class CommonSobolRule(NamedTuple):
    """One set of quasi-random nodes for all points. Unlike those of `SobolRule`, they may be of any number."""

    dimension: int
    size: int

    def nodes(self, variants: Indices) -> Array:
        """(size, dimension)"""
        sequence = qmc.MultivariateNormalQMC(np.zeros(self.dimension), rng=0)
        nodes = sequence.random(1 << (self.size - 1).bit_length())[: self.size]
        nodes -= nodes.mean(axis=0)
        # With exact second moments: a cloud that is too wide would pass for damping.
        return np.asarray(np.linalg.solve(np.linalg.cholesky(nodes.T @ nodes / self.size), nodes.T).T)


class CellRule(NamedTuple):
    """The distribution in Q as a sum of narrower ones on a grid, in each of which a dispersion is nearly a plane.

    There, a mode's energy is normal too, and six nodes give its mean and variance.
    """

    sides: tuple[int, ...] = (1, 1, 1)

    @property
    def dimension(self) -> int:
        return len(self.sides)

    @property
    def size(self) -> int:
        return NODES_PER_CELL * math.prod(self.sides)

    @property
    def weights(self) -> Array:
        """Of the cells."""
        return _cells(self.sides).weights

    def nodes(self, variants: Indices) -> Array:
        """(size, 3), cell by cell."""
        return _cells(self.sides).nodes

    def finer(self) -> list["CellRule"]:
        """Along each axis in turn."""
        larger = dict(itertools.pairwise(_SIDES))
        rules = []
        for axis, side in enumerate(self.sides):
            sides = list(self.sides)
            sides[axis] = larger.get(side, MAX_NODES)
            rules.append(CellRule(tuple(sides)))
        return [rule for rule in rules if rule.size <= MAX_NODES]


Rule = CellRule | SobolRule | CommonSobolRule


@functools.cache
def _sobol_variants(dimension: int, count: int) -> Array:
    """(variants, count, dimension). Each set has exactly the standard normal's mean and covariance."""
    nodes = np.array([ndtri(qmc.Sobol(dimension, rng=seed).random(count)) for seed in range(VARIANTS)])
    nodes -= nodes.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(nodes.mT @ nodes / count)
    return np.asarray(nodes @ (vectors / np.sqrt(values)[:, None, :]) @ vectors.mT)


class _CellGrid(NamedTuple):
    nodes: Array
    weights: Array


@functools.cache
def _cells(sides: tuple[int, ...]) -> _CellGrid:
    centres, weights, widths = zip(*map(_split_normal, sides), strict=True)
    stencil = math.sqrt(3) * np.vstack([np.diag(widths), -np.diag(widths)])
    nodes = np.array(list(itertools.product(*centres)))[:, None, :] + stencil
    return _CellGrid(nodes.reshape(-1, 3), np.prod(list(itertools.product(*weights)), axis=1))


def _split_normal(count: int) -> tuple[Array, Array, float]:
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
