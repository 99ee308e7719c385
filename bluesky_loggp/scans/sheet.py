"""The cells of a file under their column names, with the line that each row came from."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ..checks import Array
from . import numbers
from .errors import MAX_WIDTH, ScanError
from .text import Text

# A negative number that fills its field touches the one before, and so do the stars of an overflow.
_FUSED = re.compile(r"(?<=[\d.*])(?=-[\d.])|(?<=[\d.])(?=\*)")


@dataclass
class Sheet:
    name: str
    names: list[str]
    cells: Sequence[Any]  # a sequence of text, or an array of numbers, for each name
    lines: Sequence[int]  # from 1
    names_line: int | None = None
    row_word: str = "line"
    decimal: str = "."
    notes: list[str] = field(default_factory=list)  # what was left out or assumed
    damage: list[tuple[int, str]] = field(default_factory=list)  # the lines that cannot be points, each with the cause
    units: list[str] = field(default_factory=list)  # of each column, where the format states them apart from the names

    def __post_init__(self) -> None:
        check_width(self.at_names, len(self.names))
        self._parsed: dict[tuple[int, str], tuple[Array, list[int]]] = {}
        self._index = {name.lower(): i for i, name in reversed(list(enumerate(self.names)))}

    @classmethod
    def of_rows(cls, name: str, names: list[str], names_line: int | None, rows: dict[int, list[str]]) -> Self:
        cells = list(zip(*rows.values(), strict=True)) if rows else [()] * len(names)
        return cls(name, names, cells, list(rows), names_line)

    @classmethod
    def of_block(
        cls,
        text: Text,
        names: list[str],
        names_index: int,
        indices: Iterable[int],
        separator: str | None = None,
        *,
        may_stop_short: bool = False,
    ) -> Self:
        """From an instrument's rows, at these indices of `text.lines`. Empty lines and comments are passed over.

        With `may_stop_short`, a row that is whole but has too few values is a point that was stopped, and no damage.
        """
        rows: dict[int, list[str]] = {}
        notes = []
        damage = []
        for index in indices:
            line = text.lines[index].strip()
            if not line:
                continue
            if line[0] == "#":
                words = line.lstrip("#").split()
                check_same_columns(text.at(index), words, names, names_index + 1)
                if len(words) >= len(names) and 2 * sum(map(numbers.is_number, words)) > len(names):
                    notes.append(f"{text.at(index)}: left out, for it is commented out")
                continue
            row = line.split(separator)
            if len(row) < len(names):
                row = _FUSED.sub(" ", line).split(separator)
            if len(row) == len(names):
                rows[index + 1] = row
            elif may_stop_short and len(row) < len(names) and index + 1 < len(text.lines):
                notes.append(f"{text.at(index)}: left out, for the scan was stopped before this point was whole")
            else:
                damage.append((index + 1, wrong_width(len(row), len(names), names_index + 1)))
        if not text.ends_line and len(text.lines) in rows and _is_cut_in_last_field(text, list(rows), notes):
            damage.append((len(text.lines), "the file is cut off in the last value of this row"))
        sheet = cls.of_rows(text.name, names, names_index + 1, rows)
        sheet.notes += notes
        sheet.damage += damage
        return sheet

    def __len__(self) -> int:
        return len(self.lines)

    def at(self, row: int) -> str:
        return self.at_line(self.lines[row])

    def at_line(self, line: int) -> str:
        return f"{self.name}, {self.row_word} {line}"

    @property
    def at_names(self) -> str:
        return self.name if self.names_line is None else f"{self.name}, line {self.names_line}"

    def find(self, *names: str) -> int | None:
        """The column that has the first of these names, in any letter case."""
        return next((self._index[name] for name in map(str.lower, names) if name in self._index), None)

    def values(self, column: int, *, strict: bool = True) -> Array:
        """NaN where a value is missing. A cell that is no number is an error, or also NaN if not `strict`."""
        if strict and (bad := self.unreadable(column)):
            row, cause = bad[0]
            raise ScanError(self.at(row), cause)
        return self._parse(column)[0].copy()

    def unreadable(self, column: int) -> list[tuple[int, str]]:
        """The rows whose cell is no number, each with what to tell the user."""
        cells = self.cells[column]
        _, rows = self._parse(column)
        return [(row, f"{self.names[column]} is {cells[row]!r:.60}, which is not a number") for row in rows]

    def _parse(self, column: int) -> tuple[Array, list[int]]:
        if (column, self.decimal) not in self._parsed:
            self._parsed[column, self.decimal] = _parse(self.cells[column], self.decimal)
        return self._parsed[column, self.decimal]

    def labels_with_units(self) -> list[str]:
        if not self.units:
            return self.names
        stated = [unit.strip("- ") for unit in self.units]
        return [f"{name} ({unit})" if unit else name for name, unit in zip(self.names, stated, strict=True)]

    def readings(self, *names: str) -> Array:
        """The first of these columns, for a header's use: NaN for what is absent or unreadable."""
        column = self.find(*names)
        return np.full(len(self), np.nan) if column is None else self.values(column, strict=False)

    def first_alive(self, *names: str) -> int | None:
        """The first of these columns that holds a value above zero. A sensor that is not connected reads zero."""
        return next((self.find(n) for n in names if self.find(n) is not None and (self.readings(n) > 0).any()), None)

    def labels(self, column: int) -> list[str]:
        """A column as text, in which 1, 1. and 1.000 are the same."""
        cells = [str(cell).strip() for cell in self.cells[column]]
        spelt = {cell: numbers.parse(cell, self.decimal) for cell in set(cells)}
        short = {cell: f"{value:g}" for cell, value in spelt.items() if value is not None and math.isfinite(value)}
        return [short.get(cell, "" if cell == "nan" else cell) for cell in cells]


