"""What a run's documents hold. docs/runs.md describes the format; a change here needs a new version."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from .. import __version__, checks
from ..agents import Agent, SearchSpace, SliceSpace

FORMAT_VERSION = 1
KEY = "loggp"  # our part of the start document

PRIMARY = "primary"  # a row a point
DECISIONS = "decisions"  # a row a suggestion, before the move
EARLIER = "earlier"  # what the agent knew when the run began


def describe_run(agent: object, names: Sequence[str], hours: float | None, max_points: int | None) -> dict[str, Any]:
    space = getattr(agent, "space", None)
    return {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "axes": list(names),
        "budget": {"hours": hours, "max_points": max_points},
        "space": space.to_dict() if isinstance(space, SearchSpace) else None,
        "agent": _describe_agent(agent),
    }


def _describe_agent(agent: object) -> dict[str, Any]:
    kind = type(agent)
    described: dict[str, Any] = {"class": f"{kind.__module__}.{kind.__qualname__}", "method": None, "settings": {}}
    # A user's subclass is code that the run cannot store, so it must not pass for its parent.
    if isinstance(agent, Agent) and kind.__module__.startswith("bluesky_loggp."):
        described.update(method=agent.method, settings=agent.settings())
    return described


def read_description(start: Mapping[str, Any]) -> Mapping[str, Any] | None:
    """Our part of a start document; None for a run made by another plan."""
    description = start.get(KEY)
    if description is None:
        return None
    version = description.get("format_version") if isinstance(description, Mapping) else None
    if version != FORMAT_VERSION:
        raise ValueError(
            f"run {start.get('uid')} has format version {version!r}, and bluesky-loggp {__version__} reads version "
            f"{FORMAT_VERSION}. Upgrade bluesky-loggp"
        )
    return description


def read_space(stored: Mapping[str, Any]) -> SearchSpace:
    """The stored space, less any functions of the user's own: `stored["functions"]` names those."""
    if "spectrometer" in stored:
        return SliceSpace.from_dict(stored)
    axes = stored["axes"]
    return SearchSpace({a["name"]: (a["low"], a["high"]) for a in axes}, labels={a["name"]: a["label"] for a in axes})


def fault(row: Mapping[str, Any], names: Sequence[str]) -> str | None:
    """Why a row says nothing of the sample, if so. Such a row is stored, and no agent is given it."""
    for name in (*names, "counts"):
        if not _known(row[name]):
            return f"{name} is {row[name]}"
    if row["counts"] < 0:
        return f"counts is {row['counts']}"
    for name in ("monitor", "count_time"):
        if checks.is_number(row.get(name)) and not math.isnan(row[name]) and not 0 < row[name] < math.inf:
            return f"{name} is {row[name]}"
    return None


def measurement(row: Mapping[str, Any], names: Sequence[str], *, with_targets: bool = False) -> dict[str, Any]:
    """What an agent is told of a row that has no fault. The plan and replay both tell it this."""
    keys = [*names, "counts", "monitor", "count_time"]
    if with_targets:
        keys += [f"target_{name}" for name in names]
    return {key: float(row[key]) for key in keys if _known(row.get(key))}


def _known(value: Any) -> bool:
    # A catalog gives NaN back as None.
    return checks.is_number(value) and math.isfinite(value)
