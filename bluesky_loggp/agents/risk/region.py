"""A part of a space: a box, of which some axes may be held fixed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.stats import qmc

from ... import checks
from ...checks import Array, Mask
from ...space.search_space import SearchSpace

Extents = Mapping[str, float | Sequence[float]]


def checked_extents(given: Any) -> dict[str, Any] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise ValueError(f"a region gives ranges or values of axes, like {{'q': 1.0, 'en': (2, 6)}}, not {given!r:.80}")
    return {
        name: list(checks.interval(name, extent)) if np.iterable(extent) else checks.finite(name, extent)
        for name, extent in given.items()
    }


class Region:
    """As in `qe_map`, a (low, high) range leaves an axis free and a number fixes it. One left out keeps its range."""

    def __init__(self, space: SearchSpace, extents: Extents | None) -> None:
        self.space, self.low, self.high = space, space.low.copy(), space.high.copy()
        for name, extent in (extents or {}).items():
            axis = space.names.index(checks.one_of("an axis of a region", name, space.names))
            self.low[axis], self.high[axis] = np.broadcast_to(extent, 2)
            if self.low[axis] < space.low[axis] or self.high[axis] > space.high[axis]:
                raise ValueError(f"the region's {name} = {extent} reaches outside the range {space.bounds[name]}")
        self.free: list[int] = np.flatnonzero(self.low < self.high).tolist()
        if not self.free:
            raise ValueError(f"the region {extents} is one point: leave at least one axis a range")
        if space.channels:
            if space.dimension - 1 in self.free:
                raise ValueError(f"the region must fix {space.names[-1]} at one of its channels {space.channels}")
            space.check_channels(self.low[None])

    @property
    def names(self) -> list[str]:
        """Of the free axes."""
        return [self.space.names[axis] for axis in self.free]

    @property
    def sides(self) -> Array:
        return (self.high - self.low)[self.free]

    def from_unit(self, unit: Array) -> Array:
        """Points of the space, from rows of shares of the free axes' ranges."""
        points = np.tile(self.low, (len(unit), 1))
        points[:, self.free] += unit * self.sides
        return np.clip(points, self.low, self.high)

    def to_unit(self, points: Array) -> Array:
        return np.asarray((points - self.low)[:, self.free] / self.sides)

    def near(self, points: Array, margin: float) -> Mask:
        """Within the share `margin` of each of the space's ranges."""
        return np.asarray((np.abs(points - points.clip(self.low, self.high)) <= margin * self.space.span).all(axis=1))

    def scattered(self, count: int, seed: int = 0, overhang: float = 0.0) -> Array:
        """Evenly spread points. Those that `overhang` are put on the faces."""
        unit = qmc.Sobol(len(self.free), rng=np.random.default_rng(seed)).random(1 << (count - 1).bit_length())
        return self.from_unit(unit[:count] * (1 + 2 * overhang) - overhang)

    def nodes(self, count: int, faces: bool = False) -> Array:
        """About `count` that stand for equal volumes; with `faces`, some lie on those.

        A grid of more than two axes would be so coarse that designs gathered at its nodes.
        """
        if len(self.free) > 2:
            return self.scattered(count, overhang=0.02 * faces)
        side = int(count ** (1 / len(self.free)) + 1e-9)
        ticks = np.linspace(0, 1, side) if faces else (np.arange(side) + 0.5) / side
        return self.from_unit(
            np.stack(np.meshgrid(*[ticks] * len(self.free), indexing="ij"), -1).reshape(-1, len(self.free))
        )
