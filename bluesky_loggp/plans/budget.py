"""How much of the beam time, and how many points, a run may use; and how much it has used."""

import copy
import datetime as dt
import math
import time
from collections.abc import Iterable, Mapping
from typing import Any, Self

from .. import checks
from ..agents import MAX_POINTS
from ..runs import RunRecord
from ..runs.time_use import beam_time_before, beam_time_used
from .deadline import Clock as Clock
from .deadline import Until, WallClock, at, describe_moment, next_moment


class Budget:
    """The limits of a run, and of those that it resumes, together. A night has one too, and cuts its turns from it.

    Attributes
    ----------
    hours : float or None
        With a deadline alone, the hours that could be used by then, for whatever needs to know the size of the run.
    until : datetime or None
        The deadline.
    """

    def __init__(
        self,
        hours: float | None,
        max_points: int | None,
        until: Until | None = None,
        now: WallClock | None = None,
        used: float = 0.0,
    ) -> None:
        if hours is None and max_points is None and until is None:
            raise ValueError("the run has no budget: give hours, max_points or both, or a deadline as until")
        self._hours = None if hours is None else checks.positive("hours", hours)
        self.max_points = None if max_points is None else checks.whole("max_points", max_points, 1, MAX_POINTS)
        self._now = now or WallClock()
        self.until = None if until is None else next_moment(until, self._now())
        self._stated = {"hours": self._hours, "max_points": self.max_points, "until": until and str(until)}
        self._began = self._now() - used  # had the beam time been used without a break
        self.whose = "the"  # in the reason for which a run ends
        self._no_time: str | None = None
        self._no_point: str | None = None

    @classmethod
    def resuming(
        cls,
        parent: RunRecord | None,
        hours: float | None,
        max_points: int | None,
        until: Until | None = None,
        clock: Clock = time.monotonic,
    ) -> Self:
        """That of a run, which may resume `parent`."""
        if parent is None or parent.description is None:
            return cls(hours, max_points, until, WallClock.beside(clock))
        used = beam_time_used(parent)
        return cls.following(parent.budget, parent, used, (hours, max_points, until), clock)

    @classmethod
    def following(
        cls,
        before: Mapping[str, Any],
        last: RunRecord,
        used: float,
        given: tuple[float | None, int | None, Until | None],
        clock: Clock,
    ) -> Self:
        """What goes on from the stored budget `before`, of which `used` seconds were gone when the run `last` ended.

        A limit that is not given, or is given as it was at first, stays as it has become. So a command that is repeated
        keeps the time that was added, and its "08:00" is not tomorrow's.
        """
        hours, max_points, until = given
        stated = before.get("stated") or {"hours": before["hours"], "max_points": before["max_points"], "until": None}
        began = (last.description or {})["budget"].get("began")
        ended = dt.datetime.fromisoformat(began).timestamp() if began else 0.0
        now = WallClock.beside(clock, ended + beam_time_used(last) - beam_time_before(last))
        typed = {"hours": hours, "max_points": max_points, "until": until and str(until)}
        new = {name: value for name, value in typed.items() if value is not None and value != stated[name]}
        if "hours" not in new:
            hours = None if stated["hours"] is None else before["hours"]
        if "max_points" not in new:
            max_points = before["max_points"]
        if "until" not in new and before.get("until"):
            deadline = dt.datetime.fromisoformat(before["until"])
            ran_up_to_it = f"deadline, {describe_moment(deadline)}, has come" in str(last.stop.get("reason"))
            if deadline.timestamp() > now() and not ran_up_to_it:
                until = deadline
            elif until is not None or not new:
                raise ValueError(
                    f"the deadline of run {last.start['uid'][:8]}, {describe_moment(deadline)}, has come. To go on, "
                    "give another until, with its date if it is the same time of day. Or leave until out, and give "
                    "hours, which count from the start"
                )
        budget = cls(hours, max_points, until, now, used)
        budget._stated = {**stated, **new, **({} if until else {"until": None})}
        return budget

    @property
    def hours(self) -> float | None:
        if self._hours is None and self.until is not None:
            return (self.until.timestamp() - self._began) / 3600
        return self._hours

    @property
    def likely_hours(self) -> float | None:
        """Those that will be used if nothing interrupts."""
        if self._hours is None or self.until is None:
            return self.hours
        return min(self._hours, (self.until.timestamp() - self._began) / 3600)

    def to_dict(self) -> dict[str, Any]:
        """As a run stores it."""
        stored: dict[str, Any] = {"hours": self.hours, "max_points": self.max_points}
        if self._stated != stored | {"until": None}:
            stored["stated"] = self._stated
        if self.until is not None:
            stored |= {"until": self.until.isoformat(), "began": at(self._now()).isoformat()}
        return stored

    def __str__(self) -> str:
        limits = [
            self._hours and f"{self._hours:g} h",
            self.max_points and f"{self.max_points} points",
            self.until and f"until {describe_moment(self.until)}",
        ]
        return ", ".join(str(limit) for limit in limits if limit)

    def allows_point(self, measured: int) -> bool:
        return self.max_points is None or measured < self.max_points

    def allows_time(self, used: float, more: float = 0.0) -> bool:
        """Whether `more` seconds fit, from now on, after `used` seconds of beam time."""
        return more <= self.seconds_left(used) + 1e-6

    def seconds_left(self, used: float) -> float:
        return min(math.inf if self._hours is None else 3600 * self._hours - used, self.to_deadline())

    def to_deadline(self) -> float:
        """In seconds; infinite if there is none."""
        return math.inf if self.until is None else self.until.timestamp() - self._now()

    def why_no_point(self) -> str:
        return self._no_point or f"the {self.max_points} points are measured"

    def why_no_time(self, used: float) -> str:
        if self.until is not None and self.to_deadline() <= self.seconds_left(used) + 1e-3:
            return f"{self.whose} deadline, {describe_moment(self.until)}, has come"
        return self._no_time or f"{self.whose} {self.hours:g} h of beam time are used"

    def extended(self, add_hours: float | None, add_points: int | None, until: Until | None) -> Self:
        """With more, or less. Added hours go to the beam time and to the deadline alike."""
        changed = copy.copy(self)
        if add_hours is not None:
            if self.hours is None:
                raise ValueError("this run has no limit of time to add hours to. Give add_points, or until")
            if self._hours is not None:
                changed._hours = checks.positive(
                    f"the budget of {self._hours:g} h, with add_hours,", self._hours + add_hours
                )
            if self.until is not None:
                changed.until = self.until + dt.timedelta(hours=add_hours)
                if changed.to_deadline() <= 0:
                    raise ValueError(f"add_hours={add_hours:g} would put the deadline in the past")
        if add_points is not None:
            if self.max_points is None:
                raise ValueError("this run has no limit of points to add to. Give add_hours, or until")
            changed.max_points = checks.whole(
                "max_points, with add_points,", self.max_points + add_points, 1, MAX_POINTS
            )
        if until is not None:
            changed.until = next_moment(until, self._now())
        return changed

    def turn(self, seconds: float, max_points: int | None, no_time: str, no_point: str | None) -> Self:
        """A turn of this night. It ends, for those reasons, once its map has had so many seconds or points in all."""
        turn = copy.copy(self)
        turn._hours = seconds / 3600
        turn.max_points = max_points
        turn._stated = {"hours": turn._hours, "max_points": max_points, "until": None}
        turn._no_time = no_time
        turn._no_point = no_point
        return turn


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
