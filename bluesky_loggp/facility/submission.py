"""What can be told of `qe_map`'s arguments without the instrument, when they are submitted to a queue.

This runs in the queue server's manager, whose watchdog restarts it if it is busy for seconds. So it imports neither
the plans nor the agents, and is told what it needs of them.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from .. import checks
from ..tas import Slice

_SLICE = ("origin", "direction", "q", "en", "direction2", "q2")
_POSITIVE = re.compile(r"hours|count_time|monitor|max_hours_without_beam|.*_timeout|.*_tolerance")


class RefusedError(Exception):
    """Not a ValueError, which pydantic would blame on the one argument whose annotation called `check`."""


def check(
    arguments: Mapping[str, Any],
    *,
    count: int,
    agents: Mapping[str, list[str] | None],
    quantities: Mapping[str, list[str]],
    most_axes: int,
) -> None:
    """Raise unless the `count` arguments make sense together.

    `agents` gives each agent's options, if known, and `quantities` those of each kind of quantity.
    """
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
            axes, options = _check_whole(given, most_axes), given["agent_options"] or {}
            _check_options(given["agent"], options, agents[given["agent"]])
            if given["agent"] == "bayes_risk" and "quantity" in options and "domain" not in options:
                _check_quantity(options["quantity"], quantities, axes)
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


def _check_options(agent: str, options: Mapping[str, Any], known: list[str] | None) -> None:
    if known is not None and (unknown := [option for option in options if option not in known]):
        raise ValueError(f"the {agent!r} agent has no option {unknown[0]!r}; its options are {', '.join(known)}")


def _check_quantity(given: Any, kinds: Mapping[str, list[str]], axes: Sequence[str]) -> None:
    stated = dict(given) if isinstance(given, Mapping) else {"kind": given}
    kind = checks.one_of("the kind of quantity", str(stated.pop("kind", None)), kinds)
    if unknown := [option for option in stated if option not in kinds[kind]]:
        raise ValueError(f"the quantity {kind!r} has no option {unknown[0]!r}; it takes {', '.join(kinds[kind])}")
    if isinstance(region := stated.get("region"), Mapping):
        for name, extent in region.items():
            checks.one_of("an axis of a region", name, axes)
            (checks.interval if isinstance(extent, list) else checks.finite)(name, extent)
