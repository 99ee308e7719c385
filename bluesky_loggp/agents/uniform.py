"""The baseline that knows nothing."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..checks import Array, Mask
from ..inference.observations import Observations
from ..space.candidates import reachable_candidates
from ..space.regions import MaskLike, Regions
from ..space.search_space import SearchSpace
from .base import Agent
from .policy import Choice, Pending, Policy, Stop

_BLIND_DRAWS = 64  # enough unless under a few percent of the space is reachable
_KNOWN_REACHABLE = 4096  # places to fall back on, for a reachable part so small that blind draws miss it


class RandomAgent(Agent):
    """Measures at points drawn uniformly from what is reachable.

    Parameters
    ----------
    space : SearchSpace
        Where it may count.
    count_time : float
        The seconds to count at each point.
    seed : int
        The same seed gives the same points.
    mask : list of shapes, optional
        Where never to count, as for `LogGPAgent`.
    """

    method = "random"

    def __init__(self, space: SearchSpace, count_time: float = 60.0, seed: int = 0, *, mask: MaskLike = None) -> None:
        super().__init__(space, count_time, seed)
        self._regions = Regions(space, mask)
        self._policy = _RandomPolicy(self._regions.unmasked(space), self.observations, self.seed, self.avoided)

    def settings(self) -> dict[str, Any]:
        return super().settings() | self._regions.stated_mask()


class _RandomPolicy(Policy):
    def __init__(
        self, space: SearchSpace, observations: Observations, seed: int, avoided: Callable[[Array], Mask]
    ) -> None:
        self._space = space
        self._observations = observations
        self._seed = seed
        self._avoided = avoided
        self._known_reachable = reachable_candidates(space, _KNOWN_REACHABLE, seed)

    def choose(self, pending: Pending) -> Choice | Stop:
        rng = np.random.default_rng([self._seed, len(self._observations) + len(pending)])
        draws = self._space.from_unit(rng.random((_BLIND_DRAWS, self._space.dimension)))
        draws = draws[self._space.reachable(draws) & ~self._avoided(draws)]
        if len(draws):
            return Choice(draws[0])
        left = self._known_reachable[~self._avoided(self._known_reachable)]
        if not len(left):
            return Stop("measurements failed at every reachable place")
        return Choice(rng.choice(left))
