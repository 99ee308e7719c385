"""One map as the user asks for it, and the run that is made of that."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from .. import checks
from ..agents import Optimizer
from ..runs import RunRecord
from ..runs.record import Update
from ..tas.spectrometer import spectrometer_of
from .agent_choice import AgentArguments
from .axes import Axes, SliceAxes
from .budget import Budget, Clock, find_clock
from .counting import AUTO, Counting
from .deadline import Until
from .environment import AxesInEnvironment, read_environment, stored_environment
from .map_space import SliceArguments, map_space
from .messages import Plan, explain, off_loop
from .run import AdaptiveRun
from .tolerances import Tolerances
from .warm_start import Sources
from .widening import check_goes_on

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class InstrumentArguments:
    """Those of `qe_map` that say how the devices are used, with their defaults."""

    monitor: float | None = None
    counts_field: str = AUTO
    monitor_field: str | None = AUTO
    time_field: str | None = AUTO
    angle_tolerance: float = 0.3


Group = TypeVar("Group", SliceArguments, AgentArguments, InstrumentArguments, Tolerances)


class PreparedMap(NamedTuple):
    """A map whose arguments are checked, and for which no motor has moved."""

    run: AdaptiveRun
    summary: Callable[[Optimizer], str] | None  # of what the agent has found, where that is more than a map


@dataclass(frozen=True, kw_only=True)
class MapRequest:
    """The arguments of `qe_map`, in groups. A plan of several maps holds one of these for each."""

    detectors: Sequence[Any]
    tas: Any
    slice: SliceArguments
    extra_axes: Sequence[Sequence[Any]] | None
    channels: Sequence[Any] | None
    hours: float | None
    max_points: int | None
    agent: AgentArguments
    instrument: InstrumentArguments
    tolerances: Tolerances
    sources: Sources
    catalog: Any
    md: Mapping[str, Any]
    mask: Any = None
    environment: Sequence[Sequence[Any]] | None = None
    until: Until | None = None
    parent: RunRecord | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """From the arguments of `qe_map`, by their names. Those that are absent have their defaults."""

        def group(kind: type[Group]) -> Group:
            return kind(**{field.name: given[field.name] for field in fields(kind) if field.name in given})

        plain = ("extra_axes", "channels", "hours", "max_points", "catalog", "mask", "environment", "until")
        return cls(
            detectors=given["detectors"],
            tas=given["tas"],
            slice=group(SliceArguments),
            agent=group(AgentArguments),
            instrument=group(InstrumentArguments),
            tolerances=group(Tolerances),
            sources=Sources(given.get("earlier"), given.get("earlier_tolerance"), given.get("earlier_where")),
            md=given.get("md") or {},
            **{name: given.get(name) for name in plain},
        )

    def __post_init__(self) -> None:
        spectrometer_of(self.tas)
        options = self.agent.agent_options
        if self.parent is None and self.mask is not None and isinstance(options, Mapping) and options.get("mask"):
            raise ValueError("give the mask once: either as mask, or in agent_options")

    def resuming(self, parent: RunRecord) -> "MapRequest":
        """The request that goes on from `parent`. Arguments that are at their defaults take the values that it had."""
        space = (parent.description or {})["space"] or {}
        if "spectrometer" not in space:
            raise ValueError(f"run {parent.start['uid'][:8]} was not made by qe_map. Resume it with adaptive_plan")
        stored = {**parent.start.get("plan_args", {}), **space["slice"]}
        return replace(
            self,
            slice=_inherit(self.slice, self.slice.inheritable_from(stored)),
            agent=_inherit(self.agent, self.agent.inheritable_from(stored)),
            instrument=_inherit(self.instrument, stored),
            tolerances=_inherit(self.tolerances, stored),
            parent=parent,
        )

    @property
    def clock(self) -> Clock:
        detectors = self.detectors if isinstance(self.detectors, Sequence) else ()  # `Counting` says what is wrong
        return find_clock([*detectors, self.tas])

    def plan(self, *, dry_run: bool) -> Plan[str]:
        """Returns the run's uid, or "" if there was none."""
        budget = Budget.resuming(self.parent, self.hours, self.max_points, self.until, self.clock)
        run, summary = yield from self.prepare(budget)
        uid = yield from run.plan(dry_run=dry_run)
        if uid and summary is not None:
            yield from print_summary(summary, run.agent)
        return uid

    def prepare(self, budget: Budget) -> Plan[PreparedMap]:
        """The agent is fitted to `budget`, and given any earlier measurements."""
        parent = self.parent
        instrument = self.instrument
        environment = read_environment(self.environment)
        mapped = map_space(self.tas.spectrometer, self.slice.geometry(), self.extra_axes, self.channels)
        space = mapped.space
        if parent is not None:
            check_goes_on(space, {name: setting.value for name, setting in environment.items()}, parent)
            self.sources.check_resumed(parent)
        chosen = self.agent.with_mask(self.mask).choose(space, budget, parent)
        monitor_rate = None
        if instrument.monitor is not None:
            monitor_rate = checks.positive("monitor", instrument.monitor) / chosen.count_time
        counting = Counting(
            self.detectors, instrument.counts_field, instrument.monitor_field, instrument.time_field, monitor_rate
        )
        tolerance = self.tolerances.position_tolerance
        axes: Axes = SliceAxes(self.tas, space, mapped.movables, instrument.angle_tolerance, tolerance)
        if environment:
            axes = AxesInEnvironment(axes, environment, tolerance)
        earlier = _Ingested(chosen.agent)
        if parent is None and self.sources.names:
            print((yield from off_loop(lambda: self.sources.feed(earlier, space, self.catalog, monitor_rate))))

        plan_args = {
            "detectors": [getattr(detector, "name", repr(detector)) for detector in self.detectors],
            "tas": self.tas.name,
            **mapped.plan_args(),
            "hours": budget.hours,
            "max_points": budget.max_points,
            **chosen.plan_args,
            **asdict(instrument),
            **asdict(self.tolerances),
            **(self.sources.to_dict() if parent is None else Sources.stored_in(parent)),
            "resume": parent and parent.start["uid"],
            **({"environment": stored_environment(environment)} if environment else {}),
            **({} if self.until is None else {"until": str(self.until)}),
        }
        run = AdaptiveRun(
            agent=chosen.agent,
            space=space,
            axes=axes,
            counting=counting,
            budget=budget,
            tolerances=self.tolerances,
            metadata={"plan_name": "qe_map", "plan_args": plan_args, **self.md},
            parent=parent,
            new_agent=chosen.new,
            count_time=chosen.count_time,
            earlier=earlier.updates,
        )
        return PreparedMap(run, chosen.summary)


class _Ingested:
    """Passes points on to an agent and keeps them, since an agent of the user's own does not say what it holds."""

    def __init__(self, agent: Optimizer) -> None:
        self._agent = agent
        self.updates: list[Update] = []

    def suggest(self, num_points: int) -> list[dict[str, Any]]:
        return self._agent.suggest(num_points)

    def ingest(self, points: list[dict[str, Any]]) -> None:
        self._agent.ingest(points)
        self.updates.append(Update(points))


def _inherit(arguments: Group, stored: Mapping[str, Any]) -> Group:
    inherited = {}
    for field in fields(arguments):
        given = getattr(arguments, field.name)
        at_default = given is None if field.default is None else np.isscalar(given) and given == field.default
        if at_default and field.name in stored:
            inherited[field.name] = stored[field.name]
    return replace(arguments, **inherited)


def print_summary(summary: Callable[[Optimizer], str], agent: Optimizer) -> Plan[None]:
    """The run is closed and stored by now, so a failure here must not stop a queue."""

    def text() -> str:
        try:
            return summary(agent)
        except Exception as error:
            logger.debug("the summary failed", exc_info=error)
            return f"There is no estimate: {explain(error)}"

    print((yield from off_loop(text)))
