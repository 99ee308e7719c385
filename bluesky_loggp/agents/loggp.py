"""The log-Gaussian-process agent."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from ..gp.threads import one_blas_thread
from ..inference.structure import Structure
from ..space.regions import Box, Regions
from ..space.search_space import SearchSpace
from .base import Agent, Point
from .mapping import MappingMethod, MappingSettings
from .mapping.method import MAX_PENDING
from .published import PublishedMethod, PublishedSettings


class LogGPAgent(Agent):
    """Maps intensity with a Gaussian process on its logarithm, and so counts mostly where there is signal.

    `LogGPAgent(space)` is the best mapping method that this package has, and may change between releases.
    `LogGPAgent.published(space)` is the method of Teixeira Parente et al. (2023), and stays so.

    Parameters
    ----------
    count_time : float
        The seconds that you would count at a point of a grid. It sets the scale of the times that the agent chooses.
    min_count_time, max_count_time : float, optional
        Bounds on those; by default 1/30 of `count_time`, and 5 times it.
    precision : float, optional
        Stop once the map's estimated error is this share of its signal.
    mask : list of boxes, optional
        Where never to count. A box gives ranges of some axes: {"q": (0.9, 1.1), "en": (None, 3)}.
    weights : list of (box, weight), optional
        The squared error in the box counts that many times.
    first_points : int, optional
        How many short counts are spread evenly before it steers: 25, 100, 250 or 500 for 1, 2, 3 or more axes.
    kernel : optional
        In the place of the agent's own: one of `bluesky_loggp.kernels`, its JSON, one of scikit-learn's, or a
        function (a, b) -> matrix. It is the covariance of the log rate, on axes scaled to run from 0 to 1.
    symmetry : optional
        Such as `Mirror(q=1.0)`, its JSON, or a list of those.
    """

    method = "loggp"
    _method: MappingMethod | PublishedMethod

    def __init__(
        self,
        space: SearchSpace,
        count_time: float = 60.0,
        seed: int = 0,
        *,
        min_count_time: float | None = None,
        max_count_time: float | None = None,
        precision: float | None = None,
        mask: Box | Sequence[Box] | None = None,
        weights: Sequence[tuple[Box, float]] | None = None,
        first_points: int | None = None,
        kernel: Any = None,
        symmetry: Any = None,
    ) -> None:
        super().__init__(space, count_time, seed)
        self.structure = Structure(space, kernel, symmetry)
        settings = MappingSettings.checked(
            space,
            self.count_time,
            min_count_time,
            max_count_time,
            first_points,
            precision,
            Regions(space, mask, weights),
        )
        self._method = MappingMethod(space, self.observations, self.seed, settings, self.structure)
        self._chosen_seconds = self.count_time

    @classmethod
    def published(
        cls,
        space: SearchSpace,
        count_time: float = 60.0,
        seed: int = 0,
        *,
        background: float | None = None,
        threshold: float | None = None,
        exclusion_radius: float = 0.02,
        kernel: Any = None,
        symmetry: Any = None,
        **settings: Any,
    ) -> Self:
        """The paper's method. Every field of `PublishedSettings` is a keyword.

        `background` and `threshold` are counts in `count_time`; where None, they are estimated from the first points.
        `kernel` and `symmetry` are as for the default agent.
        """
        given = {"background": background, "threshold": threshold, "exclusion_radius": exclusion_radius, **settings}
        agent = cls.__new__(cls)
        Agent.__init__(agent, space, count_time, seed)
        agent.method, agent._chosen_seconds = "published", agent.count_time
        chosen, agent.structure = PublishedSettings.from_keywords(given), Structure(space, kernel, symmetry)
        agent._method = PublishedMethod(
            space, agent.observations, agent.count_time, agent.seed, chosen, agent.structure
        )
        return agent

    def suggest(self, num_points: int | None = None) -> list[Point]:
        """Up to `num_points` new places to count at, one by default; [] when the agent is done."""
        wanted = 1 if num_points is None else checks.whole("num_points", num_points)
        if isinstance(self._method, MappingMethod) and len(self._pending) + wanted > MAX_PENDING:
            raise ValueError(
                f"at most {MAX_PENDING} suggestions can be pending, and these would make "
                f"{len(self._pending) + wanted}. Ask for fewer, or ingest or withdraw some"
            )
        return super().suggest(num_points)

    def settings(self) -> dict[str, Any]:
        settings = self._method.settings
        return super().settings() | (settings.to_dict() if isinstance(settings, MappingSettings) else asdict(settings))

    def explain(self) -> dict[str, float | str]:
        return self._method.explain()

    @property
    def precision(self) -> float:
        """The map's estimated error, as a share of its signal. NaN during the first points, and for `published`."""
        with one_blas_thread():
            return self._method.precision() if isinstance(self._method, MappingMethod) else math.nan

    def acquisition(self, x: ArrayLike) -> Array:
        """What a count at each row of coordinates is worth; NaN during the first points.

        It is a share of the best place's worth. For `published` it is the deviation of Eq. 5, in counts.
        """
        points = self.space.as_points(x)
        with one_blas_thread():
            values = self._method.acquisition(points)
        return np.full(len(points), np.nan) if values is None else values

    def _choose(self) -> Array | None:
        if isinstance(self._method, PublishedMethod):
            point = self._method.choose(self.pending)
            if point is None:
                self.stop_reason = "every reachable place lies in the consumed area of a measurement"
            return point
        choice = self._method.choose(self.pending, [point["count_time"] for point in self._pending.values()])
        if choice is None:
            self.stop_reason = self._method.stop_reason
            return None
        self._chosen_seconds = choice.seconds
        return choice.x

    def _seconds(self) -> float:
        return self._chosen_seconds

    def _order(self, count: int) -> Sequence[int]:
        return self._method.route(self.pending, count) if isinstance(self._method, MappingMethod) else range(count)

    def _learn(self, count: int) -> None:
        if isinstance(self._method, PublishedMethod):
            self._method.learn(count, self.pending)
        else:
            self._method.learn()
