"""Agents by name, for plans that take JSON and for stored runs. It imports no agent: specs.py enters ours."""

import contextlib
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from .. import checks
from ..space.search_space import SearchSpace
from ..storage import mark_own_code, to_json

if TYPE_CHECKING:
    from .base import Agent

Options = dict[str, Any]

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,63}")  # the queue server writes these names into code
_BUILT_AS = "_built_as"  # the attribute in which an agent keeps the name and the options that it was built from


@dataclass(frozen=True)
class AgentSpec:
    """What plans, the queue server and replay need to know of a kind of agent.

    Parameters
    ----------
    build : callable
        `build(space, **options)` gives a new agent. It is usually the agent's class. A plan passes `count_time` and
        `seed` among the options if `build` takes them.
    fit_to_budget : callable, optional
        `fit_to_budget(space, options, hours, max_points)` gives the options that suit a run's budget. Either of the
        last two may be None.
    check_options : callable, optional
        `check_options(options)` raises a `ValueError` for options that make no sense. It is called before the agent
        is built, and so before any motor moves.
    summary : callable, optional
        `summary(agent)` gives the text that `qe_map` prints when a run has ended.
    options : list of str, optional
        The names of the options, where the signature of `build` does not list them all. The queue server refuses
        any other when a plan is submitted.
    kinds : dict, optional
        For each option that is given as a name or as {"kind": name, ...}, the keywords that each name takes. The
        queue server checks these too, and that a keyword "region" names only axes of the map.
    axes_option : str, optional
        An option that states other axes than the map's for those regions.
    counts : bool
        False for an agent that calls a model, and so cannot steer a spectrometer.
    """

    build: Callable[..., Any]
    fit_to_budget: Callable[[SearchSpace, Options, float | None, int | None], Options] | None = None
    check_options: Callable[[Options], object] | None = None
    summary: Callable[[Any], str] | None = None
    options: Sequence[str] | None = None
    kinds: Mapping[str, Mapping[str, Sequence[str]]] = field(default_factory=dict)
    axes_option: str | None = None
    counts: bool = True

    def __post_init__(self) -> None:
        if not callable(self.build):
            raise ValueError(f"build must be an agent's class, or a function that makes one, not {self.build!r:.80}")
        for name in ("fit_to_budget", "check_options", "summary"):
            if getattr(self, name) is not None and not callable(getattr(self, name)):
                raise ValueError(f"{name} must be a function or None, not {getattr(self, name)!r:.80}")
        if isinstance(self.options, str) or not all(isinstance(name, str) for name in self.options or ()):
            raise ValueError(f"options must be a list of names, not {self.options!r:.80}")
        try:
            inspect.signature(self.build).bind_partial(None)
        except TypeError:
            raise ValueError(f"{self.build!r:.80} must take the search space as its first argument") from None

    def option_names(self) -> list[str] | None:
        """The options that the agent takes.

        Returns
        -------
        list of str or None
            None if it takes any.
        """
        if self.options is not None:
            return list(self.options)
        _, *parameters = inspect.signature(self.build).parameters.values()
        if any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
            return None
        return [parameter.name for parameter in parameters if parameter.kind != parameter.VAR_POSITIONAL]

    def takes(self, option: str) -> bool:
        """Whether the agent has an option.

        Parameters
        ----------
        option : str
            The option's name.

        Returns
        -------
        bool
        """
        names = self.option_names()
        return names is None or option in names


AGENTS: dict[str, AgentSpec] = {}
RESERVED: set[str] = set()  # the names of the package's own


def register_agent(name: str, spec: AgentSpec | Callable[..., Any]) -> None:
    """Make an agent known by name to `qe_map`, the queue server, `replay` and `resume`.

    A run stores the agent's name and options, and none of its code. Register it in every process that makes or
    replays such runs, and in a queue server's profile before `queueable_qe_map` is called.

    Parameters
    ----------
    name : str
        Letters, digits, "_" and "-". Registering a name of your own again replaces its agent.
    spec : AgentSpec or callable
        How to build the agent. A class, or a function `(space, **options)`, stands for `AgentSpec(build=...)`.
    """
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise ValueError(f"an agent's name is a letter and up to 63 letters, digits, '_' or '-', not {name!r:.80}")
    if name in RESERVED:
        raise ValueError(f"{name!r} is one of the package's agents, and stored runs rely on it. Choose another name")
    AGENTS[name] = spec if isinstance(spec, AgentSpec) else AgentSpec(spec)


