"""The counts that the agent was given, against which each new reading is held."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..agents import SearchSpace
from ..checks import Array, Mask
from ..runs.record import Row


@dataclass(frozen=True)
class Count:
    """One reading. What is unknown is NaN."""

    number: int  # its seq_num in the primary stream; up to 0 in the stream "earlier"
    target: dict[str, float]
    counts: float
    monitor: float
    seconds: float

    @classmethod
    def of(cls, number: int, row: Row, names: Sequence[str]) -> "Count":
        def field(name: str) -> float:
            return math.nan if row.get(name) is None else float(row[name])

        target = {name: field(f"target_{name}") for name in names}
        return cls(number, target, field("counts"), field("monitor"), field("count_time"))

    @property
    def monitor_rate(self) -> float:
        """Monitor counts a second; or in all, where the time is unknown."""
        if math.isnan(self.seconds):
            return self.monitor
        return self.monitor / self.seconds if self.seconds > 0 else math.nan


class CountHistory(Sequence[Count]):
    """Counts in the order in which they were made, also as columns."""

    def __init__(self, names: Sequence[str], space: SearchSpace | None) -> None:
        self.names = tuple(names)
        self._scale = np.ones(len(names)) if space is None else space.span
        self._all: list[Count] = []
        self._places = np.empty((0, len(names)))
        self._monitor_rates = np.empty(0)
        self._monitors = np.empty(0)
        self._seconds = np.empty(0)
        self.counts = np.empty(0)

    def __len__(self) -> int:
        return len(self._all)

    def __getitem__(self, index):  # type: ignore[no-untyped-def]
        return self._all[index]

    def add(self, count: Count) -> None:
        self._all.append(count)
        self._places = np.vstack([self._places, self._place(count.target)])
        self._monitor_rates = np.append(self._monitor_rates, count.monitor_rate)
        self._monitors = np.append(self._monitors, count.monitor)
        self._seconds = np.append(self._seconds, count.seconds)
        self.counts = np.append(self.counts, count.counts)

    def remove(self, counts: Collection[Count]) -> None:
        kept = self.other_than(counts)
        self._all = [count for count, keep in zip(self._all, kept, strict=True) if keep]
        self._places = self._places[kept]
        self._monitor_rates = self._monitor_rates[kept]
        self._monitors = self._monitors[kept]
        self._seconds = self._seconds[kept]
        self.counts = self.counts[kept]

    def other_than(self, counts: Collection[Count]) -> Mask:
        numbers = {count.number for count in counts}
        return np.array([count.number not in numbers for count in self._all], dtype=bool)

    def nearest(self, target: Mapping[str, float], most: int, among: Mask | None = None) -> np.ndarray:
        """The indices of the counts that lie nearest to `target`."""
        indices = np.arange(len(self)) if among is None else np.flatnonzero(among)
        distances = ((self._places[indices] - self._place(target)) ** 2).sum(axis=1)
        return np.asarray(indices[np.argsort(distances)[:most]])

    @property
    def monitor_rates(self) -> Array:
        return self._monitor_rates

    def exposures(self, counts: Sequence[Count] | None = None) -> Array:
        """Seconds of the usual beam, for `counts` or for all. A count with neither monitor nor time has 1."""
        monitors = self._monitors if counts is None else np.array([count.monitor for count in counts])
        seconds = self._seconds if counts is None else np.array([count.seconds for count in counts])
        rates = self._monitor_rates[np.isfinite(self._monitor_rates)]
        exposures = monitors / (np.median(rates) if len(rates) else math.nan)
        return np.nan_to_num(np.where(np.isnan(exposures), seconds, exposures), nan=1.0)

    def _place(self, target: Mapping[str, float]) -> Array:
        return np.array([target[name] for name in self.names]) / self._scale
