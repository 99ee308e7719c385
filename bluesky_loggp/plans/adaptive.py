"""One run in which an agent steers any movables."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..agents import Agent, Optimizer
from ..runs import layout
from .axes import Axes, as_axes
from .budget import Budget, Clock, find_clock
from .counting import AUTO, Counting, output_fields
from .decisions import space_of
from .docstrings import with_shared_parameters
from .messages import Plan, off_loop
from .resuming import read_parent
from .run import AdaptiveRun
from .tolerances import Tolerances


@with_shared_parameters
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
    max_failures: int = Tolerances.max_failures,
    retry_wait: float = Tolerances.retry_wait,
    move_timeout: float | None = None,
    count_timeout: float | None = None,
    agent_timeout: float = Tolerances.agent_timeout,
    position_tolerance: float = Tolerances.position_tolerance,
    min_beam: float = Tolerances.min_beam,
    max_hours_without_beam: float = Tolerances.max_hours_without_beam,
    resume: Any = None,
    catalog: Any = None,
    dry_run: bool = False,
    clock: Clock | None = None,
    md: Mapping[str, Any] | None = None,
    check_readings: bool = Tolerances.check_readings,
    until: str | None = None,
) -> Plan[str]:
    """Measure where an agent asks, in one run, until the budget is spent or the agent is done.

    Parameters
    ----------
    {detectors}
    motors : list or dict
        One movable for each of the agent's axes: in their order, or by their names.
    agent
        Anything with `suggest` and `ingest`.
    {budget}
    {fields}
    monitor_rate : float, optional
        Count to a monitor preset, of this many counts for each second that the agent asks for.
    preset : signal, optional
        What to set before counting, if it is not the detectors' `count_time` or `monitor_preset`.
    outputs : list or dict, optional
        For an agent that takes a model's outputs in the place of counts: their names, or the field of each. Ours
        know their names, and each is looked for as it is, and after a detector's name.
    {tolerances}
    resume : str, optional
        The uid of a run to go on from, or -1 for the last; also a run, or a rescued file. `agent`, a new one, is
        given its points. What it used is taken off the budget, which is by default its own.
    clock : callable, optional
        Gives seconds. By default the real clock, or that of simulated devices.
    {run}

    Returns
    -------
    str
        The run's uid.
    """
    tolerances = Tolerances(
        max_failures=max_failures,
        retry_wait=retry_wait,
        move_timeout=move_timeout,
        count_timeout=count_timeout,
        agent_timeout=agent_timeout,
        position_tolerance=position_tolerance,
        min_beam=min_beam,
        max_hours_without_beam=max_hours_without_beam,
        check_readings=check_readings,
    )
    parent = None if resume is None else (yield from off_loop(lambda: read_parent(resume, catalog)))
    if not (hasattr(agent, "suggest") and hasattr(agent, "ingest")):
        raise ValueError(f"agent must have suggest and ingest, and {agent!r} has not")
    axes = as_axes(motors, getattr(agent, "space", None), position_tolerance)
    budget = Budget.resuming(parent, hours, max_points, until, clock or find_clock([*detectors, *axes.motors]))
    fields = output_fields(layout.outputs_of(agent), outputs)
    if fields and isinstance(agent, Agent) and not layout.outputs_of(agent):
        raise ValueError(f"{agent!r} takes counts, and no outputs. To choose their field, give counts_field")
    counting = Counting(detectors, counts_field, monitor_field, time_field, monitor_rate, preset, fields)
    plan_args = {
        "detectors": [repr(detector) for detector in detectors],
        "motors": [repr(motor) for motor in axes.motors],
        "agent": repr(agent),
        "hours": budget.hours,
        "max_points": budget.max_points,
        "monitor_rate": monitor_rate,
        **({} if until is None else {"until": str(until)}),
    }
    run = AdaptiveRun(
        agent=agent,
        space=space_of(agent),
        axes=axes,
        counting=counting,
        budget=budget,
        tolerances=tolerances,
        metadata={"plan_name": "adaptive_plan", "plan_args": plan_args, **(md or {})},
        parent=parent,
        clock=clock,
    )
    return (yield from run.plan(dry_run=dry_run))
