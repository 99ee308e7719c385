"""Several maps that share one budget.

A queue server runs this plan, and needs real annotations (no `from __future__`) and defaults that are plain values.
"""

import inspect
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

from ...agents.registry import storable
from ...runs import RunRecord
from ...runs.time_use import describe_duration
from ..agent_choice import AgentArguments
from ..budget import Budget
from ..counting import AUTO
from ..deadline import WallClock
from ..docstrings import with_shared_parameters
from ..map_request import InstrumentArguments, print_summary
from ..messages import Plan, has_engine, off_loop
from ..tolerances import Tolerances
from .listing import MAP_KEYS, ListedMap, read_maps
from .loop import Night
from .state import MapState, read_night
from .summary import outline, summary
from .turns import NightMap


@with_shared_parameters
def qe_maps(
    detectors: Sequence[Any],
    tas: Any,
    maps: Sequence[dict[str, Any]] | None = None,
    *,
    hours: float | None = None,
    until: str | None = None,
    devices: Sequence[Any] | None = None,
    agent: str | Any = AgentArguments.agent,
    agent_options: dict[str, Any] | None = None,
    count_time: float = AgentArguments.count_time,
    monitor: float | None = None,
    seed: int = AgentArguments.seed,
    counts_field: str = AUTO,
    monitor_field: str | None = AUTO,
    time_field: str | None = AUTO,
    max_failures: int = Tolerances.max_failures,
    retry_wait: float = Tolerances.retry_wait,
    move_timeout: float | None = None,
    count_timeout: float | None = None,
    agent_timeout: float = Tolerances.agent_timeout,
    position_tolerance: float = Tolerances.position_tolerance,
    min_beam: float = Tolerances.min_beam,
    max_hours_without_beam: float = Tolerances.max_hours_without_beam,
    check_readings: bool = Tolerances.check_readings,
    angle_tolerance: float = InstrumentArguments.angle_tolerance,
    resume: str | int | Any = None,
    catalog: str | Any = None,
    dry_run: bool = False,
    md: dict[str, Any] | None = None,
) -> Plan[str]:
    """Share a night among several maps: survey each, and then give time where the error falls fastest.

    Each turn of a map is one run, which resumes that map's last. So a map's last run holds all its points.

    Parameters
    ----------
    {detectors}
    tas : TripleAxis
        The spectrometer.
    maps : list of dict
        Up to 20. Each holds arguments of `qe_map`, of which `hours` and `max_points` are then the most that this map
        may have. It may also have a `name`, `min_hours`, and a `priority`: with 2, it gets twice as much time.
    hours : float, optional
        The beam time of all the maps together: changeovers included, pauses and time without beam not.
    until : str, optional
        A deadline by the clock, as for `qe_map`, such as "08:00". This, `hours` or both must be given.
    devices : list, optional
        The movables that the maps give by their names, as they must in a queue.
    agent, agent_options, count_time, monitor, seed
        As for `qe_map`. These and the following hold for each map that does not give its own.
    {fields}
    {tolerances}
    angle_tolerance : float
        The degrees by which an angle of the spectrometer may miss its target.
    resume : str, optional
        The uid of the night or of any of its runs, or -1 for the last run. Arguments that are left at their defaults
        are that night's, and so are the maps. If they are given, their ranges may be wider, and new ones may follow.
    {run}

    Returns
    -------
    str
        The night's own uid, which is the `night_uid` of each of its runs.
    """
    common = _stated_for_all(locals())
    if not isinstance(dry_run, bool):
        raise ValueError(f"dry_run must be True or False, not {dry_run!r}")
    last = None
    states: list[MapState] = []
    if resume is not None:
        last, states = yield from off_loop(lambda: read_night(resume, catalog))
        maps = (last.night or {})["maps"] if maps is None else maps
        common = {**(last.night or {})["common"], **common}
    elif hours is None and until is None:
        raise ValueError("the night has no budget: give hours, until or both")
    listed = read_maps(maps, common, {"detectors": detectors, "tas": tas, "catalog": catalog, "md": md}, devices)
    states = _states(listed, states, last)
    budget = _budget(listed, states, last, hours, until)
    night_maps = yield from _checked(listed, states, budget)

    if dry_run or not (yield from has_engine()):
        yield from _show(night_maps, budget, dry_run)
        return ""
    uid = str(uuid.uuid4()) if last is None else (last.night or {})["uid"]
    night = Night(uid, night_maps, budget, {"maps": [one.stored for one in listed], "common": storable(common)}, last)
    resumed = "" if last is None else f" goes on after {night.used / 3600:.2f} h"
    print(f"Night {uid[:8]}{resumed}. Budget: {budget}")
    try:
        yield from night.run()
    finally:
        print(summary(night))
    for one in night_maps:
        if one.first.summary is not None and one.agent is not None:
            print(f"The map {one.name!r}:")
            yield from print_summary(one.first.summary, one.agent)
    return str(uid)


