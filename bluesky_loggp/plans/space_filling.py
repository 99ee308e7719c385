"""Where to count when the agent cannot say."""

import numpy as np

from ..agents import SearchSpace
from ..runs.record import Update
from ..space.candidates import reachable_candidates
from ..space.failures import Failures
from ..space.gaps import widest_gap

_CANDIDATES = 16_384


class SpaceFiller:
    """The middle of the widest gap. It shares nothing with the agent, which may still be at work on its thread."""

    def __init__(self, space: SearchSpace) -> None:
        self._space = space
        self._failures = Failures(space)
        self._measured = 0
        self._taken: list[list[float]] = []
        self._candidates = np.empty((0, space.dimension))

    def note(self, update: Update) -> None:
        places = [[point.get(f"target_{n}", point[n]) for n in self._space.names] for point in update.points]
        self._taken += places
        if update.failed:
            self._failures.add(np.array(places[0]), self._measured)
        else:
            self._measured += len(places)

    def choose(self) -> dict[str, float]:
        space = self._space
        if not len(self._candidates):
            self._candidates = reachable_candidates(space, _CANDIDATES, seed=0)
        taken = np.reshape(self._taken, (-1, space.dimension))
        allowed = ~self._failures.cover(self._candidates, self._measured)
        best = widest_gap(space.to_unit(self._candidates), space.to_unit(taken), allowed if allowed.any() else None)
        return dict(zip(space.names, self._candidates[best].tolist(), strict=True))
