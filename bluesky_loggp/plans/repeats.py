"""Find readings that are the same too often to be chance: the mark of a scaler that is stuck.

A detector without noise repeats itself too, so nothing here is a verdict. It only says when to count again, and where.
"""

import itertools
import math
from typing import Literal, NamedTuple

from .count_history import Count, CountHistory

Field = Literal["counts", "monitor"]

# A surprise is minus the logarithm of the chance that Poisson counts repeat so.
CERTAIN = 12.0  # once in 160,000 counts
_SURPRISES: dict[Field, float] = {"monitor": 8.0, "counts": CERTAIN}  # the first lets one stale reading of both show
_OTHER_TIME = 1.1  # the factor by which two counting times differ, if their monitors must differ too
_NOISY = 3  # different readings, after which a monitor is known not to be a constant


class Repeats(NamedTuple):
    """Counts in a row, each with the same `field` as the reading before it."""

    field: Field
    streak: list[Count]
    surprise: float

    @property
    def value(self) -> float:
        return float(getattr(self.streak[-1], self.field))


class RepeatFinder:
    """`to_monitor` says that counts end at a monitor preset, so that the monitor is meant to repeat."""

    def __init__(self, history: CountHistory, to_monitor: bool) -> None:
        self._history = history
        self._to_monitor = to_monitor
        self._monitors: set[float] = set()
        self._thresholds = dict(_SURPRISES)
        self._surprises: dict[Field, dict[int, float]] = {"monitor": {}, "counts": {}}  # of each repeat, by its number

    def monitor_repeats(self, count: Count, before: Count | None) -> bool:
        """Whether a monitor that should have changed has not. It then says nothing of the beam."""
        varies = not self._to_monitor and len(self._monitors) >= _NOISY
        return varies and before is not None and count.monitor == before.monitor > 0

    def note(self, count: Count, before: Count | None) -> None:
        """Take a count that joins the history, and the reading `before` it, whatever became of that."""
        if len(self._monitors) < _NOISY and count.monitor > 0:
            self._monitors.add(count.monitor)
        if before is None:
            return
        of_counts = _surprise(count.counts) if count.counts == before.counts else 0.0
        if of_counts:
            self._surprises["counts"][count.number] = of_counts
        if self.monitor_repeats(count, before):
            other_time = max(count.seconds, before.seconds) > _OTHER_TIME * min(count.seconds, before.seconds)
            of_monitor = _surprise(count.monitor)
            self._surprises["monitor"][count.number] = of_counts + of_monitor * (3 if other_time else 1)

    def find(self) -> Repeats | None:
        """The repeated readings that call for a check, if any."""
        for field, surprises in self._surprises.items():
            streak = list(itertools.takewhile(lambda c, s=surprises: c.number in s, reversed(self._history)))[::-1]  # type: ignore[misc]
            surprise = sum(surprises[count.number] for count in streak)
            if surprise >= self._thresholds[field]:
                return Repeats(field, streak, surprise)
        return None

    def confirm(self, repeats: Repeats) -> None:
        """They are true readings. This detector may have no noise, so more is needed before the next check."""
        self._thresholds[repeats.field] *= 2
        for surprises, count in itertools.product(self._surprises.values(), repeats.streak):
            surprises.pop(count.number, None)

    def references(self, repeats: Repeats) -> list[Count]:
        """The counts whose readings differ from the repeated one, those that differ most first."""

        def difference(count: Count) -> float:
            return abs(float(getattr(count, repeats.field)) - repeats.value)

        return sorted((count for count in self._history if difference(count) > 0), key=difference, reverse=True)


def _surprise(value: float) -> float:
    """No Poisson distribution gives `value` a chance above 1 / sqrt(2 pi value)."""
    return 0.5 * math.log(2 * math.pi * value) if value >= 1 else 0.0
