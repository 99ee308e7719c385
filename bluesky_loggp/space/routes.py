"""Short routes through given points."""

import numpy as np
from scipy.spatial.distance import cdist

from ..checks import Array
from ..gp.counts import on_grain
from .search_space import SearchSpace

_MOST_SWEEPS = 20  # a few are usually enough; this bounds the time


def short_route(space: SearchSpace, points: Array, start: Array | None = None) -> list[int]:
    """An order of `points` in which the moves take little time. It leaves from `start`, or else from anywhere."""
    stops = points if start is None else np.vstack([start, points])
    unit = on_grain(space.to_unit(stops))
    cost = cdist(unit, unit)
    if space.has_move_time:
        # Distance settles ties, which are many where only the slowest axis counts.
        cost = 1e-3 * cost + np.array([space.move_time(stop, stops) for stop in stops])
        cost = (cost + cost.T) / 2
    if start is None:
        cost = np.pad(cost, (1, 0))
    cost = np.pad(cost, (0, 1))  # an end that is free from everywhere

    order = [0]
    left = list(range(1, len(cost) - 1))
    while left:
        order.append(left.pop(int(cost[order[-1], left].argmin())))
    route = np.array([*order, len(cost) - 1])
    for _ in range(_MOST_SWEEPS):
        if not _uncross(route, cost):
            break
    return [int(stop) - 1 for stop in route[1:-1]]


def _uncross(route: np.ndarray, cost: Array) -> bool:
    """One sweep of 2-opt: reverse each stretch that is quicker the other way round."""
    changed = False
    for i in range(1, len(route) - 2):
        before = route[i - 1]
        first = route[i]
        last = route[i + 1 : -1]
        after = route[i + 2 :]
        saved = cost[before, first] + cost[last, after] - cost[before, last] - cost[first, after]
        if saved.max() > 1e-9:
            end = i + 2 + saved.argmax()
            route[i:end] = route[i:end][::-1].copy()
            changed = True
    return changed
