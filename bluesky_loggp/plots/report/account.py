"""What happened in some runs: how they ended, where their time went, their faults, and changes of mind."""

import itertools
import math
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from ...runs import layout
from ...runs.points import Record
from ...runs.summary import FAILED, FINISHED, OPEN, RunSummary
from ...runs.time_use import TimeUse, beam_time_before, describe_duration, number
from . import words
from .blocks import Block, Doubt, Paragraph, Shares, Table

_OPEN_ROWS = 8  # a longer table is closed until it is clicked
_NEARLY_ALL = 0.95  # of some hours
_NO_TURN = 600.0  # seconds of a night that may be too few for another turn
_PATIENCE = 600.0  # seconds of silence beyond thrice the last attempt's, after which a run seems to be gone


def state_of(record: Record, summary: RunSummary) -> str:
    """A sentence's verb and what follows. Of a run without an end, only the age of its last document can tell."""
    if summary.ending.state != OPEN:
        return f"{summary.ending}".rstrip(".") + "."
    silent = max(time.time() - record.last_time, 0.0)
    heard = (
        f"Its last document is of {words.clock_time(record.last_time)}, {describe_duration(silent)} before this page"
    )
    decision = record.last(layout.DECISIONS) if record.count(layout.DECISIONS) else {}
    expected = number(decision.get("count_time"), 0.0) + number(decision.get("move_time"), 0.0)
    if silent > _PATIENCE + 3 * expected:
        return f"has no end, and has fallen silent: it was killed, it is paused, or it hangs. {heard}."
    kind = str(record.last(layout.PRIMARY).get("fault") or "").partition(":")[0] if summary.left_out else ""
    if kind in (layout.NO_BEAM, layout.BEAM_CHECK):
        return f"seems to be running, and waits for the beam. {heard}."
    return f"seems to be running{', but its last count had a fault' if kind else ''}. {heard}."


def state_of_night(last: Record, summary: RunSummary) -> tuple[str, str]:
    """A word and a sentence. A night has no stop document of its own, so they rest on its latest turn."""
    night = last.night or {}
    ending = summary.ending
    if ending.state not in (FINISHED, FAILED) or ending.reason.startswith("the night's"):
        return ending.state, "The night " + state_of(last, summary).replace(": the night's", ": its", 1)
    others_ended = all(state["ended"] for number, state in enumerate(night["progress"]) if number != night["map"])
    if ending.state == FINISHED and others_ended and _needs_no_more(last, summary):
        return FINISHED, "The night finished: no map needs more time."
    used = _time_in_night(last, summary.beam_time)
    budget = 3600 * (last.night_budget or {})["hours"]
    if ending.state == FINISHED and budget - used < min(_NO_TURN, (1 - _NEARLY_ALL) * budget):
        return FINISHED, f"The night finished: {describe_duration(used)} of its {describe_duration(budget)} are used."
    latest = f"The night's latest turn, on the map {night['name']}, {state_of(last, summary)}"
    silent = time.time() - last.last_time
    if silent < _PATIENCE:
        return OPEN if ending.state == FINISHED else FAILED, f"{latest} Another turn may follow."
    why = "No other could use the time that was left, or the night was stopped or killed between two turns."
    return OPEN if ending.state == FINISHED else FAILED, f"{latest} That was {describe_duration(silent)} ago. {why}"


def _needs_no_more(last: Record, summary: RunSummary) -> bool:
    """Whether the map of this turn is done, or has had the most points or hours that the night allows it."""
    night = last.night or {}
    limits = night["maps"][night["map"]]
    has_points = last.points_used() >= (limits.get("max_points") or math.inf)
    has_hours = summary.beam_time >= _NEARLY_ALL * 3600 * (limits.get("hours") or math.inf)
    return has_points or has_hours or summary.ending.reason.startswith("the agent is done")


def _time_in_night(record: Record, beam_time: Any) -> float:
    """For a beam time of the run, that of its whole night, if it has one."""
    offset = record.night["beam_time"] - beam_time_before(record) if record.night else 0.0
    return float(number(beam_time, 0.0) + offset)


def time_used(records: Sequence[Record], summaries: Sequence[RunSummary]) -> Iterator[Block]:
    use = sum((summary.time for summary in summaries), TimeUse())
    ours = records[-1].description is not None
    if not use.total:
        yield Paragraph("No time has been used yet." if ours else "The scan does not record how long it counted.")
        return
    parts = {name: seconds / use.total for name, seconds in use.parts().items()}
    yield Shares(
        {name: (share, f"{describe_duration(share * use.total)}, {share:.0%}") for name, share in parts.items()}
    )
    if not ours:
        yield Paragraph("An ordinary scan records only its counting. The rest is taken for moving.", quiet=True)
    elif any((record.description or {})["format_version"] == 1 for record in records):
        yield Paragraph("Format version 1 does not record pauses, so they are among the other parts.", quiet=True)
    if use.counting < 0.5 * use.total and use.no_beam + use.faults > 0.2 * use.total:
        lost = describe_duration(use.no_beam + use.faults)
        yield Doubt(f"Of {describe_duration(use.total)}, {lost} were lost to faults or were without beam.")


