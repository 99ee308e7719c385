"""What can be told of `qe_map`'s arguments without the instrument, when they are submitted to a queue.

This runs in the queue server's manager, whose watchdog restarts it if it is busy for seconds. So it imports neither
the plans nor the agents, and is told what it needs of them.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from .. import checks
from ..tas import Slice

_SLICE = ("origin", "direction", "q", "en", "direction2", "q2")
_POSITIVE = re.compile(r"hours|count_time|monitor|max_hours_without_beam|.*_timeout|.*_tolerance")


class RefusedError(Exception):
    """Not a ValueError, which pydantic would blame on the one argument whose annotation called `check`."""


class OptionRules(TypedDict):
    """The part of an `AgentSpec` that is no code."""

    names: list[str] | None  # None where the agent takes any
    kinds: dict[str, dict[str, list[str]]]
    axes_option: str | None


def check(arguments: Mapping[str, Any], *, count: int, agents: Mapping[str, OptionRules], most_axes: int) -> None:
    """Raise unless the `count` arguments make sense together."""
    if len(arguments) < count:
        return  # one has the wrong type, which the queue server is about to say
    given = {name: getattr(value, "value", value) for name, value in arguments.items()}  # choices come as enums
    try:
        if not given["detectors"]:
            raise ValueError("detectors must name at least one device")
        if "://" in (given["catalog"] or ""):
            # The worker would send the instrument's API key to whichever server a user named.
            raise ValueError("in a queue, catalog must be a folder. Leave it out for the instrument's own catalog")
        _check_each(given)
        if given["resume"] is None:  # otherwise, what is left out comes from that run
            axes = _check_whole(given, most_axes)
            _check_options(given["agent"], given["agent_options"] or {}, agents[given["agent"]], axes)
    except ValueError as error:
        raise RefusedError(str(error)) from None


def _check_each(given: Mapping[str, Any]) -> None:
    for name, value in given.items():
        if value is not None and _POSITIVE.fullmatch(name):
            for number in value if isinstance(value, Sequence) else [value]:
                checks.positive(name, number)
        elif name in ("q", "q2", "en") and isinstance(value, Sequence):
            checks.interval(name, value)
    for device, low, high, *speed in given["extra_axes"] or ():
        checks.interval(device.value, (low, high))
        if speed and speed[0] is not None:
            checks.positive(f"the speed of {device.value}", speed[0])
    if given["channels"] and not 2 <= len(set(values := given["channels"][1])) == len(values):
        raise ValueError(f"channels needs two or more different values, not {values}")


def _check_whole(given: Mapping[str, Any], most: int) -> list[str]:
    """Returns the names of the axes."""
    if given["hours"] is None and given["max_points"] is None:
        raise ValueError("give hours, max_points or both, or the run would never end")
    if absent := [name for name in ("origin", "en") if given[name] is None]:
        raise ValueError(f"{absent[0]} is missing: a new map needs origin and en")
    names = list(Slice(**{name: given[name] for name in _SLICE}).bounds)
    names += [device.value for device, *_ in given["extra_axes"] or ()]
    if not 1 <= len(names) <= most or len(set(names)) < len(names):
        raise ValueError(f"a map needs 1 to {most} different axes, each with a [low, high] range, and this has {names}")
    return names + [device.value for device in (given["channels"] or ())[:1]]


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
