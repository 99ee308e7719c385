"""The experiments that can be made, with the noise and the cost of each."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from .. import checks
from ..checks import Array, Mask
from ..storage import Stored, declare_kinds
from .regions import Extents, Region, checked_extents
from .search_space import SearchSpace

# For each design: one number for all, a function of rows of coordinates, or a list if the designs are listed.
PerDesign = float | Callable[[Array], ArrayLike] | Sequence[float] | Array
Noise = PerDesign | Mapping[str, PerDesign]

MAX_LISTED = 20_000
_OVERHANG = 0.01  # of each range: what falls outside is put on the faces, where the best designs often lie
_DRAWS_A_DESIGN = 16  # so that the pool is full even if little is reachable
# The local search makes rounds of trials, whose reach shrinks from the pool's spacing to a fraction of that.
_ROUNDS = 4
_TRIALS = 8
_LEAST_FIRST_REACH = 0.05  # of each range, since the shortlist may miss the best by more than a fine pool's spacing
_LAST_REACH = 1 / 8


class DesignSet(Stored, ABC):
    """The experiments that can be made.

    Parameters
    ----------
    noise : float, callable, dict or None
        The standard deviation of an output: 0 if it is exact, and None to have it learnt. It may be a function of rows
        of coordinates, or a dict by output.
    cost : float, callable or None
        An experiment's seconds, to which those of the move are added; by default the agent's `count_time`.
    """

    def __init__(self, noise: Noise | None, cost: PerDesign | None) -> None:
        self.noise = noise
        self.cost = cost

    @abstractmethod
    def pool(self, space: SearchSpace, count: int, seed: int) -> Array:
        """Those among which the search begins."""

    def unused(self, space: SearchSpace, pool: Array, used: Array) -> Mask:
        """Which of the `pool` may still be chosen, after those `used`."""
        return np.ones(len(pool), dtype=bool)

    def steps(self, space: SearchSpace, pool: Array) -> list[Array]:
        """For each round of a local search, the moves to try from the best so far."""
        return []

    def inside(self, space: SearchSpace, points: Array) -> Array:
        """The trials of a local search, brought back into the set or left out."""
        return points

    def noise_variances(self, space: SearchSpace, points: Array, outputs: Sequence[str]) -> Array | None:
        """(points, outputs); None if they are to be learnt."""
        if self.noise is None:
            return None
        by_output = self.noise if isinstance(self.noise, Mapping) else dict.fromkeys(outputs, self.noise)
        if set(by_output) != set(outputs):
            raise ValueError(f"noise must have an entry for each of the outputs {tuple(outputs)}: {list(by_output)}")
        return np.column_stack([self._at("noise", by_output[name], space, points) for name in outputs]) ** 2

    def costs(self, space: SearchSpace, points: Array, usual: float) -> Array:
        """The seconds of each experiment; `usual` if none are stated."""
        costs = self._at("cost", usual if self.cost is None else self.cost, space, points)
        if not (costs > 0).all():
            raise ValueError("cost must be above zero")
        return costs

    def _at(self, name: str, given: PerDesign, space: SearchSpace, points: Array) -> Array:
        if not callable(given):
            return np.full(len(points), checks.non_negative(name, given))
        values = np.asarray(given(points.copy()), dtype=float)
        if values.shape != (len(points),) or not (np.isfinite(values) & (values >= 0)).all():
            raise ValueError(f"{name} must give a finite number, not below zero, for each of {len(points)} rows")
        return values


class Box(DesignSet):
    """Designs anywhere in the space, or in a region of it.

    Parameters
    ----------
    region : dict, optional
        Such as ``{"x": (None, 0.5), "y": 1.0}``.
    noise, cost : optional
        As for `DesignSet`.
    """

    def __init__(
        self, region: Extents | None = None, noise: Noise | None = None, cost: PerDesign | None = None
    ) -> None:
        super().__init__(noise, cost)
        self.region = None if region is None else checked_extents(region)

    def pool(self, space: SearchSpace, count: int, seed: int) -> Array:
        region = Region.of_quantity(space, self.region)
        points = np.vstack([(region.low + region.high) / 2, region.scattered(_DRAWS_A_DESIGN * count, seed, _OVERHANG)])
        return np.asarray(points[space.reachable(points)][:count])

    def steps(self, space: SearchSpace, pool: Array) -> list[Array]:
        region = Region.of_quantity(space, self.region)
        offsets = 2 * region.scattered(_ROUNDS * _TRIALS) - region.low - region.high
        spacing = len(pool) ** (-1 / len(region.free))
        reaches = np.geomspace(max(spacing, _LEAST_FIRST_REACH), _LAST_REACH * spacing, _ROUNDS)
        return [reach * moves for reach, moves in zip(reaches, np.split(offsets, _ROUNDS), strict=True)]

    def inside(self, space: SearchSpace, points: Array) -> Array:
        region = Region.of_quantity(space, self.region)
        points = points.clip(region.low, region.high)
        return np.asarray(points[space.reachable(points)])


class Listed(DesignSet):
    """Only certain designs. A measurement that was made elsewhere is taken to have the noise of the nearest.

    Parameters
    ----------
    points : array of shape (n, d)
        Their coordinates.
    noise, cost : optional
        As for `DesignSet`, or lists with a number for each.
    repeat : bool
        Whether a design may be used more than once.
    """

    def __init__(
        self, points: ArrayLike, noise: Noise | None = None, cost: PerDesign | None = None, repeat: bool = False
    ) -> None:
        super().__init__(noise, cost)
        try:
            self.points = np.array(points, dtype=float)
        except (TypeError, ValueError):
            raise ValueError(f"points must be rows of numbers, not {points!r:.80}") from None
        if self.points.ndim == 0 or not 1 <= len(self.points) <= MAX_LISTED:
            raise ValueError(f"a list holds 1 to {MAX_LISTED} designs, not an array of shape {self.points.shape}")
        self.repeat = checks.one_of("repeat", repeat, (True, False))
        self._tree: tuple[SearchSpace, KDTree] | None = None

    def pool(self, space: SearchSpace, count: int, seed: int) -> Array:
        points = space.as_points(self.points)
        if len(outside := points[((points < space.low) | (points > space.high)).any(axis=1)]):
            raise ValueError(f"the listed design {outside[0].tolist()} is outside {space.bounds}")
        return np.asarray(points[space.reachable(points)])

    def _nearest(self, space: SearchSpace, points: Array) -> tuple[Array, np.ndarray]:
        if self._tree is None or self._tree[0] is not space:
            self._tree = space, KDTree(space.to_unit(space.as_points(self.points)))
        distances, rows = self._tree[1].query(space.to_unit(points))
        return distances, rows

    def unused(self, space: SearchSpace, pool: Array, used: Array) -> Mask:
        free = np.ones(len(pool), dtype=bool)
        if len(used) and not self.repeat:
            gaps = KDTree(space.to_unit(used)).query(space.to_unit(pool), distance_upper_bound=1e-9)[0]
            free = np.isinf(gaps)
        return free

    def _at(self, name: str, given: PerDesign, space: SearchSpace, points: Array) -> Array:
        if not isinstance(given, list | tuple | np.ndarray):
            return super()._at(name, given, space, points)
        if np.shape(given) != (len(self.points),):
            raise ValueError(f"a list of {name} needs a number for each of the {len(self.points)} designs")
        return super()._at(name, lambda x: np.asarray(given)[self._nearest(space, x)[1]], space, points)


declare_kinds(DesignSet, {"Box": Box, "Listed": Listed}, aliases={"box": Box, "listed": Listed})

DesignsLike = DesignSet | str | Mapping[str, Any] | list[Any] | tuple[Any, ...] | Array


def as_design_set(given: DesignsLike | None) -> DesignSet:
    """From a design set, its JSON or rows of coordinates. None is the whole space."""
    if given is None:
        return Box()
    if isinstance(given, list | tuple | np.ndarray):
        return Listed(given)
    return DesignSet.from_json(given, "designs")