def counting_agents() -> list[str]:
    """The names of the agents that can steer a spectrometer."""
    return [name for name, spec in AGENTS.items() if spec.counts]


def make_agent(name: str, space: SearchSpace, **options: Any) -> "Agent":
    """Build a registered agent.

    Parameters
    ----------
    name : str
        One of the package's agents, or a name that was given to `register_agent`.
    space : SearchSpace
        Where it may count.
    **options
        The agent's keywords.

    Returns
    -------
    Agent
        A new agent, which holds no points.
    """
    agent: Agent = build_agent(name, AGENTS[checks.one_of("agent", name, AGENTS)], space, options)
    return agent


def build_agent(name: str, spec: AgentSpec, space: SearchSpace, options: Options) -> Any:
    """As `make_agent`, for a `spec` that need not be registered."""
    signature = inspect.signature(spec.build)
    try:
        signature.bind(space, **options)
    except TypeError as error:
        known = ", ".join(list(signature.parameters)[1:])
        raise ValueError(f"the {name!r} agent {error}; its options are {known}") from None
    if spec.check_options is not None:
        spec.check_options(dict(options))
    agent = spec.build(space, **options)
    if not (hasattr(agent, "suggest") and hasattr(agent, "ingest")):
        raise ValueError(f"the {name!r} agent must have suggest and ingest, and {agent!r:.80} has not")
    if hasattr(agent, "explain") and not hasattr(agent, "method"):  # an `Agent` gives this as the phase of a decision
        agent.method = name
    if AGENTS.get(name) is spec and not _is_ours(type(agent)):
        with contextlib.suppress(AttributeError):  # a class with slots is described as if it were built by hand
            setattr(agent, _BUILT_AS, (name, storable(options)))
    return agent


def registered_name(build: object) -> str | None:
    """The first name under which a class or function is registered."""
    return next((name for name, spec in AGENTS.items() if spec.build == build), None)


def describe_agent(agent: object) -> dict[str, Any]:
    """An agent's `class`, and the `method` and `settings` with which `make_agent` builds it again, as plain JSON.

    `method` is None where that cannot be done. A user's subclass never passes for its parent.
    """
    kind = type(agent)
    described: dict[str, Any] = {"class": f"{kind.__module__}.{kind.__qualname__}", "method": None, "settings": {}}
    if _is_ours(kind):
        return described | {"method": getattr(agent, "method", None), "settings": _settings(agent)}
    name, options = getattr(agent, _BUILT_AS, None) or (registered_name(kind), None)
    if name not in AGENTS:
        return described
    spec = AGENTS[name]
    settings = _settings(agent)
    if options is None:  # built by hand, so it must show each of its options as a setting or an attribute
        wanted = spec.option_names()
        if wanted is None or not all(key in settings or hasattr(agent, key) for key in wanted):
            return described
        options = {key: settings[key] if key in settings else getattr(agent, key) for key in wanted}
    elif spec.build is kind:
        options = {key: value for key, value in settings.items() if key in (spec.option_names() or ())} | options
    return described | {"method": name, "settings": storable(options)}


def storable(value: Any) -> Any:
    """`to_json(value)`, in which any object that JSON cannot hold is named as code of the user's own."""
    value = to_json(value)
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: storable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [storable(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else mark_own_code(value)


def _settings(agent: object) -> Options:
    settings = getattr(agent, "settings", None)
    return dict(settings()) if callable(settings) else {}


def _is_ours(code: object) -> bool:
    return str(getattr(code, "__module__", "")).startswith("bluesky_loggp.")
