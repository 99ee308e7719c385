"""Where a run's time went, from its documents alone."""

import math
import re
import statistics
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

from .. import checks
from . import layout
from .record import Row, RunRecord

EXCUSED = "excused_time"  # in the stream "decisions": the seconds so far that were not charged

_WITHOUT_BEAM = (layout.NO_BEAM, layout.BEAM_CHECK)
_WEAK = 0.5  # of the usual monitor rate, below which the plan charges only a share of a count
_USUAL_OF = 50  # counts
_OPENING_SECONDS = 30.0  # may go into opening and closing a run, and are no pause
_STATED = re.compile(r"([\d.]+) (s|min|h) paused or without beam")
_UNITS = {"s": (1.0, 0.5), "min": (60.0, 30.0), "h": (3600.0, 180.0)}  # seconds, and how far they are rounded


@dataclass(frozen=True)
class TimeUse:
    """Seconds by what they went into. Those of several runs can be added.

    Attributes
    ----------
    counting : float
        Counts that the run kept.
    moving : float
        From a decision to its count, with the reading of the devices.
    deciding : float
        From one count to the next decision.
    no_beam : float
        Waiting for the beam, and the lost part of counts with a weak one.
    faults : float
        Attempts that failed, counts that were taken back, checks, and waiting for a device.
    paused : float
        Pauses and suspensions.
    """

    counting: float = 0.0
    moving: float = 0.0
    deciding: float = 0.0
    no_beam: float = 0.0
    faults: float = 0.0
    paused: float = 0.0

    @classmethod
    def of(cls, record: RunRecord) -> "TimeUse":
        """Of this run alone, without those that it resumes."""
        if record.description is None:
            return _of_scan(record)
        use = sum((_of_attempt(attempt) for attempt in _attempts(record)), cls())
        return use + cls(paused=_unexplained(record, use.total))

    def __add__(self, other: "TimeUse") -> "TimeUse":
        return TimeUse(*(mine + theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))

    @property
    def total(self) -> float:
        """All of them together."""
        return float(sum(vars(self).values()))

    def parts(self) -> dict[str, float]:
        """The seconds under their names in words."""
        return {name.replace("_", " "): seconds for name, seconds in vars(self).items()}

    def __str__(self) -> str:
        parts = {name: seconds for name, seconds in self.parts().items() if seconds >= 0.5}
        return ", ".join(
            f"{name} {describe_duration(seconds)} ({seconds / self.total:.0%})" for name, seconds in parts.items()
        )


def describe_duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def number(value: Any, default: float = math.nan) -> float:
    """A stored value that should be a number. A catalog may give NaN back as None."""
    return float(value) if checks.is_number(value) and math.isfinite(value) else default


def beam_time_before(record: RunRecord) -> float:
    """The seconds that were charged to the runs which this one resumes."""
    parent = (record.description or {}).get("parent")
    return float(parent["beam_time"]) if parent else 0.0


def beam_time_used(record: RunRecord) -> float:
    """The seconds that are charged to the budget, with those of the runs that this one resumes."""
    streams = (layout.PRIMARY, layout.DECISIONS, layout.FAULTS)
    times = [number(record.last(stream).get("beam_time"), 0.0) for stream in streams if record.count(stream)]
    return max([beam_time_before(record), *times])


class _Attempt(NamedTuple):
    """A decision and what came of it. The times are in seconds."""

    before: float  # charged since the last attempt, if that went well
    charged: float  # up to its count; after a fault, up to the next decision
    excused: float | None  # not charged, up to the next decision; None if the run does not say
    expected_move: float
    count_time: float
    fault: str | None  # its kind; "" if there was no count
    weak: bool
    follows_dark: bool
    retry_wait: float


