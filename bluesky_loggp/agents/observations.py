"""What has been measured."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array, Mask
from .failures import Failures


@dataclass(frozen=True)
class Observation:
    x: tuple[float, ...]
    target: tuple[float, ...]  # where it was asked for; `x` if it was not
    counts: float
    count_time: float
    monitor: float  # NaN without a monitor

    @classmethod
    def parse(
        cls, point: Mapping[str, Any], names: Sequence[str], asked: Mapping[str, Any], count_time: float
    ) -> "Observation":
        """A measurement from `ingest`. What it leaves out is taken from `asked`, the suggestion that it answers."""
        known = {"count_time": count_time, **asked, **point}
        missing = [name for name in (*names, "counts") if name not in known]
        if missing:
            raise ValueError(
                f"it lacks {', '.join(missing)}. A measurement needs counts, and either its coordinates or the _id "
                f"of a pending suggestion; this one has {list(point)}"
            )
        monitor = known.get("monitor")
        unmonitored = monitor is None or (checks.is_number(monitor) and math.isnan(monitor))
        targets = (asked.get(name, known.get(f"target_{name}", known[name])) for name in names)
        return cls(
            x=tuple(checks.finite(name, known[name]) for name in names),
            target=tuple(checks.finite("a target", target) for target in targets),
            counts=checks.non_negative("counts", known["counts"]),
            count_time=checks.positive("count_time", known["count_time"]),
            monitor=math.nan if unmonitored else checks.positive("monitor (leave it out if there is none)", monitor),
        )


class Observations:
    """Measurements in the order of their arrival, as columns, and the places at which none could be made."""

    def __init__(self, names: Sequence[str], failures: Failures | None = None) -> None:
        self._names, self._failures = tuple(names), failures
        self._table = np.empty((0, 2 * len(names) + 4))
        self._batches = 0

    def __len__(self) -> int:
        return len(self._table)

    def __iter__(self) -> Iterator[dict[str, float]]:
        """Each as `ingest` takes it. `batch` numbers the calls to `ingest`."""
        targets = (f"target_{name}" for name in self._names)
        keys = (*self._names, *targets, "counts", "count_time", "monitor", "batch")
        return (dict(zip(keys, row, strict=True)) for row in self._table.tolist())

    def extend(self, batch: Sequence[Observation]) -> None:
        rows = [(*o.x, *o.target, o.counts, o.count_time, o.monitor, self._batches) for o in batch]
        self._table = np.vstack([self._table, rows])
        self._table.flags.writeable = False
        self._batches += 1

    def avoided(self, points: Array) -> Mask:
        return self._failures.cover(points, len(self)) if self._failures else np.zeros(len(points), dtype=bool)

    @property
    def x(self) -> Array:
        return self._table[:, : len(self._names)]

    @property
    def targets(self) -> Array:
        return self._table[:, len(self._names) : -4]

    @property
    def counts(self) -> Array:
        return self._table[:, -4]

    @property
    def count_times(self) -> Array:
        return self._table[:, -3]

    @property
    def monitors(self) -> Array:
        return self._table[:, -2]

    def monitor_rate(self, first: int | None = None) -> float:
        """The median monitor counts a second, of the `first` points or of all; NaN without a monitor."""
        rates = (self.monitors / self.count_times)[:first]
        rates = rates[~np.isnan(rates)]
        return float(np.median(rates)) if len(rates) else math.nan

    def exposures(self, monitor_rate: float | None = None) -> Array:
        """Seconds of typical beam that each point had: by its monitor where there is one, else by the clock."""
        seconds = self.monitors / (self.monitor_rate() if monitor_rate is None else monitor_rate)
        return np.where(np.isnan(seconds), self.count_times, seconds)
