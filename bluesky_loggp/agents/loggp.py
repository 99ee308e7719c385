"""The log-Gaussian-process agent."""

from dataclasses import asdict
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array
from ..gp.threads import one_blas_thread
from .base import Agent
from .published import PublishedMethod, PublishedSettings
from .space import SearchSpace


class LogGPAgent(Agent):
    """Counts where a log-Gaussian process is least sure of the intensity, which is where there is signal.

    `LogGPAgent(space)` is the best mapping method that this package has, and may change between releases.
    `LogGPAgent.published(space)` is the method of Teixeira Parente et al. (2023), and stays so.
    At present they are the same.
    """

    method = "published"

    def __init__(self, space: SearchSpace, count_time: float = 60.0, seed: int = 0) -> None:
        self._set_up(space, count_time, seed, PublishedSettings())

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
        **settings: Any,
    ) -> Self:
        """The paper's method. Every field of `PublishedSettings` is a keyword.

        `background` and `threshold` are counts in `count_time`; where None, they are estimated from the first points.
        """
        given = {"background": background, "threshold": threshold, "exclusion_radius": exclusion_radius, **settings}
        agent = cls.__new__(cls)
        agent._set_up(space, count_time, seed, PublishedSettings.from_keywords(given))
        return agent

    def _set_up(self, space: SearchSpace, count_time: float, seed: int, settings: PublishedSettings) -> None:
        super().__init__(space, count_time, seed)
        self._published = PublishedMethod(space, self.observations, self.count_time, self.seed, settings)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), **asdict(self._published.settings)}

    def explain(self) -> dict[str, float | str]:
        return self._published.explain()

    def acquisition(self, x: ArrayLike) -> Array:
        """The standard deviation of the adjusted intensity (Eq. 5), in counts; NaN until there is a process."""
        points = self.space.as_points(x)
        with one_blas_thread():
            values = self._published.acquisition(points)
        return np.full(len(points), np.nan) if values is None else values

    def _choose(self) -> Array | None:
        point = self._published.choose(self.pending)
        if point is None:
            self.stop_reason = "every reachable place lies in the consumed area of a measurement"
        return point

    def _learn(self, count: int) -> None:
        self._published.learn(count, self.pending)
