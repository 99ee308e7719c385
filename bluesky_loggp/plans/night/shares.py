"""Which map has the next turn of a night, and for how long.

The night's loss is the sum over its maps of (priority * error)^2. Counting statistics make a map's squared error fall
as 1 / t, so its term is need^2 / t, with need = priority * error * sqrt(t). The loss is least where each map's time is
in proportion to its need. A turn goes only a part of the way there, since the errors are estimates, and get better.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ...checks import Array, Mask

_GROWTH = 1.0  # of a map's time so far, in one turn: its need is then estimated again
_OVER_CHANGEOVER = 10.0  # a turn of so many changeovers loses a tenth to them


@dataclass(frozen=True)
class Demand:
    """A map that can use more time. Times are in seconds, and leave out changeovers."""

    used: float
    error: float  # NaN where it cannot be compared with the others'
    priority: float = 1.0
    changeover: float = 0.0  # from where the instrument is now
    least: float = 0.0  # in all
    most: float = math.inf
    shortest_turn: float = 0.0


class NextTurn(NamedTuple):
    number: int  # of the demand
    seconds: float  # with the changeover


def next_turn(demands: Sequence[Demand], left: float) -> NextTurn:
    """`left` is what the night has still to give."""
    used = np.array([max(demand.used, 1.0) for demand in demands])
    costs = np.array([demand.changeover for demand in demands])
    needs = _needs(demands, used)
    more = planned_times(demands, left) - used
    wanted = np.maximum(_GROWTH * used, _OVER_CHANGEOVER * costs)
    shortest = np.array([demand.shortest_turn for demand in demands])
    lengths = np.where(more < 1.5 * wanted, more, wanted)
    # How fast each turn would lower the loss.
    falls = needs**2 * lengths / (used * (used + lengths)) / np.maximum(lengths + costs, 1e-9)
    worthwhile = more >= np.minimum(shortest, more.max())
    # A map's least time comes early, so that what shows in it can still be followed up. But not for a detour.
    first = worthwhile & _owed(demands, used) & (costs < shortest)
    best = int(np.argmax(np.where(first if first.any() else worthwhile, falls, -1.0)))
    seconds = costs[best] + max(lengths[best], shortest[best])
    if left - seconds < shortest[best]:  # too little for another turn
        seconds = left
    return NextTurn(best, float(min(seconds, costs[best] + demands[best].most - used[best], left)))


def planned_times(demands: Sequence[Demand], left: float) -> Array:
    """What each map should have had by the end of the night. One that is not worth its changeover gets no more."""
    used = np.array([max(demand.used, 1.0) for demand in demands])
    costs = np.array([demand.changeover for demand in demands])
    needs = _needs(demands, used)
    most = np.maximum([demand.most for demand in demands], used)
    least = np.clip([demand.least for demand in demands], used, most)
    owed = _owed(demands, used)

    def times(visited: Mask) -> Array:
        total = used.sum() + max(left - costs[visited].sum(), 0.0)
        return _divided(total, needs, used, np.where(visited, least, used), np.where(visited, most, used))

    def loss(visited: Mask) -> float:
        return float((needs**2 / times(visited)).sum())

    visited = np.ones(len(demands), dtype=bool)
    while visited.sum() > 1:
        fewer = [visited & (np.arange(len(demands)) != index) for index in np.flatnonzero(visited & ~owed)]
        best = min(fewer, key=loss, default=visited)
        if best is visited or (loss(best) >= loss(visited) and costs[visited].sum() < left):
            break
        visited = best
    return times(visited)


def _owed(demands: Sequence[Demand], used: Array) -> Mask:
    return np.asarray([demand.least - 0.5 * demand.shortest_turn for demand in demands] > used)


def _needs(demands: Sequence[Demand], used: Array) -> Array:
    """A map whose error is unknown is taken to be as needy as the neediest."""
    needs = np.array([demand.error for demand in demands]) * np.sqrt(used)
    known = np.isfinite(needs) & (needs > 0)
    needs = np.where(known, needs / needs[known].max(initial=1e-300), 1.0)
    priorities = np.array([demand.priority for demand in demands])
    return np.asarray(np.maximum(needs * priorities / priorities.max(), 1e-9))


def _divided(total: float, needs: Array, used: Array, least: Array, most: Array) -> Array:
    """Times in proportion to `needs`, as far as their bounds allow."""
    if least.sum() >= total:
        return np.asarray(used + (least - used) * (total - used.sum()) / max((least - used).sum(), 1e-9))
    if most.sum() <= total:
        return most
    largest = total / needs.min()
    factor = brentq(lambda factor: np.clip(factor * needs, least, most).sum() - total, 0.0, 2 * largest, maxiter=500)
    return np.asarray(np.clip(factor * needs, least, most))
