"""Why a run ended and what it did, from its documents alone."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from . import layout
from .record import RunRecord
from .time_use import TimeUse, beam_time_used, describe_duration

FINISHED = "finished"
STOPPED = "stopped"
ABORTED = "aborted"
FAILED = "failed"
OPEN = "open"  # it has no stop document

# What the plan adds to its reason, and a summary says in more detail.
_TALLIES = re.compile(r"\. Faults: [a-z ,\d]+(?=\. |$)|\. [\d.]+ (s|min|h) paused or without beam, not charged")


@dataclass(frozen=True)
class Ending:
    """How a run ended: "finished", "stopped", "aborted" or "failed", and why. Without an end it is "open"."""

    state: str
    reason: str

    @classmethod
    def of(cls, start: Mapping[str, Any], stop: Mapping[str, Any] | None) -> "Ending":
        """From those two documents."""
        if not stop:
            return cls(OPEN, "it is still running, or it was killed")
        reason = _TALLIES.sub("", str(stop.get("reason") or "")).strip()
        status = stop.get("exit_status")
        if status == "abort":
            return cls(ABORTED, reason or "someone or something aborted it, and gave no reason")
        if status != "success":
            return cls(FAILED, reason or "it gave no reason")
        if not reason and layout.KEY in start:  # our plans always give one
            return cls(STOPPED, "someone stopped it")
        return cls(FINISHED, reason or "its plan came to its end")

    def __str__(self) -> str:
        verb = {OPEN: "has not ended", STOPPED: "was stopped", ABORTED: "was aborted"}.get(self.state, self.state)
        return f"{verb}: {self.reason}"


@dataclass(frozen=True)
class RunSummary:
    """What a run did. Print it for a few lines. It fits nothing, and so takes no time.

    Attributes
    ----------
    uid : str
    ending : Ending
    points : int
        The counts that it made and kept.
    earlier_points : int
        Those that it began with and kept, from a warm start or from the runs that it resumes.
    left_out : int
        The counts that it made and did not keep: those without beam, wrong readings and checks.
    faults : dict
        How many there were of each kind.
    time : TimeUse
        Where its own time went.
    beam_time : float
        The seconds that are charged to the budget, with those of the runs that it resumes.
    hours : float or None
        The budget.
    """

    uid: str
    ending: Ending
    points: int
    earlier_points: int
    left_out: int
    faults: Mapping[str, int]
    time: TimeUse
    beam_time: float
    hours: float | None

    @classmethod
    def of(cls, run: Any) -> "RunSummary":
        """Sum up a run, which may be of any plan, and need not have ended.

        Parameters
        ----------
        run
            A `RunRecord`, or whatever `RunRecord.read` takes.

        Returns
        -------
        RunSummary
        """
        record = RunRecord.read(run)
        description = record.description
        points = _kept(record, layout.PRIMARY)
        kinds = Counter(str(row["kind"]) for row in record.rows(layout.FAULTS)) if description else Counter()
        del kinds[layout.INHERITED]
        return cls(
            uid=str(record.start["uid"]),
            ending=Ending.of(record.start, record.stop),
            points=points,
            earlier_points=_kept(record, layout.EARLIER) if description else 0,
            left_out=record.count(layout.PRIMARY) - points,
            faults=dict(kinds),
            time=TimeUse.of(record),
            beam_time=beam_time_used(record) if description else 0.0,
            hours=record.budget["hours"] if description else None,
        )

    def __str__(self) -> str:
        points = f"Points: {self.points}"
        if self.earlier_points:
            points += f", beside {self.earlier_points} from before"
        if self.left_out:
            points += f"; {self.left_out} more left out"
        lines = [f"Run {self.uid[:8]} {self.ending}", points]
        if parts := str(self.time):
            lines.append(f"Time: {describe_duration(self.time.total)}: {parts}")
        if self.faults:
            lines.append("Faults: " + ", ".join(f"{kind} {count}" for kind, count in self.faults.items()))
        return "\n  ".join(lines)


def _kept(record: RunRecord, stream: str) -> int:
    if record.description is None:
        return record.count(stream)
    axes = record.description["axes"]
    return sum(layout.fault(row, axes, record.outputs) is None for row in record.rows(stream))
