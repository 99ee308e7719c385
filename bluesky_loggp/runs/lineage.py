"""The points of runs, each run once, and with those of the runs that it resumed."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import pandas as pd

from . import layout
from .points import Record, run_table, table_of_rows
from .record import Row


def tables_of(
    records: Sequence[Record], catalog: Any, notes: list[str], *, motors: bool = False, skip_bad: bool = False
) -> list[pd.DataFrame]:
    """A table for each run that has points, parents before the runs that resumed them.

    A parent is looked for among `records`, then in `catalog`. Where it is in neither, or is not whole there, its counts
    are taken from the run that resumed it, which stores all that it began with. With `skip_bad`, a run that holds no
    counts in Q and E is left out with a note.
    """
    given: dict[str, Record] = {}
    for record in records:
        uid = record.start["uid"]
        if uid in given:
            notes.append(f"{record.name}: it is given twice, and used once")
        if uid not in given or record.count(layout.PRIMARY) > given[uid].count(layout.PRIMARY):
            given[uid] = record  # a rescued file may hold more than the catalog
    tables: dict[str, pd.DataFrame] = {}
    for record in given.values():
        try:
            _add_line(_line_of(record, given, catalog), tables, notes, motors)
        except ValueError as error:
            if not skip_bad:
                raise
            cause = str(error).removeprefix(record.name).lstrip(": ").partition("; ")[0]
            notes.append(f"{record.name}: the run is left out: {cause}")
    return list(tables.values())


def _line_of(record: Record, given: dict[str, Record], catalog: Any) -> list[Record]:
    """The run and its ancestors, the oldest first, as far back as they can be had whole."""
    line = [record]
    while (uid := _parent_of(line[0])) and all(uid != known.start["uid"] for known in line):
        if any(row.get("fault") for row in _inherited(line[0])):
            break  # it took back counts of its parent, which only its own copy of them shows
        parent = given.get(uid) or _look_up(uid, catalog)
        if parent is None or len(_inherited(parent)) + _sound(parent) < len(_inherited(line[0])):
            break
        line.insert(0, parent)
    return line


def _add_line(line: list[Record], tables: dict[str, pd.DataFrame], notes: list[str], motors: bool) -> None:
    oldest = line[0]
    inherited = _inherited(oldest)
    if inherited:
        name = f"run {str(_parent_of(oldest))[:8]}"
        tables[f"before {oldest.name}"] = table_of_rows(oldest, inherited, name)
    if warm := oldest.count(layout.EARLIER) - len(inherited):
        notes.append(f"{oldest.name}: the {warm} points that it started from are not included")
    for record in line:
        if record.start["uid"] not in tables and record.count(layout.PRIMARY):
            tables[record.start["uid"]] = run_table(record, motors=motors)


def _parent_of(record: Record) -> str | None:
    parent = (record.description or {}).get("parent")
    return parent["uid"] if parent else None


def _look_up(uid: str, catalog: Any) -> Record | None:
    try:
        return None if catalog is None else Record.read(catalog[uid])
    except (KeyError, IndexError, ValueError):
        return None


def _sound(record: Record) -> int:
    axes = (record.description or {})["axes"]
    return sum(layout.fault(row, axes, record.outputs) is None for row in record.rows(layout.PRIMARY))


def _inherited(record: Record) -> list[Row]:
    """The counts of its ancestors. Each was a batch of its own, after the one batch of any warm start."""
    if not _parent_of(record) or record.outputs:
        return []
    rows = record.rows(layout.EARLIER)
    sizes = Counter(row["batch"] for row in rows)
    counted = [row for row in rows if sizes[row["batch"]] == 1]
    most = int((record.description or {})["parent"]["points"])
    return counted[max(len(counted) - most, 0) :]
