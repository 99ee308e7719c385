"""What can be told of `qe_map`'s arguments without the instrument, when they are submitted to a queue.

This runs in the queue server's manager, whose watchdog restarts it if it is busy for seconds. So it imports neither
the plans nor the agents, and is told what it needs of them.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from .. import checks
from ..tas import Slice


class RefusedError(Exception):
    """Not a ValueError, which pydantic would blame on the one argument whose annotation called `check`."""


def check(arguments: Mapping[str, Any], *, count: int, agents: Mapping[str, Sequence[str]], most_axes: int) -> None:
    """Raise unless the `count` arguments make sense together. `agents` gives each agent's options."""
    if len(arguments) < count:
        return  # one has the wrong type, which the queue server is about to say
    given = {name: getattr(value, "value", value) for name, value in arguments.items()}  # choices come as enums
    try:
        if not given["detectors"]:
            raise ValueError("detectors must name at least one device")
        _check_amounts(given)
        _check_axes(given, most_axes)
        _check_options(given["agent"], given["agent_options"] or {}, agents[given["agent"]])
    except ValueError as error:
        raise RefusedError(str(error)) from None


def _check_amounts(given: Mapping[str, Any]) -> None:
    for name in ("hours", "count_time", "monitor"):
        if given[name] is not None:
            checks.positive(name, given[name])
    if given["hours"] is None and given["max_points"] is None:
        raise ValueError("give hours, max_points or both, or the run would never end")


def _check_axes(given: Mapping[str, Any], most: int) -> None:
    if given["en"] is None:
        raise ValueError("en is missing: a [low, high] range in meV, or one energy transfer")
    names = list(Slice(**{name: given[name] for name in ("origin", "direction", "q", "en", "direction2", "q2")}).bounds)
    for device, low, high, *speed in given["extra_axes"] or ():
        checks.interval(device.value, (low, high))
        if speed and speed[0] is not None:
            checks.positive(f"the speed of {device.value}", speed[0])
        names.append(device.value)
    if not 1 <= len(names) <= most or len(set(names)) < len(names):
        raise ValueError(f"a map needs 1 to {most} different axes, each with a [low, high] range, and this has {names}")


def _check_options(agent: str, options: Mapping[str, Any], known: Sequence[str]) -> None:
    if unknown := [option for option in options if option not in known]:
        raise ValueError(f"the {agent!r} agent has no option {unknown[0]!r}; its options are {', '.join(known)}")
