"""Sums of maps that were counted apart: a difference, and the two kinds of scattering in polarisation analysis."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, Mask
from ..space.measured_space import MeasuredSpace
from ..space.search_space import SearchSpace
from ..tas import QPath
from .corrected import unit_of
from .fitted import FittedMap
from .nodes import Nodes
from .quality import on_spurions, rate_map_of, supported

if TYPE_CHECKING:
    import xarray

_SAME_SLICE = 0.01  # in r.l.u., and ten times that in meV


class CombinedMap:
    """A weighted sum of two maps, where both were measured. It may be negative. Their errors are independent.

    `difference` and `spin_channels` make it.

    Attributes
    ----------
    space : SearchSpace
        The first map's axes, over the ranges that the two share.
    title, summary, unit : str
    """

    def __init__(
        self, maps: Sequence[FittedMap], weights: Sequence[float], title: str, weight_errors: Sequence[float] = (0, 0)
    ) -> None:
        """`weight_errors` are how much both weights change for one standard deviation of what they come from."""
        first, second = maps
        self._maps = maps
        self.space = _shared_space(first, second)
        self.unit = unit_of(first.intensity)
        if _quantity(first) != _quantity(second):
            raise ValueError(
                f"one map is of {self.unit}, and the other of {unit_of(second.intensity)}. Correct both alike"
            )
        if _shares_counts(first, second):
            raise ValueError("the two maps share counts, so their errors are not independent. Select each one's own")
        ratio = _monitor_of(first) / _monitor_of(second)
        if math.isnan(ratio) and any(one.corrections and one.corrections.monitor for one in maps):
            raise ValueError("one map is for a monitor, and the other has none")
        scales = [1.0, 1.0 if math.isnan(ratio) else ratio]
        self._weights = np.multiply(weights, scales)
        self._weight_errors = np.multiply(weight_errors, scales)
        self.title = title + (". POOR FIT" if any(one.goodness and one.goodness.poor for one in maps) else "")
        by = "second for second, since not both have a monitor" if math.isnan(ratio) else "by their monitors"
        self.summary = "\n".join([f"The maps are compared {by}:", *(f"  {one.title}" for one in maps)])

    def __repr__(self) -> str:
        return f"{self.title}\n{self.summary}"

    def predict(self, x: ArrayLike) -> tuple[Array, Array]:
        """The sum and its standard deviation.

        Parameters
        ----------
        x : array of shape (n, d)
            Rows of coordinates.

        Returns
        -------
        value, std : arrays of shape (n,)
        """
        rates, stds = np.stack([one.intensity.predict(own) for one, own in self._in_each(x)], axis=1)
        return self._weights @ rates, np.sqrt(self._weights**2 @ stds**2 + (self._weight_errors @ rates) ** 2)

    def dataset(self, shape: int | Sequence[int] | None = None) -> "xarray.Dataset":
        """Give the sum on a grid.

        Parameters
        ----------
        shape : int or sequence of int, optional
            The number of nodes along each axis.

        Returns
        -------
        xarray.Dataset
            `rate`, `std`, `lower` and `upper`; where both maps are `supported`, and where either may have a `spurion`.
        """
        return self._at(Nodes.of_map(self.space, shape))

    def cut(self, *, n: int = 201, **fixed: float | str) -> "xarray.Dataset":
        """Give the sum along the one axis that is not fixed.

        Parameters
        ----------
        n : int
            The number of nodes.
        **fixed : float or str
            A value for each other axis. On a path, `q` may be the label of a corner.

        Returns
        -------
        xarray.Dataset
            As from `dataset`.
        """
        return self._at(Nodes.of_cut(self.space, n, fixed))

    def masked(self, x: ArrayLike) -> Mask:
        """Find the places that either map has masked.

        Parameters
        ----------
        x : array of shape (n, d)
            Rows of coordinates.

        Returns
        -------
        bool array of shape (n,)
        """
        each = [one.masked(own) if one.masked else np.zeros(len(own), dtype=bool) for one, own in self._in_each(x)]
        return np.asarray(np.any(each, axis=0))

    def _in_each(self, x: ArrayLike) -> list[tuple[FittedMap, Array]]:
        points = self.space.as_points(x)
        first, second = self._maps
        return [(first, points), (second, _moved(points, first, second))]

    def _at(self, nodes: Nodes) -> "xarray.Dataset":
        import xarray

        each = self._in_each(nodes.x)
        reachable = np.all([one.space.reachable(x) for one, x in each], axis=0)
        rate, std = np.where(reachable, self.predict(nodes.x), np.nan)
        values = {"rate": rate, "std": std, "lower": rate - std, "upper": rate + std}
        variables = {name: nodes.variable(one, self.unit) for name, one in values.items()}
        variables["supported"] = nodes.variable(reachable & np.all([supported(one.rate_map, x) for one, x in each], 0))
        variables["spurion"] = nodes.variable(np.any([on_spurions(one.rate_map, x) for one, x in each], axis=0))
        described = {"title": self.title, "summary": self.summary}
        return xarray.Dataset(variables, nodes.coordinates(self._maps[0].slice), described)


def difference(first: FittedMap, second: FittedMap, *, scale: float = 1.0) -> CombinedMap:
    """Subtract one map from another, such as a warm one from a cold one, or an empty holder from the sample.

    Parameters
    ----------
    first, second : FittedMap
        On the same slice. They are brought to one monitor.
    scale : float
        A factor on the second, such as the sample's transmission.

    Returns
    -------
    CombinedMap
    """
    scale = checks.positive("scale", scale)
    title = "The first map less " + ("the second" if scale == 1 else f"{scale:g} times the second")
    return CombinedMap(_checked(first, second), [1, -scale], title)


def spin_channels(
    non_flip: FittedMap, spin_flip: FittedMap, flipping_ratio: float, ratio_error: float = 0.0
) -> tuple[CombinedMap, CombinedMap]:
    """Undo the leak between the two channels of polarisation analysis. One part in R + 1 of each is the other's.

    Parameters
    ----------
    non_flip, spin_flip : FittedMap
        As they were counted. Any background stays in both results.
    flipping_ratio, ratio_error : float
        R, as measured on a nuclear Bragg peak, and its standard deviation.

    Returns
    -------
    non_flip, spin_flip : CombinedMap
    """
    ratio = checks.finite("flipping_ratio", flipping_ratio)
    if ratio <= 1:
        raise ValueError(f"flipping_ratio must be above 1, not {flipping_ratio!r}")
    maps = _checked(non_flip, spin_flip)
    leak = 1 / (ratio - 1)
    error = checks.non_negative("ratio_error", ratio_error) * leak**2
    title = f"scattering, corrected for a flipping ratio of {ratio:g}"
    return (
        CombinedMap(maps, [1 + leak, -leak], f"Non-spin-flip {title}", [error, -error]),
        CombinedMap(maps, [-leak, 1 + leak], f"Spin-flip {title}", [-error, error]),
    )


def _checked(*maps: FittedMap) -> Sequence[FittedMap]:
    for one in maps:
        if not isinstance(one, FittedMap):
            raise ValueError(f"each map must be what fit_map gives, not {one!r:.80}")
        if one.space.channels:
            raise ValueError(
                f"this map has several channels. Take one, as in fitted.channel({one.space.channels[0]:g})"
            )
        if rate_map := rate_map_of(one.rate_map):
            rate_map.warn_if_poor()
    return maps


def _quantity(fitted: FittedMap) -> str:
    return "counts" if fitted.corrections is None else fitted.corrections.quantity


def _monitor_of(fitted: FittedMap) -> float:
    """For how many of the monitor's counts its intensity is."""
    stated = None if fitted.corrections is None else fitted.corrections.monitor
    return stated or fitted.recorded.monitor_rate


