"""The spectral process at a quantity's nodes and at many experiments, kept up by one small update a measurement."""

import copy
import functools
from typing import Self

import numpy as np
from scipy.linalg import blas

from ..checks import Array, Rows
from ..gp.spectral import Coefficients
from ..inference.quantities.nodes import NodePosterior, normal_draws
from .bayes_risk import SAMPLES, Experiments


class SpectralNodes:
    """The process at a quantity's nodes. `nodes` holds the value of each sine there: (nodes, functions)."""

    def __init__(self, coefficients: Coefficients, nodes: Array) -> None:
        self._coefficients = coefficients
        self._nodes = nodes
        self._drawn: dict[int, Array] = {}

    def _deviations(self, rows: Array, samples: int) -> Array:
        """(rows, samples). Half of the samples mirror the others."""
        if samples not in self._drawn:
            root = self._coefficients.root
            # The best draws go to the largest columns.
            ranks = np.argsort(np.argsort(-np.einsum("ij,ij->j", root, root), kind="stable"))
            self._drawn[samples] = root @ normal_draws(samples, len(root))[: samples // 2, ranks].T
        half = rows @ self._drawn[samples]
        return np.hstack([half, -half])

    def posterior(self, variance: Array | None = None) -> NodePosterior:
        """Give the `variance` at the nodes if it is at hand."""
        spread = functools.cache(lambda: self._nodes @ self._coefficients.root)
        return NodePosterior(
            self._nodes @ self._coefficients.mean,
            lambda: (spread() ** 2).sum(axis=1) if variance is None else variance,
            lambda: spread() @ spread().T,
            lambda samples: self._deviations(self._nodes, samples).T,
        )

    def experiments(self, rows: Array, noise: Array, known: "PoolCovariances | None" = None) -> Experiments:
        """Of experiments (n, outputs, functions). What is `known` of them is not worked out again."""
        root = self._coefficients.root
        (_, outputs, size) = rows.shape

        def cross(chosen: Rows) -> Array:
            if known is not None and known.cross is not None:
                return known.cross[chosen]
            return np.asarray(rows[chosen].reshape(-1, size) @ root @ root.T @ self._nodes.T).reshape(
                -1, outputs, len(self._nodes)
            )

        def deviations(chosen: Rows) -> Array:
            return self._deviations(rows[chosen].reshape(-1, size), SAMPLES).reshape(-1, outputs, SAMPLES)

        return Experiments(_blocks(_times(rows, root)) if known is None else known.covariance, noise, cross, deviations)


class PoolCovariances:
    """The covariances among the outputs of each experiment in `rows`; given `nodes`, also those with the process there.

    To work them out costs as much as hundreds of updates.
    """

    def __init__(self, coefficients: Coefficients, rows: Array, nodes: Array | None) -> None:
        self._rows = rows
        self._nodes = nodes
        spread = _times(rows, coefficients.root)
        self.covariance = _blocks(spread)
        self.cross: Array | None = None
        self.variance: Array | None = None
        if nodes is not None:
            at_nodes = nodes @ coefficients.root
            self.cross = _times(spread, at_nodes.T)
            self.variance = (at_nodes**2).sum(axis=1)

    def fork(self) -> Self:
        """A copy that can lose covariance without harm to this one."""
        fork = copy.copy(self)
        fork.cross = None if self.cross is None else self.cross.copy()
        return fork

    def lose(self, lost: Array) -> None:
        """The coefficients' covariance has lost `lost @ lost.T`."""
        at_rows = _times(self._rows, lost)
        self.covariance = self.covariance - _blocks(at_rows)
        if self._nodes is not None and self.cross is not None and self.variance is not None:
            at_nodes = self._nodes @ lost
            self.variance = np.maximum(self.variance - (at_nodes**2).sum(axis=1), 0)
            table = self.cross.reshape(-1, len(at_nodes)).T
            blas.dgemm(-1.0, at_nodes, at_rows.reshape(-1, lost.shape[1]).T, 1.0, table, overwrite_c=True)


def _times(rows: Array, matrix: Array) -> Array:
    """As one product, which is many times quicker than one for each experiment."""
    return np.asarray(rows.reshape(-1, rows.shape[2]) @ matrix).reshape(*rows.shape[:2], -1)


def _blocks(spread: Array) -> Array:
    return np.asarray(spread @ spread.mT)
