"""Smooth functions on the unit cube, as sums of cosines."""

import functools
import heapq

import numpy as np

from ..checks import Array

_PAD = 0.25  # a cosine is flat at its ends, so those lie outside the cube
_LENGTH = 0.45
_DECAY = 3.5


def cosine_basis(x: Array, size: int) -> Array:
    """(n, size): standard normal coefficients give a Matern-like field of about unit variance and no constant part."""
    orders, weights = _modes(x.shape[1], size)
    angles = np.multiply.outer(np.pi * (x.T + _PAD) / (1 + 2 * _PAD), np.arange(orders.max() + 1))
    basis = np.tile(weights, (len(x), 1))
    for cosines, order in zip(np.cos(angles), orders.T, strict=True):
        basis *= cosines[:, order]
    return basis


@functools.cache
def _modes(dimension: int, size: int) -> tuple[np.ndarray, Array]:
    """The lowest orders along each axis, and the weight of each."""
    origin = (0,) * dimension
    queue = [(0, origin)]
    seen = {origin}
    found: list[tuple[int, ...]] = []
    while len(found) <= size:
        _, order = heapq.heappop(queue)
        found.append(order)
        for axis in range(dimension):
            higher = (*order[:axis], order[axis] + 1, *order[axis + 1 :])
            if higher not in seen:
                seen.add(higher)
                heapq.heappush(queue, (sum(k * k for k in higher), higher))
    orders = np.array(found[1:])
    power = (1 + (orders**2).sum(axis=1) * (np.pi * _LENGTH / (1 + 2 * _PAD)) ** 2 / 5) ** -_DECAY
    return orders, np.sqrt(power / power.sum() * 2.0 ** (orders > 0).sum(axis=1))
