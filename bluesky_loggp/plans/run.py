"""One run, from the checks before it to its stop document. Every plan builds an `AdaptiveRun`, and runs that."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
from bluesky.protocols import Readable
from bluesky.utils import RunEngineControlException, separate_devices

from ..agents import Optimizer, SearchSpace
from ..runs import RunRecord, layout
from ..runs.changes import Steered
from ..runs.record import Update
from ..runs.replaying import feed
from ..runs.summary import RunSummary
from . import resuming
from .agent_feed import Restart, restart_in_place
from .agent_recipe import AgentRecipe
from .agent_thread import AgentThread
from .attempts import Attempts
from .axes import Axes
from .budget import BeamTime, Budget, Clock, find_clock
from .change_requests import SteerableMap
from .counting import Counting
from .dry_run import report as dry_run_report
from .inbox import Inbox
from .interruptions import InterruptionGuard
from .loop import Loop
from .measuring import Measurer
from .messages import Plan, data_keys, has_engine, off_loop, read_all
from .preview import first_messages
from .readings import Readings
from .recording import Recorder
from .resuming import Past
from .run_changes import RunChanges
from .tolerances import Tolerances

logger = logging.getLogger(__name__)

_OUR_FIELDS = ("counts", "monitor", "count_time", "beam_time", "fault", "decision")


class Turn(NamedTuple):
    """What a night tells one of its runs."""

    inbox: Inbox
    description: Mapping[str, Any]  # for the start document
    steered: Steered  # with what was asked of this map while others had their turns


@dataclass(kw_only=True)
class AdaptiveRun:
    """All that a run is made of."""

    agent: Optimizer  # afterwards, the agent as the run left it
    space: SearchSpace | None
    axes: Axes
    counting: Counting
    budget: Budget
    tolerances: Tolerances
    metadata: Mapping[str, Any]
    parent: RunRecord | None = None  # the run that it resumes
    clock: Clock | None = None
    new_agent: AgentRecipe | None = None  # where the agent is the plan's own, and can be built again
    count_time: float | None = None  # for suggestions that state none
    earlier: Sequence[Update] = ()  # what an agent that is no `Agent` has been given
    turn: Turn | None = None
    record: RunRecord = field(init=False, default_factory=RunRecord)  # its documents, once it has begun
    _devices: list[Any] = field(init=False)

    def __post_init__(self) -> None:
        count_time = self.nominal_time or 0.0
        if self.budget.to_deadline() < count_time:
            raise ValueError(f"the budget, {self.budget}, leaves no time for one point of {count_time:g} s")
        if not self.budget.allows_time(0.0, count_time):
            raise ValueError(f"hours={self.budget.hours:g} is too short for one point of {count_time:g} s")
        self._devices = separate_devices([*self.counting.detectors, *self.axes.motors])

    @property
    def nominal_time(self) -> float | None:
        return getattr(self.agent, "count_time", self.count_time)

    def steerable(self, name: str = "") -> SteerableMap:
        recipe = self.new_agent or AgentRecipe.of_object(self.agent)
        space = None if self.counting.outputs else self.space
        return SteerableMap(self.axes.names, space, recipe, self.nominal_time, name)

    def plan(self, *, dry_run: bool) -> Plan[str]:
        """Returns the run's uid, or "" if there was none."""
        if not isinstance(dry_run, bool):
            raise ValueError(f"dry_run must be True or False, not {dry_run!r}")
        if not (yield from has_engine()):
            past = yield from self._load_past(for_show=True)
            yield from self.check_fields()
            yield from first_messages(self.agent, self.axes, self.counting, self.budget, past)
            return ""
        if dry_run:  # not even staged, since that may open a shutter
            yield from self._report((yield from self._load_past(for_show=True)))
            return ""
        restart = yield from off_loop(self._restart)
        past = yield from self._load_past()
        if self.turn is not None:
            return (yield from self._measure(past, restart, self.turn.inbox))
        if self.parent is not None and self.parent.night:
            print("That run was a turn of a night, and only its map goes on. For all of them, resume it with qe_maps")
        inbox = Inbox([self.steerable()], self.budget)
        inbox.maps[0].adopt(past.steered)
        if self.budget.until is not None and past.parent is None:
            print(f"Budget: {past.left_of(self.budget)}")
        try:
            with inbox.opened():
                return (yield from self._measure(past, restart, inbox))
        finally:
            self._print_summary()

    def _print_summary(self) -> None:
        """The run is closed and stored by now, so a failure here must not stop a queue, nor hide why it ended."""
        try:
            if self.record.stop:
                print(RunSummary.of(self.record))
        except Exception:
            logger.debug("the summary failed", exc_info=True)

    def _restart(self) -> Restart | None:
        if not self.tolerances.check_readings or self.counting.outputs:
            return None
        if self.new_agent is not None:
            return Restart(self.new_agent, holds_earlier=False)
        return restart_in_place(self.agent, holds_earlier=self.parent is None)

    def _load_past(self, *, for_show: bool = False) -> Plan[Past]:
        """Inherited masks and weights reach the agent after its settings are stored; `for_show`, at once."""
        parent = self.parent
        names = self.axes.names
        if parent is None:
            past = resuming.past_of(self.agent, names, self.earlier)
        else:
            outputs = list(self.counting.outputs)
            past = yield from off_loop(lambda: resuming.inherit(parent, self.agent, names, self.budget, outputs))
        if self.turn is not None:
            return replace(past, steered=self.turn.steered)
        if parent is None:
            return past
        uid = str(past.parent)[:8]
        if past.steered.regions:
            recipe = self.checked_recipe(past.steered)
            if for_show:
                self.agent = replace(recipe, into=None)()
                yield from off_loop(lambda: feed(self.agent, parent.updates(names, with_targets=True)))
        print(f"Resuming run {uid} with its {len(past.points)} points. Left: {past.left_of(self.budget)}")
        return past

    def checked_recipe(self, steered: Steered) -> AgentRecipe:
        """Of its agent, under the masks and weights of a run that it resumes."""
        try:
            recipe = self.steerable().recipe_under(steered)
            recipe.check()
        except ValueError as error:
            raise ValueError(
                f"the run to resume was given {' and '.join(steered.regions)} in mid-run, which still hold, but {error}"
            ) from None
        return recipe

    def _report(self, past: Past) -> Plan[None]:
        yield from self.check_fields()
        position = yield from read_all([motor for motor in self.axes.motors if isinstance(motor, Readable)])

        def report() -> str:
            return dry_run_report(self.agent, self.axes, self.counting, self.budget, past, position or {})

        print((yield from off_loop(report)))

    def _measure(self, past: Past, restart: Restart | None, inbox: Inbox) -> Plan[str]:
        names = self.axes.names
        tolerances = self.tolerances
        record = self.record
        index = None if self.turn is None else self.turn.description["map"]
        steerable = inbox.maps[index or 0]
        beam_time = BeamTime(self.clock or find_clock(self._devices))
        guard = InterruptionGuard(beam_time)
        readings = Readings(names, self.space, tolerances, self.counting.monitor_rate)
        agent = AgentThread(
            self.agent,
            names,
            self.space,
            record,
            timeout=tolerances.agent_timeout,
            restart=restart,
            default_time=self.count_time,
            masked=steerable.masked,
        )
        measurer = Measurer(self.axes, self.counting, self._devices, record, guard, readings, beam_time, tolerances)
        recorder = Recorder(names, record, beam_time, agent.blank_reasons)
        attempts = Attempts(record, recorder, measurer, readings, agent, beam_time, tolerances, steerable.is_masked)

        def run() -> Plan[None]:
            yield from self.check_fields()
            loop = Loop(attempts, RunChanges(inbox, index, attempts, self.budget), self.counting.has_preset)
            yield from bps.open_run(self._start_document(past))
            inbox.uids.append(record.start["uid"])
            # As bluesky's run_wrapper, but the stop document also says why a run that went well ended.
            reason = yield from bpp.contingency_wrapper(loop.run(past), except_plan=_close_after)
            yield from bps.close_run("success", reason)

        yield from bpp.stage_wrapper(bpp.subs_wrapper(guard.wrap(run()), record), self._devices)
        self.agent = agent.agent
        return str(record.start["uid"])

    def check_fields(self) -> Plan[None]:
        axes = self.axes
        counting = self.counting
        if reserved := set(axes.names) & set(_OUR_FIELDS):
            raise ValueError(f"{reserved.pop()!r} cannot name an axis: the plan uses that name for something else")
        if reserved := set(counting.outputs) & {*axes.names, *_OUR_FIELDS}:
            raise ValueError(f"{reserved.pop()!r} cannot name an output: the plan uses that name for something else")
        yield from counting.connect()
        yield from axes.connect()
        sources = {**axes.sources, **counting.sources}
        ours = {*axes.names, *(f"target_{name}" for name in axes.names), *_OUR_FIELDS, *counting.outputs}
        owners: dict[str, str] = {}
        for device in self._devices:
            for key in (yield from data_keys(device)) if isinstance(device, Readable) else ():
                if key in owners or (key in ours and sources.get(key) != key):
                    other = owners.get(key, "the plan")
                    raise ValueError(f"both {device.name} and {other} have a field named {key!r}. Rename the device")
                owners[key] = device.name

    def _start_document(self, past: Past) -> dict[str, Any]:
        axes = self.axes
        budget = self.budget
        description = layout.describe_run(self.agent, axes.names, self.space, budget.hours, budget.max_points)
        start: dict[str, Any] = {
            "detectors": [detector.name for detector in self.counting.detectors],
            "motors": [getattr(motor, "name", repr(motor)) for motor in axes.motors],
            "num_points": budget.max_points and budget.max_points - past.budget_points,
            "hints": {"dimensions": [(fields, layout.PRIMARY) for fields in axes.dimensions()]},
        }
        if description["space"]:
            start["extents"] = [[axis["low"], axis["high"]] for axis in description["space"]["axes"]]
        if self.counting.outputs:
            description["outputs"] = list(self.counting.outputs)
        if past.parent:
            start["parent_uid"] = past.parent
        ours = {**description, **past.describe(), "fields": self.counting.sources, "budget": budget.to_dict()}
        if self.turn is not None:
            ours["night"] = self.turn.description
            start[layout.NIGHT_UID] = self.turn.description["uid"]
        return {**start, **self.metadata, layout.KEY: ours}


def _close_after(error: Exception) -> Plan[None]:
    if isinstance(error, RunEngineControlException):
        yield from bps.close_run(getattr(error, "exit_status", "abort"))
    else:
        yield from bps.close_run("fail", str(error))
