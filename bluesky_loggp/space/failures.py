"""Places where a measurement failed, and the areas round them in which none is suggested."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ..checks import Array, Mask
from .search_space import SearchSpace

# Distances are in the unit cube, and durations are numbers of measurements.
RADIUS = 0.02  # small, since it is closed for good
_WIDEST = 0.3  # a few such areas cover what a jammed motor closes
_RELATED = 0.4  # beyond the widest, so that a failure at the edge of an area counts as related to it
_SHORTEST = 25  # long enough for a device to come back
_LONGEST = 400  # about a night


class Failure(NamedTuple):
    x: tuple[float, ...]
    after: int  # measurements
    radius: float
    lasts: int


class Failures:
    """Each failure closes `RADIUS` round it for good, and more for a while if others happened nearby of late.

    A jammed motor closes a whole region, which small areas would take hundreds of failures to cover. So the radius
    doubles with each related failure. But a device that is down for minutes also fails many times in one region, so
    the wide areas lapse: soon at first, and later each time that the region fails again.
    """

    def __init__(self, space: SearchSpace) -> None:
        self._space = space
        self._all: list[Failure] = []
        self._unit = np.empty((0, space.dimension))
        self._wide = True
        self._areas: list[Callable[[Array], Mask]] = []

    def __len__(self) -> int:
        return len(self._all)

    def __iter__(self) -> Iterator[Failure]:
        return iter(self._all)

    def add(self, x: Array, measured: int) -> None:
        unit = self._space.to_unit(x)
        near = np.linalg.norm(self._unit - unit, axis=1) <= _RELATED
        related = [f for f, close in zip(self._all, near, strict=True) if close and measured < f.after + 2 * f.lasts]
        occasions = len({failure.after for failure in related} - {measured})
        radius = min(RADIUS * 2 ** len(related), _WIDEST)
        lasts = min(_SHORTEST * 2**occasions, _LONGEST)
        self._all.append(Failure(tuple(x.tolist()), measured, radius, lasts))
        self._unit = np.vstack([self._unit, unit])

    def also_cover(self, area: Callable[[Array], Mask]) -> None:
        """Close what a function of rows of coordinates marks. Unlike a mask, it may change, and it hides no count."""
        self._areas.append(area)

    def cover(self, points: Array, measured: int) -> Mask:
        covered = self._near_failures(points, measured)
        for area in self._areas:
            covered = covered | area(points)
        return covered

    def _near_failures(self, points: Array, measured: int) -> Mask:
        if not self._all:
            return np.zeros(len(points), dtype=bool)
        radii = [f.radius if self._wide and measured < f.after + f.lasts else RADIUS for f in self._all]
        return np.asarray((cdist(self._space.to_unit(points), self._unit, "sqeuclidean") <= np.square(radii)).any(1))

    @contextmanager
    def narrowed(self) -> Iterator[None]:
        """Without the wide areas, for when nothing else is left to try."""
        self._wide = False
        try:
            yield
        finally:
            self._wide = True
