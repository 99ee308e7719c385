"""Whether a map may go on from a run: it must lie where that did, and cover at least as much."""

from collections.abc import Mapping

import numpy as np

from ..agents import SliceSpace
from ..runs import RunRecord


def contains(space: SliceSpace, before: SliceSpace) -> bool:
    """Whether all coordinates of `before` are in `space`, and mean the same (h, k, l, en) there."""
    if (space.names, space.channels) != (before.names, before.channels):
        return False
    slack = 1e-9 * before.span
    if (space.low > before.low + slack).any() or (space.high < before.high - slack).any():
        return False
    if list(space.slice.bounds) != list(before.slice.bounds):
        return False
    # Both are flat between these.
    low, high = np.reshape(list(before.slice.bounds.values()), (-1, 2)).T
    places = np.vstack([before.slice.vertices(), space.slice.vertices().clip(low, high)])
    return bool(np.allclose(space.slice.points(places), before.slice.points(places)))


def check_goes_on(space: SliceSpace, environment: Mapping[str, float], parent: RunRecord) -> None:
    uid = parent.start["uid"][:8]
    before = SliceSpace.from_dict((parent.description or {})["space"])
    if not contains(space, before):
        stated = {
            **before.slice.to_dict(),
            "extra_axes": [(axis.name, axis.low, axis.high) for axis in before.extra_axes if not axis.channels] or None,
            "channels": (before.names[-1], before.channels) if before.channels else None,
        }
        raise ValueError(
            f"run {uid} mapped another slice: "
            f"{', '.join(f'{name}={value}' for name, value in stated.items() if value is not None)}. "
            "Resume it with that, or with wider ranges, or give it as earlier to a new map"
        )
    held = {name: value for name, value, *_ in parent.start.get("plan_args", {}).get("environment") or ()}
    if held != environment:
        raise ValueError(
            f"run {uid} had the environment {list(held.items())}, not {list(environment.items())}. "
            "Give it the same, or start a new map"
        )
