"""The columns of a table that tell polarisation channels apart."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from . import names
from .sheet import Sheet
from .spreadsheet import unguarded

_FLIPPER = re.compile(r"(f|sf|flip|flipper)[ _]?[12if]", re.IGNORECASE)
_STATE = re.compile(r"'?([xyz]{0,2}[ _]?n?sf[ _]?[xyz]{0,2}|[+-]{2}|[ud]{2}|up|down)", re.IGNORECASE)


def marking_columns(sheet: Sheet, taken: Collection[int | None]) -> list[int]:
    """Those that are named as a channel or a flipper, or that hold only states such as SF and NSF."""
    return [column for column in range(len(sheet.names)) if column not in taken and _marks(sheet, column)]


def labels(sheet: Sheet, columns: Sequence[int]) -> list[str] | str:
    """Each row's channel. A guide field's direction and a flipper make one only together."""
    states = [[unguarded(label) for label in sheet.labels(column)] for column in columns]
    if len(columns) < 2:
        return states[0] if states else ""
    return [
        " ".join(f"{sheet.names[column]}={state}" for column, state in zip(columns, row, strict=True) if state)
        for row in zip(*states, strict=True)
    ]


def _marks(sheet: Sheet, column: int) -> bool:
    name = sheet.names[column]
    cells = sheet.cells[column]
    if names.meaning(name)[0] == "channel":
        return True
    if _FLIPPER.fullmatch(name):
        return len(set(sheet.labels(column))) <= 2
    # A column of "--" alone is one of missing values.
    return not isinstance(cells, np.ndarray) and set(cells) != {"--"} and all(map(_STATE.fullmatch, cells))
