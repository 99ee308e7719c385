"""The loop: the agent suggests, the axes move, the detector counts, the agent ingests."""

from collections.abc import Mapping, Sequence
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
from bluesky.protocols import Readable, Triggerable
from bluesky.utils import RunEngineControlException, separate_devices, short_uid

from .. import checks
from ..agents import Agent, Optimizer
from ..runs import RunRecord, layout
from .axes import Axes, as_axes
from .budget import Budget, Clock, find_clock
from .counting import AUTO, Counting
from .messages import ComputedFields, Plan, Values, data_keys, emit
from .thinking import Decision, Thinker

_UNITS = {"count_time": "s", "move_time": "s", "beam_time": "s"}


def adaptive_plan(
    detectors: Sequence[Any],
    motors: Sequence[Any] | Mapping[str, Any] | Axes,
    agent: Optimizer,
    *,
    hours: float | None = None,
    max_points: int | None = None,
    counts_field: str = AUTO,
    monitor_field: str | None = AUTO,
    time_field: str | None = AUTO,
    monitor_rate: float | None = None,
    preset: Any = None,
    max_failures: int = 20,
    clock: Clock | None = None,
    md: Mapping[str, Any] | None = None,
) -> Plan[str]:
    """Measure where an agent asks, in one run, until the budget is spent or the agent is done. Returns the uid.

    Parameters
    ----------
    detectors : list
        Readable devices. All are triggered and read at every point.
    motors : list or dict
        One movable for each of the agent's axes: in their order, or by their names.
    agent
        Anything with `suggest` and `ingest`.
    hours : float, optional
        Beam time, moves included. No point is begun that would end after it.
    max_points : int, optional
        This, `hours` or both must be given.
    counts_field, monitor_field, time_field : str, optional
        The detectors' fields for counts, monitor and seconds counted. "auto" finds them by name; None is "none".
    monitor_rate : float, optional
        Count to a monitor preset, of this many counts for each second that the agent asks for.
    preset : signal, optional
        What to set before counting, if it is not the detectors' `count_time` or `monitor_preset`.
    max_failures : int
        The run fails after this many unusable readings in a row, such as a monitor of zero.
    clock : callable, optional
        Gives seconds. By default the real clock, or that of simulated devices.
    md : dict, optional
        Metadata for the start document.
    """
    budget = Budget(hours, max_points)
    if not (hasattr(agent, "suggest") and hasattr(agent, "ingest")):
        raise ValueError(f"agent must have suggest and ingest, and {agent!r} has not")
    if not budget.allows_time(count_time := getattr(agent, "count_time", 0.0)):
        raise ValueError(f"hours={hours} is too short for one point of {count_time:g} s")
    axes = as_axes(motors, getattr(getattr(agent, "space", None), "names", None))
    counting = Counting(detectors, counts_field, monitor_field, time_field, monitor_rate, preset)
    devices = separate_devices([*detectors, *axes.motors])
    run = _AdaptiveRun(
        agent,
        axes,
        counting,
        devices,
        budget,
        checks.whole("max_failures", max_failures, 1),
        clock or find_clock(devices),
    )
    plan_args = {
        "detectors": [repr(detector) for detector in detectors],
        "motors": [repr(motor) for motor in axes.motors],
        "agent": repr(agent),
        "hours": budget.hours,
        "max_points": budget.max_points,
        "monitor_rate": monitor_rate,
    }
    metadata = {"plan_name": "adaptive_plan", "plan_args": plan_args, **(md or {})}
    yield from bpp.stage_wrapper(bpp.subs_wrapper(run.plan(metadata), run.record), devices)
    return str(run.record.start["uid"])


