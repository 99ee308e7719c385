"""Scan files, runs and tables, gathered into one table."""

import glob
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..scans import Header, ScanError, headers_of, read_frame, read_scans, repeats
from ..scans.reading import without_position
from ..scans.scan import POSITION
from . import labels, lineage
from .finding import Catalogs
from .points import Record

RUNS = "the runs"  # as an instrument's name: they are taken to share one monitor
_UID = re.compile(r"[0-9a-f]{6,8}(-[0-9a-f-]*)?")


@dataclass
class Gathered:
    """`table` has the columns of `read_scans`, `instrument` and `polarisation`, and those that `labels` adds."""

    table: pd.DataFrame
    headers: dict[str, Header] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    surroundings: list[str] = field(default_factory=list)  # the columns that may hold conditions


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


def runs_in(catalog: Any, notes: list[str]) -> list[Record]:
    """Every run of a catalog, the oldest first. One that cannot be read is left out, with a note."""
    records = []
    for uid in list(catalog.v2):
        try:
            records.append(as_record(uid, Catalogs(catalog)))
        except Exception as error:  # whatever its store raises, one run must not hide the others
            notes.append(f"run {uid[:8]}: the run is left out: {error}")
    return sorted(records, key=lambda record: record.start["time"])


def gather(
    sources: Any, catalog: Any = None, *, channel: str | None = None, motors: bool = False, skip_bad: bool = False
) -> Gathered:
    """Every count once, with a note on what repeats another source. A resumed run brings its parents.

    `channel` and `skip_bad` are for `read_scans`. Only with `motors` are scans kept that have no h, k, l and E.
    """
    sources = as_list(sources)
    if not sources:
        raise ValueError("no scan files, runs or tables were given")
    paths = [source for source in sources if is_file(source)]
    options: dict[str, Any] = {"channel": channel, "skip_bad": skip_bad, "motors": motors or None}
    tables = [read_scans(paths, warn=False, **options)] if paths else []
    records = []
    for number, source in enumerate(sources, 1):
        if isinstance(source, pd.DataFrame):
            tables.append(read_frame(source, f"table {number}"))
        elif not is_file(source):
            records.append(as_record(source, catalog))
    notes: list[str] = []
    runs = lineage.tables_of(records, catalog, notes, motors=motors, skip_bad=skip_bad)
    for table in runs:
        table["instrument"] = RUNS
    return _joined([*tables, *runs], notes, motors)


def _joined(tables: list[pd.DataFrame], notes: list[str], motors: bool) -> Gathered:
    tables = tables or [read_frame(pd.DataFrame(columns=[*POSITION, "counts"], dtype=float))]
    headers = {file: header for table in tables for file, header in headers_of(table).items()}
    notes = [*(note for table in tables for note in table.attrs["notes"]), *notes]
    surroundings = list(dict.fromkeys(name for table in tables for name in table.attrs["surroundings"]))
    for table in tables:
        table.attrs = {}
        table["file"] = table["file"].astype(str)
        if "instrument" not in table:
            table["instrument"] = table["file"].map({file: header.instrument for file, header in headers.items()})
        table["polarisation"] = table["file"].map({file: header.polarisation for file, header in headers.items()})
    whole = pd.concat(tables, ignore_index=True)
    for name in ("instrument", "polarisation"):
        whole[name] = whole[name].astype(object).fillna("").astype(str)
    whole[surroundings] = whole[surroundings].apply(pd.to_numeric, errors="coerce").astype(float)

    # Two tables may hold one file, which is then two sources.
    ranks = repeats.source_numbers(whole["file"], {file: header.format for file, header in headers.items()})
    given = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    originals = repeats.find_repeats(whole, ranks * len(tables) + given, repeats.comparable(whole, surroundings))
    notes += repeats.notes_on(whole, originals)
    kept = originals < 0
    if not motors and (unplaced := whole["h"].isna().to_numpy()).any():
        files = whole["file"][unplaced].unique()
        if unplaced.all():
            raise ScanError(files[0], without_position(headers[files[0]]))
        notes += [f"{file}: the file is left out: {without_position(headers[file])}" for file in files]
        kept &= ~unplaced
    whole = labels.labelled(whole[kept].reset_index(drop=True), headers)
    return Gathered(whole, headers, list(dict.fromkeys(notes)), surroundings)
