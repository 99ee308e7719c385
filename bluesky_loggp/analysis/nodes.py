"""The regular nodes at which a dataset gives a map."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from .. import checks
from ..checks import Array
from ..space.search_space import SearchSpace
from ..tas import QPath
from ..tas.cuts import Cut

MAX_NODES = 2_000_000
_SIDES = {1: 401, 2: 121, 3: 31}


class Nodes:
    """So many along each axis of `sides`, with the others `fixed`.

    Attributes
    ----------
    x : array (n, d)
        Their coordinates.
    """

    def __init__(self, space: SearchSpace, sides: Mapping[str, Any], fixed: Mapping[str, float]) -> None:
        channels = {space.names[-1]: np.array(space.channels)} if space.channels and space.names[-1] in sides else {}
        sides = {**sides, **{name: len(values) for name, values in channels.items()}}
        self._shape = [checks.whole(f"the number of nodes along {name}", side, low=2) for name, side in sides.items()]
        if np.prod(self._shape, dtype=float) > MAX_NODES:
            raise ValueError(f"a dataset has at most {MAX_NODES} nodes, and {tuple(self._shape)} has more")
        axes = {name: np.linspace(*space.bounds[name], side) for name, side in zip(sides, self._shape, strict=True)}
        self._axes = axes | channels
        self._space = space
        self._fixed = fixed
        ticks = [self._axes[name] if name in axes else np.array([fixed[name]]) for name in space.names]
        self.x: Array = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, space.dimension)

    @classmethod
    def of_map(cls, space: SearchSpace, shape: int | Sequence[int] | None) -> Self:
        """Over all of the space, in each channel."""
        shape = _SIDES.get(space.ranges, 7) if shape is None else shape
        sides = [shape] * space.ranges if checks.is_number(shape) else checks.vector("shape", shape, space.ranges)
        return cls(space, dict(zip(space.names, [*sides, len(space.channels)], strict=False)), {})

    @classmethod
    def of_cut(cls, space: SearchSpace, n: int, fixed: Mapping[str, Any]) -> Self:
        """Along the one axis that is not fixed. On a path, `q` may be the label of a corner."""
        fixed = with_corner_placed(space, fixed)
        for name, value in fixed.items():
            low, high = space.bounds[checks.one_of("an axis", name, space.names)]
            if not low <= checks.finite(name, value) <= high:
                raise ValueError(f"{name} = {value:g} is outside the map, which runs from {low:g} to {high:g}")
        free = [name for name in space.names if name not in fixed]
        if len(free) != 1:
            raise ValueError(f"a cut fixes all but one of the axes {space.names}, as in cut(q=0.5); this fixes {fixed}")
        return cls(space, {free[0]: n}, fixed)

    def variable(self, values: np.ndarray, unit: str | None = None) -> tuple[Any, ...]:
        """A value for each node, as xarray takes it."""
        return (tuple(self._axes), values.reshape(self._shape), {} if unit is None else {"units": unit})

    def coordinates(self, cut: Cut | None) -> dict[str, Any]:
        """The same for the axes and, on a slice, for h, k and l."""
        space = self._space
        coordinates: dict[str, Any] = {
            name: ((name,) if name in self._axes else (), values, {"long_name": space.labels[name]})
            for name, values in {**self._fixed, **self._axes}.items()
        }
        if cut is not None:
            hkl = cut.points(self.x[:, [space.names.index(name) for name in cut.bounds]])[:, :3].T
            for name, values in zip("hkl", hkl, strict=True):
                coordinates.setdefault(name, self.variable(values, "r.l.u."))
        return coordinates | corner_coordinates(cut)


def with_corner_placed(space: SearchSpace, fixed: Mapping[str, Any]) -> dict[str, Any]:
    """`fixed`, with a number in the place of a `q` that is the label of a path's corner."""
    if not isinstance(space.slice, QPath) or not isinstance(label := fixed.get("q"), str):
        return dict(fixed)
    places = space.slice.distances_of(label)
    if len(places) > 1:
        choices = " or ".join(f"{q:.9g}" for q in places)
        raise ValueError(f"the path passes {label!r} more than once. Give q as a number: {choices}")
    return {**fixed, "q": float(places[0])}


def corner_coordinates(cut: Cut | None) -> dict[str, Any]:
    """What a dataset needs to mark the corners of a path."""
    if not isinstance(cut, QPath):
        return {}
    names = [cut.corner_name(number) for number in range(len(cut.corners))]
    return {"corner_q": ("corner", cut.distances), "corner_name": ("corner", names)}
