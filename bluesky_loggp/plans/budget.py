"""How much of the beam time, and how many points, a run may use; and how much it has used."""

import time
from collections.abc import Callable, Iterable

from .. import checks
from ..agents import MAX_POINTS
from ..runs import RunRecord

Clock = Callable[[], float]


class Budget:
    """The limits of a run, and of those that it resumes, together."""

    def __init__(self, hours: float | None, max_points: int | None) -> None:
        if hours is None and max_points is None:
            raise ValueError("the run has no budget: give hours, max_points or both")
        self.hours = None if hours is None else checks.positive("hours", hours)
        self.max_points = None if max_points is None else checks.whole("max_points", max_points, 1, MAX_POINTS)

    @classmethod
    def resuming(cls, parent: RunRecord | None, hours: float | None, max_points: int | None) -> "Budget":
        """A limit that is not given is that of the run which is resumed, if there is one."""
        if parent is None or parent.description is None:
            return cls(hours, max_points)
        before = parent.description["budget"]
        return cls(
            before["hours"] if hours is None else hours, before["max_points"] if max_points is None else max_points
        )

    def allows_point(self, measured: int) -> bool:
        return self.max_points is None or measured < self.max_points

    def allows_time(self, seconds: float) -> bool:
        return self.hours is None or seconds <= 3600 * self.hours + 1e-6


class BeamTime:
    """Call it for the seconds that are charged to the budget. It stands still while any reason holds it."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self._reasons: set[str] = set()
        self.start(0.0)

    def start(self, spent: float) -> None:
        self._zero = self._first_zero = self.clock() - spent
        self._held_at = spent

    def __call__(self) -> float:
        return self._held_at if self._reasons else self.clock() - self._zero

    @property
    def excused(self) -> float:
        return self.clock() - self._first_zero - self()

    def hold(self, reason: str, at: float | None = None) -> None:
        self._held_at = self() if at is None else at
        self._reasons.add(reason)

    def release(self, reason: str) -> None:
        if reason in self._reasons:
            self._reasons.remove(reason)
            self._zero = self.clock() - self._held_at

    def real_sleep(self, seconds: float) -> float:
        """The real seconds to sleep for `seconds` of the clock. A virtual clock moves on by them."""
        spend = getattr(self.clock, "spend", None)
        return seconds if spend is None else float(spend(seconds))

    def real_timeout(self, seconds: float) -> float:
        """A virtual clock knows when a wait is in vain. Otherwise the wait may be for a real device beside it."""
        return self.real_sleep(seconds) if getattr(self.clock, "stuck", False) else seconds


def find_clock(devices: Iterable[object]) -> Clock:
    """A simulated device's `virtual_clock`, or else the real one."""
    for device in devices:
        clock: Clock | None = getattr(getattr(device, "root", device), "virtual_clock", None)
        if clock is not None:
            return clock
    return time.monotonic
