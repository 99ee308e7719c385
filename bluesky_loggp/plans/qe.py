"""Map a slice of (Q, E).

A queue server runs this plan, and needs real annotations (no `from __future__`) and literal defaults.
"""

import inspect
import json
import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import checks
from ..acquisition.settings import first_points_within
from ..agents import Agent, BayesRiskAgent, GridAgent, ModelAgent, SliceSpace, make_agent
from ..agents.checkpoints import with_own_code
from ..agents.registry import COUNTING_AGENTS
from ..runs import RunRecord
from ..space.search_space import checked_channels
from ..space.slice_space import ExtraAxis
from ..storage import own_code, to_json
from ..tas import Slice, Spectrometer
from .adaptive import adaptive_plan
from .axes import SliceAxes, check_within_limits
from .budget import Budget
from .messages import Plan, explain, off_loop
from .resuming import read_parent
from .warm_start import Sources

logger = logging.getLogger(__name__)

_MOST_AXES = 4
_SLICE = ("origin", "direction", "q", "en", "direction2", "q2")
_AGENT = ("agent", "agent_options", "count_time", "seed")
_PASSED_ON = (
    *("counts_field", "monitor_field", "time_field", "max_failures", "retry_wait", "move_timeout", "count_timeout"),
    *("agent_timeout", "position_tolerance", "min_beam", "max_hours_without_beam"),
)