def _shares_counts(first: FittedMap, second: FittedMap) -> bool:
    """Whether most of one's counts are the other's too, with the same energy and number."""

    def counts(fitted: FittedMap) -> set[tuple[float, ...]]:
        seen = fitted.rate_map.observations
        return set(map(tuple, np.column_stack([seen.x, seen.counts]).round(6).tolist()))

    ours = counts(first)
    theirs = counts(second)
    return len(ours & theirs) > 0.9 * min(len(ours), len(theirs))


def _moved(x: Array, source: FittedMap, target: FittedMap) -> Array:
    """The same places in the other map's coordinates, since two slices along one line may count q differently."""
    if source.slice is None or target.slice is None:
        return x
    columns = [source.space.names.index(name) for name in source.slice.bounds]
    hkle = source.slice.points(x[:, columns])
    moved = x.copy()
    near = None
    if isinstance(source.slice, QPath) and isinstance(target.slice, QPath):
        if source.slice.corners.shape != target.slice.corners.shape or (
            np.abs(source.slice.corners - target.slice.corners).max() > _SAME_SLICE
        ):
            raise ValueError(f"the maps lie on different paths: {source.slice}; and {target.slice}")
        near = np.interp(x[:, :1], source.slice.distances, target.slice.distances)  # leg for leg
    moved[:, columns] = target.slice.project(hkle, np.eye(3), near)
    if (np.abs(target.slice.points(moved[:, columns]) - hkle) > _SAME_SLICE * np.array([1, 1, 1, 10])).any():
        raise ValueError(f"the maps lie on different slices: {source.slice}; and {target.slice}")
    return moved


def _shared_space(first: FittedMap, second: FittedMap) -> SearchSpace:
    space = first.space
    if space.names != second.space.names or (first.slice is None) != (second.slice is None):
        raise ValueError(f"the maps have different axes: {space.names} and {second.space.names}")
    corners = _moved(np.array([second.space.low, second.space.high]), second, first)
    low = np.maximum(space.low, corners.min(axis=0))
    high = np.minimum(space.high, corners.max(axis=0))
    if (low >= high).any():
        raise ValueError(f"the maps do not overlap in {space.names[int(np.argmax(low >= high))]}")
    bounds = dict(zip(space.names, np.column_stack([low, high]).tolist(), strict=True))
    return MeasuredSpace(bounds, space.labels, first.slice, None)
