"""The agent that `qe_map` is asked for: by its name, as a class or a function, or as an object."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

from .. import checks
from ..agents import Agent, AgentSpec, Optimizer, SliceSpace
from ..agents.checkpoints import with_own_code
from ..agents.registry import AGENTS, Options, counting_agents, describe_agent, registered_name, storable
from ..runs import RunRecord, layout
from ..storage import own_code
from .agent_recipe import AgentRecipe
from .budget import Budget
from .decisions import space_of
from .map_space import same_map


class ChosenAgent(NamedTuple):
    agent: Optimizer
    count_time: float
    plan_args: Mapping[str, Any]
    summary: Callable[[Any], str] | None
    new: AgentRecipe | None  # builds it again; None for the user's own object


@dataclass(frozen=True, kw_only=True)
class AgentArguments:
    """Those of `qe_map`, with their defaults."""

    agent: Any = "loggp"
    agent_options: Options | None = None
    count_time: float = 60.0
    seed: int = 0

    def with_mask(self, mask: object) -> "AgentArguments":
        """With the plan's own `mask` among the options, in the place of any that a resumed run had."""
        if mask is None or not isinstance(self.agent_options, Mapping | None):
            return self
        return replace(self, agent_options={**(self.agent_options or {}), "mask": mask})

    def choose(self, space: SliceSpace, budget: Budget, parent: RunRecord | None) -> ChosenAgent:
        if self.agent_options is not None and not isinstance(self.agent_options, Mapping):
            raise ValueError(f"agent_options must be a dict of the agent's keywords, not {self.agent_options!r:.80}")
        checks.positive("count_time", self.count_time)
        if hasattr(self.agent, "suggest") and not isinstance(self.agent, type):
            return self._users_object(space)
        name, spec = self._spec(parent)
        options = self._options(spec)
        stored = (parent.description or {})["agent"] if parent is not None and self._is_as_in(parent, name) else None
        if stored is not None and stored["method"] in AGENTS:
            # As it was built then: a grid keeps its shape under a larger budget, and an agent its method in a later
            # release.
            lost = [key for key, value in stored["settings"].items() if own_code(value)]
            own = {key: options.get(key) for key in lost if not own_code(options.get(key))}
            settings = with_own_code(stored["settings"], own, "agent_options=dict({}, and the run's other options)")
            new = AgentRecipe(stored["method"], AGENTS[stored["method"]], space, settings)
        else:
            if spec.fit_to_budget is not None:
                options = spec.fit_to_budget(space, options, budget.likely_hours, budget.max_points)
            new = AgentRecipe(name, spec, space, options)
        return self._chosen(new(), name, self.agent_options or {}, spec, new)

    def _chosen(
        self, agent: Optimizer, name: str, options: Options, spec: AgentSpec | None, new: AgentRecipe | None
    ) -> ChosenAgent:
        if layout.outputs_of(agent):
            raise ValueError(f"{agent!r} takes a model's outputs, and no counts. Run it with adaptive_plan")
        count_time = getattr(agent, "count_time", None) or self.count_time
        seed = storable(getattr(agent, "seed", self.seed))
        plan_args = {"agent": name, "agent_options": storable(options), "count_time": count_time, "seed": seed}
        return ChosenAgent(agent, count_time, plan_args, spec.summary if spec else None, new)

    def _spec(self, parent: RunRecord | None) -> tuple[str, AgentSpec]:
        given = self.agent
        if isinstance(given, AgentSpec):
            return _name_of(given.build), given
        if callable(given):
            name = registered_name(given)
            return (name, AGENTS[name]) if name else (_name_of(given), AgentSpec(given))
        if parent is not None and given not in list(AGENTS) and given == parent.start.get("plan_args", {}).get("agent"):
            raise ValueError(
                f"run {parent.start['uid'][:8]} had the agent {given!r}, whose code is not stored. "
                "Give it again as agent, or call register_agent first"
            )
        name = checks.one_of("agent", given, counting_agents())
        return name, AGENTS[name]

    def _options(self, spec: AgentSpec) -> Options:
        common = {"count_time": self.count_time, "seed": self.seed}
        return {key: value for key, value in common.items() if spec.takes(key)} | dict(self.agent_options or {})

    def _is_as_in(self, parent: RunRecord, name: str) -> bool:
        before = parent.start.get("plan_args", {})
        common = {"count_time": before.get("count_time"), "seed": before.get("seed")}
        now = {"count_time": self.count_time, "seed": self.seed, **(self.agent_options or {})}
        return _as_json([name, now]) == _as_json([before.get("agent"), common | (before.get("agent_options") or {})])

    def _users_object(self, space: SliceSpace) -> ChosenAgent:
        agent = self.agent
        if not hasattr(agent, "ingest"):
            raise ValueError(f"agent must have suggest and ingest, and {agent!r:.80} has not")
        ignored = ["agent_options"] if self.agent_options else []
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name in ("count_time", "seed") and value not in (field.default, getattr(agent, field.name, value)):
                ignored.append(field.name)
        if ignored:
            raise ValueError(f"{ignored[0]} cannot change an agent that is built already. Give it to the agent's class")
        _check_space(agent, space)
        described = describe_agent(agent)
        name = described["method"] or described["class"]
        return self._chosen(agent, name, described["settings"], AGENTS.get(name), None)

    def inheritable_from(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """Those of a resumed run's arguments that may stand in for these."""
        if hasattr(self.agent, "suggest") and not isinstance(self.agent, type):
            return {} if isinstance(self.agent, Agent) else {"count_time": stored.get("count_time")}
        name = self.agent
        if not isinstance(name, str):
            name, _ = self._spec(None)
        if name in (AgentArguments.agent, stored.get("agent")):
            return dict(stored)
        return {key: value for key, value in stored.items() if key != "agent_options"}  # they are another agent's


def _check_space(agent: Optimizer, space: SliceSpace) -> None:
    own = space_of(agent)
    if own is None:
        return
    if isinstance(own, SliceSpace):
        fits = same_map(own, space)
    else:
        same_axes = (own.names, own.channels) == (space.names, space.channels)
        fits = same_axes and bool((own.low >= space.low).all() and (own.high <= space.high).all())
    if not fits:
        raise ValueError(
            f"the agent's space, {own.bounds}, is not that of this map, {space.bounds} on {space.slice}. "
            "Give the agent's class or name, and qe_map builds it on the right space"
        )


def _name_of(build: Callable[..., Any]) -> str:
    named = build if hasattr(build, "__qualname__") else type(build)
    return f"{named.__module__}.{named.__qualname__}"


def _as_json(value: object) -> object:
    """In which a tuple is a list."""
    return json.loads(json.dumps(storable(value)))
