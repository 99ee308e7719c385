"""Boxes within a space: what the user has masked, has given a weight, or wants a quantity of."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from scipy.stats import qmc

from .. import checks
from ..checks import Array, Mask
from .search_space import SearchSpace
from .shapes import FunctionShape, Polygon, Shape, VariableBox

# A box as users write it: for some of the axes, a value or a range (low, high). None leaves an end open.
Extents = Mapping[str, float | Sequence[float | None]]
# A box, which may also be in h, k, l or angles; a polygon; or a function.
ShapeLike = Mapping[str, Any] | Callable[..., Any]
MaskLike = ShapeLike | Sequence[ShapeLike] | None

SURVEY, AVOID, IGNORE = SPURION_RULES = ("survey", "avoid", "ignore")
MAX_REGIONS = 100
_FACE_OVERHANG = 0.02  # of each range: scattered nodes that fall this far outside are put on the faces


def checked_extents(given: object, option: str = "a region") -> dict[str, float | list[float | None]]:
    """A box as plain JSON, checked as far as is possible without its space. Errors call it `option`."""
    if not isinstance(given, Mapping):
        example = "{'q': 1.0, 'en': (2, 6)}"
        raise ValueError(f"{option} gives ranges or values of axes, like {example}, not {given!r:.80}")
    return {name: _checked_extent(extent, f"{name} in {option}") for name, extent in given.items()}


def _checked_extent(extent: object, what: str) -> float | list[float | None]:
    if isinstance(extent, str) or not np.iterable(extent):
        return checks.finite(f"{what}, if it is no range (low, high),", extent)
    assert isinstance(extent, Iterable)
    ends = [None if end is None else checks.finite(f"an end of {what}", end) for end in extent]
    if len(ends) != 2:
        raise ValueError(f"the range of {what} must be (low, high), not {extent!r}")
    low, high = _ends(ends)
    if low >= high:
        raise ValueError(f"the range of {what} covers nothing: it must be (low, high) with low < high, not {extent!r}")
    return ends


def _ends(extent: float | Sequence[float | None]) -> tuple[float, float]:
    if not isinstance(extent, Sequence):
        return extent, extent
    low, high = extent
    return -math.inf if low is None else low, math.inf if high is None else high


class Region:
    """A box within a space. As in `qe_map`, a range leaves an axis free and a number fixes it.

    Parameters
    ----------
    space : SearchSpace
        An axis that the box leaves out keeps its range in this.
    extents : dict
        Such as ``{"q": 1.0, "en": (None, 5)}``. None leaves an end open.
    option : str
        What errors call it.

    Attributes
    ----------
    low, high : arrays of shape (d,)
        The corners of the part that lies in the space.
    free : list of int
        The axes that have a range.
    """

    def __init__(self, space: SearchSpace, extents: Extents, option: str = "a region") -> None:
        self.space = space
        self.extents = checked_extents(extents, option)
        # Not cut to the space: a readback just outside it still belongs to a box whose end is open.
        self._stated_low = np.full(space.dimension, -np.inf)
        self._stated_high = np.full(space.dimension, np.inf)
        for name, extent in self.extents.items():
            axis = space.names.index(checks.one_of(f"an axis in {option}", name, space.names))
            self._stated_low[axis], self._stated_high[axis] = _ends(extent)
        self.low = np.maximum(self._stated_low, space.low)
        self.high = np.minimum(self._stated_high, space.high)
        self.free: list[int] = np.flatnonzero(self.low < self.high).tolist()

    @classmethod
    def of_quantity(cls, space: SearchSpace, extents: Extents | None) -> Self:
        """A region that lies within the space and in one channel, and is more than a point. None is all of it."""
        for name in extents or {}:
            checks.one_of("an axis of a region", name, space.names)
        region = cls(space, extents or {})
        for name, extent in region.extents.items():
            low, high = space.bounds[name]
            if not all(low <= end <= high for end in _ends(extent) if math.isfinite(end)):
                raise ValueError(f"the region's {name} = {extent} reaches outside the range {space.bounds[name]}")
            if isinstance(extent, list) and name not in region.names:
                raise ValueError(f"the region's {name} = {extent} covers nothing of the range {space.bounds[name]}")
        if not region.free:
            raise ValueError(f"the region {extents} is one point: leave at least one axis a range")
        if space.channels:
            if space.dimension - 1 in region.free:
                raise ValueError(f"the region must fix {space.names[-1]} at one of its channels {space.channels}")
            space.check_channels(region.low[None])
        return region

    @classmethod
    def with_volume(cls, space: SearchSpace, extents: Extents, option: str) -> Self:
        """A region that covers some of each range, as a mask or a weight must. It may reach outside the space."""
        if not isinstance(extents, Mapping) or not extents:
            raise ValueError(f"a box of {option} gives ranges of axes, like {_example(space)}, not {extents!r}")
        region = cls(space, extents, option)
        for name, extent in region.extents.items():
            if not isinstance(extent, list):
                raise ValueError(f"the range of {name} in {option} must be (low, high), not {extents[name]!r}")
            if name not in region.names:
                raise ValueError(
                    f"{name} = {extents[name]!r} in {option} covers nothing of the range {space.bounds[name]}"
                )
        return region

    @property
    def names(self) -> list[str]:
        """Of the free axes."""
        return [self.space.names[axis] for axis in self.free]

    @property
    def sides(self) -> Array:
        """The ranges of the free axes."""
        return (self.high - self.low)[self.free]

    def contains(self, points: Array) -> Mask:
        """Which rows of coordinates lie in it, or on its faces."""
        return np.asarray(((self._stated_low <= points) & (points <= self._stated_high)).all(axis=1))

    def near(self, points: Array, margin: float) -> Mask:
        """Which lie within the share `margin` of each of the space's ranges."""
        outside = np.abs(points - points.clip(self.low, self.high))
        return np.asarray((outside <= margin * self.space.span).all(axis=1))

    def from_unit(self, unit: Array) -> Array:
        """Points of the space, from rows of shares of the free axes' ranges."""
        points = np.tile(self.low, (len(unit), 1))
        points[:, self.free] += unit * self.sides
        return np.clip(points, self.low, self.high)

    def to_unit(self, points: Array) -> Array:
        """The inverse of `from_unit`."""
        return np.asarray((points - self.low)[:, self.free] / self.sides)

    def scattered(self, count: int, seed: int = 0, overhang: float = 0.0) -> Array:
        """Evenly spread points. Those that `overhang` are put on the faces."""
        sequence = qmc.Sobol(len(self.free), rng=np.random.default_rng(seed))
        unit = sequence.random(1 << (count - 1).bit_length())[:count]
        return self.from_unit(unit * (1 + 2 * overhang) - overhang)

    def scans(self, along: int, count: int, across: int, places: Array) -> Array:
        """(places, count, d): lines of points over the range of the axis `along`, at these values of `across`."""
        points = np.tile(self.low, (len(places), count, 1))
        points[..., across] = places[:, None]
        points[..., along] = np.linspace(self.low[along], self.high[along], count)
        return points

    def nodes(self, count: int, faces: bool = False) -> Array:
        """About `count` points that stand for equal volumes; with `faces`, some lie on those.

        A grid of more than two axes would be so coarse that designs gathered at its nodes.
        """
        dimension = len(self.free)
        if dimension > 2:
            return self.scattered(count, overhang=_FACE_OVERHANG * faces)
        side = int(count ** (1 / dimension) + 1e-9)
        ticks = np.linspace(0, 1, side) if faces else (np.arange(side) + 0.5) / side
        grid = np.stack(np.meshgrid(*[ticks] * dimension, indexing="ij"), axis=-1)
        return self.from_unit(grid.reshape(-1, dimension))


