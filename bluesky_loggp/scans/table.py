"""Plain tables, as people and spreadsheets save them: CSV, TSV, or columns set apart by spaces."""

import csv
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from . import channels, environment, names, numbers, units
from .errors import NotAScanError, ScanError
from .header import Header
from .scan import POSITION, QUANTITIES, REQUIRED, Choices, Scan
from .sheet import Sheet, check_width, second_table, wrong_width
from .text import Text

_SEPARATORS = ("\t", ";", ",", "|", " ")
_SEARCHED_LINES = 200  # for the column names
_ANGLE = re.compile(r"a[1-6]|a3p|s[12]|s(th|tt)|sg[lu]|g[lu]|omega|psi|phi|chi|(2|two_?)?theta")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average)\b.*", re.IGNORECASE)
_COMMENT = re.compile(r'[ "]*(%|#(?!N/A|[A-Z/0]+[!?]|#+([,;\t]|$).*\d))')  # but not a spreadsheet's #REF! or ####
_SPACED_CELL = re.compile(r'"[^"]*"|\S+(?: +(?:\([^()]*\)|\[[^\[\]]*\]))?')  # "E (meV)" is one


def read(text: Text, choices: Choices, decimal: str | None) -> list[Scan]:
    index, separator, labels = _find_names(text, choices)
    sheet = _sheet(text, index, separator, labels)
    scan = of_sheet(sheet, choices)
    used = {quantity: column for quantity in QUANTITIES if (column := scan.columns.get(quantity)) is not None}
    sheet.decimal = decimal or _decimal_mark(sheet, used, separator)
    if not text.ends_line and len(sheet) and sheet.lines[-1] == len(text.lines) and len(labels) - 1 in used.values():
        _check_last_value(sheet)
    _note_rows_above(text, index, separator, scan)
    _finish(scan, choices)
    return [scan]


def of_frame(name: str, frame: Any, choices: Choices) -> Scan:
    """From a DataFrame. Columns of dates are passed over: a catalog's table calls one `time`."""
    series = [(str(label), values) for label, values in frame.items() if values.dtype.kind != "M"]
    cells = [
        values.to_numpy(float, na_value=np.nan) if values.dtype.kind in "fiu" else [str(v) for v in values.fillna("")]
        for _, values in series
    ]
    scan = of_sheet(Sheet(name, [label for label, _ in series], cells, range(len(frame)), row_word="row"), choices)
    _finish(scan, choices)
    scan.chosen = set(choices)
    scan.name_scanned()
    return scan


def of_sheet(sheet: Sheet, choices: Choices) -> Scan:
    scan = Scan(sheet, Header(sheet.name, "table"), names.assign(sheet, choices))
    for quantity in QUANTITIES:
        if (column := scan.columns.get(quantity)) is not None:
            unit = names.meaning(sheet.names[column])[2]
            if quantity == "temperature" and unit and not units.is_unit_of(quantity, unit):
                sheet.notes.append(f"{sheet.at_names}: the temperature is left out, for it is in {unit!r} and not in K")
                scan.columns[quantity] = None
            elif quantity not in choices or units.is_unit_of(quantity, unit):
                scan.factors[quantity] = units.factor(sheet.at_names, quantity, unit)
    return scan


def _finish(scan: Scan, choices: Choices) -> None:
    """What can be read only once the decimal mark is known."""
    sheet = scan.sheet
    named = scan.columns.pop("channel", None)
    marks = [] if named is None else [named]
    if "channel" not in choices:
        marks += channels.marking_columns(sheet, {named, *scan.columns.values()})
    scan.channels = channels.labels(sheet, marks)
    if not any(axis in scan.columns for axis in POSITION):
        scan.stepped = next((i for i, label in enumerate(sheet.names) if _is_angle(label)), None)
    arms = [sheet.find(name, f"{name} (meV)", f"{name} [meV]") for name in ("Ei", "Ef")]
    if "en" not in scan.columns and arms[0] is not None and arms[1] is not None:
        scan.constants["en"] = sheet.values(arms[0]) - sheet.values(arms[1])
    # Two channels side by side, or a time under a name that we do not know, must not go unnoticed.
    for quantity in ("monitor", "count_time"):
        if quantity not in scan.columns and quantity not in choices:
            like = [n for n in sheet.names if re.search("mon" if quantity == "monitor" else "time", n, re.IGNORECASE)]
            if like:
                sheet.notes.append(f"{sheet.at_names}: {like[0]!r} is not used. columns={{{quantity!r}: ...}} would")


def _is_angle(label: str) -> bool:
    return _ANGLE.fullmatch(environment.split_label(label)[0]) is not None


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return []


