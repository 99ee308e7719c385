"""Map a slice of (Q, E).

A queue server runs this plan, and needs real annotations (no `from __future__`) and literal defaults.
"""

from collections.abc import Sequence
from typing import Any

from .. import checks
from ..agents import Agent, GridAgent, SliceSpace, make_agent
from ..agents.slice_space import ExtraAxis
from ..tas import Slice, Spectrometer
from .adaptive import adaptive_plan
from .axes import SliceAxes
from .budget import Budget
from .messages import Plan

_MOST_AXES = 4


def qe_map(
    detectors: Sequence[Any],
    tas: Any,
    origin: Sequence[float],
    direction: Sequence[float] | None = None,
    q: float | Sequence[float] | None = None,
    en: float | Sequence[float] | None = None,
    *,
    direction2: Sequence[float] | None = None,
    q2: float | Sequence[float] | None = None,
    extra_axes: Sequence[Sequence[Any]] | None = None,
    hours: float | None = None,
    max_points: int | None = None,
    agent: str = "loggp",
    agent_options: dict[str, Any] | None = None,
    count_time: float = 60.0,
    monitor: float | None = None,
    seed: int = 0,
    counts_field: str = "auto",
    monitor_field: str | None = "auto",
    time_field: str | None = "auto",
    max_failures: int = 20,
    md: dict[str, Any] | None = None,
) -> Plan[str]:
    """Let an agent map Q = origin + q * direction + q2 * direction2 and energy transfer. Returns the run's uid.

    Parameters
    ----------
    detectors : list
        Readable devices. All are triggered and read at every point.
    tas : TripleAxis
        The spectrometer.
    origin, direction, direction2 : (h, k, l)
        In r.l.u. and in the scattering plane.
    q, q2, en : (low, high) or float
        A range makes an axis; a number holds it fixed. `en` is Ei - Ef in meV.
    extra_axes : list, optional
        Each is (movable, low, high) or (movable, low, high, speed a second): a temperature, say.
    hours : float, optional
        Beam time, moves included. No point is begun that would end after it.
    max_points : int, optional
        This, `hours` or both must be given.
    agent : str
        "loggp", "published", "grid" or "random".
    agent_options : dict, optional
        Keywords for the agent. A grid without a `shape` is the finest that fits the budget.
    count_time : float
        Nominal seconds a point.
    monitor : float, optional
        Count to this monitor preset instead. `count_time` then says how long that usually takes.
    seed : int
        Of the agent's random numbers.
    counts_field, monitor_field, time_field : str, optional
        The detectors' fields for counts, monitor and seconds counted. "auto" finds them by name; None is "none".
    max_failures : int
        The run fails after this many unusable readings in a row, such as a monitor of zero.
    md : dict, optional
        Metadata for the start document.
    """
    budget = Budget(hours, max_points)
    spectrometer = getattr(tas, "spectrometer", None)
    if not isinstance(spectrometer, Spectrometer):
        raise ValueError(f"tas must be a TripleAxis, not {tas!r:.80}")
    if en is None:
        raise ValueError("give en, in meV: a (low, high) range, or one energy transfer")
    cut = Slice(origin, direction, q, en=en, direction2=direction2, q2=q2)
    extra = [_extra_axis(entry) for entry in extra_axes or ()]
    space = SliceSpace(spectrometer, cut, [axis for _, axis in extra])
    if space.dimension > _MOST_AXES:
        raise ValueError(f"a map has at most {_MOST_AXES} axes, and this has {space.names}")
    chooser = _agent(agent, space, budget, {"count_time": count_time, "seed": seed, **(agent_options or {})})
    monitor_rate = None if monitor is None else checks.positive("monitor", monitor) / chooser.count_time

    plan_args = {
        "detectors": [getattr(d, "name", repr(d)) for d in detectors] if isinstance(detectors, Sequence) else [],
        "tas": tas.name,
        **cut.to_dict(),
        "extra_axes": [list(axis[:4]) for _, axis in extra],
        "hours": budget.hours,
        "max_points": budget.max_points,
        "agent": agent,
        "agent_options": dict(agent_options or {}),
        "count_time": chooser.count_time,
        "monitor": monitor,
        "seed": chooser.seed,
    }
    return (
        yield from adaptive_plan(
            detectors,
            SliceAxes(tas, space, {axis.name: device for device, axis in extra}),
            chooser,
            hours=hours,
            max_points=max_points,
            counts_field=counts_field,
            monitor_field=monitor_field,
            time_field=time_field,
            monitor_rate=monitor_rate,
            max_failures=max_failures,
            md={"plan_name": "qe_map", "plan_args": plan_args, **(md or {})},
        )
    )


def _agent(name: str, space: SliceSpace, budget: Budget, options: dict[str, Any]) -> Agent:
    if name == "grid" and set(options) <= {"count_time", "seed", "order"}:
        return GridAgent.within(space, hours=budget.hours, max_points=budget.max_points, **options)
    return make_agent(name, space, **options)


def _extra_axis(entry: Any) -> tuple[Any, ExtraAxis]:
    if not isinstance(entry, list | tuple) or len(entry) not in (3, 4) or not hasattr(entry[0], "name"):
        raise ValueError(f"each of extra_axes is (movable, low, high) or (movable, low, high, speed), not {entry!r}")
    device = entry[0]
    low, high = checks.interval(device.name, entry[1:3])
    lowest, highest = getattr(device, "limits", (0, 0))
    if lowest < highest and not lowest <= low < high <= highest:
        raise ValueError(f"the range of {device.name}, {(low, high)}, passes its limits of {(lowest, highest)}")
    speed = entry[3] if len(entry) == 4 else None
    if speed is None and hasattr(device, "velocity") and hasattr(device.velocity, "get"):
        speed = device.velocity.get() or None
    return device, ExtraAxis(device.name, low, high, speed, str(getattr(device, "egu", "")))
