"""`bluesky-loggp runs`"""

import shutil
import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import checks
from . import shared

if TYPE_CHECKING:
    from ..runs.entries import RunEntry

_SHOWN = ("scan", "uid", "began", "plan", "counts", "state", "about")
_NUMBERS = ("scan", "counts")
_LEAST_ROOM = 40  # characters for the last column


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", type=Path, metavar="DIR", help="the catalog (default: runs)")
    parser.add_argument("--catalog", type=Path, metavar="DIR", help="the same, as the other commands take it")
    parser.add_argument("--last", type=int, metavar="N", help="list only the last N runs")
    parser.add_argument("--csv", action="store_true", help="print CSV, with whole uids and why each run ended")


def run(options: Namespace) -> int:
    from ..runs import open_catalog
    from ..runs.entries import entries_in

    if options.folder and options.catalog and options.folder != options.catalog:
        raise ValueError(f"give one catalog, not both {options.folder} and {options.catalog}")
    folder = options.folder or options.catalog or Path("runs")
    last = None if options.last is None else checks.whole("--last", options.last, 1)
    if not shared.is_catalog(folder):
        raise ValueError(f"there is no catalog in {folder}. Give the folder that open_catalog was given")
    rows = [_row(entry) for entry in entries_in(open_catalog(folder), last)]
    if options.csv:
        _print_csv(rows)
    else:
        print("\n".join(_lines(rows)) if rows else f"The catalog in {folder} holds no runs")
    return 0


def _row(entry: "RunEntry") -> dict[str, Any]:
    from ..runs.subjects import describe_subject

    start = entry.start
    ending = entry.ending
    about = [describe_subject(start)]
    if night := entry.night:
        about.insert(0, f"night {str(night.get('uid'))[:8]}")
    if entry.parent:
        about.insert(0, f"resumes {entry.parent[:8]}")
    return {
        "scan": start.get("scan_id"),
        "uid": entry.uid,
        "began": time.strftime("%Y-%m-%d %H:%M", time.localtime(start.get("time", 0))),
        "plan": str(start.get("plan_name", "")),
        "counts": entry.counts,
        "state": ending.state,
        "about": "; ".join(filter(None, about)),
        "seconds": round(entry.stop["time"] - start["time"], 1) if entry.stop else None,
        "reason": ending.reason,
        "resumes": entry.parent,
        "night": night.get("uid"),
    }


def _print_csv(rows: Sequence[dict[str, Any]]) -> None:
    import pandas as pd

    from ..scans.spreadsheet import write_csv

    columns = [*_SHOWN, "seconds", "reason", "resumes", "night"]
    write_csv(pd.DataFrame(rows, columns=columns, dtype=object), sys.stdout)


def _lines(rows: Sequence[dict[str, Any]]) -> list[str]:
    cells = [{name: _printable(row[name]) for name in _SHOWN} | {"uid": _printable(row["uid"][:8])} for row in rows]
    cells.insert(0, dict(zip(_SHOWN, _SHOWN, strict=True)))
    widths = {name: max(len(row[name]) for row in cells) for name in _SHOWN[:-1]}
    room = max(shutil.get_terminal_size().columns - sum(widths.values()) - 2 * len(widths), _LEAST_ROOM)
    lines = []
    for row in cells:
        aligned = [row[name].rjust(n) if name in _NUMBERS else row[name].ljust(n) for name, n in widths.items()]
        about = row["about"]
        if sys.stdout.isatty() and len(about) > room:
            about = f"{about[: room - 3]}..."
        lines.append("  ".join([*aligned, about]).rstrip())
    return lines


def _printable(value: Any) -> str:
    """A title must not move the terminal's cursor, nor begin a line of its own."""
    return "" if value is None else "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))
