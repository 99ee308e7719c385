"""What the readings so far say of a new one."""

import collections
import math
from collections.abc import Collection, Sequence

from ..agents import SearchSpace
from ..runs import layout
from ..runs.record import Row
from .count_history import Count, CountHistory
from .monitor import MonitorStatistics
from .repeats import RepeatFinder
from .silence import SilenceFinder
from .tolerances import Fault, Tolerances


class Readings:
    """The history of a run's counts, and the tests that rest on it.

    `monitor_rate` is given where counts end at a monitor preset.
    """

    def __init__(
        self, names: Sequence[str], space: SearchSpace | None, tolerances: Tolerances, monitor_rate: float | None
    ) -> None:
        self._to_monitor = monitor_rate is not None
        self._checking = tolerances.check_readings
        self._earlier = CountHistory(names, space)
        self.history = CountHistory(names, space)
        self.monitor = MonitorStatistics(self.history, tolerances.min_beam, monitor_rate)
        self.silence = SilenceFinder(self.history, self._earlier)
        self.repeats = RepeatFinder(self.history, self._to_monitor)
        self.last: Count | None = None  # the last reading of any kind
        self.last_two: collections.deque[Count] = collections.deque(maxlen=2)  # but for checks

    def start(self, earlier: Sequence[Row], own: int) -> None:
        """Take the stream "earlier". Its last `own` rows were counted by the runs that this one resumes."""
        for number, row in enumerate(earlier, 1 - len(earlier)):
            if number > -own:
                self.note(number, row)
            else:
                self._earlier.add(Count.of(number, row, self.history.names))

    def note(self, number: int, row: Row, *, is_check: bool = False) -> None:
        """Take a row that has been stored."""
        count = Count.of(number, row, self.history.names)
        if not row.get("fault") and math.isfinite(count.counts):  # a call to a model has none
            self.monitor.note(count)
            self.silence.note(count)
            self.repeats.note(count, self.last)
            self.history.add(count)
        if not is_check:
            self.last_two.append(count)
        self.last = count

    def retract(self, counts: Collection[Count]) -> None:
        self.history.remove(counts)
        self.last_two.clear()

    def beam_share(self, row: Row) -> float:
        """The row's monitor rate over the usual one; NaN if that cannot be told."""
        count = Count.of(0, row, self.history.names)
        if self._checking and self.repeats.monitor_repeats(count, self.last):
            return 1.0  # the check of a stuck scaler is to come
        return self.monitor.share(count)

    def beam_fault(self, row: Row, share: float, *, is_check: bool) -> Fault | None:
        """What the monitor says against a row that is about to be stored."""
        count = Count.of(0, row, self.history.names)
        # A monitor preset that was reached gave the full exposure, however long that took.
        if darkness := self.monitor.darkness(count, 1.0 if self._to_monitor else share):
            return Fault(layout.NO_BEAM, darkness)
        if is_check or not self._checking or self.repeats.monitor_repeats(count, self.last):
            return None
        excess = self.monitor.excess(count, self.last) if math.isfinite(count.monitor_rate) else None
        return Fault(layout.DOUBTFUL, excess) if excess else None
