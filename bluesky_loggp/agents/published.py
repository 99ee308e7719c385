"""The method of Teixeira Parente et al., Nat. Commun. 14, 2246 (2023). Equation numbers are the paper's."""

import functools
import math
from collections import deque

import numpy as np

from ..acquisition.cost import last_position
from ..acquisition.published import ConsumedAreas
from ..checks import Array
from ..inference.observations import MAX_POINTS, Observations
from ..inference.published.kernel_search import KernelSearch
from ..inference.published.process import LogProcess
from ..inference.published.settings import PublishedSettings
from ..inference.structure import Structure
from ..legacy import moved_names
from ..space.candidates import reachable_candidates
from ..space.designs import Route, checkerboard, in_each_channel
from ..space.gaps import widest_gap
from ..space.search_space import SearchSpace
from .policy import Choice, Explanation, Pending, Policy, Stop

__all__ = ["PublishedMethod", "PublishedSettings"]  # noqa: F822 (the first is in the legacy table)
__getattr__ = moved_names(__name__)

_ROWS = {1: 11, 2: 11, 3: 7, 4: 5}  # by the number of ranges: the paper's for two, and fewer as their powers grow
_ROWS_BEYOND = 3
_FEWEST_FIRST_POINTS = 10  # one for each bucket of Eq. 43
_TOLERANCE = 0.25  # of the step between rows: a measurement this near to a first point stands for it


class PublishedPolicy(Policy):
    """First points on a checkerboard, and then the best of the objective function.

    `learn` only notes that a step is due. The work is done when a choice is wanted, so replay is quick.
    """

    def __init__(
        self,
        space: SearchSpace,
        observations: Observations,
        count_time: float,
        seed: int,
        settings: PublishedSettings,
        structure: Structure,
    ) -> None:
        self.settings = settings
        self._space = space
        self._observations = observations
        self._images = structure.images

        rows = settings.rows or _ROWS.get(space.ranges, _ROWS_BEYOND)
        size = ((rows // 2 + 1) ** space.ranges + (rows // 2) ** space.ranges) * max(len(space.channels), 1)
        if size > MAX_POINTS:
            raise ValueError(f"rows={rows} makes {size} first points, and an agent holds at most {MAX_POINTS}")
        distinct = structure.without_repeats(space)
        design = in_each_channel(checkerboard(rows, space.ranges), len(space.channels))
        self._first_points = Route(distinct, design, tolerance=_TOLERANCE / (rows - 1))
        # Where little is reachable, gaps are filled until there are enough points to estimate the levels from.
        self._first_count = max(len(self._first_points), min(size, _FEWEST_FIRST_POINTS))

        self._candidates = reachable_candidates(distinct, settings.candidates, seed)
        self._consumed = ConsumedAreas(space, self._candidates, settings)
        self._consumed_count = 0  # the observations that it has
        search = KernelSearch(space.names, seed, settings, structure.stated_kernel())
        self._process = LogProcess(space, observations, self._candidates, count_time, search, settings)
        self._started = False
        self._steps_due: deque[int] = deque()
        self._phase = "first points"
        self._chosen_acquisition = math.nan

    def learn(self, count: int, pending: Pending) -> None:
        seen = self._observations
        self._first_points.cover(self._images(seen.targets[-count:]))
        if not self._started and len(seen) >= self._first_count:
            self._started = self._first_points.next_point(pending.x, seen.avoided) is None
        if self._started:
            self._steps_due.append(len(seen))

    def acquisition(self, points: Array | None = None) -> Array | None:
        """The standard deviation of the intensity (Eq. 5) at `points`, or at the candidates.

        It is None until some intensity stands above the background.
        """
        while self._steps_due:
            self._process.advance(self._steps_due[0])
            self._steps_due.popleft()
        return self._process.acquisition(points)

    def gains(self, points: Array) -> Array:
        """The `acquisition`, or NaN."""
        values = self.acquisition(points)
        return np.full(len(points), np.nan) if values is None else values

    def error(self) -> float:
        """NaN: the method has no estimate of it."""
        return math.nan

    def choose(self, pending: Pending) -> Choice | Stop:
        seen = self._observations
        self._phase = "first points"
        self._chosen_acquisition = math.nan
        point = self._first_points.next_point(pending.x, seen.avoided)
        if point is not None:
            return Choice(point)

        self._consumed.add(self._occupied(slice(self._consumed_count, None)))
        self._consumed_count = len(seen)
        allowed = ~self._consumed.including(self._images(pending.x)) & ~seen.avoided(self._candidates)
        if not allowed.any():
            return Stop("every reachable place lies in the consumed area of a measurement")
        acquisition = self.acquisition()
        if acquisition is None:
            self._phase = "filling gaps"
            taken = self._space.to_unit(np.vstack([self._occupied(slice(None)), self._images(pending.x)]))
            return Choice(self._candidates[widest_gap(self._space.to_unit(self._candidates), taken, allowed)])

        objective = acquisition / (self._move_cost(last_position(self._space, seen, pending.x)) + 1)  # Eq. 54
        best = np.where(allowed, objective, -1).argmax()
        self._phase = "log-GP"
        self._chosen_acquisition = float(acquisition[best])
        return Choice(self._candidates[best])

    def _occupied(self, rows: slice) -> Array:
        """The targets too, or a motor that stops short of one would be sent there again and again."""
        seen = self._observations
        return self._images(np.unique(np.vstack([seen.x[rows], seen.targets[rows]]), axis=0))

    def _move_cost(self, here: Array | None) -> Array | float:
        if not self.settings.move_cost or here is None or not self._longest_first_move:
            return 0.0
        return self._space.move_time(here, self._candidates) / self._longest_first_move  # Eq. 52

    @functools.cached_property
    def _longest_first_move(self) -> float:
        """The seconds of the longest move among the first points, which is the unit of a move's cost (Eq. 53)."""
        points = self._first_points.points if len(self._first_points) > 1 else self._candidates[:_FEWEST_FIRST_POINTS]
        return max(float(self._space.move_time(start, points).max()) for start in points)

    def explain(self) -> Explanation:
        search = self._process.search
        background, threshold = self._process.levels or (math.nan, math.nan)
        return {
            "phase": self._phase,
            "acquisition": self._chosen_acquisition,
            "background": background,
            "threshold": threshold if math.isfinite(threshold) else math.nan,
            **{f"kernel_{name}": value if search.history else math.nan for name, value in search.learnt().items()},
            "rotation": 45.0 if search.rotated else 0.0,
            "kernel_fits": float(len(search.history)),
        }
