"""The spectral process at a quantity's nodes and at many experiments, kept up by one small update a measurement."""

import copy
import functools
from typing import Self

import numpy as np
from scipy.linalg import blas

from ...checks import Array
from ...gp.spectral import Coefficients
from .risk import SAMPLES, Belief, Prospects, Rows, normal_draws


class View:
    """The `coefficients` as the sines at the `nodes` see them: (nodes, functions)."""

    def __init__(self, coefficients: Coefficients, nodes: Array) -> None:
        self._coefficients, self._nodes = coefficients, nodes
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

    def belief(self, variance: Array | None = None) -> Belief:
        spread = functools.cache(lambda: self._nodes @ self._coefficients.root)
        return Belief(
            self._nodes @ self._coefficients.mean,
            lambda: (spread() ** 2).sum(axis=1) if variance is None else variance,
            lambda: spread() @ spread().T,
            lambda samples: self._deviations(self._nodes, samples).T,
        )

    def prospects(self, rows: Array, noise: Array, watch: "Watch | None" = None) -> Prospects:
        """Of experiments (n, outputs, functions). What a `watch` has of them is not worked out again."""
        root, (_, outputs, size) = self._coefficients.root, rows.shape

        def cross(chosen: Rows) -> Array:
            if watch is not None and watch.cross is not None:
                return watch.cross[chosen]
            return np.asarray(rows[chosen].reshape(-1, size) @ root @ root.T @ self._nodes.T).reshape(
                -1, outputs, len(self._nodes)
            )

        def deviations(chosen: Rows) -> Array:
            return self._deviations(rows[chosen].reshape(-1, size), SAMPLES).reshape(-1, outputs, SAMPLES)

        return Prospects(_blocks(_times(rows, root)) if watch is None else watch.covariance, noise, cross, deviations)


class Watch:
    """The covariances among the outputs of each experiment in `rows`; given `nodes`, also those with the process there.

    To work them out costs as much as hundreds of updates.
    """

    def __init__(self, coefficients: Coefficients, rows: Array, nodes: Array | None) -> None:
        self._rows, self._nodes = rows, nodes
        spread = _times(rows, coefficients.root)
        self.covariance = _blocks(spread)
        self.cross: Array | None = None
        self.variance: Array | None = None
        if nodes is not None:
            at_nodes = nodes @ coefficients.root
            self.cross, self.variance = _times(spread, at_nodes.T), (at_nodes**2).sum(axis=1)

    def fork(self) -> Self:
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
