"""The default mapping method: where and how long to count, so that the map's error falls fastest."""

from ...inference.observations import Observations
from ...inference.structure import Structure
from ...space.search_space import SearchSpace
from ..policy import Choice, Explanation, Pending, Policy, Stop
from .method import MAX_PENDING, MappingMethod
from .settings import MappingSettings

__all__ = ["MappingMethod", "MappingSettings"]


class _Adapter(Policy):
    max_pending = MAX_PENDING

    def __init__(self, method: MappingMethod) -> None:
        self._method = method

    def choose(self, pending: Pending) -> Choice | Stop:
        choice = self._method.choose(pending.x, pending.seconds)
        return Stop(str(self._method.stop_reason)) if choice is None else Choice(*choice)

    def learn(self, count: int, pending: Pending) -> None:
        self._method.learn()

    def order(self, count: int, pending: Pending) -> list[int]:
        return self._method.route(pending.x, count)

    def explain(self) -> Explanation:
        return self._method.explain()


def mapping_policy(
    space: SearchSpace, observations: Observations, seed: int, settings: MappingSettings, structure: Structure
) -> Policy:
    """The default agent's policy."""
    return _Adapter(MappingMethod(space, observations, seed, settings, structure))