def _find_names(text: Text, choices: Choices) -> tuple[int, str, list[str]]:
    """The line and separator that give the most known names. Titles above it may hold anything."""
    chosen = {choice.lower() for choice in choices.values() if isinstance(choice, str)}
    best: tuple[int, int, str, list[str]] = (0, 0, "", [])
    first_numbers: tuple[int, str, int] | None = None
    for index, line in enumerate(text.lines[:_SEARCHED_LINES]):
        for separator in _SEPARATORS:
            if separator not in line or len(line) > 100_000:
                continue
            cells = _split(re.sub(r"^ *[#%]+ *", "", line), separator)
            known = {cell.lower() if cell.lower() in chosen else names.hint(cell) for cell in cells}
            if "counts" in known and any(map(_is_angle, cells)):
                known.add("angle")
            numeric = sum(map(numbers.is_number, cells))
            # Of equals, the lowest: a title may list the columns too. Prose splits at spaces, so they count less.
            score = 2 * len(known - {None}) - (separator == " ")
            lower = score == best[0] and index > best[1] and cells != best[3]
            if numeric <= 1 and score > 2 and (score > best[0] or lower):
                best = (score, index, separator, cells)
            if numeric >= 3 and numeric > len(cells) / 2 and line.lstrip()[0] not in "#%":
                first_numbers = first_numbers or (index, separator, len(cells))
        if first_numbers and best[0]:
            if first_numbers[0] > best[1]:
                break
            first_numbers = None
    if best[0]:
        return best[1:]
    if first_numbers is None:
        raise NotAScanError(text.at(0), "this is no scan format that is known, nor a table with h, k, l, E and counts")
    index, separator, width = first_numbers
    if any(isinstance(choice, int) for choice in choices.values()):
        return index - 1, separator, [f"column {number + 1}" for number in range(width)]
    raise NotAScanError(
        text.at(index),
        "no line above these numbers names h, k, l, E and counts. Give the columns' names or numbers, as in "
        "columns={'h': 1, 'k': 2, 'l': 3, 'en': 4, 'counts': 5}",
    )


def _note_rows_above(text: Text, names_index: int, separator: str, scan: Scan) -> None:
    """Sorting a sheet moves its names down among the rows, which are then no title."""
    needed = [column for quantity in REQUIRED if (column := scan.columns.get(quantity)) is not None]
    for index in range(names_index):
        row = _split(text.lines[index], separator)
        if len(needed) > 1 and all(column < len(row) and numbers.is_number(row[column]) for column in needed):
            scan.sheet.notes.append(f"{text.at(index)}: left out, for it is above the names in line {names_index + 1}")


