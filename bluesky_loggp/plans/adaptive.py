"""One run in which an agent steers any movables."""

from collections.abc import Mapping, Sequence
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
from bluesky.protocols import Readable
from bluesky.utils import RunEngineControlException, separate_devices

from ..agents import Agent, Optimizer
from ..runs import layout
from . import dry_run as rehearsal
from . import resuming
from .axes import Axes, as_axes
from .budget import Budget, Clock, find_clock
from .counting import AUTO, Counting, output_fields
from .loop import Loop
from .messages import Plan, data_keys, off_loop, read_all
from .tolerances import Tolerances

_OUR_FIELDS = ("counts", "monitor", "count_time", "beam_time", "fault", "decision")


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
    outputs: Sequence[str] | Mapping[str, str] | None = None,
    max_failures: int = 20,
    retry_wait: float = 10.0,
    move_timeout: float | None = None,
    count_timeout: float | None = None,
    agent_timeout: float = 120.0,
    position_tolerance: float = 0.05,
    min_beam: float = 0.1,
    max_hours_without_beam: float = 12.0,
    resume: Any = None,
    catalog: Any = None,
    dry_run: bool = False,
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
        Beam time: moves included, pauses and time without beam not. No point is begun that would end after it.
    max_points : int, optional
        This, `hours` or both must be given.
    counts_field, monitor_field, time_field : str, optional
        The detectors' fields for counts, monitor and seconds counted. "auto" finds them by name; None is "none".
    monitor_rate : float, optional
        Count to a monitor preset, of this many counts for each second that the agent asks for.
    preset : signal, optional
        What to set before counting, if it is not the detectors' `count_time` or `monitor_preset`.
    outputs : list or dict, optional
        For an agent that takes a model's outputs in the place of counts: their names, or the field of each. Ours
        know their names, and each is looked for as it is, and after a detector's name.
    max_failures : int
        The run ends after this many failed moves or counts in a row.
    retry_wait : float
        The longest wait between those, and the least time from one count without beam to the next, in seconds.
    move_timeout : float, optional
        Seconds. By default three times the expected time and two minutes; an hour more where that is unsure.
    count_timeout : float, optional
        Seconds by which a count may overrun. By default a minute and half its time, or nine times it to a monitor.
        For a call to a model, its whole time: by default an hour, or ten times the agent's `count_time`.
    agent_timeout : float
        Seconds after which a space-filling point takes the place of the agent's.
    position_tolerance : float
        The share of its range by which an axis may miss its target.
    min_beam : float
        A count whose monitor rate is below this share of the usual one had no beam, and is made again.
    max_hours_without_beam : float
        The run ends after waiting so long.
    resume : str, optional
        The uid of a run to go on from, or -1 for the last; also a run, or a rescued file. `agent`, a new one, is
        given its points. What it used is taken off the budget, which is by default its own.
    catalog : str, optional
        The folder in which to find that run, if not the catalog that this process writes to.
    dry_run : bool
        Only print the reachable area, the move times and the first points. There is no run, and the uid is "".
    clock : callable, optional
        Gives seconds. By default the real clock, or that of simulated devices.
    md : dict, optional
        Metadata for the start document.
    """
    tolerances = Tolerances(
        max_failures, retry_wait, move_timeout, count_timeout, agent_timeout, min_beam, max_hours_without_beam
    )
    if not isinstance(dry_run, bool):
        raise ValueError(f"dry_run must be True or False, not {dry_run!r}")
    parent = None if resume is None else (yield from off_loop(lambda: resuming.read_parent(resume, catalog)))
    if parent is not None and parent.description is not None:
        inherited = parent.description["budget"]
        hours = inherited["hours"] if hours is None else hours
        max_points = inherited["max_points"] if max_points is None else max_points
    budget = Budget(hours, max_points)
    if not (hasattr(agent, "suggest") and hasattr(agent, "ingest")):
        raise ValueError(f"agent must have suggest and ingest, and {agent!r} has not")
    if not budget.allows_time(count_time := getattr(agent, "count_time", 0.0)):
        raise ValueError(f"hours={hours} is too short for one point of {count_time:g} s")
    axes = as_axes(motors, getattr(agent, "space", None), position_tolerance)
    fields = output_fields(layout.outputs_of(agent), outputs)
    if fields and isinstance(agent, Agent) and not layout.outputs_of(agent):
        raise ValueError(f"{agent!r} takes counts, and no outputs. To choose their field, give counts_field")
    counting = Counting(detectors, counts_field, monitor_field, time_field, monitor_rate, preset, fields)
    devices = separate_devices([*counting.detectors, *axes.motors])

    if parent is None:
        past = resuming.past_of(agent, axes.names)
    else:
        past = yield from off_loop(lambda: resuming.inherit(parent, agent, axes.names, budget, list(fields)))
        print(f"Resuming run {str(past.parent)[:8]} with its {len(past.points)} points. Left: {past.left_of(budget)}")
    if dry_run:  # not even staged, since that may open a shutter
        yield from _check_fields(axes, counting, devices)
        position = yield from read_all([motor for motor in axes.motors if isinstance(motor, Readable)])
        print((yield from off_loop(lambda: rehearsal.report(agent, axes, counting, budget, past, position or {}))))
        return ""

    plan_args = {
        "detectors": [repr(detector) for detector in detectors],
        "motors": [repr(motor) for motor in axes.motors],
        "agent": repr(agent),
        "hours": budget.hours,
        "max_points": budget.max_points,
        "monitor_rate": monitor_rate,
    }
    metadata = {"plan_name": "adaptive_plan", "plan_args": plan_args, **(md or {})}
    loop = Loop(agent, axes, counting, devices, budget, tolerances, clock or find_clock(devices))

    def run() -> Plan[None]:
        yield from _check_fields(axes, counting, devices)
        yield from bps.open_run(_start_document(agent, axes, counting, budget, past, metadata))
        # As bluesky's run_wrapper, but the stop document also says why a run that went well ended.
        reason = yield from bpp.contingency_wrapper(loop.run(past), except_plan=_close_after)
        yield from bps.close_run("success", reason)

    yield from bpp.stage_wrapper(bpp.subs_wrapper(loop.watch.guard(run()), loop.record), devices)
    return str(loop.record.start["uid"])


def _check_fields(axes: Axes, counting: Counting, devices: Sequence[Any]) -> Plan[None]:
    if reserved := set(axes.names) & set(_OUR_FIELDS):
        raise ValueError(f"{reserved.pop()!r} cannot name an axis: the plan uses that name for something else")
    if reserved := set(counting.outputs) & {*axes.names, *_OUR_FIELDS}:
        raise ValueError(f"{reserved.pop()!r} cannot name an output: the plan uses that name for something else")
    yield from counting.connect()
    yield from axes.connect()
    sources = {**axes.sources, **counting.sources}
    ours = {*axes.names, *(f"target_{name}" for name in axes.names), *_OUR_FIELDS, *counting.outputs}
    owners: dict[str, str] = {}
    for device in devices:
        for key in (yield from data_keys(device)) if isinstance(device, Readable) else ():
            if key in owners or (key in ours and sources.get(key) != key):
                other = owners.get(key, "the plan")
                raise ValueError(f"both {device.name} and {other} have a field named {key!r}. Rename the device")
            owners[key] = device.name


def _start_document(
    agent: Optimizer, axes: Axes, counting: Counting, budget: Budget, past: resuming.Past, metadata: Mapping[str, Any]
) -> dict[str, Any]:
    description = layout.describe_run(agent, axes.names, budget.hours, budget.max_points)
    start: dict[str, Any] = {
        "detectors": [detector.name for detector in counting.detectors],
        "motors": [getattr(motor, "name", repr(motor)) for motor in axes.motors],
        "num_points": budget.max_points and budget.max_points - past.budget_points,
        "hints": {"dimensions": [(fields, layout.PRIMARY) for fields in axes.dimensions()]},
    }
    if description["space"]:
        start["extents"] = [[axis["low"], axis["high"]] for axis in description["space"]["axes"]]
    if counting.outputs:
        description["outputs"] = list(counting.outputs)
    if past.parent:
        start["parent_uid"] = past.parent
    return {**start, **metadata, layout.KEY: {**description, **past.describe(), "fields": counting.sources}}


def _close_after(error: Exception) -> Plan[None]:
    if isinstance(error, RunEngineControlException):
        yield from bps.close_run(getattr(error, "exit_status", "abort"))
    else:
        yield from bps.close_run("fail", str(error))
