"""The package's own agents, as the registry knows them."""

import inspect
from dataclasses import fields

from ..acquisition.settings import first_points_within
from ..space.search_space import SearchSpace
from ..space.slice_space import SliceSpace
from .grid import GridAgent
from .inverse import CSQAgent, IPSURAgent
from .loggp import LogGPAgent
from .model import ModelAgent
from .published import PublishedSettings
from .registry import RESERVED, AgentSpec, Options, make_agent, register_agent
from .risk import QUANTITIES, BayesRiskAgent
from .uniform import RandomAgent


def _keywords(function: object) -> list[str]:
    parameters = inspect.signature(function).parameters.values()  # type: ignore[arg-type]
    return [p.name for p in parameters if p.name != "space" and p.kind != p.VAR_KEYWORD]


def _fit_first_points(space: SearchSpace, options: Options, hours: float | None, max_points: int | None) -> Options:
    if options.get("first_points") is not None:
        return options
    return options | {"first_points": first_points_within(space, options["count_time"], hours, max_points)}


def _limit_first_points(space: SearchSpace, options: Options, hours: float | None, max_points: int | None) -> Options:
    """How many the Bayes-risk agent wants depends on its quantity, so it is asked."""
    if options.get("first_points") is not None:
        return options
    wanted = make_agent("bayes_risk", space, **options).settings()["first_points"]
    most = first_points_within(space, options["count_time"], hours, max_points)
    return options | {"first_points": most} if wanted > most else options


def _fit_grid(space: SearchSpace, options: Options, hours: float | None, max_points: int | None) -> Options:
    if isinstance(space, SliceSpace) and any(not axis.channels for axis in space.extra_axes):
        options = {"order": "snake"} | options  # the others would ramp a temperature in every scan
    if not set(options) <= {"count_time", "seed", "order", "proportions", "mask"}:
        return options
    settings = GridAgent.within(space, hours=hours, max_points=max_points, **options).settings()
    return settings | {"mask": options.get("mask")}  # a function is not among the settings


def _estimate(agent: BayesRiskAgent) -> str:
    return f"Estimate from {len(agent.observations)} points:\n{agent.estimate()}"


def _report(agent: ModelAgent) -> str:
    return f"Fit of {agent.report()}"


_PUBLISHED_OPTIONS = [*_keywords(LogGPAgent.published), *(field.name for field in fields(PublishedSettings))]
_QUANTITY_KINDS = QUANTITIES | {kind.__name__: kind for kind in QUANTITIES.values()}

_SPECS = {
    "loggp": AgentSpec(LogGPAgent, fit_to_budget=_fit_first_points),
    "published": AgentSpec(LogGPAgent.published, options=list(dict.fromkeys(_PUBLISHED_OPTIONS))),
    "grid": AgentSpec(GridAgent, fit_to_budget=_fit_grid, options=[*_keywords(GridAgent), "proportions"]),
    "random": AgentSpec(RandomAgent),
    "bayes_risk": AgentSpec(
        BayesRiskAgent,
        fit_to_budget=_limit_first_points,
        summary=_estimate,
        kinds={"quantity": {name: _keywords(kind) for name, kind in _QUANTITY_KINDS.items()}},
        axes_option="domain",
    ),
    "ip_sur": AgentSpec(IPSURAgent, counts=False),
    "csq": AgentSpec(CSQAgent, counts=False),
    "model": AgentSpec(ModelAgent, fit_to_budget=_fit_first_points, summary=_report),
}


def register_own_agents() -> None:
    """Enter the package's agents, under names that no other may take."""
    for name, spec in _SPECS.items():
        register_agent(name, spec)
    RESERVED.update(_SPECS)
