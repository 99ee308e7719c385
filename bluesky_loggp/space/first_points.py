"""Evenly spread points to begin with, however little of the space is within reach."""

import math

import numpy as np
from scipy.spatial import KDTree

from ..checks import Array
from .designs import Route, lattice
from .regions import Region
from .routes import short_route
from .search_space import SearchSpace

ENOUGH = 0.9  # of the points that were asked for: a lattice cannot be cut to an exact number
_LARGEST_LATTICE = 200_000  # bounds the time spent on a space of which next to nothing is reachable
_FASTEST_GROWTH = 4  # of the lattice between tries, as a few reachable points say little of their share
_SHARE_SAMPLE = 1024  # points from which the reachable share of a region is estimated
_COVERING = 0.55  # of the spacing: just over half, so that data as dense as these points cover them all


def even_points(space: SearchSpace, count: int, seed: int) -> Array:
    """Nearly `count` reachable points, as rows of the unit cube; none if the largest lattice misses what is open."""
    size = count
    while True:
        unit = lattice(size, space.ranges, seed)
        if channels := len(space.channels):  # in turn, so that each fills the others' gaps
            unit = np.column_stack([unit, np.arange(size) % channels / (channels - 1)])
        unit = unit[space.reachable(space.from_unit(unit))]
        if len(unit) >= ENOUGH * count or size == _LARGEST_LATTICE:
            return unit[:count]
        growth = min(count / max(len(unit), 1), _FASTEST_GROWTH)
        size = min(math.ceil(size * growth), _LARGEST_LATTICE)


def even_points_in(region: Region, count: int, seed: int) -> Array:
    """The same within a region, which may be a line or a plane of its space."""
    space = region.space
    share = space.reachable(region.scattered(_SHARE_SAMPLE)).mean()
    size = min(round(count / max(share, 1e-3)), _LARGEST_LATTICE)
    points = region.from_unit(lattice(size, len(region.free), seed))
    return space.to_unit(points[space.reachable(points)][:count])


def route_through(space: SearchSpace, unit: Array) -> Route:
    """A short route through rows of the unit cube, of which each is skipped if a measurement lies near it."""
    to_nearest = KDTree(unit).query(unit, [2], distance_upper_bound=3)[0]
    spacing = float(np.median(to_nearest.clip(max=1)))
    return Route(space, unit[short_route(space, space.from_unit(unit))], _COVERING * spacing)
