"""Notes on what was left out or assumed, each of the form "where: what", and their summary."""

import os
import re
from collections.abc import Iterable
from typing import Any, Self

_NAMED = 3  # files, in a line of the summary
_PARTICULARS = re.compile(r"'[^']*'|\d[\d.]*| among .*| points as .*| points of .*| of the motor .*")
_MORE_ROWS = re.compile(r" \(and (\d+) more such rows?\)$")
_ROW = re.compile(r", (line|point|row) \d+$")


class Notes(list[str]):
    """Pandas copies `attrs` deeply at every step, which for a thousand notes would take longer than the step."""

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def with_more_rows(note: str, rows: int) -> str:
    """A note on the first of `rows` rows."""
    return note if rows < 2 else f"{note} (and {rows - 1} more such row{'s' * (rows > 2)})"


def summarise(notes: Iterable[str]) -> list[str]:
    """A line for each cause. Notes have one cause if they differ only in files, numbers and quoted text."""
    causes: dict[str, list[str]] = {}
    for note in notes:
        what = _MORE_ROWS.sub("", note.partition(": ")[2] or note)
        causes.setdefault(_PARTICULARS.sub("", what), []).append(note)
    return [alike[0] if len(alike) == 1 else _line(alike) for alike in causes.values()]


def _line(alike: list[str]) -> str:
    places = [note.partition(": ")[0] for note in alike]
    what = _MORE_ROWS.sub("", alike[0].partition(": ")[2])
    files = list(dict.fromkeys(_ROW.sub("", place) for place in places))
    named = ", ".join(map(os.path.basename, files[:_NAMED])) + ", ..." * (len(files) > _NAMED)
    extent = named if len(files) == 1 else f"{len(files)} files ({named})"
    if what.startswith("left out") and _ROW.search(places[0]):
        rows = sum(1 + int(more[1]) if (more := _MORE_ROWS.search(note)) else 1 for note in alike)
        extent = f"{rows} rows in {extent}"
    same = all(_MORE_ROWS.sub("", note).endswith(what) for note in alike)
    return f"{extent}: {what}" if same else f"{extent}, such as {os.path.basename(places[0])}: {what}"
