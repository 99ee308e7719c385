"""Many files into one table."""

import codecs
import os
import warnings
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from .. import checks
from . import repeats
from . import table as tables
from .errors import MAX_ROWS, ScanError, ScanWarning
from .files import PathLike, check_size, find_files, has_subfolders, read_file
from .header import Header
from .joining import ALL, Points, as_table, attach, points_of
from .notes import summarise
from .scan import COLUMNS, POSITION, QUANTITIES, SETTINGS, Choices, Scan

_NOTES_SHOWN = 20


def read_scans(
    sources: PathLike | Iterable[PathLike],
    *,
    channel: str | int | None = None,
    columns: Choices | None = None,
    constants: Mapping[str, float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_bad: bool = False,
    warn: bool = True,
    motors: bool | None = None,
) -> pd.DataFrame:
    """Read the points of scan files into one table.

    In a folder or a glob, a bad row or file is left out with a note. A damaged file that is named itself is an error.

    Parameters
    ----------
    sources : path or list of paths
        Files, folders and globs. The format of each file is told from its content. An experiment's folder stands for
        its `Datafiles` or `rawdata` too.
    channel : str or int, optional
        The polarisation channel to read, or "all". By default, the first of each file.
    columns : dict, optional
        For a quantity, the name of its column, or its number from 1, or None: {"counts": "Det 2"}.
    constants : dict, optional
        Values for quantities that a file lacks: {"k": 0}.
    decimal : "." or ",", optional
        For a table whose numbers leave it open.
    encoding : str, optional
        For text that is neither Unicode nor Windows-1252.
    skip_bad : bool
        Leave a damaged file out, with a note, even if it is named itself.
    warn : bool
        Give a summary of the notes as a `ScanWarning`.
    motors : bool, optional
        Whether to take scans of motors alone, whose h, k, l and en are NaN. By default they are taken only if there
        are no others.

    Returns
    -------
    pandas.DataFrame
        A row for each point, with h, k, l, en, counts, monitor, count_time, temperature, channel, file and line. Then
        come kf, field, other conditions and scanned motors, as far as the files have them. `attrs["headers"]` has what
        each file says of crystal and instrument, and `attrs["notes"]` all that was left out or assumed.

    Raises
    ------
    ScanError
        If a named file cannot be read, if no points are found, or if there are too many.
    """
    choices = _checked_choices(columns)
    constants = _checked_constants(constants)
    checks.one_of("decimal", decimal, (None, ".", ","))
    checks.one_of("motors", motors, (None, True, False))
    _check_encoding(encoding)
    paths = list(sources) if isinstance(sources, Iterable) and not isinstance(sources, str) else [sources]
    files = find_files(paths)
    if not files:
        raise ValueError("no scan files were given")
    check_size(files, choices, encoding)
    notes: list[str] = []
    parts: dict[str, Points] = {}
    headers: dict[str, Header] = {}
    refusals = []
    total = 0
    for path, named in files.items():
        try:
            scans = _read_file(path, choices, decimal, encoding)
            parts[path] = points_of(path, scans, constants, channel, notes, strict=named)
        except ScanError as error:
            if named and not skip_bad and len(files) > 1:
                where, cause = error.args
                raise type(error)(where, f"{cause}\nskip_bad=True leaves this file out, and reads the others") from None
            if named and not skip_bad:
                raise
            refusals.append(error)
            notes.append(f"{error.args[0]}: the file is left out: {error.args[1]}")
            continue
        headers[path] = scans[0].header
        if (total := total + len(parts[path]["line"])) > MAX_ROWS:
            raise ScanError(path, f"that makes {total} points, and at most {MAX_ROWS} are read at once")

    unplaced = [path for path, points in parts.items() if len(points["h"]) and np.isnan(points["h"]).all()]
    if motors is False or (motors is None and sum(len(parts[path]["h"]) for path in unplaced) < total):
        for path in unplaced:
            total -= len(parts.pop(path)["line"])
            notes.append(f"{path}: the file is left out: {without_position(headers.pop(path))}")
    elif motors is None:
        notes += [f"{path}: {without_position(headers[path])}" for path in unplaced]
    if not total:
        deeper = [f"For the subfolders of {p}, give {os.path.join(p, '**')}" for p in paths if has_subfolders(p)]
        if len(refusals) == len(files) == 1 and not deeper:
            raise refusals[0]
        raise ScanError("no points were read", shortened(deeper + notes))
    table = _without_other_formats(as_table(list(parts.values()), notes), headers, notes)
    attach(table, {path: dict(vars(header)) for path, header in headers.items()}, notes, table.columns)
    if warn and notes:
        warnings.warn(shortened(table.attrs["notes"]), ScanWarning, stacklevel=2)
    return table


def read_header(path: PathLike) -> Header:
    """Read what one file says of crystal and instrument.

    Parameters
    ----------
    path : path
        A scan file of any format. The scan need not be one in Q and E.

    Returns
    -------
    Header
    """
    if not os.path.exists(path := os.path.expanduser(path)):
        raise FileNotFoundError(f"{path}: no such file")
    return read_file(path, {})[0].header


def headers_of(table: pd.DataFrame) -> dict[str, Header]:
    """Give the header of each file in a table.

    Parameters
    ----------
    table : pandas.DataFrame
        From `read_scans`.

    Returns
    -------
    dict of str to Header
        By the path in the table's `file` column.
    """
    return {file: Header(**fields) for file, fields in table.attrs.get("headers", {}).items()}


def read_frame(frame: pd.DataFrame, name: str = "the table", columns: Choices | None = None) -> pd.DataFrame:
    """Check a DataFrame, and name its columns as `read_scans` would.

    Parameters
    ----------
    frame : pandas.DataFrame
        Points, under any of the names that a table file may use.
    name : str
        What to call it in messages, and in the `file` column if it has none.
    columns : dict, optional
        For a quantity, the name of its column.

    Returns
    -------
    pandas.DataFrame
        As from `read_scans`. The frame's other columns and its headers are kept.
    """
    headers = frame.attrs.get("headers", {})
    notes = list(frame.attrs.get("notes", ()))
    frame = frame.loc[:, ~frame.columns.duplicated()] if headers else frame
    # Scans of motors alone, from `read_scans`, have no position to check.
    unplaced = frame["h"].isna() & frame["file"].isin(headers) if headers and {"h", "file"} <= set(frame) else None
    checked = frame
    if unplaced is not None and unplaced.any():
        checked = frame.assign(**{axis: frame[axis].mask(unplaced, 0.0) for axis in POSITION if axis in frame})
    own: list[str] = []
    points = points_of(name, [tables.of_frame(name, checked, _checked_choices(columns))], {}, ALL, own, strict=True)
    notes += [note for note in own if "has no value" not in note]  # NaN says so already
    if unplaced is not None:
        for axis in POSITION:
            points[axis] = np.where(unplaced.to_numpy()[points["line"]], np.nan, points[axis])
    table = as_table([points], notes)
    found = list(table.columns)
    others = frame.loc[:, ~frame.columns.duplicated()].iloc[points["line"]].reset_index(drop=True)
    others.attrs = {}
    others = others[[label for label in others if label in ("file", "line") or str(label) not in found]]
    table = pd.concat([table.drop(columns=others.columns, errors="ignore"), others.rename(columns=str)], axis=1)
    table = table[[*found, *(label for label in table if label not in found)]]
    attach(table, headers, notes, found)
    return table


def without_position(header: Header) -> str:
    return f"it has no h, k, l and E, only the position of the motor {header.scanned}"


def shortened(notes: Iterable[str]) -> str:
    """A line for each cause, as far as a message has room."""
    lines = summarise(notes)
    more = [f"... and {len(lines) - _NOTES_SHOWN} more causes"] if len(lines) > _NOTES_SHOWN else []
    return "\n".join([*lines[:_NOTES_SHOWN], *more])


def _read_file(path: str, choices: Choices, decimal: str | None, encoding: str | None) -> list[Scan]:
    try:
        return read_file(path, choices, decimal, encoding)
    except OSError as error:  # a file that we may not open, or that has gone since the folder was listed
        raise ScanError(path, f"it cannot be opened: {error.strerror or error}") from None


def _without_other_formats(table: pd.DataFrame, headers: dict[str, Header], notes: list[str]) -> pd.DataFrame:
    """A scan that is there in two formats is read once, as the ILL's text and NeXus are, or scans and their CSV."""
    formats = {path: header.format for path, header in headers.items()}
    if len(set(formats.values())) < 2:
        return table
    conditions = repeats.comparable(table, table.columns.difference(COLUMNS))
    originals = repeats.find_repeats(table, repeats.source_numbers(table["file"], formats), conditions)
    of_rows = table["file"].map(formats).to_numpy()
    originals[of_rows == of_rows[originals]] = -1
    notes += repeats.notes_on(table, originals)
    table = table[originals < 0].reset_index(drop=True)
    for path in set(headers) - set(table["file"]):
        del headers[path]
    return table


def _checked_choices(columns: Choices | None) -> Choices:
    known = (*QUANTITIES, *SETTINGS, "channel")
    if columns is not None and not isinstance(columns, Mapping):
        raise ValueError(f"columns must be a dict, such as {{'counts': 'Det 2'}}, not {columns!r}")
    choices = dict(columns or {})
    if not set(choices) <= set(known) and all(value in known for value in choices.values()):
        choices = {str(ours): theirs for theirs, ours in choices.items()}  # the way round that pandas renames
    for quantity, choice in choices.items():
        checks.one_of("each key of columns", quantity, known)
        if isinstance(choice, bool) or not isinstance(choice, str | int | None):
            raise ValueError(f"the column for {quantity} must be a name, a number from 1 or None, not {choice!r}")
    return choices


def _checked_constants(constants: Mapping[str, float] | None) -> dict[str, float]:
    if constants is not None and not isinstance(constants, Mapping):
        raise ValueError(f"constants must be a dict, such as {{'k': 0}}, not {constants!r}")
    return {
        checks.one_of("each key of constants", quantity, (*QUANTITIES, *SETTINGS)): checks.finite(quantity, value)
        for quantity, value in (constants or {}).items()
    }


def _check_encoding(encoding: str | None) -> None:
    try:
        b"".decode(codecs.lookup(encoding or "utf-8").name)
    except LookupError:
        raise ValueError(f"encoding must be one that Python knows, such as 'cp1251', not {encoding!r}") from None
