"""Give a stored run to an agent."""

import logging
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar, overload

from .. import checks
from ..agents import Agent, Optimizer, SearchSpace, make_agent
from ..agents.checkpoints import given_settings, with_own_code
from ..agents.registry import AGENTS
from . import layout
from .changes import Steered
from .record import RunRecord, Update

logger = logging.getLogger(__name__)

A = TypeVar("A", bound=Optimizer)


@overload
def replay(
    run: Any, agent: None = None, *, n: int | None = None, space: SearchSpace | None = None, **own: Any
) -> Agent: ...
@overload
def replay(run: Any, agent: A, *, n: int | None = None) -> A: ...
def replay(
    run: Any,
    agent: Optimizer | None = None,
    *,
    n: int | None = None,
    space: SearchSpace | None = None,
    **own: Any,
) -> Optimizer:
    """Rebuild the agent of a run, or feed the run to another agent.

    Parameters
    ----------
    run
        A run of databroker 1.2.5 or 2.x, any iterable of (name, document), or a .jsonl file of those.
    agent : optional
        The agent to feed, in the place of the run's own.
    n : int, optional
        Use only the first n rows of the run's table. Counts that were found doubtful only later are then still used,
        as they were by the run's agent at that time. Masks and weights that were added later are left out.
    space : SearchSpace, optional
        Takes the place of the stored one, which lacks any functions of your own.
    **own
        Each takes the place of that setting of the agent. It must be given if the setting had code of your own, as a
        `kernel`, a `model` or a `prior` may.

    Returns
    -------
    Agent
        The agent, which now holds the run's points.
    """
    if n is not None:
        n = checks.whole("n", n)
    if agent is not None and space is not None:
        raise ValueError("give either agent or space: an agent has its space already")
    if agent is not None and (settings := " and ".join(given_settings(own))):
        raise ValueError(f"give either agent or {settings}: an agent has its {settings} already")
    if agent is not None and not hasattr(agent, "ingest"):
        raise ValueError(f"{agent!r} is not an agent: it has no ingest. For the first points only, write n=...")
    record = RunRecord.read(run)
    rebuilding = agent is None
    if agent is None:
        agent = new_agent(_description(record), record.steered(n), space, own)
    names = getattr(getattr(agent, "space", None), "names", None) or _description(record)["axes"]
    feed(agent, record.updates(names, n, with_targets=rebuilding and isinstance(agent, Agent)))
    return agent


def feed(agent: Optimizer, updates: Iterable[Update]) -> None:
    """Make the calls that a run made to its agent."""
    for points, failed in updates:
        if not failed:
            _ingest(agent, points)
        elif isinstance(agent, Agent):  # any other knows a failure only by the `_id` of its own suggestion
            agent.register_failures(points)


def _ingest(agent: Optimizer, points: list[dict[str, Any]]) -> None:
    held = len(agent.observations) if isinstance(agent, Agent) else 0
    try:
        agent.ingest(points)
    except Exception as error:
        if not isinstance(agent, Agent) or len(agent.observations) == held:
            raise
        # It holds the points. The run went on from here, and so must its replay and its resumption.
        logger.warning("the agent took point %d, but failed to learn from it: %r", len(agent.observations), error)


def _description(record: RunRecord) -> Mapping[str, Any]:
    if record.description is None:
        raise ValueError(
            f"run {record.start.get('uid')} was made by {record.start.get('plan_name')!r}, which stores no agent. "
            "Give one that has a space: replay(run, agent)"
        )
    return record.description


def new_agent(
    description: Mapping[str, Any],
    steered: Steered,
    space: SearchSpace | None = None,
    own: Mapping[str, Any] | None = None,
) -> Agent:
    """The agent of a run, with the masks and weights that were added in mid-run, and without any points."""
    agent = description["agent"]
    if agent["method"] is None:
        raise ValueError(f"the run's agent was a {agent['class']}, whose code is not stored. Use replay(run, agent)")
    if agent["method"] not in AGENTS:
        raise ValueError(
            f"the run's agent was {agent['method']!r}, a {agent['class']}, which is not registered here. "
            f"Call register_agent({agent['method']!r}, ...) first, or use replay(run, agent)"
        )
    if space is None:
        stored = agent.get("space") or description["space"]
        if stored is None:
            raise ValueError("the run's agent had no space to build it on. Use replay(run, agent)")
        space = layout.read_space(stored)
        if functions := stored["functions"]:
            warnings.warn(
                f"the run's space had its own {' and '.join(functions)}, which documents cannot hold. The map is "
                "the same without, but suggestions are not: give replay(run, space=...) before you steer with it",
                stacklevel=3,
            )
    settings = with_own_code(agent["settings"], own or {}, "replay(run, {})")
    return make_agent(agent["method"], space, **steered.added_to(settings))
