"""How much of the beam time, and how many points, a run may use."""

import time
from collections.abc import Callable, Iterable
from typing import Any

from .. import checks
from ..agents import MAX_POINTS

Clock = Callable[[], float]


class Budget:
    def __init__(self, hours: float | None, max_points: int | None) -> None:
        if hours is None and max_points is None:
            raise ValueError("the run has no budget: give hours, max_points or both")
        self.hours = None if hours is None else checks.positive("hours", hours)
        self.max_points = None if max_points is None else checks.whole("max_points", max_points, 1, MAX_POINTS)

    def allows_point(self, measured: int) -> bool:
        return self.max_points is None or measured < self.max_points

    def allows_time(self, seconds: float) -> bool:
        return self.hours is None or seconds <= 3600 * self.hours + 1e-6


def find_clock(devices: Iterable[Any]) -> Clock:
    """A simulated device's `virtual_clock`, or else the real one."""
    for device in devices:
        clock: Clock | None = getattr(getattr(device, "root", device), "virtual_clock", None)
        if clock is not None:
            return clock
    return time.monotonic
