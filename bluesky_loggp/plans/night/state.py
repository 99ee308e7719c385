"""How far each map of a night has come. All of it is read from the documents, in a night as after a kill."""

import functools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ...runs import RunRecord, layout
from ...runs.changes import Request, Steered
from ...runs.finding import Catalogs
from ...runs.time_use import beam_time_used, number
from ..resuming import read_parent


@dataclass
class MapState:
    """One map of a night."""

    name: str
    priority: float
    record: RunRecord | None = None  # its last run, which holds all its points
    changing: float = 0.0  # seconds of its beam time that went into changeovers
    waiting: list[Request] = field(default_factory=list)  # asked of it while other maps had their turns
    error: float | None = None  # None until it is estimated; NaN if it cannot be
    seems_empty: bool = False  # at the last estimate
    ended: str | None = None  # why it gets no more time

    @property
    def beam_time(self) -> float:
        return 0.0 if self.record is None else beam_time_used(self.record)

    @property
    def measuring(self) -> float:
        """Its seconds, less the changeovers."""
        return self.beam_time - self.changing

    @property
    def points(self) -> int:
        return 0 if self.record is None else self.record.points_used()

    @property
    def steered(self) -> Steered:
        return functools.reduce(Steered.after, self.waiting, (self.record or RunRecord()).steered())

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "priority": self.priority,
            "run": None if self.record is None else self.record.start["uid"],
            "beam_time": self.beam_time,
            "changing": self.changing,
            "waiting": list(self.waiting),
            "error": self.error if self.error is not None and math.isfinite(self.error) else None,
            "ended": self.ended,
        }


def note_run(states: Sequence[MapState], record: RunRecord) -> None:
    """Take a turn's run, however it ended."""
    own = states[(record.night or {})["map"]]
    if record.has_its_earlier_points:
        own.record = record
        own.changing += changeover_of(record)[0]
        own.waiting = []
        own.error = None
    for row in record.rows(layout.CHANGES):
        if math.isnan(index := number(row["map"])):
            continue
        state = states[int(index)]
        request = json.loads(row["request"])
        state.priority = request.get("priority", state.priority)
        state.error = None
        state.ended = None  # an agent that was done may now have more to do
        if state.record is not record:
            state.waiting.append(request)


def changeover_of(record: RunRecord) -> tuple[float, float]:
    """The seconds that a run's first move took, and those that it was expected to; 0 if it did not get there."""
    if not record.count(layout.PRIMARY) or not record.count(layout.DECISIONS):
        return 0.0, 0.0
    count = record.rows(layout.PRIMARY)[0]
    decision = record.rows(layout.DECISIONS)[0]
    counting = 0.0 if count["fault"] else number(count.get("count_time"), 0.0)
    return max(count["beam_time"] - counting - decision["beam_time"], 0.0), number(decision["move_time"], 0.0)


def read_night(resume: Any, catalog: Any) -> tuple[RunRecord, list[MapState]]:
    """The night's latest run, and its maps after that. No map has ended: each gets another try. It may take seconds."""
    catalogs = Catalogs(catalog)
    given = _runs_in(resume)
    if given:
        last = [*given.values()][-1]
    else:
        last = RunRecord.read(resume if isinstance(resume, RunRecord) else catalogs.find_run_or_night(resume))
    if last.night is None:
        raise ValueError(
            f"run {last.start['uid'][:8]} is no part of a night. Give the uid of any run of the night, "
            "or resume this one with the plan that made it"
        )
    latest = None if given else catalogs.last_of_night(last.night["uid"])
    if latest not in (None, last.start["uid"]):
        later = RunRecord.read(catalogs.find(latest))
        last = later if later.start["time"] > last.start["time"] else last
    night = last.night or {}
    states = []
    for index, stored in enumerate(night["progress"]):
        state = MapState(
            stored["name"], stored["priority"], changing=stored["changing"], waiting=list(stored["waiting"])
        )
        superseded = index == night["map"] and last.has_its_earlier_points
        if stored["run"] is not None and not superseded:
            state.record = read_parent(given.get(stored["run"], stored["run"]), catalog)
        states.append(state)
    note_run(states, last)
    return last, states


def _runs_in(resume: Any) -> dict[str, RunRecord]:
    """By their uids, if `resume` is a list of the documents of a night."""
    records: dict[str, RunRecord] = {}
    documents: Iterable[Any] = resume if isinstance(resume, list | tuple) else ()
    record = None
    for item in documents:
        if not (isinstance(item, tuple | list) and len(item) == 2 and isinstance(item[1], Mapping)):
            raise ValueError(f"resume must be a uid, a run, or (name, document) pairs; got {item!r:.80}")
        if item[0] == "start":
            record = records[item[1]["uid"]] = RunRecord()
        if record is not None:
            record(*item)
    return records
