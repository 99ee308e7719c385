"""The baseline that experimenters use today."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .. import checks
from ..checks import Array
from ..space.designs import Route, in_each_channel, plain_grid, snake, staged_grid
from ..space.search_space import SearchSpace
from .base import MAX_POINTS, Agent

_ORDERS = ("staged", "plain", "snake")


class GridAgent(Agent):
    """Measures a regular grid, less what is unreachable or already measured, and is then done.

    `shape` is the number of points on each axis, or one number for all; by default about 441 points in all.
    Channels are no part of it: each has the whole grid in turn.
    `order` is "staged", the paper's four stages; "plain", one scan along the last axis after another; or "snake",
    scans there and back, which ramps a sample's environment only once.
    """

    method = "grid"

    def __init__(
        self,
        space: SearchSpace,
        count_time: float = 60.0,
        seed: int = 0,
        *,
        shape: int | Sequence[int] | None = None,
        order: str = "staged",
    ) -> None:
        super().__init__(space, count_time, seed)
        if shape is None:
            shape = round(441 ** (1 / space.ranges))
        sides = [shape] * space.ranges if checks.is_number(shape) else checks.vector("shape", shape, space.ranges)
        self.shape = tuple(checks.whole("each side of shape", side, low=2) for side in sides)
        if (size := math.prod(self.shape) * max(len(space.channels), 1)) > MAX_POINTS:
            raise ValueError(f"a grid has at most {MAX_POINTS} points, and {self.shape} has {size}")
        self.order = checks.one_of("order", order, _ORDERS)
        self._grid = Route(space, _design(space, self.shape, order), tolerance=0.25 / (max(self.shape) - 1))
        if not len(self._grid):
            raise space.nothing_reachable()

    @classmethod
    def within(
        cls,
        space: SearchSpace,
        count_time: float = 60.0,
        seed: int = 0,
        *,
        hours: float | None = None,
        max_points: int | None = None,
        order: str = "staged",
        proportions: Sequence[float] | None = None,
    ) -> Self:
        """The finest grid that fits a budget, moves included; the coarsest if none does.

        Its sides are equal, or in the `proportions` given.
        """
        seconds = math.inf if hours is None else 3600 * checks.positive("hours", hours)
        most = MAX_POINTS if max_points is None else checks.whole("max_points", max_points, low=1)
        checks.one_of("order", order, _ORDERS)
        count_time = checks.positive("count_time", count_time)
        given = [1.0] * space.ranges if proportions is None else checks.vector("proportions", proportions, space.ranges)
        shares = [checks.positive("each of proportions", share) for share in given]

        def shape(longest: int) -> list[int]:
            return [max(round(longest * share / max(shares)), 2) for share in shares]

        def fits(side: int) -> bool:
            if math.prod(shape(side)) * max(len(space.channels), 1) > MAX_POINTS:
                return False
            points = space.from_unit(_design(space, shape(side), order))
            points = points[space.reachable(points)]
            spent = count_time * len(points)
            if len(points) > most or spent > seconds:
                return False
            moves = (space.move_time(points[i], points[i + 1 : i + 2])[0] for i in range(len(points) - 1))
            return hours is None or spent + sum(moves) <= seconds

        low, high = 2, int((MAX_POINTS // max(len(space.channels), 1)) ** (1 / space.ranges) + 1e-9)
        high = min(int(high * max(shares) / min(shares)), MAX_POINTS)
        while low < high:
            middle = (low + high + 1) // 2
            low, high = (middle, high) if fits(middle) else (low, middle - 1)
        return cls(space, count_time, seed, shape=shape(low), order=order)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "shape": list(self.shape), "order": self.order}

    def _choose(self) -> Array | None:
        point = self._grid.next_point(self.pending, self.avoided)
        if point is None:
            self.stop_reason = "the grid is complete"
        return point

    def _learn(self, count: int) -> None:
        self._grid.cover(self.observations.targets[-count:])


def _design(space: SearchSpace, shape: Sequence[int], order: str) -> Array:
    if order == "snake":
        ramps = space.ramp_time(space.low[None], space.low + np.diag(space.span))[: space.ranges]
        slowest_first = np.argsort(-ramps, kind="stable")
        design = snake([np.linspace(0, 1, shape[axis]) for axis in slowest_first])[:, np.argsort(slowest_first)]
    else:
        design = staged_grid(shape) if order == "staged" else plain_grid(shape)
    return in_each_channel(design, len(space.channels))