def _attempts(record: RunRecord) -> Iterator[_Attempt]:
    description = record.description or {}
    rows = record.rows(layout.PRIMARY)
    counts = {int(number(row.get("decision"), n)): row for n, row in enumerate(rows, 1)}  # version 1 has one a row
    decisions = record.rows(layout.DECISIONS)
    numbers = record.numbers(layout.DECISIONS)
    retry_wait = number((record.start.get("plan_args") or {}).get("retry_wait"), 0.0)
    rates: deque[float] = deque(maxlen=_USUAL_OF)
    accounted = beam_time_before(record)
    dark = False
    last = {"beam_time": beam_time_used(record)}
    for n, decision, following in zip(numbers, decisions, [*decisions[1:], last], strict=False):
        row = counts.get(n)
        fault = "" if row is None else _kind_of_fault(row, description["axes"], record.outputs)
        began = max(number(decision["beam_time"], 0.0), accounted)
        ended = max(number((row if row and fault is None else following)["beam_time"], 0.0), began)
        count_time = number(row.get("count_time"), 0.0) if row else 0.0
        rate = number(row.get("monitor")) / count_time if row and count_time > 0 and fault is None else math.nan
        excused = number(following.get(EXCUSED)) - number(decision.get(EXCUSED))
        yield _Attempt(
            before=began - accounted,
            charged=ended - began,
            excused=None if math.isnan(excused) else max(excused, 0.0),
            expected_move=number(decision.get("move_time"), 0.0),
            count_time=count_time,
            fault=fault,
            weak=bool(rates) and rate < _WEAK * statistics.median(rates),
            follows_dark=dark,
            retry_wait=retry_wait,
        )
        dark = fault in _WITHOUT_BEAM
        accounted = ended
        if rate > 0:
            rates.append(rate)


def _kind_of_fault(row: Row, axes: list[str], outputs: tuple[str, ...]) -> str | None:
    fault = layout.fault(row, axes, outputs)
    if fault is None:
        return None
    return layout.NO_BEAM if fault.startswith("monitor is 0") else fault.partition(":")[0]


def _of_attempt(attempt: _Attempt) -> TimeUse:
    seconds: dict[str, float] = defaultdict(float, deciding=attempt.before)
    charged = attempt.charged
    excused = attempt.excused
    move = min(attempt.expected_move, charged)
    if attempt.fault in _WITHOUT_BEAM:
        seconds["moving"] = move if attempt.fault == layout.NO_BEAM else 0.0
        seconds["no_beam"] = charged - seconds["moving"]
        # Without a record of it: the plan counts again and again, and the dark counts are not charged.
        waited = attempt.expected_move + max(attempt.count_time, attempt.retry_wait) - charged
        seconds["no_beam"] += max(waited, 0.0) if excused is None else excused
    elif attempt.fault is not None:
        seconds["faults"] = charged
        waits_for_detector = attempt.fault in (layout.DETECTOR_CHECK, layout.DOUBTFUL)
        seconds["faults" if waits_for_detector else "paused"] += excused or 0.0
    else:
        seconds["counting"] = min(attempt.count_time, charged - move if attempt.weak else charged)
        seconds["moving"] = charged - seconds["counting"]
        lacked_beam = attempt.weak or attempt.follows_dark  # the move back from a beam check is not charged either
        lost = max(attempt.expected_move + attempt.count_time - charged, 0.0) if lacked_beam else 0.0
        seconds["no_beam"] = lost if excused is None else min(lost, excused)
        seconds["paused"] = max((excused or 0.0) - lost, 0.0)
    return TimeUse(**seconds)


def _unexplained(record: RunRecord, explained: float) -> float:
    """What the clock on the wall, or the stop document, knows of beside the attempts. A simulator's clock is faster."""
    rest = record.last_time - number(record.start.get("time")) - explained
    if rest > _OPENING_SECONDS:
        return rest
    if stated := _STATED.search(str(record.stop.get("reason"))):
        unit, rounding = _UNITS[stated[2]]
        rest = beam_time_used(record) - beam_time_before(record) + float(stated[1]) * unit - explained
        if rest > max(rounding, _OPENING_SECONDS):
            return rest
    return 0.0


def _of_scan(record: RunRecord) -> TimeUse:
    """An ordinary scan says at most how long it counted. The rest is taken for moves."""
    rows = record.rows(layout.PRIMARY)
    field = next((name for name in (rows[0] if rows else ()) if re.search(r"(^|_)(count_time|elapsed)$", name)), None)
    if field is None:
        return TimeUse()
    counting = sum(max(number(row.get(field), 0.0), 0.0) for row in rows)
    wall = record.last_time - number(record.start.get("time"), record.last_time)
    return TimeUse(counting=counting, moving=max(wall - counting, 0.0))
