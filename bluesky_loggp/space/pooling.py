"""Points in (Q, E), gathered into cells of neighbours."""

import heapq
from typing import NamedTuple

import numpy as np

from ..checks import Array, Indices


class _PooledPoints(NamedTuple):
    """They sort with the most scattered first."""

    negative_scatter: float
    first: int  # of the members, which settles ties
    members: Indices
    offsets: Array  # from their mean, along the axis of the most scatter


def pool(q: Array, en: Array, weights: Array, cells: int) -> Indices:
    """The cell of each point. The cell whose counts lie furthest apart is halved, until there are enough."""
    places = np.column_stack([q / max(np.ptp(q, axis=0).max(), 0.1), en / max(np.ptp(en), 1.0)])

    def pooled(members: Indices) -> _PooledPoints:
        offsets = places[members] - np.average(places[members], axis=0, weights=weights[members])
        scatter = weights[members] @ offsets**2
        return _PooledPoints(-scatter.sum(), int(members[0]), members, offsets[:, np.argmax(scatter)])

    heap = [pooled(np.arange(len(places)))]
    while len(heap) < cells and heap[0].negative_scatter < -1e-12:
        widest = heapq.heappop(heap)
        for half in (widest.offsets < 0, widest.offsets >= 0):
            heapq.heappush(heap, pooled(widest.members[half]))
    cell = np.empty(len(places), dtype=np.intp)
    for number, one in enumerate(sorted(heap, key=lambda one: one.first)):
        cell[one.members] = number
    return cell
