"""A mixture of normal distributions that follows a cloud of points, as a source of proposals."""

import numpy as np

from ..checks import Array, Indices
from .samples import effective_size

_MOST_PARTS = 16
_POINTS_A_NUMBER = 4  # effective points for each number that is fitted
_ROUNDS = 6
_SHRINKAGE = 0.3  # points' worth of the parts' typical covariance
_WIDER = 1.15  # on each part's variance: proposals must reach further than their target
_BROAD = 4.0  # on that of a second copy of each part, for the tails
_BROAD_SHARE = 0.05  # of the draws, from those copies


class Mixture:
    """Its parts lie along a curved ridge like links of a chain, and each mode has parts of its own.

    It works on whitened points. A few rounds of expectation-maximisation are enough, since Metropolis corrects it.
    """

    def __init__(self, points: Array, weights: Array, rng: np.random.Generator) -> None:
        dimension = points.shape[1]
        worth = effective_size(weights)
        count = int(np.clip(worth / (_POINTS_A_NUMBER * dimension * (dimension + 3) / 2), 1, _MOST_PARTS))
        terms = _terms(points)
        belonging = (_clusters(points, weights, count, rng) == np.arange(count)[:, None]).astype(float)
        for _ in range(_ROUNDS):
            shares, means, covariances = _moments((belonging * weights) @ terms, dimension, worth)
            self._set(shares, means, covariances)
            belonging, _ = self._weigh(terms)
        shares = np.sqrt(shares) / np.sqrt(shares).sum()  # a mode that is small now may be large at the next power
        shares = np.r_[shares * (1 - _BROAD_SHARE), shares * _BROAD_SHARE]
        self._set(shares, np.vstack([means, means]), np.vstack([_WIDER * covariances, _BROAD * covariances]))

    def _set(self, shares: Array, means: Array, covariances: Array) -> None:
        self._shares = shares
        self._means = means
        self._roots = np.linalg.cholesky(covariances)
        inverses = np.linalg.inv(covariances)
        linear = np.einsum("kij,kj->ki", inverses, means)
        log_volumes = np.log(self._roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        constants = np.log(shares) - log_volumes - (linear * means).sum(axis=1) / 2
        self._coefficients = np.column_stack([constants, linear, -inverses.reshape(len(means), -1) / 2])

    def _weigh(self, terms: Array) -> tuple[Array, Array]:
        logs = self._coefficients @ terms.T
        top = logs.max(axis=0)
        parts = np.exp(np.maximum(logs - top, -100))  # smaller ones are slow, and add nothing
        total = parts.sum(axis=0)
        return parts / total, top + np.log(total)

    def weigh(self, points: Array) -> tuple[Array, Array]:
        """How far each point belongs to each part (parts, n), and the log-density up to a constant."""
        return self._weigh(_terms(points))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        parts = np.searchsorted(np.cumsum(self._shares[:-1]), rng.random(count))
        return np.asarray(self._means[parts] + self._noise(parts, rng))

    def nudge(self, points: Array, belonging: Array, step: Array, rng: np.random.Generator) -> Array:
        """A Crank-Nicolson step of size 0 to 1 within a part. Like `draw`, it is reversible for the mixture."""
        parts = (np.cumsum(belonging[:-1], axis=0) < rng.random(len(points))).sum(axis=0)
        means = self._means[parts]
        step = step[:, None]
        return np.asarray(means + np.sqrt(1 - step**2) * (points - means) + step * self._noise(parts, rng))

    def _noise(self, parts: Indices, rng: np.random.Generator) -> Array:
        normal = rng.standard_normal((len(parts), self._means.shape[1]))
        return np.asarray(np.einsum("nij,nj->ni", self._roots[parts], normal))


def _clusters(points: Array, weights: Array, count: int, rng: np.random.Generator) -> Indices:
    """Each centre is drawn far from those before (k-means++), so that a mode of a few points gets one."""
    columns = points.T.copy()
    nearest = np.zeros(len(points), dtype=np.intp)
    gaps = np.full(len(points), 1e6)
    for number, draw in enumerate(rng.random(count)):
        below = np.cumsum(weights * gaps)
        distances = ((columns - points[np.searchsorted(below, draw * below[-1]), :, None]) ** 2).sum(axis=0)
        nearest[distances < gaps] = number
        gaps = np.minimum(gaps, distances)
    return nearest


def _terms(points: Array) -> Array:
    """1, x and x x^T of each point, so that all parts' moments and densities are one matrix product."""
    squares = (points[:, :, None] * points[:, None, :]).reshape(len(points), -1)
    return np.column_stack([np.ones(len(points)), points, squares])


def _moments(sums: Array, dimension: int, worth: float) -> tuple[Array, Array, Array]:
    """Each part's share, mean and covariance, from its weighted sums of `_terms`."""
    sums = sums[sums[:, 0] >= min(0.2 / worth, sums[:, 0].max())]
    totals, firsts, seconds = np.split(sums, [1, 1 + dimension], axis=1)
    shares = totals[:, 0]
    means = firsts / totals
    covariances = (seconds / totals).reshape(-1, dimension, dimension)
    covariances -= means[:, :, None] * means[:, None, :]
    # Only parts of a few points borrow: on a thin ridge, the others' directions would thicken a part.
    held = (shares * worth)[:, None, None]
    borrowed = np.where(held < 3 * dimension, _SHRINKAGE / (held + _SHRINKAGE), 0.0)
    covariances += borrowed * np.einsum("k,kij->ij", shares, covariances) + 1e-10 * np.eye(dimension)
    return shares / shares.sum(), means, covariances
