"""Where to count next and for how long, checked before any axis is sent there."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..agents import SearchSpace
from .messages import Values


class Decision(NamedTuple):
    """One row of the stream `decisions`."""

    target: dict[str, float]
    count_time: float | None
    reasons: Values
    suggestion: Mapping[str, Any] | None = None  # None where it is not the agent's


def space_of(agent: object) -> SearchSpace | None:
    """The agent's search space, if it has one of ours."""
    space = getattr(agent, "space", None)
    return space if isinstance(space, SearchSpace) else None


def vet(suggestion: Mapping[str, Any], names: Sequence[str], space: SearchSpace | None) -> Decision:
    """Refuse what no axis may be sent to."""
    target = {name: checks.finite(f"the agent's {name}", suggestion.get(name)) for name in names}
    count_time = suggestion.get("count_time")
    if count_time is not None:
        count_time = checks.positive("the agent's count_time", count_time)
    if space is not None:
        x = np.array([list(target.values())])
        space.check_channels(x)
        if (np.abs(space.to_unit(x) - 0.5) > 0.5 + 1e-9).any() or not space.reachable(x)[0]:
            raise ValueError(f"the agent asked for {target}, which is unreachable or outside {space.bounds}")
    return Decision(target, count_time, {}, suggestion)
