"""The box that an agent searches."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, Mask

MAX_AXES = 8
# These stand beside the coordinates in suggestions, measurements and a run's tables.
_RESERVED = re.compile(r"counts|monitor|count_time|time|seq_num|beam_time|batch|(target|ts)_.*", re.IGNORECASE)


class SearchSpace:
    """Named coordinates with their (low, high) bounds, and what the instrument can do among them.

    move_time(start (d,), targets (n, d)) gives seconds (n,). reachable(points (n, d)) gives bool (n,).
    resolution(points (n, d)) gives the matrices M (n, d, d) of exp(-x M x / 2).
    `labels` are for plots.
    """

    def __init__(
        self,
        bounds: Mapping[str, Sequence[float]],
        move_time: Callable[[Array, Array], ArrayLike] | None = None,
        reachable: Callable[[Array], ArrayLike] | None = None,
        *,
        resolution: Callable[[Array], ArrayLike] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        if not isinstance(bounds, Mapping) or not 1 <= len(bounds) <= MAX_AXES:
            raise ValueError(f"bounds must map 1 to {MAX_AXES} axis names to (low, high), not {bounds!r}")
        for name in bounds:
            check_axis_name(name)
        self.bounds = {name: checks.interval(name, pair) for name, pair in bounds.items()}
        self.names = tuple(bounds)
        self.low, self.high = np.array(list(self.bounds.values())).T
        self.labels = {name: str((labels or {}).get(name, name)) for name in self.names}
        given = {"move_time": move_time, "reachable": reachable, "resolution": resolution}
        self.functions: dict[str, Callable[..., ArrayLike]] = {k: f for k, f in given.items() if f is not None}
        for name, function in self.functions.items():
            if not callable(function):
                raise ValueError(f"{name} must be a function, not {function!r}")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.bounds})"

    @property
    def dimension(self) -> int:
        return len(self.names)

    @property
    def span(self) -> Array:
        return self.high - self.low

    @property
    def has_move_time(self) -> bool:
        return "move_time" in self.functions

    def to_unit(self, x: Array) -> Array:
        return (x - self.low) / self.span

    def from_unit(self, unit: Array) -> Array:
        return np.clip(self.low + unit * self.span, self.low, self.high)

    def as_points(self, x: ArrayLike) -> Array:
        """`x` as finite rows of coordinates."""
        points = np.asarray(x, dtype=float)
        if points.ndim == 1 and (self.dimension == 1 or len(points) == self.dimension):
            points = points.reshape(-1, self.dimension)
        if points.ndim != 2 or points.shape[1] != self.dimension:
            raise ValueError(f"points must be rows of {self.names}, but their shape is {points.shape}")
        if not np.isfinite(points).all():
            raise ValueError("points must be finite, but some are NaN or infinite")
        return points

    def reachable(self, points: Array) -> Mask:
        if "reachable" not in self.functions:
            return np.ones(len(points), dtype=bool)
        return self._call("reachable", (len(points),), points).astype(bool)

    def move_time(self, start: Array, targets: Array) -> Array:
        if not self.has_move_time:
            return np.zeros(len(targets))
        seconds = self._call("move_time", (len(targets),), start, targets)
        if not (seconds >= 0).all():
            raise ValueError(f"move_time gave NaN or a negative time for a move from {start}")
        return seconds

    def resolution(self, points: Array) -> Array:
        if "resolution" not in self.functions:
            raise ValueError("this space has no resolution: give SearchSpace(..., resolution=function)")
        return self._call("resolution", (len(points), self.dimension, self.dimension), points)

    def _call(self, name: str, shape: tuple[int, ...], *arguments: Array) -> Array:
        if shape[0] == 0:
            return np.zeros(shape)
        result = np.asarray(self.functions[name](*arguments), dtype=float)
        if result.shape != shape:
            raise ValueError(f"{name} must return shape {shape} for {shape[0]} points, but gave {result.shape}")
        return result

    def nothing_reachable(self) -> ValueError:
        return ValueError(f"nothing in {self.bounds} is reachable")

    def to_dict(self) -> dict[str, Any]:
        """What a run stores. Functions cannot be stored, so they are only named."""
        # A list, since not every store keeps a mapping's order.
        axes = [
            {"name": n, "low": low, "high": high, "label": self.labels[n]} for n, (low, high) in self.bounds.items()
        ]
        return {"axes": axes, "functions": list(self.functions)}


def check_axis_name(name: Any) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name):
        raise ValueError(f"an axis name is a letter and up to 39 more letters, digits or underscores, not {name!r}")
    if _RESERVED.fullmatch(name):
        raise ValueError(f"{name!r} cannot name an axis: measurements use that name for something else")
