"""Agents choose where to count. They know a box of named coordinates, and nothing of Bluesky."""

from ..space.search_space import SearchSpace
from ..space.slice_space import SliceSpace
from .base import MAX_POINTS, Agent, Optimizer
from .grid import GridAgent
from .inverse import CSQAgent, IPSURAgent
from .loggp import LogGPAgent
from .model import ModelAgent
from .plane_search import whole_plane
from .policy import Choice, Pending, Policy, Stop
from .registry import AgentSpec, make_agent, register_agent
from .risk import BayesRiskAgent
from .specs import register_own_agents
from .uniform import RandomAgent

__all__ = [
    "MAX_POINTS",
    "Agent",
    "AgentSpec",
    "BayesRiskAgent",
    "CSQAgent",
    "Choice",
    "GridAgent",
    "IPSURAgent",
    "LogGPAgent",
    "ModelAgent",
    "Optimizer",
    "Pending",
    "Policy",
    "RandomAgent",
    "SearchSpace",
    "SliceSpace",
    "Stop",
    "make_agent",
    "register_agent",
    "whole_plane",
]

register_own_agents()