def _stated_for_all(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those that a map may also give, where they are not at their defaults."""
    parameters = inspect.signature(qe_maps).parameters
    names = [name for name in parameters if name in MAP_KEYS and name not in ("hours", "md")]
    return {name: arguments[name] for name in names if arguments[name] != parameters[name].default}


def _states(listed: Sequence[ListedMap], before: Sequence[MapState], last: RunRecord | None) -> list[MapState]:
    """A priority that was changed in mid-night stays, unless the maps now state another than they did."""
    names = [state.name for state in before]
    if [one.name for one in listed[: len(names)]] != names:
        raise ValueError(f"the night to resume has the maps {names}. Keep them in that order; new ones may follow")
    stated = (last.night or {})["maps"] if last is not None else []
    for one, state, earlier in zip(listed, before, stated, strict=False):
        if one.priority != earlier.get("priority", 1.0):
            state.priority = one.priority
    return [*before, *(MapState(one.name, one.priority) for one in listed[len(before) :])]


def _budget(
    listed: Sequence[ListedMap],
    states: Sequence[MapState],
    last: RunRecord | None,
    hours: float | None,
    until: str | None,
) -> Budget:
    clock = listed[0].request.clock
    used = sum(state.beam_time for state in states)
    if last is None:
        budget = Budget(hours, None, until, WallClock.beside(clock))
    else:
        budget = Budget.following(last.night_budget or {}, last, used, (hours, None, until), clock)
    budget.whose = "the night's"
    if last is not None and not budget.allows_time(used, min(one.request.agent.count_time for one in listed)):
        raise ValueError(
            f"night {(last.night or {})['uid'][:8]} has used its budget of {budget}. "
            "To go on, give a later until, or larger hours, which count from its start"
        )
    least = sum(one.least_seconds for one in listed) / 3600
    if least > (budget.likely_hours or 0.0):
        raise ValueError(f"the maps' min_hours add up to {least:g}, and the night has {budget.likely_hours:.3g}")
    return budget


def _checked(listed: Sequence[ListedMap], states: Sequence[MapState], budget: Budget) -> Plan[list[NightMap]]:
    seconds = 3600 * (budget.likely_hours or 0.0)
    priorities = sum(one.priority for one in listed)
    maps = [
        NightMap(one, state, seconds * one.priority / priorities) for one, state in zip(listed, states, strict=True)
    ]
    for one in maps:
        yield from one.check()
    if any(state.record for state in states):  # what can still be reached of a resumed night is worth having
        return maps
    left = budget.seconds_left(0.0)
    for one in maps:
        changeover = yield from one.changeover()
        if changeover + one.count_time > left:
            raise ValueError(
                f"it takes {describe_duration(changeover)} to get to the map {one.name!r}, and the night has only "
                f"{describe_duration(left)}. Give more time, or leave that map out"
            )
    return maps


def _show(maps: Sequence[NightMap], budget: Budget, dry_run: bool) -> Plan[None]:
    """Without a RunEngine, the first messages of each map."""
    if dry_run:
        changeovers = []
        for one in maps:
            changeovers.append((yield from one.changeover()))
        print(outline(maps, budget, changeovers))
    for one in maps:
        over = one.why_over()
        print(f"\nThe map {one.name!r}" + (f" gets no more time: {over}" if over else ", with its share for a budget:"))
        if not over:
            yield from one.first.run.plan(dry_run=dry_run)
