"""Numbers as instruments, spreadsheets and people spell them."""

import math
import re

_MISSING = re.compile(r"|nan|n/?a|#n/a|none|null|-+|\*+", re.IGNORECASE)  # Fortran prints stars for an overflow
_PLAIN = re.compile(r"[+-]?(\d++\.?\d*+|\.\d++)([eE][+-]?\d++)?")
_IN_TEXT = re.compile(r"(?<![A-Za-z\d.])[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")
_SPELLING = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "D": "e", "d": "e"}
)
_GROUPED = {
    decimal: re.compile(rf"[+-]?[1-9]\d{{0,2}}([ '{other}])\d{{3}}(\1\d{{3}})*([{decimal}]\d*)?")
    for decimal, other in (".,", ",.")
}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def parse(cell: str, decimal: str = ".") -> float | None:
    """NaN for a cell that marks a missing value; None for one that is no number."""
    cell = cell.strip()
    if _MISSING.fullmatch(cell):
        return math.nan
    cell = cell.translate(_SPELLING).removeprefix("'")
    if grouped := _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if decimal == ",":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    return float(cell) if _PLAIN.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return any(value is not None and not math.isnan(value) for value in (parse(cell), parse(cell, ",")))


def reads_two_ways(cell: str) -> bool:
    """As 1,234 and 1.234 do."""
    return _EITHER.fullmatch(cell.strip()) is not None


def decimal_mark(cell: str) -> str | None:
    """The only decimal mark with which the cell is a number, if there is just one."""
    fitting = [mark for mark in ".," if parse(cell, mark) is not None]
    return fitting[0] if len(fitting) == 1 else None


def numbers_in(text: str | None, count: int) -> tuple[float, ...] | None:
    """The first `count` numbers in a header's value, if it has as many."""
    found = tuple(float(number) for number in _IN_TEXT.findall(text or "")[:count])
    return found if len(found) == count and all(map(math.isfinite, found)) else None


def positive_in(text: str | None) -> float | None:
    """The first number in a header's value. Headers write zero for what was never set."""
    found = numbers_in(text, 1)
    return found[0] if found and found[0] > 0 else None
