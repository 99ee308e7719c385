"""From the scans of each file to its points, and from those to one table."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from .environment import MAX_COLUMNS, kind_of
from .notes import Notes
from .scan import COLUMNS, Scan

ALL = "all"
_MOST_FURTHER = 2 * MAX_COLUMNS  # columns, of all files together

Points = dict[str, Any]  # an array for each column


class _Headers(dict[str, dict[str, Any]]):
    """Pandas copies `attrs` deeply at every step, which for a thousand headers would take longer than the step."""

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def points_of(
    name: str,
    scans: list[Scan],
    constants: Mapping[str, float],
    channel: str | int | None,
    notes: list[str],
    *,
    strict: bool,
) -> Points:
    parts = []
    for scan in scans:
        scan.constants.update(constants)
        parts.append(scan.points(strict=strict))
    notes += dict.fromkeys(note for sheet in {id(s.sheet): s.sheet for s in scans}.values() for note in sheet.notes)
    points = _joined(parts, dict.fromkeys(key for part in parts for key in part))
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


def _joined(parts: list[Points], names: Iterable[str]) -> Points:
    """NaN where a part lacks a column."""
    blanks = [np.full(len(part["line"]), np.nan) for part in parts]
    return {
        name: np.concatenate([part.get(name, blank) for part, blank in zip(parts, blanks, strict=True)])
        for name in names
    }


def as_table(parts: list[Points], notes: list[str]) -> pd.DataFrame:
    further = list(dict.fromkeys(name for part in parts for name in part if name not in COLUMNS))
    further.sort(key=lambda name: (name != "kf", name != "field", kind_of(name) == "unknown"))
    if dropped := ", ".join(further[_MOST_FURTHER:]):
        notes.append(f"{dropped:.200}: these columns are left out, for a table keeps {_MOST_FURTHER} further ones")
    return pd.DataFrame(_joined(parts, [*COLUMNS, *further[:_MOST_FURTHER]]))


def attach(table: pd.DataFrame, headers: Mapping[str, Any], notes: list[str], read: Iterable[str]) -> None:
    """Set `attrs`. `read` names the columns that a reader made, some of which may describe the surroundings."""
    further = [name for name in read if name not in COLUMNS]
    surroundings = [name for name in further if name == "kf" or kind_of(name) not in ("instrument", "bookkeeping")]
    table.attrs = {"headers": _Headers(headers), "notes": Notes(dict.fromkeys(notes)), "surroundings": surroundings}