def phases(records: Sequence[Record]) -> Iterator[Block]:
    """The counts that were kept, by why they were chosen."""
    seconds: dict[str, list[float]] = defaultdict(list)
    for record in records:
        if record.description is None:
            continue
        decisions = dict(zip(record.numbers(layout.DECISIONS), record.rows(layout.DECISIONS), strict=True))
        for position, row in enumerate(record.rows(layout.PRIMARY), 1):
            if layout.fault(row, record.description["axes"], record.outputs) is None:
                phase = decisions.get(int(number(row.get("decision"), position)), {}).get("phase")
                seconds[str(phase or "not stated")].append(number(row.get("count_time"), 0.0))
    rows = [[phase, str(len(times)), describe_duration(sum(times))] for phase, times in seconds.items()]
    if rows:
        yield Table(["Phase", "Points", "Counting"], rows, "The counting, by why each point was chosen")


def runs(records: Sequence[Record], summaries: Sequence[RunSummary]) -> Iterator[Block]:
    if len(records) < 2:
        return
    rows = []
    for record, summary in zip(records, summaries, strict=True):
        ending = summary.ending
        was_killed = ending.state == OPEN and record is not records[-1]
        how = "It has no end, so it was killed" if was_killed else f"It {ending}"
        name = [str((record.night or {}).get("name", ""))] if records[-1].night else []
        began = words.clock_time(record.start["time"])
        rows.append([summary.uid[:8], *name, began, str(summary.points), describe_duration(summary.time.total), how])
    header = ["Run", *(["Map"] if records[-1].night else []), "Began", "Points", "Time", "End"]
    yield Table(header, rows, f"The {len(rows)} runs")
    for record, following in itertools.pairwise(records):
        turns = [one.night["turn"] for one in (record, following) if one.night]
        if len(turns) == 2 and turns[1] > turns[0] + 1:
            continue  # other maps had the time between
        if (gap := following.start["time"] - record.last_time) > 60:
            yield Paragraph(
                f"Beside that, {describe_duration(gap)} passed between the last document of {record.name} and the "
                f"start of {following.name}."
            )


def faults(records: Sequence[Record], summaries: Sequence[RunSummary]) -> Iterator[Block]:
    """Those of one kind at one place that follow each other make one row."""
    if records[-1].description is None:
        return
    rows = []
    for record in records:
        axes = (record.description or {})["axes"]
        own = [row for row in record.rows(layout.FAULTS) if row["kind"] != layout.INHERITED]
        placed = [(row["kind"], words.place({axis: row.get(f"target_{axis}") for axis in axes}), row) for row in own]
        for (kind, where), group in itertools.groupby(placed, key=lambda item: item[:2]):
            first, *others = (row for *_, row in group)
            when = describe_duration(_time_in_night(record, first["beam_time"]))
            message = f"{first['message']}" + (". The place was avoided from then on" if first["avoided"] else "")
            rows.append([record.start["uid"][:8], when, str(kind), str(1 + len(others)), where, message])
    left_out = sum(summary.left_out for summary in summaries)
    if not rows:
        checks = f" Counts that are left out, as checks of the beam or the detector or as unusable: {left_out}."
        yield Paragraph("No fault is on record." + checks * bool(left_out))
        return
    total = sum(sum(summary.faults.values()) for summary in summaries)
    yield Paragraph(f"Faults: {total}. Counts that are left out, checks included: {left_out}.")
    header = ["Run", "After", "Kind", "Times", "Where", "What happened"]
    first_column = int(len(records) == 1)
    heading = f"The {total} faults" if len(rows) > _OPEN_ROWS else ""
    yield Table(header[first_column:], [row[first_column:] for row in rows], heading)


def lost_documents(records: Sequence[Record]) -> Iterator[Block]:
    for record in records:
        made = (record.stop.get("num_events") or {}).get(layout.PRIMARY, max(record.numbers(layout.PRIMARY), default=0))
        if (held := record.count(layout.PRIMARY)) < made:
            yield Doubt(f"Of the {made} counts of {record.name}, only {held} are stored here. The rest are missing.")


def changes(records: Sequence[Record]) -> Iterator[Block]:
    rows = [
        [record.start["uid"][:8], describe_duration(_time_in_night(record, row["beam_time"])), str(row["message"])]
        for record in records
        if record.description is not None
        for row in record.rows(layout.CHANGES)
    ]
    first_column = int(len(records) == 1)
    if rows:
        yield Table(["Run", "After", "Change"][first_column:], [row[first_column:] for row in rows])
