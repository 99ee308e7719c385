"""A night in words: what it would do, and what it did."""

from collections.abc import Sequence

from ..runs.time_use import describe_duration
from .budget import Budget
from .night_loop import Night
from .night_map import NightMap


def outline(maps: Sequence[NightMap], budget: Budget, changeovers: Sequence[float]) -> str:
    """For a dry run."""
    rows = [["Map", "Priority", "Used", "Survey", "Share", "From here"]]
    for one, changeover in zip(maps, changeovers, strict=True):
        survey = one.survey()
        planned = "done" if survey is None else describe_duration(survey.seconds)
        if survey is not None and survey.full:
            planned = f"{survey.points} points"
        times = [describe_duration(seconds) for seconds in (one.state.beam_time, one.share, changeover)]
        rows.append([one.name, f"{one.state.priority:g}", times[0], planned, *times[1:]])
    lines = [f"Dry run of a night. Budget: {budget}", *_table(rows)]
    lines.append("A share is what the priority alone would give. After the surveys, the maps' errors decide too.")
    return "\n".join(lines)


def summary(night: Night) -> str:
    ending = f"finished: {night.reason}" if night.reason else f"ended early. To go on, give resume={night.uid!r}"
    rows = [["Map", "Last run", "Points", "Beam time", ""]]
    for one in night.maps:
        state = one.state
        run = "none" if state.record is None else state.record.start["uid"][:8]
        # Not if it has had a turn since: that may have found something.
        empty = "no feature has shown, but a weak one may need more time" * (
            state.seems_empty and state.error is not None
        )
        rows.append([one.name, run, str(state.points), describe_duration(state.beam_time), one.why_over() or empty])
    lines = [f"Night {night.uid[:8]} {ending}", *_table(rows)]
    if parts := str(night.time):
        since = " since it was resumed" * night.is_resumed
        lines.append(f"  Time{since}: {describe_duration(night.time.total)}: {parts}")
    if night.faults:
        lines.append("  Faults: " + ", ".join(f"{kind} {count}" for kind, count in night.faults.items()))
    return "\n".join(lines)


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
