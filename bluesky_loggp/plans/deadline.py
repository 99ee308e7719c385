"""A moment by the clock on the wall at which a run must be over."""

import datetime as dt
import time
from collections.abc import Callable
from typing import Self

from ..checks import time_or_date

Clock = Callable[[], float]
Until = str | dt.time | dt.datetime

MOST_DAYS = 30  # further ahead, a date is mistyped
# Seconds. A plan that leaves a queue at 08:05 was not meant to run until 08:00 of the next day.
_JUST_PASSED = 3600.0


class WallClock:
    """Call it for the POSIX time. With a simulator's `virtual` clock, it starts at the real time and runs with that."""

    def __init__(self, virtual: Clock | None = None, not_before: float = 0.0) -> None:
        self._virtual = virtual
        self._offset = 0.0 if virtual is None else max(time.time(), not_before) - virtual()

    def __call__(self) -> float:
        return time.time() if self._virtual is None else self._offset + self._virtual()

    @classmethod
    def beside(cls, clock: Clock, not_before: float = 0.0) -> Self:
        """For the clock that measures a run's beam time."""
        return cls(None if clock is time.monotonic else clock, not_before)


def next_moment(until: object, now: float) -> dt.datetime:
    """When `until` next comes after the POSIX time `now`. Without a zone, it is in that of this computer."""
    parsed = time_or_date("until", until)
    if isinstance(parsed, dt.datetime):
        ahead = parsed.replace(tzinfo=None) - dt.datetime.fromtimestamp(now)
        if ahead > dt.timedelta(days=MOST_DAYS):
            raise ValueError(f"until={str(until)!r} is more than {MOST_DAYS} days ahead. Check its date")
        if ahead < dt.timedelta(days=-2) or parsed.timestamp() <= now:
            raise ValueError(f"until={str(until)!r} has passed: it is now {describe_moment(at(now, parsed.tzinfo))}")
        return at(parsed.timestamp(), parsed.tzinfo)
    today = dt.datetime.fromtimestamp(now, parsed.tzinfo).date()
    days = [dt.datetime.combine(today + dt.timedelta(days), parsed) for days in (-1, 0, 1)]
    # Where the clocks go back, an hour comes twice. Where they skip one, its times count as an hour later.
    moments = [day.timestamp() for day in days]
    moments += [again for day in days if (again := day.replace(fold=1).timestamp()) > day.timestamp()]
    coming = min(moment for moment in moments if moment > now)
    since = now - max(moment for moment in moments if moment <= now)
    if since < _JUST_PASSED < coming - now:
        raise ValueError(
            f"until={str(until)!r} passed {since / 60:.0f} min ago. "
            f"To run for another day, give the date too: until='{at(coming, parsed.tzinfo):%Y-%m-%d %H:%M%z}'"
        )
    return at(coming, parsed.tzinfo)


def at(seconds: float, zone: dt.tzinfo | None = None) -> dt.datetime:
    """A POSIX time with a fixed offset from UTC: that of `zone` then, or of this computer."""
    moment = dt.datetime.fromtimestamp(seconds, dt.UTC).astimezone(zone)
    return moment.replace(tzinfo=dt.timezone(moment.utcoffset() or dt.timedelta()), fold=0)


def describe_moment(moment: dt.datetime) -> str:
    return f"{moment:%a %Y-%m-%d %H:%M %z}"
