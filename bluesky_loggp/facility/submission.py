"""What can be told of a plan's arguments without the instrument, when they are submitted to a queue.

This runs in the queue server's manager, whose watchdog restarts it if it is busy for seconds. So it imports neither
the plans nor the agents, and is told what it needs of them.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import Enum
from typing import Any, TypedDict

from .. import checks
from ..tas.cuts import KEYWORDS, stated_cut

_POSITIVE = re.compile(r"hours|priority|count_time|monitor|max_hours_without_beam|.*_timeout|.*_tolerance")


class RefusedError(Exception):
    """Not a ValueError, which pydantic would blame on the one argument whose annotation called `check`."""


class OptionRules(TypedDict):
    """The part of an `AgentSpec` that is no code."""

    names: list[str] | None  # None where the agent takes any
    kinds: dict[str, dict[str, list[str]]]
    axes_option: str | None


def check(arguments: Mapping[str, Any], *, count: int, agents: Mapping[str, OptionRules], most_axes: int) -> None:
    """Raise unless the `count` arguments of `qe_map` make sense together."""
    if len(arguments) < count:
        return  # one has the wrong type, which the queue server is about to say
    given = {name: _plain(value) for name, value in arguments.items()}
    with _refusing():
        _check_plan(given)
        _check_each(given)
        if given["resume"] is None:  # otherwise, what is left out comes from that run
            if given["hours"] is None and given["max_points"] is None and given["until"] is None:
                raise ValueError("give hours, max_points or both, or until, or the run would never end")
            _check_map(given, agents, most_axes)


def check_night(
    arguments: Mapping[str, Any],
    *,
    count: int,
    agents: Mapping[str, OptionRules],
    most_axes: int,
    keys: Sequence[str],
    most_maps: int,
) -> None:
    """The same for `qe_maps`, each of whose maps may have these `keys`."""
    if len(arguments) < count:
        return
    given = {name: _plain(value) for name, value in arguments.items()}
    maps = given["maps"]
    is_new = given["resume"] is None
    with _refusing():
        _check_plan(given)
        _check_each(given)
        if is_new and given["hours"] is None and given["until"] is None:
            raise ValueError("give hours, until or both, or the night would never end")
        if (is_new or maps is not None) and not 1 <= len(maps or ()) <= most_maps:
            raise ValueError(f"maps must be a list of 1 to {most_maps} dicts of qe_map's arguments")
    names = [one.get("name", f"map {number}") for number, one in enumerate(maps or (), 1)]
    for name, one in zip(names, maps or (), strict=True):
        with _refusing(f"the map {name!r:.100}: "):
            if not isinstance(name, str) or names.count(name) > 1:
                raise ValueError("its name must be text, and no other map's")
            for key in one:
                checks.one_of("a key of a map", key, keys)
            _check_each(one)
            for device, *_ in [
                *(one.get("extra_axes") or ()),
                *(one.get("environment") or ()),
                one.get("channels") or [None],
            ]:
                if device is not None and device not in (given["devices"] or ()):
                    raise ValueError(f"it names the device {device!r:.80}, so give that among devices")
            if is_new:
                options = given["agent_options"] if one.get("agent", given["agent"]) == given["agent"] else None
                _check_map({"agent": given["agent"], "agent_options": options, **one}, agents, most_axes)


@contextmanager
def _refusing(whose: str = "") -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise RefusedError(f"{whose}{error}") from None
    except (TypeError, LookupError, AttributeError) as error:  # nothing has checked the types inside a map's dict
        raise RefusedError(f"{whose}an argument has the wrong form ({error}). See help(qe_map)") from None


def _plain(value: Any) -> Any:
    """Choices, such as the names of devices, come as enums."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.value if isinstance(value, Enum) else value


def _check_plan(given: Mapping[str, Any]) -> None:
    if not given["detectors"]:
        raise ValueError("detectors must name at least one device")
    if "://" in (given["catalog"] or ""):
        # The worker would send the instrument's API key to whichever server a user named.
        raise ValueError("in a queue, catalog must be a folder. Leave it out for the instrument's own catalog")
    if given["until"] is not None:
        checks.time_or_date("until", given["until"])


def _check_each(given: Mapping[str, Any]) -> None:
    for name, value in given.items():
        if value is not None and _POSITIVE.fullmatch(name):
            for number in value if isinstance(value, list) else [value]:
                checks.positive(name, number)
        elif name in ("q", "q2", "en") and isinstance(value, Sequence):
            checks.interval(name, value)
    for device, low, high, *speed in given.get("extra_axes") or ():
        checks.interval(device, (low, high))
        _check_speed(device, speed)
    for device, value, *speed in given.get("environment") or ():
        checks.finite(f"the value of {device}", value)
        _check_speed(device, speed)
    if given.get("channels") and not 2 <= len(set(values := given["channels"][1])) == len(values):
        raise ValueError(f"channels needs two or more different values, not {values}")


def _check_speed(device: str, stated: Sequence[float | None]) -> None:
    if stated and stated[0] is not None:
        checks.positive(f"the speed of {device}", stated[0])


def _check_map(given: Mapping[str, Any], agents: Mapping[str, OptionRules], most_axes: int) -> None:
    if given.get("origin") is None and given.get("path") is None:
        raise ValueError("origin is missing: a new map needs origin or path, and en")
    if given.get("en") is None:
        raise ValueError("en is missing: a new map needs origin or path, and en")
    names = list(stated_cut({name: given.get(name) for name in KEYWORDS}).bounds)
    names += [device for device, *_ in given.get("extra_axes") or ()]
    if not 1 <= len(names) <= most_axes or len(set(names)) < len(names):
        raise ValueError(
            f"a map needs 1 to {most_axes} different axes, each with a [low, high] range, and this has {names}"
        )
    agent = checks.one_of("agent", given["agent"], agents)
    _check_options(agent, given["agent_options"] or {}, agents[agent], names + (given.get("channels") or [])[:1])


def _check_options(agent: str, options: Mapping[str, Any], rules: OptionRules, axes: Sequence[str]) -> None:
    known = rules["names"]
    if known is not None and (unknown := [option for option in options if option not in known]):
        raise ValueError(f"the {agent!r} agent has no option {unknown[0]!r}; its options are {', '.join(known)}")
    if rules["axes_option"] in options:
        return
    for option, kinds in rules["kinds"].items():
        if option in options:
            _check_kind(option, options[option], kinds, axes)


def _check_kind(option: str, given: object, kinds: Mapping[str, list[str]], axes: Sequence[str]) -> None:
    stated = dict(given) if isinstance(given, Mapping) else {"kind": given}
    kind = checks.one_of(f"the kind of {option}", str(stated.pop("kind", None)), kinds)
    if unknown := [keyword for keyword in stated if keyword not in kinds[kind]]:
        raise ValueError(f"the {option} {kind!r} has no option {unknown[0]!r}; it takes {', '.join(kinds[kind])}")
    if isinstance(region := stated.get("region"), Mapping):
        for name, extent in region.items():
            checks.one_of("an axis of a region", name, axes)
            if isinstance(extent, list):
                checks.interval(name, extent)
            else:
                checks.finite(name, extent)
