"""The finite set of places among which an agent chooses."""

import numpy as np
from scipy.stats import qmc

from ..checks import Array
from .search_space import SearchSpace

_MOST_DRAWS = 16  # of the number wanted: where less is reachable, fewer are given
_OVERHANG = 0.005  # of each range: what falls outside is put on the boundary, where maxima often lie


def reachable_candidates(space: SearchSpace, count: int, seed: int | list[int]) -> Array:
    """Up to `count` evenly spread reachable points, some of them on the faces of the box."""
    sequence = qmc.Sobol(space.dimension, rng=np.random.default_rng(seed))
    draw = 1 << (count - 1).bit_length()
    found = np.empty((0, space.dimension))
    for _ in range(_MOST_DRAWS):
        points = space.from_unit(sequence.random(draw) * (1 + 2 * _OVERHANG) - _OVERHANG)
        found = np.vstack([found, points[space.reachable(points)]])
        if len(found) >= count:
            break
    if not len(found):
        raise space.nothing_reachable()
    return found[:count]


def places_near(space: SearchSpace, points: Array, reach: float, rng: np.random.Generator) -> Array:
    """A place near each of `points`, in the same channel; less those that are out of reach."""
    unit = space.to_unit(points)
    unit[:, : space.ranges] += reach * rng.standard_normal((len(points), space.ranges))
    places = space.from_unit(1 - np.abs(1 - np.abs(unit)))  # reflected at the faces
    return places[space.reachable(places)]
