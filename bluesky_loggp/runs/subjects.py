"""What a run is about, in a few words, from its start document."""

from collections.abc import Mapping
from typing import Any

from ..tas.cuts import stated_cut
from . import layout


def describe_subject(start: Mapping[str, Any]) -> str:
    """Its title, its sample and what it measured, as far as it says. A run of any plan or version will do."""
    return "; ".join(dict.fromkeys(filter(None, [*names_of(start), describe_axes(start)])))


def names_of(start: Mapping[str, Any]) -> list[str]:
    """What the user has called the map, the run and the sample."""
    stored = start.get(layout.KEY)
    night = (stored.get("night") if isinstance(stored, Mapping) else None) or {}
    names = [night.get("name"), start.get("title"), sample_of(start)]
    return list(dict.fromkeys(str(name) for name in names if name))


def sample_of(start: Mapping[str, Any]) -> str:
    """The sample's name, under either of the keys that are usual in Bluesky."""
    sample = start.get("sample_name") or start.get("sample") or ""
    return str(sample.get("name", "") if isinstance(sample, Mapping) else sample)


def describe_axes(start: Mapping[str, Any]) -> str:
    """The part of (Q, E) that it mapped, or else its axes or its motors."""
    try:
        space = start[layout.KEY]["space"]
        cut = stated_cut(space["slice"]) if "slice" in space else None
        others = [axis for axis in space["axes"] if cut is None or axis["name"] not in cut.bounds]
        ranges = [f"{axis['name']} from {axis['low']:g} to {axis['high']:g}" for axis in others]
        if channels := space.get("channels"):
            ranges[-1] = f"{others[-1]['name']} = {' or '.join(f'{value:g}' for value in channels)}"
        return "; ".join([*([] if cut is None else [str(cut)]), *ranges])
    except (KeyError, TypeError, ValueError):  # another plan's, or a later version's
        motors = start.get("motors")
        return ", ".join(map(str, motors)) if isinstance(motors, list | tuple) else ""
