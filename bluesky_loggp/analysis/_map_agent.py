"""How a `FittedMap` still offers an agent, although fitting a map needs none."""

from ..agents import Agent, LogGPAgent
from ..inference.rate_map import RateMap


class AgentOnDemand:
    """A dataclass field that takes an agent or a `RateMap`, and keeps either as the instance's `rate_map`.

    Read, it gives the agent. For a `RateMap` that is a default agent with the same points, built at the first reading.
    """

    def __set__(self, instance: object, given: Agent | RateMap) -> None:
        vars(instance)["rate_map"] = given
        vars(instance)["_agent"] = None if isinstance(given, RateMap) else given

    def __get__(self, instance: object, owner: type | None = None) -> Agent:
        if instance is None:
            raise AttributeError("agent")  # which tells dataclasses that the field has no default
        stored = vars(instance)
        if stored["_agent"] is None:
            rate_map: RateMap = stored["rate_map"]
            agent = LogGPAgent(rate_map.space, **rate_map.structure.to_dict())
            agent.ingest(rate_map.observations)
            # From now on the map is the agent's, so that it shows any points which the agent is given.
            stored["rate_map"] = stored["_agent"] = agent
        found: Agent = stored["_agent"]
        return found
