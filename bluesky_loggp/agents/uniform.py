"""The baseline that knows nothing."""

import numpy as np

from ..checks import Array
from ..space.candidates import reachable_candidates
from ..space.search_space import SearchSpace
from .base import Agent

_TRIES = 64


class RandomAgent(Agent):
    """Measures at points drawn uniformly from what is reachable."""

    method = "random"

    def __init__(self, space: SearchSpace, count_time: float = 60.0, seed: int = 0) -> None:
        super().__init__(space, count_time, seed)
        # For a reachable part so small that blind draws miss it.
        self._known_reachable = reachable_candidates(space, 4096, self.seed)

    def _choose(self) -> Array | None:
        rng = np.random.default_rng([self.seed, len(self.observations) + len(self._pending)])
        draws = self.space.from_unit(rng.random((_TRIES, self.space.dimension)))
        draws = draws[self.space.reachable(draws) & ~self.avoided(draws)]
        if len(draws):
            return draws[0]
        left = self._known_reachable[~self.avoided(self._known_reachable)]
        if not len(left):
            self.stop_reason = "measurements failed at every reachable place"
            return None
        return rng.choice(left)
