"""What the user wants to know of the function. With counts, the function is the rate."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import expit

from ... import checks
from ...checks import Array, Mask
from ...space.search_space import SearchSpace
from ...storage import Stored
from .region import Extents, Region, checked_extents

MAX_NODES = 2500
_FEWEST_NODES = 16
_CLOUD, _FINEST, _MOST_CLIMBING = 256, 1e-3, 400
_WARPS: dict[str, Callable[[Array], Array]] = {
    "exp": lambda f: np.exp(np.minimum(f, 300)),
    "square": np.square,
    "abs": np.abs,
    "sigmoid": expit,
}


class Scene(NamedTuple):
    """Where a quantity is wanted."""

    domain: SearchSpace  # what it cannot reach is left out of the quantity
    mean: Callable[[Array], Array] | None = None  # rises with the function's estimate, if there is one yet


@dataclass(frozen=True)
class Target:
    """A quantity as numbers: `evaluate` takes rows of the function's values at the `nodes` to rows of outputs.

    The loss is the sum of the outputs' squared errors, each times its share in `loss`. With an `exponent` the outputs
    are exp(exponent f) at the nodes, or f for 0; or their sum by `areas`. The risk then has a closed form.
    """

    nodes: Array
    evaluate: Callable[[Array], Array]
    loss: Array
    names: tuple[str, ...] = ()  # of the outputs, if they are few
    at: dict[str, Array] = field(default_factory=dict)  # or else their coordinates
    exponent: float | None = None
    areas: Array | None = None
    doubts: Callable[[Array], list[str]] = lambda _: []  # what to warn of, given the estimate at the nodes


def even_shares(count: int) -> Array:
    return np.full(count, 1 / count)


class Quantity(Stored, ABC):
    """It depends on the function within `region`, at about `points` nodes."""

    follows_the_mean = False  # whether its nodes do

    def __init__(self, region: Extents | None = None, points: int = 1024) -> None:
        self.region, self.points = checked_extents(region), checks.whole("points", points, _FEWEST_NODES, MAX_NODES)

    @abstractmethod
    def target(self, scene: Scene) -> Target: ...

    def _nodes(self, scene: Scene, faces: bool = False) -> tuple[Region, Array, float]:
        """Also the volume that each node stands for."""
        region = Region(scene.domain, self.region)
        nodes = region.nodes(self.points, faces)
        return region, nodes[self._reached(scene, nodes)], float(np.prod(region.sides)) / len(nodes)

    def _reached(self, scene: Scene, nodes: Array) -> Mask:
        reached = scene.domain.reachable(nodes)
        if not reached.any():
            raise ValueError(f"all of the region {self.region or scene.domain.bounds} is masked or out of reach")
        return reached


class _Warped(Quantity):
    def __init__(self, warp: Any, scale: float, region: Extents | None, points: int) -> None:
        super().__init__(region, points)
        self.warp = warp if warp is None or callable(warp) else checks.one_of("warp", warp, _WARPS)
        self.scale = checks.finite("scale", scale)
        if self.scale == 0 or (warp is None and self.scale != 1):
            raise ValueError(f"scale multiplies the function inside a warp. It needs one, and must not be 0: {scale!r}")
        self._warped(np.array([[0.5, 0.6]]))

    def _warped(self, f: Array) -> Array:
        if self.warp is None:
            return f
        if not callable(self.warp):
            return _WARPS[self.warp](self.scale * f.astype(float))
        warped = np.asarray(self.warp(self.scale * f.astype(float)), dtype=float)
        if warped.shape != f.shape or not np.isfinite(warped).all():
            raise ValueError("your warp must give a finite number for each number of an array")
        return warped

    @property
    def _exponent(self) -> float | None:
        return 0.0 if self.warp is None else self.scale if self.warp == "exp" else None


class Warp(_Warped):
    """warp(scale * f) everywhere. `warp` is "exp", "square", "abs", "sigmoid", or a function of an array."""

    def __init__(
        self, warp: Any = "exp", scale: float = 1.0, region: Extents | None = None, points: int = 1024
    ) -> None:
        super().__init__(warp, scale, region, points)

    def target(self, scene: Scene) -> Target:
        _, nodes, _ = self._nodes(scene)
        at = dict(zip(scene.domain.names, nodes.T, strict=True))
        return Target(nodes, self._warped, even_shares(len(nodes)), at=at, exponent=self._exponent)


class Function(Warp):
    """The function itself, everywhere: with counts, the intensity map."""

    def __init__(self, region: Extents | None = None, points: int = 1024) -> None:
        super().__init__(None, 1.0, region, points)


class Integral(_Warped):
    """Of the function, or of a warp of it, less a known `background`, over the region's ranges."""

    def __init__(
        self,
        region: Extents | None = None,
        background: float = 0.0,
        warp: Any = None,
        scale: float = 1.0,
        points: int = 1024,
    ) -> None:
        super().__init__(warp, scale, region, points)
        self.background = checks.finite("background", background)

    def target(self, scene: Scene) -> Target:
        region, nodes, volume = self._nodes(scene)
        areas = np.full(len(nodes), volume)
        share = areas.sum() / np.prod(region.sides)
        doubts = [f"only {share:.1%} of the region is reachable and unmasked, and the rest is left out"]
        return Target(
            nodes,
            lambda f: ((self._warped(f) - self.background) @ areas)[:, None],
            even_shares(1),
            ("integral",),
            exponent=self._exponent,
            areas=areas,
            doubts=lambda _: doubts if share < 1 - 1e-9 else [],
        )


