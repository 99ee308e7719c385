"""The baseline that experimenters use today."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from .. import checks
from ..checks import Array, Mask
from ..inference.observations import Observations
from ..space.designs import Route, in_each_channel, plain_grid, snake, staged_grid
from ..space.regions import MaskLike, Regions
from ..space.search_space import SearchSpace
from .base import MAX_POINTS, Agent
from .policy import Choice, Pending, Policy, Stop

_ORDERS = ("staged", "plain", "snake")
_DEFAULT_POINTS = 441  # 21 x 21 on a plane
_TOLERANCE = 0.25  # of the finest step: a measurement this near to a point of the grid stands for it


class GridAgent(Agent):
    """Measures a regular grid, less what is unreachable or already measured, and is then done.

    Along a path, the steps of each leg are stretched a little, so that scans lie on the corners.

    Parameters
    ----------
    space : SearchSpace
        Where it may count.
    count_time : float
        The seconds to count at each point.
    seed : int
        It has no effect on a grid.
    shape : int or sequence of int, optional
        The number of points on each axis, or one number for all; by default about 441 points in all. Channels are no
        part of it: each has the whole grid in turn.
    order : str
        "staged", the paper's four stages; "plain", one scan along the last axis after another; or "snake", scans there
        and back, which ramps a sample's environment only once.
    mask : list of shapes, optional
        Where never to count, as for `LogGPAgent`.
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
        mask: MaskLike = None,
    ) -> None:
        super().__init__(space, count_time, seed)
        self._regions = Regions(space, mask)
        space = self._regions.unmasked(space)
        if shape is None:
            shape = round(_DEFAULT_POINTS ** (1 / space.ranges))
        sides = [shape] * space.ranges if checks.is_number(shape) else checks.vector("shape", shape, space.ranges)
        self.shape = tuple(checks.whole("each side of shape", side, low=2) for side in sides)
        if (size := math.prod(self.shape) * max(len(space.channels), 1)) > MAX_POINTS:
            raise ValueError(f"a grid has at most {MAX_POINTS} points, and {self.shape} has {size}")
        self.order = checks.one_of("order", order, _ORDERS)
        route = Route(space, _design(space, self.shape, order), tolerance=_TOLERANCE / (max(self.shape) - 1))
        if not len(route):
            raise space.nothing_reachable()
        self._policy = _GridPolicy(route, self.observations, self.avoided)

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
        mask: MaskLike = None,
    ) -> Self:
        """The finest grid that fits a budget, moves included; the coarsest if none does.

        Parameters
        ----------
        space, count_time, seed, order, mask
            As for the class.
        hours : float, optional
            The beam time.
        max_points : int, optional
            The most points.
        proportions : sequence of float, optional
            Of its sides, which by default are equal.

        Returns
        -------
        GridAgent
        """
        seconds = math.inf if hours is None else 3600 * checks.positive("hours", hours)
        most = MAX_POINTS if max_points is None else checks.whole("max_points", max_points, low=1)
        checks.one_of("order", order, _ORDERS)
        count_time = checks.positive("count_time", count_time)
        given = [1.0] * space.ranges if proportions is None else checks.vector("proportions", proportions, space.ranges)
        shares = [checks.positive("each of proportions", share) for share in given]
        regions = Regions(space, mask)

        def shape(longest: int) -> list[int]:
            return [max(round(longest * share / max(shares)), 2) for share in shares]

        def fits(side: int) -> bool:
            if math.prod(shape(side)) * max(len(space.channels), 1) > MAX_POINTS:
                return False
            points = space.from_unit(_design(space, shape(side), order))
            points = points[space.reachable(points) & ~regions.masked(points)]
            spent = count_time * len(points)
            if len(points) > most or spent > seconds:
                return False
            moves = (space.move_time(points[i], points[i + 1 : i + 2])[0] for i in range(len(points) - 1))
            return hours is None or spent + sum(moves) <= seconds

        low = 2
        high = int((MAX_POINTS // max(len(space.channels), 1)) ** (1 / space.ranges) + 1e-9)
        high = min(int(high * max(shares) / min(shares)), MAX_POINTS)
        while low < high:
            middle = (low + high + 1) // 2
            if fits(middle):
                low = middle
            else:
                high = middle - 1
        return cls(space, count_time, seed, shape=shape(low), order=order, mask=mask)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "shape": list(self.shape), "order": self.order, **self._regions.stated_mask()}


class _GridPolicy(Policy):
    def __init__(self, route: Route, observations: Observations, avoided: Callable[[Array], Mask]) -> None:
        self._route = route
        self._observations = observations
        self._avoided = avoided

    def choose(self, pending: Pending) -> Choice | Stop:
        point = self._route.next_point(pending.x, self._avoided)
        return Stop("the grid is complete") if point is None else Choice(point)

    def learn(self, count: int, pending: Pending) -> None:
        self._route.cover(self._observations.targets[-count:])


def _design(space: SearchSpace, shape: Sequence[int], order: str) -> Array:
    if order == "snake":
        ramps = space.ramp_time(space.low[None], space.low + np.diag(space.span))[: space.ranges]
        slowest_first = np.argsort(-ramps, kind="stable")
        design = snake([np.linspace(0, 1, shape[axis]) for axis in slowest_first])[:, np.argsort(slowest_first)]
    else:
        design = staged_grid(shape) if order == "staged" else plain_grid(shape)
    if len(space.kinks):
        design[:, 0] = _through_kinks(space, shape[0], design[:, 0])
    return in_each_channel(design, len(space.channels))


def _through_kinks(space: SearchSpace, side: int, unit: Array) -> Array:
    """The first axis, stretched so that a path has a scan at each corner for which the grid has one to spare."""
    kinks = (space.kinks - space.low[0]) / space.span[0]
    moved = dict(zip(np.rint(kinks * (side - 1)) / (side - 1), kinks, strict=True)) | {0.0: 0.0, 1.0: 1.0}
    return np.interp(unit, *np.transpose(sorted(moved.items())))
