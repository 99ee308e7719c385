"""An agent as plain JSON: its space, its settings and its history. Loading one runs no code from the file."""

import itertools
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..space.measured_space import MeasuredSpace
from ..space.search_space import SearchSpace
from ..space.slice_space import SliceSpace
from ..storage import own_code
from ..tas import Slice
from .registry import describe_agent, make_agent

if TYPE_CHECKING:
    from .base import Agent

_VERSION_KEY = "loggp_checkpoint"
_VERSION = 1


def read_space(stored: Mapping[str, Any]) -> SearchSpace:
    """The stored space, less any functions of the user's own: `stored["functions"]` names those."""
    if "spectrometer" in stored:
        return SliceSpace.from_dict(stored)
    axes = stored["axes"]
    bounds = {a["name"]: (a["low"], a["high"]) for a in axes}
    labels = {a["name"]: a["label"] for a in axes}
    if "slice" in stored:  # a scan of NICOS, on an instrument that was not described
        return MeasuredSpace(bounds, labels, Slice.from_dict(stored["slice"]), None)
    channels = {bounds.popitem()[0]: stored["channels"]} if "channels" in stored else None
    return SearchSpace(bounds, labels=labels, channels=channels)


def save_checkpoint(agent: "Agent", path: str | os.PathLike[str]) -> None:
    names = agent.space.names
    state = {
        _VERSION_KEY: _VERSION,
        "space": agent.space.to_dict(),
        "agent": describe_agent(agent),
        "observations": [{key: v for key, v in row.items() if not math.isnan(v)} for row in agent.observations],
        "failures": [{"after": f.after, "at": dict(zip(names, f.x, strict=True))} for f in agent.failures],
    }
    path = Path(path).expanduser()
    # Written aside, so that a crash leaves the last checkpoint whole.
    unfinished = path.with_name(path.name + ".part")
    with unfinished.open("w") as file:
        json.dump(state, file)
        file.flush()
        os.fsync(file.fileno())
    unfinished.replace(path)


def load_checkpoint(
    path: str | os.PathLike[str], agent: "Agent | None" = None, *, space: SearchSpace | None = None, **own: Any
) -> "Agent":
    """The agent that wrote `path`, which goes on checkpointing there. Its pending suggestions are free again.

    Code of your own is not stored. Give `space` if that had some, and each setting that had by its keyword, such as
    `kernel`, `model` or `prior`. Give a new `agent` if its class is your own.
    """
    try:
        state = json.loads(Path(path).expanduser().read_bytes())
        version = state[_VERSION_KEY]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is not the checkpoint of an agent") from None
    if version != _VERSION:
        raise ValueError(f"{path} is a checkpoint of version {version!r}, not {_VERSION}. Upgrade bluesky-loggp")
    if agent is None:
        agent = _new_agent(state, space, own)
    elif space is not None or given_settings(own) or len(agent.observations):
        raise ValueError("give an agent that holds no points, or a space and settings such as a kernel, but not both")

    failures = state["failures"]
    for _, batch in itertools.groupby(state["observations"], key=lambda row: row["batch"]):
        while failures and failures[0]["after"] <= len(agent.observations):
            agent.register_failures([failures.pop(0)["at"]])
        agent.ingest(list(batch))
    agent.register_failures([failure["at"] for failure in failures])
    agent.checkpoint_path = path
    return agent


def _new_agent(state: Mapping[str, Any], space: SearchSpace | None, own: Mapping[str, Any]) -> "Agent":
    described = state["agent"]
    if described["method"] is None:
        raise ValueError(f"the agent was a {described['class']}, whose code is not stored. Give a new one as `agent`")
    if space is None and (functions := state["space"]["functions"]):
        raise ValueError(f"the agent's space had its own {' and '.join(functions)}. Give it again as `space`")
    settings = with_own_code(described["settings"], own, "load_checkpoint(path, {})")
    return make_agent(described["method"], space or read_space(state["space"]), **settings)


def given_settings(own: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in own.items() if value is not None}


def with_own_code(settings: Mapping[str, Any], own: Mapping[str, Any], call: str) -> dict[str, Any]:
    """Stored settings, with those of `own` in their places. Each that had code of the user's own must be among them.

    `call` shows the user how to give what is missing, with {} in the place of the keywords.
    """
    given = given_settings(own)
    missing = {name: code for name, value in settings.items() if name not in given and (code := own_code(value))}
    if missing:
        names = " and ".join(missing)
        raise ValueError(
            f"the agent's {names} had code of your own, which is not stored: "
            f"{', '.join(itertools.chain(*missing.values()))}. Give the whole {names} again: "
            + call.replace("{}", ", ".join(f"{name}=..." for name in missing))
        )
    return {**settings, **given}