class _AdaptiveRun:
    def __init__(
        self,
        agent: Optimizer,
        axes: Axes,
        counting: Counting,
        devices: Sequence[Any],
        budget: Budget,
        max_failures: int,
        clock: Clock,
    ) -> None:
        self._agent, self._axes, self._counting, self._budget = agent, axes, counting, budget
        self._max_failures, self._clock, self._began = max_failures, clock, 0.0
        self._readables = [device for device in devices if isinstance(device, Readable)]
        self.record = RunRecord()
        self._thinker = Thinker(agent, axes.names, self.record)
        self._point = ComputedFields("point", axes.names, _UNITS)
        self._decision = ComputedFields("decision", units=_UNITS)

    def plan(self, metadata: Mapping[str, Any]) -> Plan[None]:
        yield from self._check_fields()
        yield from bps.open_run(self._start_document(metadata))
        # As bluesky's run_wrapper, but the stop document also says why a run that went well ended.
        reason = yield from bpp.contingency_wrapper(
            bpp.finalize_wrapper(self._loop(), self._thinker.finish), except_plan=_close_after
        )
        yield from bps.close_run("success", reason)

    def _check_fields(self) -> Plan[None]:
        yield from self._counting.connect()
        yield from self._axes.connect()
        sources = {**self._axes.sources, **self._counting.sources}
        names = self._axes.names
        ours = {*names, *(f"target_{name}" for name in names), "counts", "monitor", "count_time", "beam_time"}
        owners: dict[str, str] = {}
        for device in self._readables:
            for key in (yield from data_keys(device)):
                if key in owners or (key in ours and sources.get(key) != key):
                    other = owners.get(key, "the plan")
                    raise ValueError(f"both {device.name} and {other} have a field named {key!r}. Rename the device")
                owners[key] = device.name

    def _start_document(self, metadata: Mapping[str, Any]) -> dict[str, Any]:
        description = layout.describe_run(self._agent, self._axes.names, self._budget.hours, self._budget.max_points)
        start = {
            "detectors": [detector.name for detector in self._counting.detectors],
            "motors": [getattr(motor, "name", repr(motor)) for motor in self._axes.motors],
            "num_points": self._budget.max_points,
            "hints": {"dimensions": [(fields, layout.PRIMARY) for fields in self._axes.dimensions()]},
        }
        if description["space"]:
            start["extents"] = [[axis["low"], axis["high"]] for axis in description["space"]["axes"]]
        return {**start, **metadata, layout.KEY: {**description, "fields": self._counting.sources}}

    def _loop(self) -> Plan[str]:
        yield from bps.checkpoint()
        yield from self._store_earlier_data()
        self._began = self._clock()
        failures = 0
        while self._budget.allows_point(self.record.count(layout.PRIMARY)):
            decision = yield from self._thinker.decide()
            if decision is None:
                return f"the agent is done: {self._thinker.stop_reason}"
            if not self._budget.allows_time(self._beam_time() + decision.seconds):
                return f"the {self._budget.hours:g} h of beam time are used"
            yield from self._store(layout.DECISIONS, self._decision, {**decision.row(), "beam_time": self._beam_time()})
            yield from self._measure(decision)
            fault = layout.fault(self.record.last(layout.PRIMARY), self._axes.names)
            failures = failures + 1 if fault else 0
            if failures >= self._max_failures:
                raise RuntimeError(
                    f"{failures} readings in a row were unusable; in the last, {fault}. Is there beam? "
                    "If the monitor does not work, give monitor_field=None"
                )
        return f"the {self._budget.max_points} points are measured"

    def _beam_time(self) -> float:
        return self._clock() - self._began

    def _store(self, stream: str, fields: ComputedFields, values: Values) -> Plan[None]:
        yield from emit(self.record, stream, [], fields, lambda _: values)

    def _store_earlier_data(self) -> Plan[None]:
        fields = ComputedFields(layout.EARLIER, units=_UNITS)
        for row in self._agent.observations if isinstance(self._agent, Agent) else ():
            yield from self._store(layout.EARLIER, fields, row)

    def _measure(self, decision: Decision) -> Plan[None]:
        moves = [*self._axes.moves(decision.target), *self._counting.moves(decision.count_time)]
        group = short_uid("move")
        for device, value in moves:
            yield from bps.abs_set(device, value, group=group)
        yield from bps.wait(group)
        group = short_uid("count")
        for device in self._readables:
            if isinstance(device, Triggerable):
                yield from bps.trigger(device, group=group)
        yield from bps.wait(group)

        def values(data: Mapping[str, Any]) -> Values:
            return {
                **self._axes.coordinates(data, decision.target),
                **self._counting.values(data, decision.count_time),
                **{f"target_{name}": value for name, value in decision.target.items()},
                "beam_time": self._beam_time(),
            }

        yield from emit(self.record, layout.PRIMARY, self._readables, self._point, values)


def _close_after(error: Exception) -> Plan[None]:
    if isinstance(error, RunEngineControlException):
        yield from bps.close_run(getattr(error, "exit_status", "abort"))
    else:
        yield from bps.close_run("fail", str(error))
