"""The part of (Q, E) and of the sample's environment that `qe_map` is asked to map."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from bluesky.protocols import Movable

from .. import checks
from ..agents import SliceSpace
from ..space.search_space import checked_channels
from ..space.slice_space import ExtraAxis
from ..tas import Spectrometer
from ..tas.cuts import SLICE_KEYWORDS, Cut, stated_cut
from .axes import check_within_limits

MOST_AXES = 4

Extent = float | Sequence[float] | None


@dataclass(frozen=True, kw_only=True)
class SliceArguments:
    """Those of `qe_map`, as they were given."""

    origin: Sequence[float] | None = None
    direction: Sequence[float] | None = None
    q: Extent = None
    en: Extent = None
    direction2: Sequence[float] | None = None
    q2: Extent = None
    path: Sequence[Sequence[float]] | None = None
    path_labels: Sequence[str] | None = None
    path_lattice: Sequence[float] | None = None  # only ever that of a resumed run, whose q must keep its meaning

    def geometry(self) -> Cut:
        return stated_cut(vars(self))

    def inheritable_from(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """Those of a resumed run's arguments that may stand in for these. A path takes none of a slice's."""
        foreign: Sequence[str] = ()
        if self.path is not None:
            other_corners = len(stored.get("path", ())) != (len(self.path) if isinstance(self.path, Sized) else 0)
            foreign = [*SLICE_KEYWORDS, *["path_labels"] * other_corners]
        elif self.origin is not None:
            foreign = ["path", "path_labels", "path_lattice"]
        return {name: value for name, value in stored.items() if name not in foreign}


class MapSpace(NamedTuple):
    space: SliceSpace
    movables: Mapping[str, Movable[Any]]  # of the extra axes and the channels, by their names

    def plan_args(self) -> dict[str, Any]:
        extra = self.space.extra_axes
        return {
            **self.space.slice.to_dict(),
            "extra_axes": [[axis.name, axis.low, axis.high, axis.speed] for axis in extra if not axis.channels],
            "channels": next(([axis.name, list(axis.channels), axis.speed] for axis in extra if axis.channels), None),
        }


def map_space(
    spectrometer: Spectrometer,
    geometry: Cut,
    extra_axes: Sequence[Sequence[Any]] | None,
    channels: Sequence[Any] | None,
) -> MapSpace:
    extra = [_extra_axis(entry) for entry in extra_axes or ()]
    if channels is not None:
        extra.append(_channel_axis(channels))
    space = SliceSpace(spectrometer, geometry, [axis for _, axis in extra])
    if space.ranges > MOST_AXES:
        raise ValueError(f"a map has at most {MOST_AXES} axes, and this has {space.names}")
    return MapSpace(space, {axis.name: device for device, axis in extra})


def same_map(one: SliceSpace, other: SliceSpace) -> bool:
    same_axes = (one.bounds, one.channels) == (other.bounds, other.channels)
    if not same_axes or list(one.slice.bounds) != list(other.slice.bounds):
        return False
    vertices = np.vstack([one.slice.vertices(), other.slice.vertices()])
    return np.allclose(one.slice.points(vertices), other.slice.points(vertices))


def _extra_axis(entry: Sequence[Any]) -> tuple[Movable[Any], ExtraAxis]:
    if not isinstance(entry, list | tuple) or len(entry) not in (3, 4) or not hasattr(entry[0], "name"):
        raise ValueError(f"each of extra_axes is (movable, low, high) or (movable, low, high, speed), not {entry!r}")
    device, low, high, *stated_speed = entry
    low, high = checks.interval(device.name, (low, high))
    check_within_limits(device, device.name, (low, high))
    speed = stated_speed[0] if stated_speed else None
    if speed is None and hasattr(device, "velocity") and hasattr(device.velocity, "get"):
        speed = device.velocity.get() or None
    return device, ExtraAxis(device.name, low, high, speed, str(getattr(device, "egu", "")))


def _channel_axis(entry: Sequence[Any]) -> tuple[Movable[Any], ExtraAxis]:
    if not isinstance(entry, list | tuple) or len(entry) not in (2, 3) or not hasattr(entry[0], "name"):
        raise ValueError(f"channels is (movable, values) or (movable, values, speed), not {entry!r}")
    device, values, *speed = entry
    values = checked_channels(device.name, values)
    device, axis = _extra_axis((device, min(values), max(values), *speed))
    return device, axis._replace(channels=values)
