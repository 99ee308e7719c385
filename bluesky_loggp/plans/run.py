"""One run, from the checks before it to its stop document. Every plan builds an `AdaptiveRun`, and runs that."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
from bluesky.protocols import Readable
from bluesky.utils import RunEngineControlException, separate_devices

from ..agents import Optimizer, SearchSpace
from ..runs import RunRecord, layout
from ..runs.record import Update
from . import resuming
from .agent_feed import Restart, restart_in_place
from .agent_thread import AgentThread
from .attempts import Attempts
from .axes import Axes
from .budget import BeamTime, Budget, Clock, find_clock
from .counting import Counting
from .dry_run import report as dry_run_report
from .interruptions import InterruptionGuard
from .loop import Loop
from .measuring import Measurer
from .messages import Plan, data_keys, has_engine, off_loop, read_all
from .preview import first_messages
from .readings import Readings
from .recording import Recorder
from .resuming import Past
from .tolerances import Tolerances

_OUR_FIELDS = ("counts", "monitor", "count_time", "beam_time", "fault", "decision")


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
    new_agent: Callable[[], Optimizer] | None = None  # where the agent is the plan's own, and can be built again
    count_time: float | None = None  # for suggestions that state none
    earlier: Sequence[Update] = ()  # what an agent that is no `Agent` has been given
    _devices: list[Any] = field(init=False)

    def __post_init__(self) -> None:
        count_time = getattr(self.agent, "count_time", self.count_time) or 0.0
        if not self.budget.allows_time(count_time):
            raise ValueError(f"hours={self.budget.hours:g} is too short for one point of {count_time:g} s")
        self._devices = separate_devices([*self.counting.detectors, *self.axes.motors])

    def plan(self, *, dry_run: bool) -> Plan[str]:
        """Returns the run's uid, or "" if there was none."""
        if not isinstance(dry_run, bool):
            raise ValueError(f"dry_run must be True or False, not {dry_run!r}")
        if not (yield from has_engine()):
            past = yield from self._load_past()
            yield from self._check_fields()
            yield from first_messages(self.agent, self.axes, self.counting, self.budget, past)
            return ""
        if dry_run:  # not even staged, since that may open a shutter
            yield from self._report((yield from self._load_past()))
            return ""
        restart = yield from off_loop(self._restart)
        return (yield from self._measure((yield from self._load_past()), restart))

    def _restart(self) -> Restart | None:
        if not self.tolerances.check_readings or self.counting.outputs:
            return None
        if self.new_agent is not None:
            return Restart(self.new_agent, holds_earlier=False)
        return restart_in_place(self.agent, holds_earlier=self.parent is None)

    def _load_past(self) -> Plan[Past]:
        parent = self.parent
        if parent is None:
            return resuming.past_of(self.agent, self.axes.names, self.earlier)
        outputs = list(self.counting.outputs)
        past = yield from off_loop(lambda: resuming.inherit(parent, self.agent, self.axes.names, self.budget, outputs))
        print(
            f"Resuming run {str(past.parent)[:8]} with its {len(past.points)} points. Left: {past.left_of(self.budget)}"
        )
        return past

    def _report(self, past: Past) -> Plan[None]:
        yield from self._check_fields()
        position = yield from read_all([motor for motor in self.axes.motors if isinstance(motor, Readable)])

        def report() -> str:
            return dry_run_report(self.agent, self.axes, self.counting, self.budget, past, position or {})

        print((yield from off_loop(report)))

    def _measure(self, past: Past, restart: Restart | None) -> Plan[str]:
        names = self.axes.names
        tolerances = self.tolerances
        record = RunRecord()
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
        )
        measurer = Measurer(self.axes, self.counting, self._devices, record, guard, readings, beam_time, tolerances)
        recorder = Recorder(names, record, beam_time, agent.blank_reasons)
        attempts = Attempts(record, recorder, measurer, readings, agent, beam_time, tolerances)

        def run() -> Plan[None]:
            yield from self._check_fields()
            loop = Loop(attempts, self.budget, self.counting.has_preset)
            yield from bps.open_run(self._start_document(past))
            # As bluesky's run_wrapper, but the stop document also says why a run that went well ended.
            reason = yield from bpp.contingency_wrapper(loop.run(past), except_plan=_close_after)
            yield from bps.close_run("success", reason)

        yield from bpp.stage_wrapper(bpp.subs_wrapper(guard.wrap(run()), record), self._devices)
        self.agent = agent.agent
        return str(record.start["uid"])

    def _check_fields(self) -> Plan[None]:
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
        ours = {**description, **past.describe(), "fields": self.counting.sources}
        return {**start, **self.metadata, layout.KEY: ours}


def _close_after(error: Exception) -> Plan[None]:
    if isinstance(error, RunEngineControlException):
        yield from bps.close_run(getattr(error, "exit_status", "abort"))
    else:
        yield from bps.close_run("fail", str(error))
