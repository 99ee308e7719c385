"""The function itself, its warps, its integral and its maximum; and any quantity of the user's own."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import expit

from ... import checks
from ...checks import Array
from ...space.regions import Extents, Region
from .base import Quantity, Scope, Target, even_shares

WarpLike = str | Callable[[Array], ArrayLike]

# The nodes of a maximum close in on the top of the estimate.
_CLOUD = 256  # nodes round the top, at distances that are even in their logarithm
_FINEST = 1e-3  # the least of those, over the spacing of the other nodes
_MOST_EVALUATIONS = 400  # in the climb to the top, which is made again for each decision

_WARPS: dict[str, Callable[[Array], Array]] = {
    "exp": lambda f: np.exp(np.minimum(f, 300)),
    "square": np.square,
    "abs": np.abs,
    "sigmoid": expit,
}


class _Warped(Quantity):
    def __init__(self, warp: WarpLike | None, scale: float, region: Extents | None, points: int) -> None:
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
    """warp(scale * f) everywhere.

    Parameters
    ----------
    warp : str or callable
        "exp", "square", "abs", "sigmoid", or a function of an array.
    scale : float
        The factor on the function inside the warp.
    region : dict, optional
        As for `Quantity`.
    points : int
        About how many nodes stand for the region.
    """

    def __init__(
        self, warp: WarpLike | None = "exp", scale: float = 1.0, region: Extents | None = None, points: int = 1024
    ) -> None:
        super().__init__(warp, scale, region, points)

    def target(self, scene: Scope) -> Target:
        _, nodes, _ = self._nodes(scene)
        at = dict(zip(scene.domain.names, nodes.T, strict=True))
        return Target(nodes, self._warped, even_shares(len(nodes)), at=at, exponent=self._exponent)


class Function(Warp):
    """The function itself, everywhere: with counts, the intensity map.

    Parameters
    ----------
    region : dict, optional
        As for `Quantity`.
    points : int
        About how many nodes stand for the region.
    """

    def __init__(self, region: Extents | None = None, points: int = 1024) -> None:
        super().__init__(None, 1.0, region, points)


class Integral(_Warped):
    """The integral of the function over the ranges of a region.

    Parameters
    ----------
    region : dict, optional
        As for `Quantity`.
    background : float
        A known level, which is taken off first.
    warp, scale : optional
        As for `Warp`, to integrate that instead.
    points : int
        About how many nodes stand for the region.
    """

    def __init__(
        self,
        region: Extents | None = None,
        background: float = 0.0,
        warp: WarpLike | None = None,
        scale: float = 1.0,
        points: int = 1024,
    ) -> None:
        super().__init__(warp, scale, region, points)
        self.background = checks.finite("background", background)

    def target(self, scene: Scope) -> Target:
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
    """The highest value and its place. The nodes close in on the top, so the place is not tied to a grid.

    Parameters
    ----------
    region : dict, optional
        As for `Quantity`.
    aim : "value" or "place"
        Which of the two the loss is on.
    points : int
        About how many nodes stand for the region.
    """

    follows_the_mean = True

    def __init__(self, region: Extents | None = None, aim: str = "value", points: int = 1024) -> None:
        super().__init__(region, points)
        self.aim = checks.one_of("aim", aim, ("value", "place"))

    def target(self, scene: Scope) -> Target:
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
        start = region.to_unit(nodes[[mean(nodes).argmax()]])
        spacing = self.points ** (-1 / len(region.free))

        def depth(unit: Array) -> float:
            point = region.from_unit(unit[None])
            return -float(mean(point)[0]) if region.space.reachable(point)[0] else np.inf

        simplex = np.vstack([start, start + np.diag(np.where(start[0] < 0.5, spacing, -spacing))])
        options = {"initial_simplex": simplex, "xatol": 1e-7, "fatol": np.inf, "maxfev": _MOST_EVALUATIONS}
        top = minimize(depth, start[0], method="Nelder-Mead", bounds=[(0, 1)] * start.size, options=options).x
        offsets = 2 * region.to_unit(region.scattered(_CLOUD)) - 1
        reaches = np.geomspace(2 * spacing, _FINEST * spacing, _CLOUD)[:, None]
        cloud = region.from_unit(np.vstack([top, top + reaches * offsets]))
        return np.asarray(cloud[region.space.reachable(cloud)])


class OwnQuantity(Quantity):
    """A quantity of your own.

    Parameters
    ----------
    function : callable
        `function(values, x)` gives a number or some numbers, from one sample's `values` at the rows `x` of nodes.
    region : dict, optional
        As for `Quantity`.
    points : int
        About how many nodes stand for the region.
    """

    def __init__(
        self, function: Callable[[Array, Array], ArrayLike], region: Extents | None = None, points: int = 256
    ) -> None:
        super().__init__(region, points)
        if not callable(function):
            raise ValueError(f"a quantity of your own is a function (values, x), not {function!r:.80}")
        self.function = function

    def target(self, scene: Scope) -> Target:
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