class Maximum(Quantity):
    """The highest value and its place. `aim` says which of the two the loss is on: "value" or "place".

    The nodes close in on the top of the estimate, so the place is not tied to a grid.
    """

    follows_the_mean = True

    def __init__(self, region: Extents | None = None, aim: str = "value", points: int = 1024) -> None:
        super().__init__(region, points)
        self.aim = checks.one_of("aim", aim, ("value", "place"))

    def target(self, scene: Scene) -> Target:
        region, nodes, _ = self._nodes(scene, faces=True)
        if scene.mean is not None:
            nodes = np.vstack([nodes, self._closing_in(region, nodes, scene.mean)])
        places = nodes[:, region.free]

        def evaluate(f: Array) -> Array:
            top = f.argmax(axis=1)
            return np.column_stack([f[np.arange(len(f)), top], places[top]])

        on_place = even_shares(len(region.free)) / scene.domain.span[region.free] ** 2
        loss = np.r_[1.0, 0 * on_place] if self.aim == "value" else np.r_[0.0, on_place]
        return Target(nodes, evaluate, loss, ("maximum", *region.names))

    def _closing_in(self, region: Region, nodes: Array, mean: Callable[[Array], Array]) -> Array:
        """The top of the `mean`, and ever smaller clouds round it."""
        start, spacing = region.to_unit(nodes[[mean(nodes).argmax()]]), self.points ** (-1 / len(region.free))

        def depth(unit: Array) -> float:
            point = region.from_unit(unit[None])
            return -float(mean(point)[0]) if region.space.reachable(point)[0] else np.inf

        simplex = np.vstack([start, start + np.diag(np.where(start[0] < 0.5, spacing, -spacing))])
        options = {"initial_simplex": simplex, "xatol": 1e-7, "fatol": np.inf, "maxfev": _MOST_CLIMBING}
        top = minimize(depth, start[0], method="Nelder-Mead", bounds=[(0, 1)] * start.size, options=options).x
        offsets = 2 * region.to_unit(region.scattered(_CLOUD)) - 1
        reaches = np.geomspace(2 * spacing, _FINEST * spacing, _CLOUD)[:, None]
        cloud = region.from_unit(np.vstack([top, top + reaches * offsets]))
        return np.asarray(cloud[region.space.reachable(cloud)])


class OwnQuantity(Quantity):
    """`function(values, x)` gives a number or some numbers, from one sample's `values` at the rows `x` of nodes."""

    def __init__(
        self, function: Callable[[Array, Array], ArrayLike], region: Extents | None = None, points: int = 256
    ) -> None:
        super().__init__(region, points)
        if not callable(function):
            raise ValueError(f"a quantity of your own is a function (values, x), not {function!r:.80}")
        self.function = function

    def target(self, scene: Scene) -> Target:
        _, nodes, _ = self._nodes(scene)
        nodes.flags.writeable = False

        def evaluate(f: Array) -> Array:
            outputs = np.array([np.ravel(self.function(sample, nodes)) for sample in f.astype(float)], dtype=float)
            if not outputs.size or not np.isfinite(outputs).all():
                raise ValueError("your quantity must give one or more finite numbers for every sample")
            return outputs

        count = evaluate(np.linspace(1, 2, len(nodes))[None]).shape[1]
        names = ("value",) if count == 1 else tuple(f"value{number + 1}" for number in range(count))
        return Target(nodes, evaluate, even_shares(count), names)
