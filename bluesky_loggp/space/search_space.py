"""The box that an agent searches."""

import copy
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, Indices, Mask
from ..tas import QPath, Spectrometer
from ..tas.cuts import Cut
from ..tas.units import FWHM_PER_SIGMA

HKLE = ("h", "k", "l", "en")
MAX_AXES = 8
MAX_CHANNELS = 4
_WIDTH_SAMPLE = 64  # points
_CHANNEL_TOLERANCE = 0.25  # of the gap to the next channel
# These stand beside the coordinates in suggestions, measurements and a run's tables.
_RESERVED = re.compile(r"counts|monitor|count_time|time|seq_num|beam_time|batch|(target|ts)_.*", re.IGNORECASE)


class SearchSpace:
    """Named coordinates with their (low, high) bounds, and what the instrument can do among them.

    Parameters
    ----------
    bounds : dict
        The range of each axis, by its name: ``{"q": (0, 2), "en": (2, 12)}``.
    move_time : callable, optional
        `move_time(start, targets)` gives the seconds (n,) from a point (d,) to each of (n, d).
    reachable : callable, optional
        `reachable(points)` gives a bool for each of (n, d).
    resolution : callable, optional
        `resolution(points)` gives the matrices M (n, d, d) of exp(-x M x / 2).
    labels : dict, optional
        Of the axes, for plots.
    channels : dict, optional
        Adds a last axis that takes only some values: ``{"flipper": [0, 1]}``.
    """

    # A space in (Q, E) may know where it lies, and on what instrument.
    slice: Cut | None = None
    spectrometer: Spectrometer | None = None

    def __init__(
        self,
        bounds: Mapping[str, Sequence[float]],
        move_time: Callable[[Array, Array], ArrayLike] | None = None,
        reachable: Callable[[Array], ArrayLike] | None = None,
        *,
        resolution: Callable[[Array], ArrayLike] | None = None,
        labels: Mapping[str, str] | None = None,
        channels: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        if not isinstance(bounds, Mapping) or not 1 <= len(bounds) <= MAX_AXES:
            raise ValueError(f"bounds must map 1 to {MAX_AXES} axis names to (low, high), not {bounds!r}")
        self.channels: tuple[float, ...] = ()
        if channels is not None:
            if not isinstance(channels, Mapping) or len(channels) != 1 or set(channels) & set(bounds):
                raise ValueError(f"channels names one more axis and its values, as {{'flipper': [0, 1]}}: {channels!r}")
            [(name, values)] = channels.items()
            self.channels = checked_channels(name, values)
            bounds = {**bounds, name: (self.channels[0], self.channels[-1])}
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
        """The number of axes, with that of the channels."""
        return len(self.names)

    @property
    def ranges(self) -> int:
        """How many of the axes are ranges: all but that of the channels."""
        return self.dimension - bool(self.channels)

    @property
    def span(self) -> Array:
        """The length of each range."""
        return self.high - self.low

    @property
    def has_move_time(self) -> bool:
        """Whether the times of moves were given."""
        return "move_time" in self.functions

    @property
    def has_reliable_resolution(self) -> bool:
        """Whether the resolution is known well enough to say that a feature is too narrow for it."""
        spectrometer = self.spectrometer
        return "resolution" in self.functions and (spectrometer is None or spectrometer.has_reliable_resolution)

    @property
    def kinks(self) -> Array:
        """The values of the first axis at which the map need not be smooth: the corners between the legs of a path."""
        return self.slice.distances[1:-1] if isinstance(self.slice, QPath) else np.empty(0)

    def legs(self, x: Array) -> Indices:
        """For rows of coordinates, the number of the smooth part between `kinks` in which each lies."""
        return self.slice.legs(x[:, 0]) if isinstance(self.slice, QPath) else np.zeros(len(x), dtype=np.intp)

    def hkle(self, x: Array) -> Array:
        """Rows of (h, k, l, en), for rows of coordinates."""
        if self.slice is None:
            raise ValueError(f"a space of {self.names} does not know where it lies in (Q, E)")
        return self.slice.points(np.atleast_2d(x)[:, [self.names.index(name) for name in self.slice.bounds]])

    def to_unit(self, x: Array) -> Array:
        """Rows of coordinates as shares of each range. Channels lie evenly from 0 to 1, whatever their values."""
        unit = (x - self.low) / self.span
        if self.channels:
            unit[..., -1] = self.channel_numbers(x) / (len(self.channels) - 1)
        return unit

    def from_unit(self, unit: Array) -> Array:
        """Coordinates, from shares of each range. Each channel has an equal share of its axis."""
        x = np.clip(self.low + unit * self.span, self.low, self.high)
        if self.channels:
            x[..., -1] = np.take(
                self.channels, (np.asarray(unit)[..., -1] * len(self.channels)).astype(int), mode="clip"
            )
        return x

    def channel_numbers(self, x: Array) -> np.ndarray:
        """Of the nearest channels, counted from 0."""
        return np.asarray(np.abs(np.asarray(x)[..., -1:] - self.channels).argmin(axis=-1))

    def check_channels(self, points: Array) -> None:
        """Refuse rows of coordinates that lie in none of the channels."""
        if self.channels and len(stray := points[~near_a_channel(points[:, -1], self.channels), -1]):
            raise ValueError(f"{self.names[-1]} = {stray[0]:g} is none of the channels {self.channels}")

    def restricted(self, allowed: Callable[[Array], Mask]) -> Self:
        """This space, in which only what is also `allowed` is reachable."""
        space = copy.copy(self)
        space.functions = {**self.functions, "reachable": lambda x: self.reachable(x) & allowed(x)}
        return space

    def as_points(self, x: ArrayLike) -> Array:
        """`x` as finite rows of coordinates."""
        points = np.asarray(x, dtype=float)
        if points.ndim == 1 and (self.dimension == 1 or len(points) == self.dimension):
            points = points.reshape(-1, self.dimension)
        if points.ndim != 2 or points.shape[1] != self.dimension:
            raise ValueError(f"points must be rows of {self.names}, but their shape is {points.shape}")
        if not np.isfinite(points).all():
            raise ValueError("points must be finite, but some are NaN or infinite")
        self.check_channels(points)
        return points

    def reachable(self, points: Array) -> Mask:
        """Which rows of coordinates the instrument can reach."""
        if "reachable" not in self.functions:
            return np.ones(len(points), dtype=bool)
        return self._call("reachable", (len(points),), points).astype(bool)

    def move_time(self, start: Array, targets: Array) -> Array:
        """The seconds from `start` to each row of `targets`; 0 if they were not given."""
        if not self.has_move_time:
            return np.zeros(len(targets))
        seconds = self._call("move_time", (len(targets),), start, targets)
        if not (seconds >= 0).all():
            raise ValueError(f"move_time gave NaN or a negative time for a move from {start}")
        return seconds

    def ramp_time(self, starts: Array, targets: Array) -> Array:
        """The part of each move, from a row of `starts` to that of `targets`, that changes the sample or channel."""
        if not self.channels or not self.has_move_time or not len(reached := targets[self.reachable(targets)]):
            return np.zeros(len(targets))
        places = np.column_stack([np.tile(reached[-1, :-1], (len(self.channels), 1)), self.channels])
        table = np.array([self.move_time(place, places) for place in places])
        table -= table.diagonal()[:, None]
        return np.asarray(np.maximum(table, 0)[self.channel_numbers(starts), self.channel_numbers(targets)])

    def resolution(self, points: Array) -> Array:
        """The matrix M of exp(-x M x / 2) at each row of coordinates."""
        if "resolution" not in self.functions:
            raise ValueError("this space has no resolution: give SearchSpace(..., resolution=function)")
        return self._call("resolution", (len(points), self.dimension, self.dimension), points)

    def resolution_widths(self, points: Array) -> Array | None:
        """The resolution's full width at half maximum along each axis, as is usual at `points`; None if unknown."""
        if "resolution" not in self.functions:
            return None
        matrices = self.resolution(points[:_WIDTH_SAMPLE])
        matrices = matrices[np.isfinite(matrices).all(axis=(1, 2))]
        if not len(matrices):
            return None
        variances = np.linalg.pinv(matrices).diagonal(axis1=1, axis2=2)
        widths = FWHM_PER_SIGMA * np.sqrt(np.median(variances, axis=0))
        return widths if (widths > 0).all() else None

    def elastic_distances(self, points: Array) -> Array | None:
        """From the elastic line or a Bragg peak, as shares of how far those reach; None if the space cannot know."""
        return None

    def _call(self, name: str, shape: tuple[int, ...], *arguments: Array) -> Array:
        if shape[0] == 0:
            return np.zeros(shape)
        result = np.asarray(self.functions[name](*arguments), dtype=float)
        if result.shape != shape:
            raise ValueError(f"{name} must return shape {shape} for {shape[0]} points, but gave {result.shape}")
        return result

    def nothing_reachable(self) -> ValueError:
        """The error to raise if no reachable point is found."""
        return ValueError(f"nothing in {self.bounds} is reachable")

    def to_dict(self) -> dict[str, Any]:
        """What a run stores. Functions cannot be stored, so they are only named."""
        # A list, since not every store keeps a mapping's order.
        axes = [
            {"name": n, "low": low, "high": high, "label": self.labels[n]} for n, (low, high) in self.bounds.items()
        ]
        channels = {"channels": list(self.channels)} if self.channels else {}
        return {"axes": axes, "functions": list(self.functions), **channels}


def near_a_channel(values: Array, channels: Sequence[float]) -> Mask:
    """Readbacks are seldom exact, so near one is enough."""
    gaps = np.r_[np.inf, np.diff(channels), np.inf]
    tolerances = _CHANNEL_TOLERANCE * np.minimum(gaps[:-1], gaps[1:])
    return np.asarray((np.abs(values[:, None] - channels) <= tolerances).any(axis=1))


def checked_channels(name: str, values: object) -> tuple[float, ...]:
    given = list(values) if np.iterable(values) and not isinstance(values, str) else []
    numbers = {checks.finite(f"a channel of {name}, the value that its device is set to,", value) for value in given}
    if not 2 <= len(numbers) == len(given) <= MAX_CHANNELS:
        raise ValueError(f"the channels of {name} must be 2 to {MAX_CHANNELS} different numbers, not {values!r}")
    return tuple(sorted(numbers))


def check_axis_name(name: object) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name):
        raise ValueError(f"an axis name is a letter and up to 39 more letters, digits or underscores, not {name!r}")
    if _RESERVED.fullmatch(name):
        raise ValueError(f"{name!r} cannot name an axis: measurements use that name for something else")
