"""The linear model of coregionalisation: the outputs are a mixture of as many independent Gaussian processes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...checks import Array
from ...gp.solver import Cholesky
from ...kernels.profiles import correlation
from . import stacks
from .tuning import JITTER

_CHUNK = 2_000_000  # numbers held at once while predicting


def inverse_factor(cholesky: Cholesky) -> Array:
    """L^-1."""
    return np.asarray(lapack.dtrtri(cholesky.factor, lower=True)[0]) if len(cholesky.factor) else cholesky.factor


@dataclass(frozen=True)
class Coregionalisation:
    """Outputs = `mean` + `unmixing`^-1 (latent processes) + noise, whose variances are the `nuggets`.

    Each latent process has a Matern kernel of order `nu` and a row of `lengths`.
    """

    mean: Array
    unmixing: Array
    lengths: Array
    nuggets: Array
    nu: float

    @property
    def latent_noise(self) -> Array:
        return np.asarray((self.unmixing * self.nuggets) @ self.unmixing.T + JITTER * np.eye(len(self.mean)))

    def kernel(self, latent: int, a: Array, b: Array) -> Array:
        a = a / self.lengths[latent]
        b = b / self.lengths[latent]
        squared = sum((a[:, None, axis] - b[None, :, axis]) ** 2 for axis in range(a.shape[1]))
        return correlation(self.nu, np.asarray(squared))

    def covariance(self, kernels: Array) -> Array:
        """Of the latent values at n points, from their `kernels` (d, n, n). The point's number runs fastest."""
        size, count, _ = kernels.shape
        whole = np.zeros((size, count, size, count))
        whole[np.arange(size), :, np.arange(size)] = kernels
        whole[:, np.arange(count), :, np.arange(count)] += self.latent_noise
        return whole.reshape(size * count, size * count)


class LatentPrediction(NamedTuple):
    """At rows `x`. The points are the last axis of all else."""

    x: Array
    mean: Array  # (d, n), of the outputs
    latent: Array  # (d, d, n), the covariance of the latent processes
    explained: list[Array]  # for each of those, L^-1 K(data, x) from its first row that is not zero


class SurrogateProcess:
    """The process, given the outputs `values` at rows `x` of the unit cube. Its covariance has no nugget."""

    def __init__(self, model: Coregionalisation, x: Array, values: Array) -> None:
        self.model = model
        self.x = x
        self._values = values
        self.size = len(model.mean)
        self.mixing: Array = np.asarray(np.linalg.inv(model.unmixing), dtype=float)
        covariance = model.covariance(np.array([model.kernel(q, x, x) for q in range(self.size)]))
        inverse = inverse_factor(Cholesky(covariance.T, overwrite=True))
        self._blocks = [inverse[q * len(x) :, q * len(x) : (q + 1) * len(x)].copy() for q in range(self.size)]
        self._innovations = inverse @ (model.unmixing @ (values - model.mean).T).ravel()

    def assuming_calls_at(self, x: Array) -> "SurrogateProcess":
        """As if calls at `x` had given the mean. That changes only the covariance, as any outcome would."""
        if not len(x):
            return self
        return SurrogateProcess(self.model, np.vstack([self.x, x]), np.vstack([self._values, self.at(x).mean.T]))

    def at(self, x: Array) -> LatentPrediction:
        explained = [block @ self.model.kernel(q, self.x, x) for q, block in enumerate(self._blocks)]
        means = [self._innovations[q * len(self.x) :] @ part for q, part in enumerate(explained)]
        latent = np.empty((self.size, self.size, len(x)))
        for q, part in enumerate(explained):
            for r in range(q):
                shared = explained[r][(q - r) * len(self.x) :]
                latent[q, r] = latent[r, q] = -np.einsum("km,km->m", part, shared)
            latent[q, q] = np.maximum(1 - np.einsum("km,km->m", part, part), 0) + JITTER
        return LatentPrediction(x, self.model.mean[:, None] + self.mixing @ np.array(means), latent, explained)

    def _in_chunks(self, x: Array) -> tuple[Array, Array]:
        step = max(_CHUNK // (self.size**2 * (len(self.x) + 1)), 1)
        means = []
        latents = []
        for start in range(0, max(len(x), 1), step):
            prediction = self.at(x[start : start + step])
            means.append(prediction.mean)
            latents.append(prediction.latent)
        return np.hstack(means), np.concatenate(latents, axis=-1)

    def moments(self, x: Array) -> tuple[Array, Array]:
        """The outputs' mean (d, n) and covariance (d, d, n)."""
        mean, latent = self._in_chunks(x)
        return mean, stacks.transformed(self.mixing, latent)

    def log_variance(self, x: Array) -> Array:
        """log |C_n(x)|. Taken of the latent processes, it keeps its digits where the outputs are nearly dependent."""
        _, latent = self._in_chunks(x)
        return np.asarray(stacks.log_det(latent) + 2 * np.linalg.slogdet(self.mixing).logabsdet)


class CovarianceUpdate:
    """What one more call would take off the latent covariance at each of some `nodes` (Eq. 11).

    It is given as W lambda W^T, with one of `whiteners` (n, d, d) for each node.
    """

    def __init__(self, process: SurrogateProcess, nodes: LatentPrediction, whiteners: Array) -> None:
        self._process = process
        self._nodes = nodes
        self._left = np.moveaxis(whiteners, 0, -1)
        self._explained = self._whitened(nodes, whiteners)

    def _whitened(self, at: LatentPrediction, whiteners: Array) -> Array:
        """(d, points, rows of the data)"""
        size = self._process.size
        count = len(self._process.x)
        whole = np.zeros((len(at.x), size, size * count))
        for q, part in enumerate(at.explained):
            whole[:, q, q * count :] = part.T
        return np.ascontiguousarray((whiteners @ whole).transpose(1, 0, 2))

    def __call__(self, calls: Array) -> Array:
        """(d, d, nodes, calls)"""
        model = self._process.model
        size = self._process.size
        at = self._process.at(calls)
        right = stacks.whiteners(at.latent + model.latent_noise[:, :, None])
        kernels = np.array([model.kernel(q, self._nodes.x, calls) for q in range(size)])
        explained = self._whitened(at, right)
        shared = np.zeros((size, size, len(self._nodes.x), len(calls)))
        for column in range(size):
            cross = np.einsum("iqn,qnm->inm", self._left, kernels * right[:, column].T[:, None])
            cross -= self._explained @ explained[column].T
            shared += cross[:, None] * cross[None]
        return shared
