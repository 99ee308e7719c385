"""What a run's documents hold. docs/reference/runs.md describes the format; a change here needs a new version."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from .. import __version__, checks
from ..agents import Agent, SearchSpace
from ..agents.checkpoints import read_space as read_space
from ..agents.registry import RESERVED, describe_agent

FORMAT_VERSION = 3
KEY = "loggp"  # our part of the start document

PRIMARY = "primary"  # a row a count
DECISIONS = "decisions"  # a row an attempt, before the move
EARLIER = "earlier"  # what the agent knew when the run began
FAULTS = "faults"  # a row for each thing that went wrong
CHANGES = "changes"  # a row for each change of the user's mind

NIGHT_UID = "night_uid"  # beside `parent_uid` in a start document, where every catalog can search for it
REQUESTED = "requested"  # the phase of a decision that the user made

# Kinds of fault. In the primary stream, `fault` is "kind: message".
MOTOR, DETECTOR, AGENT = "motor", "detector", "agent"
NO_BEAM = "no beam"
BEAM_CHECK = "beam check"  # a short count at a place that had beam
DARK_PLACE = "dark place"  # the monitor sees no beam here, though it does elsewhere
MOVED = "moved"  # by someone else, in a pause between a count and its reading
INHERITED = "inherited"  # a failure that the agent knew of when the run began
DOUBTFUL = "doubtful"  # a number that the detector or the monitor gave, and that a second count did not bear out
DETECTOR_CHECK = "detector check"  # a count that tests the detector

# A row of the stream "faults" may take back the counts from one seq_num of the primary stream to another. Those of
# the stream "earlier" have the numbers up to 0.
FIRST_RETRACTED, LAST_RETRACTED = "first_retracted", "last_retracted"


def describe_run(
    agent: object, names: Sequence[str], space: SearchSpace | None, hours: float | None, max_points: int | None
) -> dict[str, Any]:
    """Our part of a start document. `space` is the run's, within which an agent may have one of its own."""
    described = describe_agent(agent)
    own_space = getattr(agent, "space", None)
    if isinstance(own_space, SearchSpace) and own_space is not space:
        described["space"] = own_space.to_dict()
    return {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "axes": list(names),
        "budget": {"hours": hours, "max_points": max_points},
        "space": None if space is None else space.to_dict(),
        "agent": described,
        "parent": None,
        "earlier_points": 0,
    }


def outputs_of(agent: object) -> tuple[str, ...]:
    """What an agent of ours ingests in the place of counts; nothing if it counts."""
    return agent.observations.outputs if isinstance(agent, Agent) else ()


def known_settings(description: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """The stored agent's settings, if it is one of ours. Another's `kernel`, say, need not mean what ours does."""
    if description is None or description["agent"]["method"] not in RESERVED:
        return {}
    return description["agent"]["settings"] or {}


def read_description(start: Mapping[str, Any]) -> Mapping[str, Any] | None:
    """Our part of a start document, with the keys of today's format; None for a run made by another plan."""
    description = start.get(KEY)
    if description is None:
        return None
    version = description.get("format_version") if isinstance(description, Mapping) else None
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"run {start.get('uid')} has format version {version!r}, and bluesky-loggp {__version__} reads versions "
            f"up to {FORMAT_VERSION}. Upgrade bluesky-loggp"
        )
    return {"parent": None, "earlier_points": 0, **description}  # version 1 has neither


def uses_budget(row: Mapping[str, Any]) -> bool:
    """Whether a row of the primary stream is one of the run's `max_points`."""
    return str(row.get("fault")).partition(":")[0] not in (NO_BEAM, BEAM_CHECK, MOVED, DOUBTFUL, DETECTOR_CHECK)


def retracted_by(row: Mapping[str, Any]) -> range:
    """The numbers of the counts that a row of the stream "faults" takes back. Before version 3, none did."""
    if not _known(row.get(FIRST_RETRACTED)):
        return range(0)
    return range(int(row[FIRST_RETRACTED]), int(row[LAST_RETRACTED]) + 1)


def fault(row: Mapping[str, Any], names: Sequence[str], outputs: Sequence[str] = ()) -> str | None:
    """Why a row says nothing of the sample, if so. Such a row is stored, and no agent is given it."""
    if isinstance(verdict := row.get("fault"), str) and verdict:
        return verdict
    for name in (*names, *(outputs or ["counts"])):
        if not _known(row[name]):
            return f"{name} is {row[name]}"
    if outputs:
        return None
    if row["counts"] < 0:
        return f"counts is {row['counts']}"
    for name in ("monitor", "count_time"):
        if checks.is_number(row.get(name)) and not math.isnan(row[name]) and not 0 < row[name] < math.inf:
            return f"{name} is {row[name]}"
    return None


def measurement(
    row: Mapping[str, Any], names: Sequence[str], outputs: Sequence[str] = (), *, with_targets: bool = False
) -> dict[str, Any]:
    """What an agent is told of a row that has no fault. The plan and replay both tell it this."""
    keys = [*names, *(outputs or ["counts", "monitor", "count_time"])]
    if with_targets:
        keys += [f"target_{name}" for name in names]
    return {key: float(row[key]) for key in keys if _known(row.get(key))}


def _known(value: Any) -> bool:
    # A catalog gives NaN back as None.
    return checks.is_number(value) and math.isfinite(value)
