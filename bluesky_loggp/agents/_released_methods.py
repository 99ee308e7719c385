"""The methods of the first release, as they were called then. legacy.py offers them; the package uses the policies."""

from collections.abc import Sequence

from ..acquisition.settings import MappingSettings
from ..checks import Array
from ..inference.observations import Observations
from ..inference.published.settings import PublishedSettings
from ..inference.structure import Structure
from ..space.search_space import SearchSpace
from .mapping import mapping_policy
from .policy import Choice, Explanation, Pending, Stop
from .published import PublishedPolicy


class MappingMethod:
    """The default agent's policy. Use `LogGPAgent`, which keeps the observations for it."""

    def __init__(
        self, space: SearchSpace, observations: Observations, seed: int, settings: MappingSettings, structure: Structure
    ) -> None:
        self._policy = mapping_policy(space, observations, seed, settings, structure)
        self.settings = settings
        self.stop_reason: str | None = None

    def learn(self) -> None:
        """Note that observations have been added."""
        self._policy.refits.note()

    def choose(self, pending: Array, seconds: Sequence[float]) -> Choice | None:
        """The next count, after `pending` points that are counted for `seconds`; or None, with a `stop_reason`."""
        choice = self._policy.choose(Pending(pending, seconds))
        if isinstance(choice, Stop):
            self.stop_reason = choice.reason
            return None
        return choice

    def route(self, pending: Array, count: int) -> list[int]:
        """The order in which to measure the last `count` of the `pending` points."""
        return self._policy.order(count, _each_for(pending, self.settings.count_time))

    def precision(self) -> float:
        """The map's estimated error, as a share of its signal."""
        return self._policy.error()

    def acquisition(self, x: Array) -> Array | None:
        """What a count at each row is worth, as a share of the best; None before the first fit."""
        return None if self._policy.refits.current() is None else self._policy.gains(x)

    def explain(self) -> Explanation:
        """What lay behind the last choice."""
        return self._policy.explain()


class PublishedMethod:
    """The paper's policy. Use `LogGPAgent.published`, which keeps the observations for it."""

    def __init__(
        self,
        space: SearchSpace,
        observations: Observations,
        count_time: float,
        seed: int,
        settings: PublishedSettings,
        structure: Structure,
    ) -> None:
        self._policy = PublishedPolicy(space, observations, count_time, seed, settings, structure)
        self._count_time = count_time
        self.settings = settings

    def learn(self, count: int, pending: Array) -> None:
        """Note that `count` observations have been added."""
        self._policy.learn(count, _each_for(pending, self._count_time))

    def choose(self, pending: Array) -> Array | None:
        """The next point after those `pending`, or None."""
        choice = self._policy.choose(_each_for(pending, self._count_time))
        return None if isinstance(choice, Stop) else choice.x

    def acquisition(self, x: Array | None = None) -> Array | None:
        """The standard deviation of the intensity at `x`, or at the candidates; None before the first fit."""
        return self._policy.acquisition(x)

    def explain(self) -> Explanation:
        """What lay behind the last choice."""
        return self._policy.explain()


def _each_for(points: Array, seconds: float) -> Pending:
    return Pending(points, [seconds] * len(points))
