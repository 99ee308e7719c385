"""What every format's reader gives, and the checked points that are made of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..checks import Array, Mask
from ..tas.units import MEV_PER_K2
from . import environment
from .errors import NotAScanError, ScanError
from .header import Header
from .notes import with_more_rows
from .sheet import Sheet

POSITION = ("h", "k", "l", "en")
REQUIRED = (*POSITION, "counts")
QUANTITIES = (*REQUIRED, "monitor", "count_time", "temperature")
COLUMNS = (*QUANTITIES, "channel", "file", "line")  # that every table of points has
SETTINGS = ("field", "kf")  # that a table has where some file records them

_LONGEST_COUNT = 1e7  # seconds; more is a date
_LARGEST_INDEX = 150.0  # with no orientation SPICE writes -200, or whatever a singular matrix gives
_LARGEST_ENERGY = 1e5  # meV
_COUNTER_TOP = 2**31 - 1  # a counter that has wrapped around reads this or more
_LEAST_MOVE = {"h": 0.003, "k": 0.003, "l": 0.003, "en": 0.03}  # beyond the scatter of readbacks
_LEAST_MOTOR_MOVE = 0.02
_NO_ORIENTATION = "h, k, l or E is no real position, as before a crystal is aligned"

Choices = Mapping[str, str | int | None]  # a user's column for a quantity: its name, its number from 1, or none


@dataclass
class Scan:
    sheet: Sheet
    header: Header
    columns: dict[str, int | None]  # for each quantity
    factors: dict[str, float] = field(default_factory=dict)  # to our units
    constants: dict[str, Any] = field(default_factory=dict)  # for quantities that have no column
    channels: Sequence[str] | str = ""  # of each row, or of all
    stepped: int | None = None  # the column that the file says was scanned
    chosen: set[str] = field(default_factory=set)  # the quantities whose columns the user named

    def choose(self, choices: Choices) -> None:
        for quantity, choice in choices.items():
            column = chosen_column(self.sheet, quantity, choice)
            self.chosen.add(quantity)
            if quantity == "channel":
                self.channels = "" if column is None else self.sheet.labels(column)
            else:
                self.columns[quantity] = column
                self.constants.pop(quantity, None)

    def name_scanned(self) -> None:
        """Put in the header which column of the points was scanned: the stated one, or else what moved most."""
        stated = self.stepped
        quantity = next((name for name, column in self.columns.items() if column == stated), None)
        if stated is not None and quantity in (None, "temperature", "field") and self._moves(stated):
            label = self.sheet.labels_with_units()[stated]
            kind = environment.kind_of(label)
            name = environment.split_label(label)[0]
            if quantity is not None:
                name = quantity
            elif kind == "field":
                name = "field"
            elif name.startswith("temp") or name == "t":  # the controller's setpoint
                name = "temperature"
            elif kind == "bookkeeping":
                name = ""
            elif name in COLUMNS:
                name += "_2"
        else:
            name = ""
        if not name:
            moves = {axis: _spread(self._values(axis)) / least for axis, least in _LEAST_MOVE.items()}
            name = max(moves, key=moves.__getitem__) if max(moves.values()) > 1 else ""
        self.header = replace(self.header, scanned=name)

    def points(self, *, strict: bool = True) -> dict[str, Any]:
        """An array for each quantity, the surroundings, the scanned motor, `channel` and `line`.

        What an instrument is known to write, such as an aborted point, is left out with a note. Damage is an error if
        `strict`, and else is left out too. A scan of motors alone has NaN for h, k, l and en.
        """
        sheet = self.sheet
        motor = self._motor()
        self._check_columns(motor)
        points: dict[str, Any] = {quantity: self._values(quantity) for quantity in QUANTITIES}
        kept = self._undamaged(strict)
        kept = self._without(kept, points["count_time"] == 0, "it has no counting time")
        unplaced = self._unplaced(points, kept, motor)
        if unplaced:
            points.update({axis: np.full(len(sheet), np.nan) for axis in POSITION})
        for quantity in QUANTITIES[:-1]:
            if not (unplaced and quantity in POSITION):
                kept = self._sound(quantity, points[quantity], kept, strict)
        kelvin = points["temperature"]
        points["temperature"] = np.where((kelvin > 0) & (kelvin < np.inf), kelvin, np.nan)
        for name, values in self._surroundings(points["en"]).items():
            if name not in COLUMNS and not np.isnan(values).all():
                points[name] = values
        if motor and self.stepped is not None:
            points.setdefault(motor, sheet.values(self.stepped, strict=False))
        points["channel"] = np.broadcast_to(np.array(self.channels, dtype=object), len(sheet))
        points["line"] = np.array(sheet.lines, dtype=int)
        return {name: values[kept] for name, values in points.items()}

    def _moves(self, column: int) -> bool:
        return _spread(self.sheet.values(column, strict=False)) > _LEAST_MOTOR_MOVE

    def _motor(self) -> str:
        return "" if self.header.scanned in POSITION else self.header.scanned

    def _missing(self, quantities: Sequence[str]) -> list[str]:
        return [name for name in quantities if self.columns.get(name) is None and name not in self.constants]

    def _check_columns(self, motor: str) -> None:
        missing = self._missing(REQUIRED)
        if missing and not (motor and "counts" not in missing and {"h", "k", "l"} <= set(missing)):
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
            return self.sheet.values(column, strict=False) * self.factors.get(quantity, 1.0)

    def _undamaged(self, strict: bool) -> Mask:
        sheet = self.sheet
        damage = list(sheet.damage)
        kept = ~np.isin(sheet.lines, [line for line, _ in damage])
        for column in (self.columns.get(quantity) for quantity in QUANTITIES[:-1]):
            for row, cause in () if column is None else sheet.unreadable(column):
                if kept[row]:
                    damage.append((sheet.lines[row], cause))
                kept[row] = False
        # Where most rows are damaged, the fault is more likely in the names, and the other rows are not to be trusted.
        if damage and (strict or len(damage) > kept.sum()):
            line, cause = min(damage)
            raise ScanError(sheet.at_line(line), cause)
        sheet.notes += [f"{sheet.at_line(line)}: left out, for {cause}" for line, cause in sorted(damage)]
        return kept

    def _unplaced(self, points: Mapping[str, Array], kept: Mask, motor: str) -> bool:
        """Whether the scan as a whole has no place in Q and E."""
        if self._missing(POSITION):
            return True
        absurd = np.any([self._absurd(axis, points[axis]) for axis in POSITION], axis=0)[kept]
        unknown = np.any([np.isnan(points[axis]) for axis in POSITION], axis=0)[kept]
        # A singular matrix gives a few rows that look real.
        mostly_absurd = 2 * absurd.sum() > len(absurd)
        if not mostly_absurd and not (len(unknown) and unknown.all() and (motor or self.header.format != "table")):
            return False
        if not motor:
            raise NotAScanError(self.sheet.name, _NO_ORIENTATION if mostly_absurd else "no row has h, k, l and E")
        return True

    def _absurd(self, quantity: str, values: Array) -> Mask:
        largest = _LARGEST_ENERGY if quantity == "en" else _LARGEST_INDEX
        return np.isfinite(values) & (np.abs(values) > largest) & (quantity not in self.chosen)

    def _sound(self, quantity: str, values: Array, kept: Mask, strict: bool) -> Mask:
        """`kept`, less the rows whose `quantity` cannot have been measured."""
        column = self.columns.get(quantity)
        name = quantity if column is None else self.sheet.names[column]
        if quantity == "count_time" and (dates := (values > _LONGEST_COUNT) & np.isfinite(values) & kept).any():
            if self.header.format == "table":
                cause = f"{name} is a date, and no counting time. Give columns={{'count_time': None}}"
                raise ScanError(self.sheet.at(int(dates.argmax())), cause)
            kept = self._without(kept, dates, f"{name} is too large to be a counting time")
        faults = [(np.isinf(values), "is not finite")]
        if quantity in REQUIRED:
            faults.append((np.isnan(values), "has no value"))
        elif column is not None:
            self._note(np.isnan(values) & kept, f"{name} has no value")
        if quantity not in POSITION:
            faults.append((values < 0, "is negative, and so no raw reading"))
        for bad, cause in faults:
            # An instrument writes such rows itself. In a table they are a slip, which its author can mend.
            if strict and self.header.format == "table" and (bad & kept).any():
                raise ScanError(self.sheet.at(int((bad & kept).argmax())), f"{name} {cause}")
            kept = self._without(kept, bad, f"{name} {cause}")
        if quantity in POSITION:
            kept = self._without(kept, self._absurd(quantity, values), _NO_ORIENTATION)
        if quantity == "counts" and self.header.format != "table":
            kept = self._without(kept, values >= _COUNTER_TOP, f"{name} has overflowed its counter")
        return kept

    def _surroundings(self, en: Array) -> dict[str, Array]:
        found = environment.read(self.sheet, set(self.columns.values()))
        for name, value in self.constants.items():  # a header has only the values at the start
            if name not in QUANTITIES and name not in found:
                found[name] = environment.readings(np.full(len(en), value, dtype=float))
        for name in SETTINGS:
            if name in self.columns:
                found[name] = environment.readings(self._values(name))
        return {"kf": self._final_wave_numbers(en), **found}

    def _final_wave_numbers(self, en: Array) -> Array:
        """From the first that the file has of kf, Ef, ki and Ei, or else from its header."""
        sheet = self.sheet
        header = self.header
        candidates = [(name, self._arm_energy(name)) for name in ("kf", "ef", "ki", "ei")]
        if header.k_fixed and header.k_fixed < _LARGEST_ENERGY:
            candidates.append((header.fixed or "kf", np.full(len(sheet), MEV_PER_K2 * np.square(header.k_fixed))))
        final = np.full(len(sheet), np.nan)
        for name, energies in candidates:
            if energies is not None:
                energies = energies - en if name.endswith("i") else energies
                final = np.where(np.isnan(final) & (energies > 0) & (energies < _LARGEST_ENERGY), energies, final)
        return np.sqrt(final / MEV_PER_K2)

    def _arm_energy(self, name: str) -> Array | None:
        found = self.sheet.find(name, f"{name} (meV)", f"{name}(meV)", f"{name} [meV]")
        if found is None:
            return None
        values = np.clip(self.sheet.values(found, strict=False), 0, _LARGEST_ENERGY)
        # Energies are in the unit of the transfer, unless their name says otherwise.
        to_mev = self.factors.get("en", 1.0) if len(self.sheet.names[found]) == 2 else 1.0
        return MEV_PER_K2 * values**2 if name.startswith("k") else values * to_mev

    def _without(self, kept: Mask, rows: Mask, cause: str) -> Mask:
        self._note(rows & kept, f"left out, for {cause}")
        return kept & ~rows

    def _note(self, rows: Mask, what: str) -> None:
        if rows.any():
            self.sheet.notes.append(with_more_rows(f"{self.sheet.at(int(rows.argmax()))}: {what}", int(rows.sum())))


def _spread(values: Array) -> float:
    known = values[np.abs(values) < 1e100]
    return float(known.max() - known.min()) if len(known) else 0.0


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
