"""The published algorithm: first points, then the best of the objective function."""

import functools
import math
from collections import deque

import numpy as np

from ...checks import Array
from ...inference.observations import Observations
from ...inference.structure import Structure
from ...space.candidates import reachable_candidates
from ...space.designs import Route, checkerboard, in_each_channel
from ...space.search_space import SearchSpace
from ..base import MAX_POINTS
from .consumed import ConsumedAreas
from .kernel_search import KernelSearch
from .process import LogProcess
from .settings import PublishedSettings

_DEFAULT_ROWS = {1: 11, 2: 11, 3: 7, 4: 5}
_FEWEST_FIRST_POINTS = 10  # one for each bucket of Eq. 43


class PublishedMethod:
    """`learn` only notes that a step is due. The work is done when a choice is wanted, so replay is quick."""

    def __init__(
        self,
        space: SearchSpace,
        observations: Observations,
        count_time: float,
        seed: int,
        settings: PublishedSettings,
        structure: Structure,
    ) -> None:
        self._space, self._seen, self.settings = space, observations, settings
        rows = settings.rows or _DEFAULT_ROWS.get(space.ranges, 3)
        size = ((rows // 2 + 1) ** space.ranges + (rows // 2) ** space.ranges) * max(len(space.channels), 1)
        if size > MAX_POINTS:
            raise ValueError(f"rows={rows} makes {size} first points, and an agent holds at most {MAX_POINTS}")
        self._images, distinct = structure.images, structure.without_repeats(space)
        design = in_each_channel(checkerboard(rows, space.ranges), len(space.channels))
        self._first_points = Route(distinct, design, tolerance=0.25 / (rows - 1))
        # Where little is reachable, gaps are filled until there are enough points to estimate the levels from.
        self._first_count = max(len(self._first_points), min(size, _FEWEST_FIRST_POINTS))
        self._candidates = reachable_candidates(distinct, settings.candidates, seed)
        self._consumed = ConsumedAreas(space, self._candidates, settings)
        kernel = structure.stated_kernel()
        search = KernelSearch(space.names, seed, settings, kernel)
        self._process = LogProcess(space, observations, self._candidates, count_time, search, settings)
        self._started = False
        self._steps_due: deque[int] = deque()
        self._consumed_count = 0
        self._phase, self._acquisition = "first points", math.nan

    def learn(self, count: int, pending: Array) -> None:
        self._first_points.cover(self._images(self._seen.targets[-count:]))
        if not self._started and len(self._seen) >= self._first_count:
            self._started = self._first_points.next_point(pending, self._seen.avoided) is None
        if self._started:
            self._steps_due.append(len(self._seen))

    def acquisition(self, x: Array | None = None) -> Array | None:
        while self._steps_due:
            self._process.advance(self._steps_due[0])
            self._steps_due.popleft()
        return self._process.acquisition(x)

    def choose(self, pending: Array) -> Array | None:
        self._phase, self._acquisition = "first points", math.nan
        point = self._first_points.next_point(pending, self._seen.avoided)
        if point is not None:
            return point

        self._consume_new_observations()
        consumed, squared_gap = self._consumed.including(self._images(pending))
        consumed = consumed | self._seen.avoided(self._candidates)
        if consumed.all():
            return None
        acquisition = self.acquisition()
        if acquisition is None:
            self._phase = "filling gaps"
            return self._candidates[np.where(consumed, -1, squared_gap).argmax()]

        here = pending[-1] if len(pending) else self._seen.targets[-1]
        best = np.where(consumed, -1, acquisition / (self._move_cost(here) + 1)).argmax()  # Eq. 54
        self._phase, self._acquisition = "log-GP", float(acquisition[best])
        return self._candidates[best]

    def _consume_new_observations(self) -> None:
        new = slice(self._consumed_count, None)
        # The target too, or a motor that stops short of it would be sent there again and again.
        self._consumed.add(self._images(np.unique(np.vstack([self._seen.x[new], self._seen.targets[new]]), axis=0)))
        self._consumed_count = len(self._seen)

    def _move_cost(self, here: Array) -> Array | float:
        # Earlier data may end at a place from which this instrument has no moves.
        if not self.settings.move_cost or not self._space.reachable(here[None])[0] or not self._longest_first_move:
            return 0.0
        return self._space.move_time(here, self._candidates) / self._longest_first_move  # Eq. 52

    @functools.cached_property
    def _longest_first_move(self) -> float:
        """c_0 of Eq. 53."""
        points = self._first_points.points if len(self._first_points) > 1 else self._candidates[:_FEWEST_FIRST_POINTS]
        return max(float(self._space.move_time(start, points).max()) for start in points)

    def explain(self) -> dict[str, float | str]:
        search = self._process.search
        background, threshold = self._process.levels or (math.nan, math.nan)
        return {
            "phase": self._phase,
            "acquisition": self._acquisition,
            "background": background,
            "threshold": threshold if math.isfinite(threshold) else math.nan,
            **{f"kernel_{name}": value if search.history else math.nan for name, value in search.learnt().items()},
            "rotation": 45.0 if search.rotated else 0.0,
            "kernel_fits": float(len(search.history)),
        }