def _records(text: Text, start: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the index of its first line; a comment has no cells. A quoted cell may run over several lines."""
    if separator == " ":
        for index, line in enumerate(text.lines[start:], start):
            yield index, [] if _COMMENT.match(line) else _split(line, separator)
        return
    index = start
    tidy = re.compile(rf'" +(?={re.escape(separator)}|$)')

    def lines() -> Iterator[str]:
        for at, line in enumerate(text.lines[start:], start):
            # Only where a row begins: inside a quoted cell, "#" is text.
            yield "\n" if at == index and _COMMENT.match(line) else tidy.sub('"', line) + "\n"

    # Strict, or a quote that is never closed would swallow every row below it.
    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            yield index, [cell.strip() for cell in row]
            index = start + reader.line_num
    except csv.Error as error:
        raise ScanError(text.at(index), f"a quotation mark is not closed, or the row is cut off ({error})") from None


def _sheet(text: Text, names_index: int, separator: str, labels: list[str]) -> Sheet:
    while not labels[-1]:
        labels.pop()
    check_width(text.at(names_index), len(labels))
    plain = [label.lower() for label in labels]
    width = len(labels)
    rows: dict[int, list[str]] = {}
    notes = []
    for index, row in _records(text, names_index + 1, separator):
        if not row and not text.lines[index]:
            continue
        if not row:
            words = _split(text.lines[index].lstrip("#% "), separator)
            if sum(map(numbers.is_number, words)) >= 4:
                notes.append(f"{text.at(index)}: left out, for it is commented out")
            elif len(words) == width and _are_names(words) and [word.lower() for word in words] != plain:
                raise ScanError(text.at(index), second_table(names_index + 1))
        while len(row) > width and not row[-1]:
            row.pop()
        filled = [cell for cell in row if cell.strip("-=:+ ")]  # not the rule under the names
        if not filled or [cell.lower() for cell in row] == plain:
            continue
        wordy = not any(map(numbers.is_number, filled))
        if wordy and not rows and any(units.is_unit_of(q, cell) for cell in filled for q in ("h", "en", "count_time")):
            labels[:] = _with_units(text.at(index), labels, row)
        elif wordy and _are_names(filled):
            raise ScanError(text.at(index), second_table(names_index + 1))
        elif (wordy and len(filled) < max(width - 1, 2)) or _SUMMARY.fullmatch(filled[0]):
            notes.append(f"{text.at(index)}: left out, for it is no point: {' '.join(filled)!r:.60}")
        else:
            rows[index + 1] = row
    if rows and not labels[0] and _COMMENT.match(text.lines[names_index]):
        _settle_comment_mark(text.at(names_index), labels, list(rows.values()))
    damage = _even_out(rows, labels, names_index + 1, separator)
    sheet = Sheet.of_rows(text.name, labels, names_index + 1 or None, rows)
    sheet.notes += notes
    sheet.damage += damage
    return sheet


def _are_names(cells: list[str]) -> bool:
    return sum(names.meaning(cell)[0] is not None for cell in cells) >= 4


def _settle_comment_mark(where: str, labels: list[str], rows: list[list[str]]) -> None:
    """A "#" in a cell of its own heads the rows' numbers, or else it pushes every name one column to the right."""
    if any(len(row) >= len(labels) and row[-1] for row in rows):
        return
    short = all(len(row) < len(labels) for row in rows)
    if labels[1].lower() in ("pt.", "pnt") or (short and names.meaning(labels[-1])[0]):
        del labels[0]
        for row in rows:
            del row[len(labels) :]
    elif [row[0] for row in rows] != [str(number + 1) for number in range(len(rows))]:
        raise ScanError(where, "the mark before the names could be a comment's or a column's. Remove it, or name it")


def _with_units(where: str, labels: list[str], row: list[str]) -> list[str]:
    if len(row) != len(labels):
        raise ScanError(where, f"there are {len(row)} units for {len(labels)} columns")
    stated = [unit.strip("()[]- ") for unit in row]
    return [f"{label} ({unit})" if unit else label for label, unit in zip(labels, stated, strict=True)]


def _even_out(rows: dict[int, list[str]], labels: list[str], names_line: int, separator: str) -> list[tuple[int, str]]:
    """A row may stop before a column of remarks, but not before one that holds numbers. Returns those taken out."""
    needed = len(labels)
    # With spaces between the names, one too many may be a name of two words, which shifts all that follow.
    sure = separator != " " or any(len(row) == needed for row in rows.values())
    while sure and needed and names.meaning(labels[needed - 1])[0] is None:
        if any(len(row) >= needed and numbers.is_number(row[needed - 1]) for row in rows.values()):
            break
        needed -= 1
    damage = []
    for line, row in list(rows.items()):
        if needed <= len(row) <= len(labels):
            row += [""] * (len(labels) - len(row))
        else:
            damage.append((line, wrong_width(len(rows.pop(line)), len(labels), names_line)))
    return damage


def _decimal_mark(sheet: Sheet, used: dict[str, int], separator: str) -> str:
    """One mark for the file, from the cells that can be read in only one way."""
    sure: dict[str, tuple[int, int]] = {}
    unsure: list[tuple[int, int, str]] = []
    whole = {quantity: "".join(sheet.cells[column]) for quantity, column in used.items()}
    if separator != ";" and not any("," in cells for cells in whole.values()):
        # Points that stand only in counts may group thousands.
        dotted = {quantity for quantity, cells in whole.items() if "." in cells}
        if separator == "," or not dotted or dotted - {"counts", "monitor"}:
            return "."
    for quantity, column in used.items():
        for row, cell in enumerate(sheet.cells[column]):
            if "." not in cell and "," not in cell:
                continue
            if not numbers.reads_two_ways(cell):
                mark = numbers.decimal_mark(cell)
            elif quantity in POSITION:  # which is never in the thousands
                mark = "." if "." in cell else ","
            else:
                mark = None
                unsure.append((row, column, quantity))
            if mark:
                sure.setdefault(mark, (row, column))
    if len(sure) == 2:
        (row, column), (other_row, other) = sorted(sure.values(), reverse=True)
        raise ScanError(
            sheet.at(row),
            f"{sheet.cells[column][row]!r} has another decimal mark than {sheet.cells[other][other_row]!r} in line "
            f"{sheet.lines[other_row]}. Use one in the whole file",
        )
    mark = next(iter(sure), None)
    for row, column, quantity in unsure:
        cell = sheet.cells[column][row]
        if mark is None or (mark not in cell and quantity not in ("counts", "monitor") and not _grouped(sheet, column)):
            raise ScanError(
                sheet.at(row),
                f"{sheet.names[column]} is {cell!r}, which reads two ways. Give decimal='.' or decimal=','",
            )
    return mark or "."


def _grouped(sheet: Sheet, column: int) -> bool:
    return any("." in cell and "," in cell for cell in sheet.cells[column])


def _check_last_value(sheet: Sheet) -> None:
    """Many programs end a file without a line end, so only the value itself can show that it was cut."""
    *above, last = sheet.cells[-1]
    decimals = {len(cell.partition(sheet.decimal)[2]) for cell in above}
    if not above or not all(above):
        return
    lost_decimals = len(decimals) == 1 and len(last.partition(sheet.decimal)[2]) < min(decimals)
    if len(above) >= 3 and (not last or lost_decimals):
        sheet.damage.append((sheet.lines[-1], f"the file is cut off in {sheet.names[-1]}, at {last!r}"))
    elif len(last) < min(map(len, above)):
        sheet.notes.append(f"{sheet.at(-1)}: the file ends in {last!r} with no line end, and may be cut off")
