"""Where to count when the agent cannot say."""

import numpy as np
from scipy.spatial import KDTree

from ..agents import SearchSpace
from ..runs.record import Update
from ..space.candidates import reachable_candidates
from ..space.failures import Failures

_CANDIDATES = 16_384


class SpaceFiller:
    """The middle of the widest gap. It shares nothing with the agent, which may still be at work on its thread."""

    def __init__(self, space: SearchSpace) -> None:
        self._space = space
        self._failures = Failures(space)
        self._measured = 0
        self._unseen: list[list[float]] = []
        self._candidates = np.empty((0, space.dimension))
        self._gaps = np.empty(0)

    def note(self, update: Update) -> None:
        places = [[point.get(f"target_{n}", point[n]) for n in self._space.names] for point in update.points]
        self._unseen += places
        if update.failed:
            self._failures.add(np.array(places[0]), self._measured)
        else:
            self._measured += len(places)

    def choose(self) -> dict[str, float]:
        space = self._space
        if not len(self._candidates):
            self._candidates = reachable_candidates(space, _CANDIDATES, seed=0)
            self._gaps = np.full(len(self._candidates), np.inf)
        if self._unseen:
            gaps, _ = KDTree(space.to_unit(np.array(self._unseen))).query(space.to_unit(self._candidates))
            self._gaps = np.minimum(self._gaps, gaps)
            self._unseen = []
        avoided = self._failures.cover(self._candidates, self._measured)
        best = (self._gaps if avoided.all() else np.where(avoided, -1, self._gaps)).argmax()
        return dict(zip(space.names, self._candidates[best].tolist(), strict=True))