def qe_map(
    detectors: Sequence[Any],
    tas: Any,
    origin: Sequence[float] | None = None,
    direction: Sequence[float] | None = None,
    q: float | Sequence[float] | None = None,
    en: float | Sequence[float] | None = None,
    *,
    direction2: Sequence[float] | None = None,
    q2: float | Sequence[float] | None = None,
    extra_axes: Sequence[Sequence[Any]] | None = None,
    channels: Sequence[Any] | None = None,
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
    retry_wait: float = 10.0,
    move_timeout: float | None = None,
    count_timeout: float | None = None,
    agent_timeout: float = 120.0,
    position_tolerance: float = 0.05,
    angle_tolerance: float = 0.3,
    min_beam: float = 0.1,
    max_hours_without_beam: float = 12.0,
    earlier: list | None = None,
    earlier_tolerance: float | Sequence[float] | None = None,
    resume: str | int | Any = None,
    catalog: str | Any = None,
    dry_run: bool = False,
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
    channels : list, optional
        (movable, values) or (movable, values, speed a second): a spin flipper, or two temperatures. The agent
        also chooses among those values.
    hours : float, optional
        Beam time: moves included, pauses and time without beam not. No point is begun that would end after it.
    max_points : int, optional
        This, `hours` or both must be given.
    agent : str
        "loggp", "published", "bayes_risk", "model", "grid" or "random".
    agent_options : dict, optional
        Keywords for the agent, such as `kernel` and `symmetry`. A grid without a `shape` is the finest that fits
        the budget. "bayes_risk" takes a `quantity`: "intensity", "integrated_intensity", "peak_energy" or "dispersion",
        or one with its region, as {"kind": "peak_energy", "region": {"q": 1.0}}. Its estimate is printed at the end.
        "model" takes a `model`, its `priors` and a `precision`, and its report is printed at the end.
    count_time : float
        Nominal seconds a point.
    monitor : float, optional
        Count to this monitor preset instead. `count_time` then says how long that usually takes.
    seed : int
        Of the agent's random numbers.
    counts_field, monitor_field, time_field : str, optional
        The detectors' fields for counts, monitor and seconds counted. "auto" finds them by name; None is "none".
    max_failures : int
        The run ends after this many failed moves or counts in a row.
    retry_wait : float
        The longest wait between those, and the least time from one count without beam to the next, in seconds.
    move_timeout : float, optional
        Seconds. By default three times the expected time and two minutes; an hour more where that is unsure.
    count_timeout : float, optional
        Seconds by which a count may overrun. By default a minute and half its time, or nine times it to a monitor.
    agent_timeout : float
        Seconds after which a space-filling point takes the place of the agent's.
    position_tolerance : float
        The share of its range by which an extra axis may miss its target.
    angle_tolerance : float
        The degrees by which an angle of the spectrometer may miss its target.
    min_beam : float
        A count whose monitor rate is below this share of the usual one had no beam, and is made again.
    max_hours_without_beam : float
        The run ends after waiting so long.
    earlier : list, optional
        What was measured before: scan files, folders, globs and run uids; from Python, also runs and DataFrames.
        The agent starts from those points that lie on the slice, and they are stored with the run.
    earlier_tolerance : float or (float, float), optional
        How far from the slice they may lie: in 1/Angstrom (0.02), or in that and in meV (0.1).
    resume : str, optional
        The uid of a run to go on from, or -1 for the last; also a run, or a rescued file. Arguments that are left at
        their defaults are that run's. What it used is taken off the budget.
    catalog : str, optional
        The folder in which to find runs by their uids, if not the catalog that this process writes to.
    dry_run : bool
        Only print the reachable area, the move times and the first points. There is no run, and the uid is "".
    md : dict, optional
        Metadata for the start document.
    """
    arguments = dict(locals())
    spectrometer = getattr(tas, "spectrometer", None)
    if not isinstance(spectrometer, Spectrometer):
        raise ValueError(f"tas must be a TripleAxis, not {tas!r:.80}")
    parent = None if resume is None else (yield from off_loop(lambda: read_parent(resume, catalog)))
    if parent is not None:
        arguments = _with_inherited(arguments, parent)
    budget = Budget(arguments["hours"], arguments["max_points"])
    if arguments["origin"] is None:
        raise ValueError("give origin, the (h, k, l) from which q counts")
    if arguments["en"] is None:
        raise ValueError("give en, in meV: a (low, high) range, or one energy transfer")
    cut = Slice(**{name: arguments[name] for name in _SLICE})
    extra = [_extra_axis(entry) for entry in extra_axes or ()]
    switched = [] if channels is None else [_channel_axis(channels)]
    space = SliceSpace(spectrometer, cut, [axis for _, axis in extra + switched])
    if space.ranges > _MOST_AXES:
        raise ValueError(f"a map has at most {_MOST_AXES} axes, and this has {space.names}")
    if parent is not None:
        _check_same_map(space, parent)
    chooser = _agent(arguments, space, budget, parent)
    monitor = arguments["monitor"]
    monitor_rate = None if monitor is None else checks.positive("monitor", monitor) / chooser.count_time
    movables = {axis.name: device for device, axis in extra + switched}
    axes = SliceAxes(tas, space, movables, arguments["angle_tolerance"], arguments["position_tolerance"])
    sources = Sources(earlier, earlier_tolerance)
    if parent is not None:
        sources.check_resumed(parent)
    elif sources.names:
        print((yield from off_loop(lambda: sources.feed(chooser, space, catalog, monitor_rate))))

    plan_args = {
        "detectors": [getattr(d, "name", repr(d)) for d in detectors] if isinstance(detectors, Sequence) else [],
        "tas": tas.name,
        **{name: arguments[name] for name in (*_PASSED_ON, "agent", "monitor", "angle_tolerance")},
        **cut.to_dict(),
        "extra_axes": [list(axis[:4]) for _, axis in extra],
        "channels": next(([axis.name, list(axis.channels), axis.speed] for _, axis in switched), None),
        "hours": budget.hours,
        "max_points": budget.max_points,
        "agent_options": to_json(arguments["agent_options"] or {}),
        "count_time": chooser.count_time,
        "seed": chooser.seed,
        **(sources.to_dict() if parent is None else Sources.stored_in(parent)),
        "resume": parent and parent.start["uid"],
    }
    uid = yield from adaptive_plan(
        detectors,
        axes,
        chooser,
        hours=budget.hours,
        max_points=budget.max_points,
        monitor_rate=monitor_rate,
        resume=parent,
        dry_run=dry_run,
        md={"plan_name": "qe_map", "plan_args": plan_args, **(md or {})},
        **{name: arguments[name] for name in _PASSED_ON},
    )
    if isinstance(chooser, BayesRiskAgent | ModelAgent) and not dry_run:
        yield from _print_estimate(chooser)
    return uid


def _print_estimate(agent: BayesRiskAgent | ModelAgent) -> Plan[None]:
    """The run is closed and stored by now, so a failure here must not stop a queue."""

    def described() -> str:
        try:
            if isinstance(agent, ModelAgent):
                return f"Fit of {agent.report()}"
            return f"Estimate from {len(agent.observations)} points:\n{agent.estimate()}"
        except Exception as error:
            logger.debug("the estimate failed", exc_info=error)
            return f"There is no estimate: {explain(error)}"

    print((yield from off_loop(described)))


def _with_inherited(arguments: dict[str, Any], parent: RunRecord) -> dict[str, Any]:
    """Those that are left at their defaults take the values that `parent` had."""
    description = parent.description or {}
    if "slice" not in (description["space"] or {}):
        raise ValueError(f"run {parent.start['uid'][:8]} was not made by qe_map. Resume it with adaptive_plan")
    stored = {**parent.start.get("plan_args", {}), **description["budget"], **description["space"]["slice"]}
    defaults = {name: parameter.default for name, parameter in inspect.signature(qe_map).parameters.items()}
    inherited = {}
    for name in (*_SLICE, *_AGENT, *_PASSED_ON, "hours", "max_points", "monitor", "angle_tolerance"):
        given, default = arguments[name], defaults[name]
        if name in stored and (given is None if default is None else np.isscalar(given) and given == default):
            inherited[name] = stored[name]
    if arguments["agent"] not in (defaults["agent"], stored.get("agent")):
        inherited.pop("agent_options", None)  # they are another agent's
    return {**arguments, **inherited}


def _check_same_map(space: SliceSpace, parent: RunRecord) -> None:
    before = SliceSpace.from_dict((parent.description or {})["space"])
    corners = np.array([space.low, space.high])
    if (before.bounds, before.channels) != (space.bounds, space.channels) or not np.allclose(
        before.hkle(corners), space.hkle(corners)
    ):
        stated = {
            **before.slice.to_dict(),
            "extra_axes": [axis[:3] for axis in before.extra_axes if not axis.channels] or None,
            "channels": (before.names[-1], before.channels) if before.channels else None,
        }
        raise ValueError(
            f"run {parent.start['uid'][:8]} mapped another slice: "
            f"{', '.join(f'{name}={value}' for name, value in stated.items() if value is not None)}. "
            "Resume it with that, or give it as earlier to a new map"
        )


def _agent(arguments: dict[str, Any], space: SliceSpace, budget: Budget, parent: RunRecord | None) -> Agent:
    def wish(given: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        options = {"count_time": given.get("count_time"), "seed": given.get("seed")}
        return given.get("agent"), {**options, **(given.get("agent_options") or {})}

    name, options = wish(arguments)
    checks.one_of("agent", name, COUNTING_AGENTS)
    if parent is not None and _same((name, options), wish(parent.start.get("plan_args", {}))):
        # As it was built then: a grid keeps its shape under a larger budget, and "loggp" its method in a later release.
        stored = (parent.description or {})["agent"]
        lost = [key for key, value in stored["settings"].items() if own_code(value)]
        own = {key: options.get(key) for key in lost if not own_code(options.get(key))}
        settings = with_own_code(stored["settings"], own, "agent_options=dict({}, and the run's other options)")
        return make_agent(stored["method"], space, **settings)
    if name == "grid" and any(not axis.channels for axis in space.extra_axes):
        options.setdefault("order", "snake")  # the others would ramp a temperature in every scan
    if name == "grid" and set(options) <= {"count_time", "seed", "order", "proportions"}:
        return GridAgent.within(space, hours=budget.hours, max_points=budget.max_points, **options)
    if name in ("loggp", "model") and options.get("first_points") is None:
        options["first_points"] = first_points_within(space, options["count_time"], budget.hours, budget.max_points)
    made = make_agent(name, space, **options)
    if name == "bayes_risk" and options.get("first_points") is None:  # how many it wants depends on the quantity
        most = first_points_within(space, made.count_time, budget.hours, budget.max_points)
        if made.settings()["first_points"] > most:
            return make_agent(name, space, **options | {"first_points": most})
    return made


def _extra_axis(entry: Any) -> tuple[Any, ExtraAxis]:
    if not isinstance(entry, list | tuple) or len(entry) not in (3, 4) or not hasattr(entry[0], "name"):
        raise ValueError(f"each of extra_axes is (movable, low, high) or (movable, low, high, speed), not {entry!r}")
    device = entry[0]
    low, high = checks.interval(device.name, entry[1:3])
    check_within_limits(device, device.name, (low, high))
    speed = entry[3] if len(entry) == 4 else None
    if speed is None and hasattr(device, "velocity") and hasattr(device.velocity, "get"):
        speed = device.velocity.get() or None
    return device, ExtraAxis(device.name, low, high, speed, str(getattr(device, "egu", "")))


def _channel_axis(entry: Any) -> tuple[Any, ExtraAxis]:
    if not isinstance(entry, list | tuple) or len(entry) not in (2, 3) or not hasattr(entry[0], "name"):
        raise ValueError(f"channels is (movable, values) or (movable, values, speed), not {entry!r}")
    values = checked_channels(entry[0].name, entry[1])
    device, axis = _extra_axis((entry[0], values[0], values[-1], *entry[2:]))
    return device, axis._replace(channels=values)


def _same(one: Any, other: Any) -> bool:
    """Equal as JSON, in which a tuple is a list."""
    one, other = (json.loads(json.dumps(to_json(value), default=repr)) for value in (one, other))
    return bool(one == other)
