"""CSV in which text stays text."""

import re
from typing import Any

# A spreadsheet runs a cell that begins so as a formula.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")


def guarded(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def unguarded(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def write_csv(table: Any, stream: Any) -> None:
    """A DataFrame, with every digit of its numbers."""
    safe = table.copy()
    for name, values in table.items():
        if values.dtype.kind not in "fiub":
            # Python 3.11 leaves a lone carriage return unquoted, and it would begin a new row.
            safe[name] = values.map(lambda cell: guarded(cell.replace("\r", "\n")) if isinstance(cell, str) else cell)
    safe.rename(columns=guarded).to_csv(stream, index=False, lineterminator="\n")
