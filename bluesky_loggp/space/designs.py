"""Fixed routes through the unit cube, and which of their points are still to be measured."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..checks import Array, Mask
from .search_space import SearchSpace

_LOOK_AHEAD = 64  # points of a route that are tested against failures at once


def snake(axes: Sequence[Array]) -> Array:
    """Every point of a grid, the last axis running fastest and turning round at each end."""
    route = axes[-1][:, None]
    for axis in reversed(axes[:-1]):
        legs = [np.column_stack([np.full(len(route), at), route[:: -1 if i % 2 else 1]]) for i, at in enumerate(axis)]
        route = np.vstack(legs)
    return route


def plain_grid(shape: Sequence[int]) -> Array:
    """Scans along the last axis, each from low to high."""
    return np.array(list(itertools.product(*(np.linspace(0, 1, side) for side in shape))))


def staged_grid(shape: Sequence[int]) -> Array:
    """The paper's stages: every other point on each axis, then the centres between those, then the rest.

    There are four stages in two dimensions, 2^d in d. They cross the first axis in alternating directions.
    """
    parities = sorted(itertools.product((0, 1), repeat=len(shape)), key=lambda parity: (len(set(parity)), parity))
    stages = []
    for number, parity in enumerate(parities):
        axes = [np.linspace(0, 1, side)[start::2] for side, start in zip(shape, parity, strict=True)]
        stages.append(snake([axes[0][:: -1 if number % 2 else 1], *axes[1:]]))
    return np.vstack(stages)


def in_each_channel(design: Array, channels: int) -> Array:
    """A design over the other axes, for one channel after another, there and back. Without channels, itself."""
    if not channels:
        return design
    passes = [design[:: -1 if number % 2 else 1] for number in range(channels)]
    return np.column_stack([np.vstack(passes), np.repeat(np.linspace(0, 1, channels), len(design))])


def checkerboard(rows: int, dimension: int) -> Array:
    """The paper's first points: (rows^2 + 1) / 2 in two dimensions (Eq. 48), a body-centred lattice in more.

    It starts at the lowest corner. Rows lie along the first axis, and run in alternating directions.
    """
    ticks = np.linspace(0, 1, rows)
    if dimension == 1:
        return ticks[:, None]
    layers = []
    for row, height in enumerate(ticks):
        layer = snake([ticks[row % 2 :: 2]] * (dimension - 1))[:: -1 if row % 2 else 1, ::-1]
        layers.append(np.column_stack([layer, np.full(len(layer), height)]))
    return np.vstack(layers)


def lattice(count: int, dimension: int, seed: int) -> Array:
    """Evenly spread points, no two of which share a coordinate: a flat or upright branch cannot hide between rows."""
    ratio = 2.0
    for _ in range(50):  # the golden ratio, or its like for more axes
        ratio = (1 + ratio) ** (1 / max(dimension, 2))
    steps = ratio ** -np.arange(1.0, dimension)
    shift = np.random.default_rng(seed).random(dimension - 1)
    number = np.arange(count)[:, None]
    return np.hstack([(shift + number * steps) % 1, (number + 0.5) / count])


class Route:
    """The reachable points of a design. One is covered once a measurement was aimed within `tolerance`."""

    def __init__(self, space: SearchSpace, unit: Array, tolerance: float) -> None:
        self._space = space
        self._tolerance = tolerance
        unit = unit[space.reachable(space.from_unit(unit))]
        self.points = space.from_unit(unit)
        self._tree = KDTree(unit)
        self.covered = np.zeros(len(unit), dtype=bool)

    def __len__(self) -> int:
        return len(self.points)

    def cover(self, x: Array) -> None:
        self.covered[self._near(x)] = True

    def next_point(self, pending: Array, avoided: Callable[[Array], Mask] | None = None) -> Array | None:
        free = ~self.covered
        free[self._near(pending)] = False
        points = self.points[free]
        for start in range(0, len(points), _LOOK_AHEAD):  # the first will nearly always do, and routes are long
            ahead = points[start : start + _LOOK_AHEAD]
            if len(allowed := ahead if avoided is None else ahead[~avoided(ahead)]):
                return allowed[0]
        return None

    def _near(self, x: Array) -> NDArray[np.intp]:
        distances, indices = self._tree.query(self._space.to_unit(x), distance_upper_bound=self._tolerance)
        return indices[np.isfinite(distances)]
