"""The times at which the neutron source is down."""

import math
from typing import Any, NamedTuple

from ophyd import Signal


class Power(Signal):
    watched = False

    def subscribe(self, *arguments: Any, **keywords: Any) -> Any:
        self.watched = True
        return super().subscribe(*arguments, **keywords)


class Outage(NamedTuple):
    start: float
    end: float
    level: float


class Outages:
    """Times are those of the virtual clock."""

    def __init__(self) -> None:
        self._all: list[Outage] = []

    def add(self, outage: Outage) -> None:
        if any(outage.start < other.end and other.start < outage.end for other in self._all):
            raise ValueError(f"the beam is already down for a part of {outage.start:g} to {outage.end:g} s")
        self._all = sorted([*self._all, outage])

    def at(self, time: float, seconds: float = 0.0) -> Outage | None:
        """The first outage at `time`, or in the `seconds` after it."""
        return next((outage for outage in self._all if outage.start - seconds <= time < outage.end), None)

    def exposure(self, start: float, seconds: float) -> float:
        """The seconds of full beam that these seconds are worth."""
        lost = ((1 - o.level) * max(min(o.end, start + seconds) - max(o.start, start), 0) for o in self._all)
        return max(seconds - sum(lost), 0.0)

    def duration(self, start: float, exposure: float) -> float:
        """The inverse of `exposure`."""
        waited = 0.0
        for outage in self._all:
            begin = max(outage.start, start)
            if outage.end <= start or (left := exposure - self.exposure(start, begin - start)) <= 0:
                continue
            length = min(left / outage.level if outage.level else math.inf, outage.end - begin)
            waited += (1 - outage.level) * length
        return exposure + waited
