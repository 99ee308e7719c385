"""Tell from the monitor whether a count had beam, and whether the monitor itself can be believed."""

import math
from collections.abc import Sequence

import numpy as np

from ..checks import Array
from .count_history import Count, CountHistory

_REMEMBERED = 50  # the flux drifts over a night
_NEIGHBOURS = 5  # and differs over a map
_FEWEST_COUNTS = 25  # fewer, with nothing to compare them with, are taken for the monitor's dark counts
_JUMP = 2.0  # the flux does not change by this factor from one place to its neighbours
_SAME_RATE = 1.5  # the factor within which a second count bears out the first
_LONGEST_JUMP = 10  # counts. A rate that has held for longer is the true one


class MonitorStatistics:
    """Holds a count's monitor rate against those of recent counts nearby.

    `min_beam` is the share of the usual rate below which there is no beam. `stated_rate` stands in for the usual one
    until there is a count.
    """

    def __init__(self, history: CountHistory, min_beam: float, stated_rate: float | None) -> None:
        self._history = history
        self._min_beam = min_beam
        self._stated_rate = stated_rate or math.nan
        self._jumps: set[int] = set()  # the numbers of counts whose rate no count before them bears out

    @property
    def last_with_beam(self) -> dict[str, float] | None:
        """The target of the last count whose monitor saw beam."""
        monitored = np.flatnonzero(np.isfinite(self._history.monitor_rates))
        return self._history[monitored[-1]].target if len(monitored) else None

    def note(self, count: Count) -> None:
        """Call before `count` joins the history."""
        if self.last_with_beam is None or self.excess(count) is not None:
            self._jumps.add(count.number)

    def share(self, count: Count) -> float:
        """The count's monitor rate over the usual one; NaN if either is unknown."""
        rates = self._nearby_rates(count)
        return count.monitor_rate / (float(np.median(rates)) if len(rates) else self._stated_rate)

    def darkness(self, count: Count, share: float) -> str | None:
        """Why the count is taken to have had no beam, if it is."""
        if count.monitor == 0:
            return f"the monitor is {count.monitor}"
        if 0 < share < self._min_beam:
            return f"the monitor is {count.monitor:g}, {100 * share:.2g} % of the usual"
        if only_dark_counts(count) and self._min_beam and math.isnan(share):
            return f"the monitor is only {count.monitor:g}"
        return None

    def excess(self, count: Count, before: Count | None = None) -> str | None:
        """Why the monitor is too high to be believed, if it is. The reading `before`, at the same place, may agree."""
        rates = self._nearby_rates(count)
        if not len(rates):
            return None
        highest = float(np.nanmax([*rates, self._history[-1].monitor_rate]))
        if not _is_above(count, highest):
            return None
        rate = count.monitor_rate
        if before and before.target == count.target and rate / _SAME_RATE < before.monitor_rate < rate * _SAME_RATE:
            return None  # the source's power has risen
        return f"the monitor is {count.monitor:g}, {rate / highest:.3g} times the usual"

    def suspects(self, low: Sequence[Count]) -> list[Count]:
        """The counts whose monitor may have read too high, given that the last readings were `low`.

        These are a few counts that begin with a jump, or with the run. Either they are wrong, or the beam has fallen.
        """
        if not self._jumps or not all(count.monitor > 0 and not only_dark_counts(count) for count in low):
            return []
        rate = max(count.monitor_rate for count in low)
        streak: list[Count] = []
        for count in reversed(self._history):
            if count.number >= low[0].number:
                continue
            if len(streak) > _LONGEST_JUMP or not _is_above(count, rate):
                break
            streak.insert(0, count)
        return streak if 0 < len(streak) <= _LONGEST_JUMP and streak[0].number in self._jumps else []

    def confirm(self, suspects: Sequence[Count]) -> None:
        self._jumps.discard(suspects[0].number)

    def _nearby_rates(self, count: Count) -> Array:
        rates = self._history.monitor_rates
        recent = np.isfinite(rates)
        recent[: np.flatnonzero(recent)[-_REMEMBERED:].min(initial=len(rates))] = False
        return rates[self._history.nearest(count.target, _NEIGHBOURS, recent)]


def only_dark_counts(count: Count) -> bool:
    """Whether the monitor counted no more than it may with the beam shut."""
    return 0 < count.monitor < _FEWEST_COUNTS and count.monitor.is_integer() and count.monitor_rate < 1


def bears_out(check: Count, suspect: Count) -> bool:
    """Whether a second count at the same place found the monitor about as high."""
    return check.monitor_rate > suspect.monitor_rate / _JUMP


def evidence_of_lost_beam(suspect: Count, checks: Sequence[Count]) -> float:
    """The log-likelihood ratio of a beam that has fallen since `suspect`, against a monitor that read too high in it.

    The detector is the witness. Its counts at the one place divide in proportion to the monitor in the first case,
    and to the time in the second.
    """
    by_monitor = suspect.monitor / (suspect.monitor + sum(check.monitor for check in checks))
    by_time = suspect.seconds / (suspect.seconds + sum(check.seconds for check in checks))
    if math.isnan(by_time):
        by_time = 1 / (1 + len(checks))
    later = sum(check.counts for check in checks)
    return suspect.counts * math.log(by_monitor / by_time) + later * math.log((1 - by_monitor) / (1 - by_time))


def _is_above(count: Count, rate: float) -> bool:
    """Whether the count's monitor rate is a jump above `rate`, and not by the chance of a few monitor counts."""
    noise = 5 / math.sqrt(count.monitor) if count.monitor > 0 and count.monitor.is_integer() else 0.0
    return count.monitor_rate * (1 - noise) > _JUMP * rate
