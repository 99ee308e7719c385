"""Agents by name, for plans that take JSON and for stored runs."""

import inspect
from collections.abc import Callable
from typing import Any

from .. import checks
from ..space.search_space import SearchSpace
from .base import Agent
from .grid import GridAgent
from .inverse import CSQAgent, IPSURAgent
from .loggp import LogGPAgent
from .model import ModelAgent
from .risk import BayesRiskAgent
from .uniform import RandomAgent

AGENTS: dict[str, Callable[..., Agent]] = {
    "loggp": LogGPAgent,
    "published": LogGPAgent.published,
    "grid": GridAgent,
    "random": RandomAgent,
    "bayes_risk": BayesRiskAgent,
    "ip_sur": IPSURAgent,
    "csq": CSQAgent,
    "model": ModelAgent,
}
# The others call a model, and cannot steer a spectrometer.
COUNTING_AGENTS = [name for name in AGENTS if name not in ("ip_sur", "csq")]


def make_agent(name: str, space: SearchSpace, **options: Any) -> Agent:
    factory = AGENTS[checks.one_of("agent", name, AGENTS)]
    signature = inspect.signature(factory)
    try:
        signature.bind(space, **options)
    except TypeError as error:
        known = ", ".join(list(signature.parameters)[1:])
        raise ValueError(f"the {name!r} agent {error}; its options are {known}") from None
    return factory(space, **options)