def _parse(cells: Any, decimal: str) -> tuple[Array, list[int]]:
    if isinstance(cells, np.ndarray):
        return cells.astype(float), []
    if decimal == "." and "_" not in "".join(cells):  # Python takes 1_0 for ten
        try:
            return np.array(cells, dtype=float), []
        except ValueError:
            pass
    spelt = {cell: numbers.parse(cell, decimal) for cell in set(cells)}
    parsed = [spelt[cell] for cell in cells]
    values = np.array([math.nan if value is None else value for value in parsed], dtype=float)
    return values, [row for row, value in enumerate(parsed) if value is None]


def check_width(where: str, columns: int) -> None:
    if columns > MAX_WIDTH:
        raise ScanError(where, f"there are {columns} columns, and the limit is {MAX_WIDTH}")


def wrong_width(found: int, expected: int, names_line: int) -> str:
    question = "Is the file cut off?" if found < expected else "Does a value hold the separator?"
    return f"the row has {found} values, and line {names_line} has {expected} columns. {question}"


def check_same_columns(where: str, words: list[str], names: list[str], names_line: int) -> None:
    """For a line of text among the rows. Files that were joined must not be read by the first one's names."""
    if 2 * len(set(words) & set(names)) > len(names) and words[-len(names) :] != names:
        raise ScanError(where, second_table(names_line))


def second_table(names_line: int) -> str:
    return f"a second table begins, with other columns than line {names_line}. Give each a file of its own"


def _is_cut_in_last_field(text: Text, lines: list[int], notes: list[str]) -> bool:
    """An instrument ends every line. Without that, a last value narrower than those above it has lost digits."""
    if len(lines) < 2:
        notes.append(f"{text.at(lines[0] - 1)}: the file ends with no line end, and may be cut off")
        return False
    last_field = re.compile(r"\s*\S+$")
    widths = [len(match[0]) for n in lines[-10:] if (match := last_field.search(text.lines[n - 1].rstrip()[-80:]))]
    return widths[-1] < min(widths[:-1])
