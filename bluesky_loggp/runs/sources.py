"""Scan files, runs and tables, gathered into one table."""

import glob
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import pandas as pd

from ..scans import Header, headers_of, read_frame, read_scans
from . import layout
from .points import Record, run_table

RUNS = "the runs"  # as an instrument's name: they are taken to share one monitor
_UID = re.compile(r"[0-9a-f]{6,8}(-[0-9a-f-]*)?")
_SAME_POINTS = ["h", "k", "l", "en", "counts", "monitor", "count_time"]


@dataclass
class Gathered:
    """`table` has the columns of `read_scans`, and also `instrument` and `polarisation` from the headers."""

    table: pd.DataFrame
    headers: dict[str, Header] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def as_list(sources: Any) -> list[Any]:
    """One source may stand for a list of one. A run may itself be a list, of documents."""
    if not isinstance(sources, Iterable) or isinstance(sources, str | pd.DataFrame) or hasattr(sources, "documents"):
        return [sources]
    if hasattr(sources, "v2") or isinstance(sources, Mapping):
        raise ValueError(f"expected a list of scan files, runs or tables, not {sources!r:.80}")
    items = list(sources)
    first = items[0] if items else None
    return [items] if isinstance(first, tuple | list) and len(first) == 2 and isinstance(first[1], Mapping) else items


def names_run(source: Any) -> bool:
    """Whether this is for a catalog to look up: a uid or its beginning, a scan_id, or -1 for the last run."""
    if isinstance(source, str):
        return bool(_UID.fullmatch(source)) and not os.path.exists(source) and not glob.has_magic(source)
    return isinstance(source, Integral) and not isinstance(source, bool)


def is_file(source: Any) -> bool:
    """Whether this is for `read_scans`. A .jsonl file holds a run's documents."""
    return isinstance(source, str | os.PathLike) and not names_run(source) and not str(source).endswith(".jsonl")


def as_record(source: Any, catalog: Any = None) -> Record:
    if isinstance(source, Record):
        return source
    if names_run(source):
        if catalog is None:
            raise ValueError(f"{source!r} is no file, and there is no catalog in which to look it up as a run")
        try:
            source = catalog[source]
        except (KeyError, IndexError, ValueError):
            raise ValueError(f"{source!r} is no file, and no single run in the catalog") from None
    return Record.read(source)


def gather(sources: Any, catalog: Any = None) -> Gathered:
    """Every point once: a source that repeats another is left out, with a note."""
    sources = as_list(sources)
    if not sources:
        raise ValueError("no scan files, runs or tables were given")
    paths = [source for source in sources if is_file(source)]
    tables = [read_scans(paths, warn=False)] if paths else []
    for number, source in enumerate(sources, 1):
        if isinstance(source, pd.DataFrame):
            tables.append(read_frame(source, f"table {number}"))
        elif not is_file(source):
            tables.append(_of_run(as_record(source, catalog)))
    headers = {file: header for table in tables for file, header in headers_of(table).items()}
    notes = [note for table in tables for note in table.attrs["notes"]]

    parts = []
    seen: dict[bytes, str] = {}
    for table in tables:
        table.attrs = {}
        table["file"] = table["file"].astype(str)
        if "instrument" not in table:
            table["instrument"] = table["file"].map({file: header.instrument for file, header in headers.items()})
        table["polarisation"] = table["file"].map({file: header.polarisation for file, header in headers.items()})
        values, repeats = table[_SAME_POINTS].to_numpy().round(4) + 0.0, []
        for file, rows in table.groupby("file", sort=False).indices.items():
            if (key := values[rows].tobytes()) in seen:
                notes.append(f"{file}: left out, for it has the same {len(rows)} points as {seen[key]}")
                repeats.append(file)
            seen.setdefault(key, file)
        parts.append(table[~table["file"].isin(repeats)])
    whole = pd.concat(parts, ignore_index=True)
    for name in ("instrument", "polarisation"):
        whole[name] = whole[name].astype(object).fillna("").astype(str)
    return Gathered(whole, headers, notes)


def _of_run(record: Record) -> pd.DataFrame:
    if not record.count(layout.PRIMARY):
        table = read_frame(pd.DataFrame(columns=_SAME_POINTS, dtype=float), record.name)
    else:
        table = run_table(record)
    table["instrument"] = RUNS
    if (space := record.slice_space) is not None:
        table.attrs["headers"][record.name] = vars(Header.of(space.spectrometer, file=record.name, format="run"))
    return table
