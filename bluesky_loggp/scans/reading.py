"""Many files into one table."""

import codecs
import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from .. import checks
from . import table as tables
from .errors import MAX_ROWS, NotAScanError, ScanError, ScanWarning
from .files import PathLike, find_files, has_subfolders, read_file
from .header import Header
from .scan import QUANTITIES, Choices, Scan

COLUMNS = (*QUANTITIES, "channel", "file", "line")
ALL = "all"
_NOTES_SHOWN = 10


class _Headers(dict[str, dict[str, Any]]):
    """Pandas copies `attrs` deeply at every step, which for a thousand headers would take longer than the step."""

    def __deepcopy__(self, memo: Any) -> Self:
        return self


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
) -> pd.DataFrame:
    """The points of scan files: h, k, l, en, counts, monitor, count_time, temperature, channel, file and line.

    `attrs["headers"]` has what each file says of crystal and instrument, and `attrs["notes"]` all that was left out
    or assumed.

    Parameters
    ----------
    sources : path or list of paths
        Files, folders and globs. The format of each file is told from its content.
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
        Leave a damaged file out, with a note, instead of raising `ScanError`.
    warn : bool
        Give the notes as a `ScanWarning` too.
    """
    choices, constants = _checked_choices(columns), _checked_constants(constants)
    checks.one_of("decimal", decimal, (None, ".", ","))
    _check_encoding(encoding)
    paths = list(sources) if isinstance(sources, Iterable) and not isinstance(sources, str) else [sources]
    files = find_files(paths)
    if not files:
        raise ValueError("no scan files were given")
    notes: list[str] = []
    parts, headers, refusals, total = [], _Headers(), [], 0
    for path, named in files.items():
        try:
            scans = read_file(path, choices, decimal, encoding)
            points = _points(path, scans, constants, channel, notes)
        except ScanError as error:
            if not skip_bad and (named or not isinstance(error, NotAScanError)):
                raise
            refusals.append(error)
            notes.append(f"{error.args[0]}: the file is left out: {error.args[1]}")
            continue
        if (total := total + len(points["line"])) > MAX_ROWS:
            raise ScanError(path, f"that makes {total} points, and at most {MAX_ROWS} are read at once")
        parts.append(points)
        headers[path] = dict(vars(scans[0].header))
    if not total:
        deeper = [f"For the subfolders of {p}, give {os.path.join(p, '**')}" for p in paths if has_subfolders(p)]
        if len(refusals) == len(files) == 1 and not deeper:
            raise refusals[0]
        raise ScanError("no points were read", shortened(deeper + notes))
    table = _table(parts, headers, notes)
    if warn and table.attrs["notes"]:
        warnings.warn(shortened(table.attrs["notes"]), ScanWarning, stacklevel=2)
    return table


def read_header(path: PathLike) -> Header:
    """What one file says of crystal and instrument. The scan need not be one in Q and E."""
    if not os.path.exists(path := os.path.expanduser(path)):
        raise FileNotFoundError(f"{path}: no such file")
    return read_file(path, {})[0].header


def headers_of(table: pd.DataFrame) -> dict[str, Header]:
    """The header of each file in a table from `read_scans`."""
    return {file: Header(**fields) for file, fields in table.attrs.get("headers", {}).items()}


def read_frame(frame: pd.DataFrame, name: str = "the table", columns: Choices | None = None) -> pd.DataFrame:
    """A DataFrame, checked and named as `read_scans` would. Its other columns and its headers are kept."""
    notes: list[str] = []
    points = _points(name, [tables.of_frame(name, frame, _checked_choices(columns))], {}, ALL, notes)
    notes = [note for note in notes if "has no value" not in note]  # NaN says so already
    table = _table([points], _Headers(frame.attrs.get("headers", {})), [*frame.attrs.get("notes", ()), *notes])
    others = frame.loc[:, ~frame.columns.duplicated()].iloc[points["line"]].reset_index(drop=True)
    attrs = table.attrs
    table = table.assign(**{str(n): others[n] for n in others if n in ("file", "line") or n not in COLUMNS})
    table.attrs = attrs
    return table


def shortened(notes: list[str]) -> str:
    more = [f"... and {len(notes) - _NOTES_SHOWN} more"] if len(notes) > _NOTES_SHOWN else []
    return "\n".join([*notes[:_NOTES_SHOWN], *more])


def _points(
    name: str, scans: list[Scan], constants: Mapping[str, float], channel: str | int | None, notes: list[str]
) -> dict[str, Any]:
    parts = []
    for scan in scans:
        scan.constants.update(constants)
        parts.append(scan.points())
    notes += [note for scan in scans for note in scan.sheet.notes]
    points = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    present = list(dict.fromkeys(points["channel"]))
    if not present:
        notes.append(f"{name}: it has no points")
    elif channel != ALL:
        wanted = present[0] if channel is None else str(channel)
        kept = points["channel"] == wanted
        if not kept.any():
            its = f"its channels are {', '.join(present)}" if any(present) else "it is not polarised"
            notes.append(f"{name}: the file is left out, for it has no channel {wanted}: {its}")
        elif channel is None and not kept.all():
            notes.append(
                f"{name}: channel {wanted} is read, and {(~kept).sum()} points of channel {', '.join(present[1:])} "
                "are left out. channel= takes another, or 'all'"
            )
        points = {key: values[kept] for key, values in points.items()}
    return {**points, "file": np.full(len(points["line"]), name, dtype=object)}


def _table(parts: list[dict[str, Any]], headers: _Headers, notes: list[str]) -> pd.DataFrame:
    table = pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in COLUMNS})
    table.attrs = {"headers": headers, "notes": list(dict.fromkeys(notes))}
    return table


def _checked_choices(columns: Choices | None) -> Choices:
    known = (*QUANTITIES, "channel")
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
        checks.one_of("each key of constants", quantity, QUANTITIES): checks.finite(quantity, value)
        for quantity, value in (constants or {}).items()
    }


def _check_encoding(encoding: str | None) -> None:
    try:
        b"".decode(codecs.lookup(encoding or "utf-8").name)
    except LookupError:
        raise ValueError(f"encoding must be one that Python knows, such as 'cp1251', not {encoding!r}") from None
