"""The energy of a peak, at one Q or along a line of them, as a quantity of the function.

It is worked out for hundreds of posterior samples at each decision, so it is a centroid, which needs no fit. The peaks
of a finished map are instead fitted to the counts, in analysis/dispersion.py. The two share only `Region.scans`.
"""

import numpy as np

from ... import checks
from ...checks import Array
from ...space.regions import Extents, Region
from .base import MAX_NODES, Quantity, Scope, Target, even_shares

_FAINT = 1.5  # the top over the floor: below this, the noise of a flat scan may pass for a peak


class _Scans:
    """Lines of nodes `along` an axis of the quantity's region: one, or `steps` of them `across` another.

    A node that is out of reach is moved onto the nearest that is not, and has no weight.
    """

    def __init__(
        self, quantity: Quantity, scope: Scope, region: Region, along: int, across: int | None = None, steps: int = 1
    ) -> None:
        count = quantity.points
        across = along if across is None else across
        points = region.scans(along, count, across, np.linspace(region.low[across], region.high[across], steps))
        self._energies = points[0, :, along]
        reached = scope.reached(points.reshape(steps * count, -1), quantity.region).reshape(steps, count)
        points = points[reached.any(axis=1)]
        self._reached = reached[reached.any(axis=1)]
        gaps = np.abs(np.arange(count)[:, None] - np.arange(count)) + count * ~self._reached[:, None, :]
        self.nodes = np.take_along_axis(points, gaps.argmin(axis=2)[..., None], axis=1).reshape(-1, points.shape[2])
        self.places = points[:, 0, across]

    def _caps(self, f: Array) -> Array:
        """How far the highest peak of each scan stands above its half height, and 0 elsewhere."""
        scans = f.reshape(len(f), *self._reached.shape)
        top = scans.argmax(axis=2)[..., None]
        above = scans - (np.take_along_axis(scans, top, axis=2) + scans.min(axis=2, keepdims=True)) / 2
        stretches = np.cumsum(above < 0, axis=2, dtype=np.int16)
        ours = (stretches == np.take_along_axis(stretches, top, axis=2)) & (above >= 0) & self._reached
        return np.asarray((above + 1e-30) * ours)  # a flat scan has its middle for a peak

    def centres(self, f: Array) -> Array:
        """(samples, scans), from rows of values at the nodes."""
        caps = self._caps(f).astype(float)
        weights = caps.sum(axis=2)
        return np.where(weights > 0, caps @ self._energies / np.maximum(weights, 1e-300), self._energies.mean())

    def doubts(self, f: Array) -> dict[str, np.ndarray]:
        """For each kind of doubt, which scans have it."""
        scans = f.reshape(self._reached.shape)
        bordered = np.pad(self._reached, ((0, 0), (1, 1)))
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
    """The centre of the highest peak along an axis.

    The centre is the centroid of what stands above half height. Unlike the very top, it is held by the steep flanks.

    Parameters
    ----------
    region : dict, optional
        It must fix the other axes, as in ``{"q": 1.0}``.
    along : str, optional
        The axis; by default "en".
    points : int
        The nodes along it.
    """

    def __init__(self, region: Extents | None = None, along: str | None = None, points: int = 161) -> None:
        super().__init__(region, points)
        self.along = along

    def target(self, scene: Scope) -> Target:
        region = Region.of_quantity(scene.domain, self.region)
        axis = _axis(self.along, region, self, 1)
        scans = _Scans(self, scene, region, axis)

        def doubts(f: Array) -> list[str]:
            return [doubt for doubt, where in scans.doubts(f).items() if where.any()]

        return Target(scans.nodes, scans.centres, even_shares(1), (scene.domain.names[axis],), doubts=doubts)


class DispersionCurve(Quantity):
    """`PeakEnergy` at even steps along a second axis. Its stored kind is "Dispersion".

    Parameters
    ----------
    region : dict, optional
        It must leave just those two axes a range.
    along : str, optional
        The axis of the peaks; by default "en".
    steps : int
        The places along the other.
    points : int
        The nodes at each place.
    """

    def __init__(
        self, region: Extents | None = None, along: str | None = None, steps: int = 15, points: int = 64
    ) -> None:
        super().__init__(region, points)
        self.along = along
        self.steps = checks.whole("steps", steps, 2)
        if self.steps * self.points > MAX_NODES:
            raise ValueError(f"steps times points is at most {MAX_NODES}, not {self.steps * self.points}")

    def target(self, scene: Scope) -> Target:
        region = Region.of_quantity(scene.domain, self.region)
        axis = _axis(self.along, region, self, 2)
        [other] = set(region.free) - {axis}
        scans = _Scans(self, scene, region, axis, other, self.steps)
        name = scene.domain.names[other]

        def doubts(f: Array) -> list[str]:
            found = scans.doubts(f).items()
            places = {doubt: ", ".join(f"{place:.4g}" for place in scans.places[where]) for doubt, where in found}
            return [f"at {name} = {where}, {doubt}" for doubt, where in places.items() if where]

        return Target(
            scans.nodes, scans.centres, even_shares(len(scans.places)), at={name: scans.places}, doubts=doubts
        )
