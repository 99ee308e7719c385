"""The rows of one run, gathered from its documents."""

import copy
import inspect
import itertools
import json
import math
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

from event_model import unpack_event_page

from . import layout, rescue
from .changes import Steered

Row = Mapping[str, Any]

_COUNT, _CHANGE, _FAILURE = range(3)  # their order, where they follow the same number of counts


class Update(NamedTuple):
    """One call to an agent: `ingest`, or `register_failures` where `failed`."""

    points: list[dict[str, Any]]
    failed: bool = False


class RunRecord:
    """A callback that takes one run's documents, live or stored.

    Attributes
    ----------
    start, stop : dict
        Those documents; empty until they have come.
    description : dict or None
        This package's part of the start document; None for a run of another plan.
    last_time : float
        The time of the latest document.
    """

    def __init__(self) -> None:
        self.start: Mapping[str, Any] = {}
        self.stop: Mapping[str, Any] = {}
        self.description: Mapping[str, Any] | None = None
        self.last_time = 0.0
        self._stream_names: dict[str, str] = {}
        self._rows: dict[str, dict[int, Row]] = defaultdict(dict)

    @classmethod
    def read(cls, run: Any) -> Self:
        """Gather a stored run.

        Parameters
        ----------
        run
            A run of databroker 1.x or 2.x, any iterable of (name, document), a .jsonl file of those, or a `RunRecord`.

        Returns
        -------
        RunRecord
        """
        if isinstance(run, RunRecord) and not run.start:
            raise ValueError("this RunRecord holds no run yet: give it to a RunEngine first, as in RE(plan, record)")
        if isinstance(run, cls):
            return run
        record = cls()
        if isinstance(run, RunRecord):  # a subclass is asked for, and what more it keeps is no longer to be had
            vars(record).update({key: value for key, value in vars(run.copy()).items() if key in vars(RunRecord())})
            return record
        for item in _documents(run):
            if not (isinstance(item, tuple | list) and len(item) == 2 and isinstance(item[1], Mapping)):
                raise ValueError(f"expected one run, such as catalog[-1], or (name, document) pairs; got {item!r:.80}")
            record(*item)
        if not record.start:
            raise ValueError("these documents hold no run: there is no start document")
        return record

    def __call__(self, name: str, document: Any) -> None:
        if name == "start":
            if self.start:
                raise ValueError("these documents hold more than one run; give one at a time")
            self.description = layout.read_description(document)
            self.start = document
            self._note_time(document)
        elif name == "descriptor" and document["run_start"] == self.start.get("uid"):
            self._stream_names[document["uid"]] = document.get("name", layout.PRIMARY)
        elif name == "event_page":
            for event in unpack_event_page(document):
                self("event", event)
        elif name == "event" and document["descriptor"] in self._stream_names:
            # After a rewind, a plan may repeat a seq_num; the later event replaces the earlier.
            self._rows[self._stream_names[document["descriptor"]]][document["seq_num"]] = document["data"]
            self._note_time(document)
        elif name == "stop" and document.get("run_start") == self.start.get("uid"):
            self.stop = document
            self._note_time(document)

    def _note_time(self, document: Mapping[str, Any]) -> None:
        self.last_time = max(self.last_time, document.get("time", 0.0))

    def copy(self) -> Self:
        """The record as it is now, for another thread to read."""
        frozen = copy.copy(self)
        frozen._rows = defaultdict(dict, {stream: dict(rows) for stream, rows in list(self._rows.items())})
        return frozen

    @property
    def outputs(self) -> tuple[str, ...]:
        """The fields that stand in the place of counts, in a run that calls a model."""
        return tuple((self.description or {}).get("outputs", ()))

    def count(self, stream: str) -> int:
        """How many rows a stream has."""
        return len(self._rows[stream])

    @property
    def has_its_earlier_points(self) -> bool:
        """Whether it stored all the points that it began with. One that was killed at its start did not."""
        return self.count(layout.EARLIER) >= (self.description or {}).get("earlier_points", 0)

    def numbers(self, stream: str) -> list[int]:
        """The seq_num of each row of a stream. A follower may have lost some."""
        return sorted(self._rows[stream])

    def last(self, stream: str) -> Row:
        """The last row of a stream, as it was stored."""
        rows = self._rows[stream]
        return rows[len(rows)] if len(rows) in rows and len(rows) + 1 not in rows else rows[max(rows)]

    def rows(self, stream: str, first: int | None = None) -> list[Row]:
        """The rows of a stream. A count that the run later took back has the reason in its `fault`.

        Parameters
        ----------
        stream : str
            Such as "primary".
        first : int, optional
            Give the counts as they stood after so many rows of the primary stream.

        Returns
        -------
        list of dict
        """
        numbered = sorted(self._rows[stream].items())
        if stream not in (layout.PRIMARY, layout.EARLIER):
            return [row for _, row in numbered]
        reasons = self._retractions(first)
        offset = self.count(layout.EARLIER) if stream == layout.EARLIER else 0
        rows = [self._marked(row, reasons.get(number - offset)) for number, row in numbered]
        return rows[:first] if stream == layout.PRIMARY else rows

    def _retractions(self, first: int | None) -> dict[int, str]:
        stored = math.inf if first is None else self.count(layout.EARLIER) + first
        reasons: dict[int, str] = {}
        for row in reversed(self.rows(layout.FAULTS) if self.description else []):  # the first reason holds
            if (numbers := layout.retracted_by(row)) and row["after"] <= stored:
                reasons.update(dict.fromkeys(numbers, f"{row['kind']}: {row['message']}"))
        return reasons

    @staticmethod
    def _marked(row: Row, reason: str | None) -> Row:
        return row if reason is None or row.get("fault") else {**row, "fault": reason}

    def points_used(self, first: int | None = None) -> int:
        """How many of its `max_points` the run has used, with the runs that it resumes.

        Parameters
        ----------
        first : int, optional
            After so many rows of the primary stream.

        Returns
        -------
        int
        """
        parent = (self.description or {}).get("parent") or {"points": 0}
        taken_back = sum(not layout.uses_budget(row) for row in self.rows(layout.EARLIER, first))
        return int(parent["points"] - taken_back + sum(map(layout.uses_budget, self.rows(layout.PRIMARY, first))))

    @property
    def night(self) -> Mapping[str, Any] | None:
        """What the start document says of the night, if this run is a turn of one."""
        return (self.description or {}).get("night")

    @property
    def budget(self) -> Mapping[str, Any]:
        """The run's budget, with any time that was added since it began. In a night, that goes to `night_budget`."""
        stated: Mapping[str, Any] = (self.description or {})["budget"]
        return stated if self.night else self._changed_budget(stated)

    @property
    def night_budget(self) -> Mapping[str, Any] | None:
        """That of the night as this run left it; None if it is no turn of one."""
        return self.night and self._changed_budget(self.night["budget"])

    def _changed_budget(self, stated: Mapping[str, Any]) -> Mapping[str, Any]:
        changed = [row["budget"] for row in self.rows(layout.CHANGES) if row["budget"]]
        return json.loads(changed[-1]) if changed else stated

    def steered(self, first: int | None = None) -> Steered:
        """The masks, weights and points that were added to this map in mid-run, also in the runs that it resumes.

        Parameters
        ----------
        first : int, optional
            As they stood after so many rows of the primary stream.

        Returns
        -------
        Steered
        """
        description = self.description
        if description is None:
            return Steered()
        steered = Steered(**description.get("steered", {}))
        if not steered.points and not self.count(layout.CHANGES):
            return steered
        earlier = self.count(layout.EARLIER)
        # As it was stored: a point whose count is taken back has still had its turn.
        counts = [(earlier + number, row) for number, row in self._rows[layout.PRIMARY].items()]
        steps = [(after, _COUNT, row) for after, row in counts if layout.uses_budget(row)]
        changes = [row for row in self.rows(layout.CHANGES) if self.night is None or row["map"] == self.night["map"]]
        steps += [(row["after"], _CHANGE, row) for row in changes]
        failures = [row for row in self.rows(layout.FAULTS) if row["avoided"] and row["kind"] != layout.INHERITED]
        steps += [(row["after"], _FAILURE, row) for row in failures]
        for after, kind, row in sorted(steps, key=lambda step: step[:2]):
            if first is not None and after > earlier + first:
                break
            if kind == _CHANGE:
                steered = steered.after(json.loads(row["request"]))
            else:
                steered = steered.having_tried(row, description["axes"])
        return steered

    def upcoming(self, first: int | None = None) -> Row | None:
        """The decision that followed the `first` rows, or all of them; None if there was none."""
        rows = self.rows(layout.PRIMARY)
        decisions = self._rows[layout.DECISIONS]
        if first is not None and first < len(rows):
            return decisions.get(int(rows[first].get("decision", first + 1)))  # version 1 has a decision a row
        made = int(rows[-1].get("decision", len(rows))) if rows else 0
        return self.last(layout.DECISIONS) if len(decisions) > made and not self.stop else None

    def batches(
        self, names: Sequence[str], first: int | None = None, *, with_targets: bool = False
    ) -> list[list[dict[str, Any]]]:
        """The calls to `ingest` that made the run's agent, up to its `first` points."""
        return [update.points for update in self.updates(names, first, with_targets=with_targets) if not update.failed]

    def updates(self, names: Sequence[str], first: int | None = None, *, with_targets: bool = False) -> list[Update]:
        """The calls that made the run's agent: its batches, with the failures in their places among them.

        Parameters
        ----------
        names : list of str
            The axes.
        first : int, optional
            Only up to so many rows of the primary stream.
        with_targets : bool
            Whether each point also says where it was asked for.

        Returns
        -------
        list of Update
        """
        earlier = itertools.groupby(self.rows(layout.EARLIER, first), key=lambda row: row["batch"])
        batches = [list(rows) for _, rows in earlier] + [[row] for row in self.rows(layout.PRIMARY, first)]
        outputs = self.outputs
        missing = [name for name in (*names, *(outputs or ["counts"])) if any(name not in rows[0] for rows in batches)]
        if missing:
            raise ValueError(f"the run has no field {', '.join(missing)}; it has {', '.join(sorted(batches[-1][0]))}")
        placed = (row for row in self.rows(layout.FAULTS) if all(f"target_{name}" in row for name in names))
        failures = deque(row for row in placed if row.get("avoided"))
        updates = []
        stored = 0
        for rows in [*batches, []]:
            while failures and failures[0]["after"] <= stored:
                failure = failures.popleft()
                updates.append(Update([{name: failure[f"target_{name}"] for name in names}], failed=True))
            if sound := [row for row in rows if layout.fault(row, names, outputs) is None]:
                points = [layout.measurement(row, names, outputs, with_targets=with_targets) for row in sound]
                updates.append(Update(points))
            stored += len(rows)
        return updates

    lessons = updates  # its released name


def _documents(run: Any) -> Iterable[Any]:
    if rescue.names_a_file(run):
        return rescue.read_documents(run)
    if hasattr(run, "documents"):
        fill = inspect.signature(run.documents).parameters.get("fill")
        required = fill is not None and fill.default is fill.empty  # a BlueskyRun of databroker 1.x
        documents: Iterable[Any] = run.documents(fill="no") if required else run.documents()
        return documents
    if hasattr(run, "v2") or isinstance(run, str) or not isinstance(run, Iterable):
        raise ValueError(f"expected one run, such as catalog[-1], or (name, document) pairs; got {run!r:.80}")
    return run
