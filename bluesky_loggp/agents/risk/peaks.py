"""The energy of a peak, at one Q or along a line of them."""

from typing import Any

import numpy as np

from ... import checks
from ...checks import Array
from ...space.regions import Extents, Region
from .quantities import MAX_NODES, Quantity, Scene, Target, even_shares

_FAINT = 1.5  # the top over the floor


class _Scans:
    """Lines of nodes along the last of the region's `axes`, one for each of `steps` places along the other.

    A node that is out of reach is moved onto the nearest that is not, and has no weight.
    """

    def __init__(self, quantity: Quantity, scene: Scene, region: Region, axes: list[int], steps: int) -> None:
        count = quantity.points
        points = np.tile(region.low, (steps, count, 1))
        points[..., axes[0]] = np.linspace(region.low[axes[0]], region.high[axes[0]], steps)[:, None]
        points[..., axes[-1]] = self._energies = np.linspace(region.low[axes[-1]], region.high[axes[-1]], count)
        reached = quantity._reached(scene, points.reshape(steps * count, -1)).reshape(steps, count)
        points, self._reached = points[reached.any(axis=1)], reached[reached.any(axis=1)]
        gaps = np.abs(np.arange(count)[:, None] - np.arange(count)) + count * ~self._reached[:, None, :]
        self.nodes = np.take_along_axis(points, gaps.argmin(axis=2)[..., None], axis=1).reshape(-1, points.shape[2])
        self.places = points[:, 0, axes[0]]

    def _caps(self, f: Array) -> Array:
        """How far the highest peak of each scan stands above its half height, and 0 elsewhere."""
        scans = f.reshape(len(f), *self._reached.shape)
        top = scans.argmax(axis=2)[..., None]
        above = scans - (np.take_along_axis(scans, top, axis=2) + scans.min(axis=2, keepdims=True)) / 2
        stretches = np.cumsum(above < 0, axis=2, dtype=np.int16)
        ours = (stretches == np.take_along_axis(stretches, top, axis=2)) & (above >= 0) & self._reached
        return np.asarray((above + 1e-30) * ours)  # a flat scan has its middle for a peak

    def centres(self, f: Array) -> Array:
        caps = self._caps(f).astype(float)
        weights = caps.sum(axis=2)
        return np.where(weights > 0, caps @ self._energies / np.maximum(weights, 1e-300), self._energies.mean())

    def doubts(self, f: Array) -> dict[str, np.ndarray]:
        """For each kind of doubt, which scans have it."""
        scans, bordered = f.reshape(self._reached.shape), np.pad(self._reached, ((0, 0), (1, 1)))
        ends = self._reached & ~(bordered[:, :-2] & bordered[:, 2:])
        faint = scans.max(axis=1) <= _FAINT * scans.min(axis=1)
        cut = ((self._caps(f[None])[0] > 0) & ends).any(axis=1)
        return {"no clear peak has been seen": faint, "the peak is cut off, and so its centre is biased": cut & ~faint}


def _axis(along: str | None, region: Region, owner: Quantity, ranges: int) -> int:
    names = region.space.names
    along = along or ("en" if "en" in names else region.names[-1])
    checks.one_of("along", along, names)
    if along not in region.names or len(region.free) != ranges:
        example = {name: "(low, high)" if name == along else "a value" for name in names}
        raise ValueError(
            f"{type(owner).__name__} needs a region with a range of {along}{' and of one more axis' * (ranges - 1)}, "
            f"and a value of each other axis. This has ranges of {', '.join(region.names)}"
            + (f". Give region={example}".replace("'(", "(").replace(")'", ")") if ranges == 1 else "")
        )
    return names.index(along)


class PeakEnergy(Quantity):
    """The centre of the highest peak `along` an axis, by default "en". `region` fixes the other axes.

    The centre is the centroid of what stands above half height. Unlike the very top, it is held by the steep flanks.
    """

    def __init__(self, region: Extents | None = None, along: str | None = None, points: int = 161) -> None:
        super().__init__(region, points)
        self.along = along

    def target(self, scene: Scene) -> Target:
        region = Region.of_quantity(scene.domain, self.region)
        axis = _axis(self.along, region, self, 1)
        scans = _Scans(self, scene, region, [axis], 1)

        def doubts(f: Array) -> list[str]:
            return [doubt for doubt, where in scans.doubts(f).items() if where.any()]

        return Target(scans.nodes, scans.centres, even_shares(1), (scene.domain.names[axis],), doubts=doubts)


class Dispersion(Quantity):
    """`PeakEnergy` at `steps` places along the region's other range, with `points` nodes at each."""

    def __init__(
        self, region: Extents | None = None, along: str | None = None, steps: int = 15, points: int = 64
    ) -> None:
        super().__init__(region, points)
        self.along, self.steps = along, checks.whole("steps", steps, 2)
        if self.steps * self.points > MAX_NODES:
            raise ValueError(f"steps times points is at most {MAX_NODES}, not {self.steps * self.points}")

    def target(self, scene: Scene) -> Target:
        region = Region.of_quantity(scene.domain, self.region)
        axis = _axis(self.along, region, self, 2)
        [other] = set(region.free) - {axis}
        scans, name = _Scans(self, scene, region, [other, axis], self.steps), scene.domain.names[other]

        def doubts(f: Array) -> list[str]:
            found: Any = scans.doubts(f).items()
            places = {doubt: ", ".join(f"{place:.4g}" for place in scans.places[where]) for doubt, where in found}
            return [f"at {name} = {where}, {doubt}" for doubt, where in places.items() if where]

        return Target(
            scans.nodes, scans.centres, even_shares(len(scans.places)), at={name: scans.places}, doubts=doubts
        )
