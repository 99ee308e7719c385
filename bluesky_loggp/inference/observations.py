"""What has been measured."""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .. import checks
from ..checks import Array, Mask
from ..space.failures import Failures
from ..space.search_space import SearchSpace, check_axis_name

MAX_POINTS = 10_000  # that an agent or a map holds
USUAL_COUNT_TIME = 60.0  # seconds
COUNT_FIELDS = ("counts", "count_time", "monitor")


@dataclass(frozen=True)
class Observation:
    """One measurement."""

    x: tuple[float, ...]
    target: tuple[float, ...]  # where it was asked for; `x` if it was not
    counts: float
    count_time: float
    monitor: float  # NaN without a monitor
    outputs: tuple[float, ...] = ()  # of a call to a model, which has NaN for all of the last three

    @classmethod
    def parse(
        cls,
        point: Mapping[str, Any],
        names: Sequence[str],
        asked: Mapping[str, Any],
        count_time: float,
        outputs: Sequence[str] = (),
    ) -> "Observation":
        """A measurement from `ingest`. What it leaves out is taken from `asked`, the suggestion that it answers."""
        known = {"count_time": count_time, **asked, **point}
        missing = [name for name in (*names, *(outputs or ["counts"])) if name not in known]
        if missing:
            needed = "every output" if outputs else "counts"
            raise ValueError(
                f"it lacks {', '.join(missing):.200}. A measurement needs {needed}, and either its coordinates or the "
                f"_id of a pending suggestion; this one has {list(point)!s:.400}"
            )
        x = tuple(checks.finite(name, known[name]) for name in names)
        targets = (asked.get(name, known.get(f"target_{name}", known[name])) for name in names)
        target = tuple(checks.finite("a target", target) for target in targets)
        if outputs:
            return cls(x, target, math.nan, math.nan, math.nan, _outputs(known, outputs))
        monitor = known.get("monitor")
        unmonitored = monitor is None or (checks.is_number(monitor) and math.isnan(monitor))
        return cls(
            x=x,
            target=target,
            counts=checks.non_negative("counts", known["counts"]),
            count_time=checks.positive("count_time", known["count_time"]),
            monitor=math.nan if unmonitored else checks.positive("monitor (leave it out if there is none)", monitor),
        )


def check_output_name(name: object) -> None:
    """An output stands beside the coordinates in a run's table, so the same names will do."""
    try:
        check_axis_name(name)
    except ValueError as error:
        raise ValueError(
            str(error).replace("an axis name", "an output's name").replace("an axis", "an output")
        ) from None


def _outputs(call: Mapping[str, Any], names: Sequence[str]) -> tuple[float, ...]:
    try:
        return tuple(checks.finite(name, call[name]) for name in names)
    except ValueError as error:
        raise ValueError(f"{error}. Give a call that failed to register_failures, and ingest the others") from None


class Observations:
    """Measurements in the order of their arrival, as columns, and the places at which none could be made.

    With `outputs`, they are calls to a model, which have those in the place of counts, count_time and monitor.
    """

    def __init__(self, names: Sequence[str], failures: Failures | None = None, outputs: Sequence[str] = ()) -> None:
        self._names = tuple(names)
        self._failures = failures
        self.outputs = tuple(outputs)
        self._fields = self.outputs or COUNT_FIELDS
        self._table = np.empty((0, 2 * len(names) + len(self._fields) + 1))
        self._batches = 0

    @classmethod
    def of(cls, space: SearchSpace, points: Iterable[Mapping[str, Any]]) -> Self:
        """Counts, as one batch of what an agent's `ingest` takes."""
        if isinstance(points, Mapping):
            raise ValueError("measurements must be a list: write [point]")
        points = list(points)
        if len(points) > MAX_POINTS:
            raise ValueError(f"a map holds at most {MAX_POINTS} points, and these are {len(points)}")
        observations = cls(space.names)
        if points:
            observations.extend(observations.parse(space, points, {}, USUAL_COUNT_TIME))
        return observations

    def parse(
        self,
        space: SearchSpace,
        points: Sequence[Mapping[str, Any]],
        pending: Mapping[int, Mapping[str, Any]],
        count_time: float,
    ) -> list[Observation]:
        """Check a batch, and add none of it. `pending` has the suggestions that it may answer, by their `_id`."""
        batch = []
        for index, point in enumerate(points):
            try:
                if not isinstance(point, Mapping):
                    raise ValueError(f"it must be a dict, not {point!r}")
                asked = pending.get(point.get("_id", -1), {})
                batch.append(Observation.parse(point, self._names, asked, count_time, self.outputs))
                space.check_channels(np.array([batch[-1].x]))
            except ValueError as error:
                raise ValueError(f"nothing was ingested, because of measurement {index}: {error}") from None
        return batch

    def __len__(self) -> int:
        return len(self._table)

    def __iter__(self) -> Iterator[dict[str, float]]:
        """Each as `ingest` takes it. `batch` numbers the calls to `ingest`."""
        targets = (f"target_{name}" for name in self._names)
        keys = (*self._names, *targets, *self._fields, "batch")
        return (dict(zip(keys, row, strict=True)) for row in self._table.tolist())

    def extend(self, batch: Sequence[Observation]) -> None:
        """Add a batch. The table is replaced and not changed, so a shallow copy keeps what it had."""
        rows = [(*o.x, *o.target, *(o.outputs or (o.counts, o.count_time, o.monitor)), self._batches) for o in batch]
        self._table = np.vstack([self._table, rows])
        self._table.flags.writeable = False
        self._batches += 1

    def with_exposures(self, seconds: Array) -> Self:
        """The same counts, as if they had taken these seconds of typical beam."""
        changed = copy.copy(self)
        changed._table = self._table.copy()
        changed.count_times[:] = seconds
        changed.monitors[:] = math.nan
        return changed

    def avoided(self, points: Array) -> Mask:
        """Which rows of coordinates lie too near to failures."""
        if self._failures is None:
            return np.zeros(len(points), dtype=bool)
        return self._failures.cover(points, len(self))

    @property
    def x(self) -> Array:
        """Where each was made."""
        return self._table[:, : len(self._names)]

    @property
    def targets(self) -> Array:
        """Where each was asked for."""
        return self._table[:, len(self._names) : 2 * len(self._names)]

    @property
    def values(self) -> Array:
        """A column for each of the `outputs`."""
        return self._table[:, 2 * len(self._names) :][:, : len(self.outputs)]

    def _counted(self, field: str) -> Array:
        if self.outputs:
            raise ValueError(
                "these are calls to a model, which have outputs and no counts, so there is no map. "
                "To draw the result, give the agent's posterior() to plot_corner"
            )
        return self._table[:, 2 * len(self._names) + COUNT_FIELDS.index(field)]

    @property
    def counts(self) -> Array:
        return self._counted("counts")

    @property
    def count_times(self) -> Array:
        return self._counted("count_time")

    @property
    def monitors(self) -> Array:
        return self._counted("monitor")

    def monitor_rate(self, first: int | None = None) -> float:
        """The median monitor counts a second, of the `first` points or of all; NaN without a monitor."""
        rates = (self.monitors / self.count_times)[:first]
        rates = rates[~np.isnan(rates)]
        return float(np.median(rates)) if len(rates) else math.nan

    def exposures(self, monitor_rate: float | None = None) -> Array:
        """Seconds of typical beam that each point had: by its monitor where there is one, else by the clock."""
        seconds = self.monitors / (self.monitor_rate() if monitor_rate is None else monitor_rate)
        return np.where(np.isnan(seconds), self.count_times, seconds)
