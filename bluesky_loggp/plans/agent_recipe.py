"""How to build a run's agent again, with the masks and weights that the user has added since."""

from dataclasses import dataclass, replace
from typing import Self

from ..agents import Agent, AgentSpec, Optimizer, SearchSpace
from ..agents.registry import AGENTS, RESERVED, Options, build_agent, describe_agent
from ..runs.changes import Steered
from ..storage import own_code


@dataclass(frozen=True)
class AgentRecipe:
    """Call it for an agent that holds no points. With `into`, that object of the user's becomes the new agent."""

    name: str
    spec: AgentSpec
    space: SearchSpace
    options: Options
    into: Agent | None = None

    @classmethod
    def of_object(cls, agent: Optimizer) -> Self | None:
        """For an agent that the user built; None unless its settings say all about it."""
        if not isinstance(agent, Agent):
            return None
        described = describe_agent(agent)
        if described["method"] not in AGENTS or own_code(described["settings"]):
            return None
        return cls(described["method"], AGENTS[described["method"]], agent.space, described["settings"], agent)

    def __call__(self) -> Optimizer:
        built: Optimizer = build_agent(self.name, self.spec, self.space, self.options)
        if self.into is None:
            return built
        built.checkpoint_path = self.into.checkpoint_path  # type: ignore[attr-defined]
        self.into.__dict__ = vars(built)  # shared, since the policy may hold methods of the object that was built
        return self.into

    def steered(self, steered: Steered) -> Self:
        for option in steered.regions:
            if not self.spec.takes(option):
                raise ValueError(f"the {self.name!r} agent takes no {option}")
        return replace(self, options=steered.added_to(self.options))

    def check(self) -> None:
        """Raise whatever the agent has against its options."""
        build_agent(self.name, self.spec, self.space, self.options)

    def own_option(self, name: str) -> object:
        """An option of one of the package's agents. Another's need not mean what ours does."""
        return self.options.get(name) if self.name in RESERVED else None
