"""Plans, agents and analysis, for the prompt."""

# ruff: noqa: F401
from bluesky.plan_stubs import mv
from bluesky.plans import count, scan

from bluesky_loggp import GridAgent, LogGPAgent, RandomAgent, SearchSpace, adaptive_plan, plot_run, qe_map, replay
