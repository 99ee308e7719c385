"""What every format's reader gives, and the checked points that are made of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..checks import Array, Mask
from .errors import NotAScanError, ScanError
from .header import Header
from .sheet import Sheet

POSITION = ("h", "k", "l", "en")
REQUIRED = (*POSITION, "counts")
QUANTITIES = (*REQUIRED, "monitor", "count_time", "temperature")
_LONGEST_COUNT = 1e7  # seconds; more is a date

Choices = Mapping[str, str | int | None]  # a user's column for a quantity: its name, its number from 1, or none


@dataclass
class Scan:
    sheet: Sheet
    header: Header
    columns: dict[str, int | None]  # for each quantity
    factors: dict[str, float] = field(default_factory=dict)  # to our units
    constants: dict[str, Any] = field(default_factory=dict)  # for quantities that have no column
    channels: Sequence[str] | str = ""  # of each row, or of all

    def choose(self, choices: Choices) -> None:
        for quantity, choice in choices.items():
            column = chosen_column(self.sheet, quantity, choice)
            if quantity == "channel":
                self.channels = "" if column is None else self.sheet.labels(column)
            else:
                self.columns[quantity] = column
                self.constants.pop(quantity, None)

    def points(self) -> dict[str, Any]:
        """An array for each quantity, `channel` and `line`. Aborted points are left out, with a note."""
        sheet = self.sheet
        self._check_columns()
        points: dict[str, Any] = {quantity: self._values(quantity) for quantity in QUANTITIES}
        kept = points["count_time"] != 0
        self._note(~kept, "left out, for it has no counting time")
        for quantity in QUANTITIES[:-1]:
            self._check_values(quantity, points[quantity], kept)
        kelvin = points["temperature"]
        points["temperature"] = np.where((kelvin > 0) & (kelvin < np.inf), kelvin, np.nan)
        points["channel"] = np.broadcast_to(np.array(self.channels, dtype=object), len(sheet))
        points["line"] = np.array(sheet.lines, dtype=int)
        return {name: values[kept] for name, values in points.items()}

    def _check_columns(self) -> None:
        missing = [name for name in REQUIRED if self.columns.get(name) is None and name not in self.constants]
        if missing:
            shown = ", ".join(self.sheet.names[:15]) + (", ..." if len(self.sheet.names) > 15 else "")
            raise NotAScanError(
                self.sheet.at_names,
                f"there is no column for {', '.join(missing).replace('en', 'en (E)')} among {shown:.300}. "
                f"Name one with columns={{{missing[0]!r}: NAME}}, or give a fixed value with constants=",
            )

    def _values(self, quantity: str) -> Array:
        column = self.columns.get(quantity)
        if column is None:
            return np.full(len(self.sheet), self.constants.get(quantity, np.nan), dtype=float)
        with np.errstate(over="ignore"):
            return self.sheet.values(column, strict=quantity != "temperature") * self.factors.get(quantity, 1.0)

    def _check_values(self, quantity: str, values: Array, kept: Mask) -> None:
        column = self.columns.get(quantity)
        name = quantity if column is None else self.sheet.names[column]
        faults = [(np.isinf(values), "is not finite")]
        if quantity in REQUIRED:
            faults.append((np.isnan(values), "has no value"))
        elif column is not None:
            self._note(np.isnan(values) & kept, f"{name} has no value")
        if quantity not in POSITION:
            faults.append((values < 0, "is negative, and so no raw reading"))
        if quantity == "count_time":
            faults.append(
                (values > _LONGEST_COUNT, "is a date, and no counting time. Give columns={'count_time': None}")
            )
        for bad, cause in faults:
            if (bad & kept).any():
                raise ScanError(self.sheet.at(int((bad & kept).argmax())), f"{name} {cause}")

    def _note(self, rows: Mask, what: str) -> None:
        if rows.any():
            more = f" (and {rows.sum() - 1} more such rows)" if rows.sum() > 1 else ""
            self.sheet.notes.append(f"{self.sheet.at(int(rows.argmax()))}: {what}{more}")


def chosen_column(sheet: Sheet, quantity: str, choice: str | int | None) -> int | None:
    if choice is None:
        return None
    if isinstance(choice, int):
        matches = [choice - 1] if 1 <= choice <= len(sheet.names) else []
    else:
        matches = [i for i, name in enumerate(sheet.names) if name == choice]
        matches = matches or [i for i, name in enumerate(sheet.names) if name.lower() == choice.strip().lower()]
    if len(matches) != 1:
        cause = f"{len(matches)} columns have that name: give its number" if matches else "there is no such column"
        raise ScanError(sheet.at_names, f"{quantity} was to be {choice!r}, but {cause}. It has {sheet.names!s:.400}")
    return matches[0]