class Regions:
    """The user's mask and weights, and their rule for spurions.

    Parameters
    ----------
    space : SearchSpace
    mask : shape, list of shapes, or None
        Where never to measure.
    weights : list of (shape, weight), or None
        How many times an error counts in each shape. Weights multiply where shapes overlap.
    spurions : str
        With "avoid", every predicted spurion is masked too.
    """

    def __init__(
        self,
        space: SearchSpace,
        mask: MaskLike,
        weights: Sequence[tuple[ShapeLike, float]] | None = None,
        spurions: str = SURVEY,
    ) -> None:
        self.spurions = checks.one_of("spurions", spurions, SPURION_RULES)
        if spurions == AVOID and space.spectrometer is None:
            raise ValueError("to avoid spurions, the space must know its spectrometer, as that of qe_map does")
        self._space = space
        shapes = [mask] if isinstance(mask, Mapping) or callable(mask) else _listed("mask", mask)
        self._mask = [_shape(space, shape, "mask") for shape in shapes]
        self._weights: list[tuple[Shape, float]] = []
        for pair in _listed("weights", weights):
            if not isinstance(pair, Sequence) or len(pair) != 2:
                example = f"[({_example(space)}, 5)]"
                raise ValueError(f"weights must be pairs of a box and a weight, like {example}: {pair!r}")
            shape, weight = pair
            self._weights.append((_shape(space, shape, "weights"), checks.positive("a weight", weight)))

    def masked(self, points: Array) -> Mask:
        """Which rows of coordinates lie in the mask."""
        masked = np.zeros(len(points), dtype=bool)
        for region in self._mask:
            masked |= region.contains(points)
        if self.spurions == AVOID and self._space.spectrometer is not None:
            masked |= np.any(list(self._space.spectrometer.spurions(self._space.hkle(points)).values()), axis=0)
        return masked

    def unmasked(self, space: SearchSpace) -> SearchSpace:
        """`space`, in which the mask is out of reach."""
        return space.restricted(lambda points: ~self.masked(points))

    def weight(self, points: Array) -> Array:
        """The weight at each row of coordinates."""
        weight = np.ones(len(points))
        for region, factor in self._weights:
            weight[region.contains(points)] *= factor
        return weight

    def stated_mask(self) -> dict[str, Any]:
        """The keyword `mask` as plain JSON, if there is one."""
        return {"mask": self.to_dict()["mask"]} if self._mask else {}

    def to_dict(self) -> dict[str, Any]:
        """The keywords `mask`, `weights` and `spurions`, as plain JSON."""
        return {
            "mask": [region.extents for region in self._mask],
            "weights": [[region.extents, factor] for region, factor in self._weights],
            "spurions": self.spurions,
        }


def _shape(space: SearchSpace, given: Any, option: str) -> Shape:
    if callable(given):
        return FunctionShape(space, given, option)
    if isinstance(given, Mapping) and "polygon" in given:
        return Polygon(space, given, option)
    if isinstance(given, Mapping) and not set(given) <= set(space.names):
        return VariableBox(space, checked_extents(given, option), option)
    return Region.with_volume(space, given, option)


def _example(space: SearchSpace) -> str:
    name = space.names[-1]
    return repr({name: space.bounds[name]})


def _listed(option: str, value: object) -> Sequence[Any]:
    if value is None:
        return []
    if not isinstance(value, Sequence) or isinstance(value, str):
        raise ValueError(f"{option} must be a list, not {value!r}")
    if len(value) > MAX_REGIONS:
        raise ValueError(f"{option} holds at most {MAX_REGIONS} boxes, not {len(value)}")
    return value
