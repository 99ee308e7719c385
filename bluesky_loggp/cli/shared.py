"""Options and checks that several subcommands have."""

import os
import re
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from .. import checks

# The readers' messages name Python's keywords.
_FLAGS = {
    r"columns=\{'(\w+)': ([^}]*)\}": r"--column \1=\2",
    r"\bconstants=": "--constant",
    r"\bdecimal='(.)'": r"--decimal \1",
    r"\bchannel=": "--channel",
}


def reword(message: str) -> str:
    message = re.sub(
        r"columns=\{('\w+': \d(, )?){2,}\}",
        lambda match: " ".join(f"--column {name}={n}" for name, n in re.findall(r"'(\w+)': (\d)", match[0])),
        message,
    )
    for keyword, flag in _FLAGS.items():
        message = re.sub(keyword, flag, message)
    return message


def add_reading_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("reading scan files")
    group.add_argument("--channel", metavar="C", help="of polarisation, or 'all' (default: each file's first)")
    group.add_argument(
        "--column", action="append", default=[], metavar="QUANTITY=NAME", help="such as counts=Det2, or h=1 by number"
    )
    group.add_argument("--constant", action="append", default=[], metavar="QUANTITY=X", help="for what a file lacks")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',' where a table leaves it open")
    group.add_argument("--encoding", metavar="NAME", help="where it is neither Unicode nor Windows-1252")
    group.add_argument("--skip-bad", action="store_true", help="leave damaged files out, and say so")
    parser.set_defaults(reword=reword)


def read(paths: list[str], options: Namespace) -> Any:
    from ..scans import read_scans

    columns = {
        quantity: None if name.lower() in ("", "none") else int(name) if name.isdecimal() else name
        for quantity, name in _pairs("--column", options.column).items()
    }
    try:
        constants = {quantity: float(value) for quantity, value in _pairs("--constant", options.constant).items()}
    except ValueError:
        raise ValueError(f"each --constant must be QUANTITY=NUMBER, such as k=0, not {options.constant}") from None
    given = {name: getattr(options, name) for name in ("channel", "decimal", "encoding", "skip_bad")}
    return read_scans(paths, columns=columns, constants=constants, warn=False, **given)


def _pairs(flag: str, items: list[str]) -> dict[str, str]:
    for item in items:
        if "=" not in item:
            raise ValueError(f"{flag} takes QUANTITY=VALUE, not {item!r}")
    return dict(item.split("=", 1) for item in items)


def add_slice_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("the slice (default: the one that holds the most points)")
    for name in ("origin", "direction", "direction2"):
        group.add_argument(f"--{name}", type=float, nargs=3, metavar=("H", "K", "L"))
    for name in ("q", "q2", "en"):
        group.add_argument(f"--{name}", type=float, nargs="+", metavar="X", help="LOW HIGH, or one value")
    group.add_argument("--tolerance", type=float, metavar="X", help="off the slice, in 1/Angstrom (default: 0.02)")


def slice_keywords(options: Namespace) -> dict[str, Any]:
    names = ("origin", "direction", "direction2", "q", "q2", "en", "tolerance")
    given = {name: value for name in names if (value := getattr(options, name)) is not None}
    return {name: value[0] if isinstance(value, list) and len(value) == 1 else value for name, value in given.items()}


def find_run(name: str, folder: Path) -> Any:
    """`name` is a uid or its beginning, a scan_id, -1 for the last run, or a catalog's folder for its last run."""
    from ..runs import open_catalog
    from ..runs.sources import as_record

    if name.endswith(".jsonl"):
        return as_record(name)
    if is_catalog(Path(name)):
        name, folder = "-1", Path(name)
    if not is_catalog(folder):
        raise ValueError(f"{name} is no file, and there is no catalog in {folder} to look it up in. Give --catalog DIR")
    return as_record(int(name) if re.fullmatch(r"-?\d{1,5}", name) else name, open_catalog(folder))


def is_catalog(folder: Path) -> bool:
    from ..runs.folder import INDEX

    return (folder.expanduser() / INDEX).is_file()


def check_plot(plot: Path) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    checks.one_of(
        "the ending of --plot", plot.suffix.lower(), [f".{e}" for e in FigureCanvasBase.get_supported_filetypes()]
    )
    if plot.is_dir() or not os.access(plot.parent, os.W_OK):
        raise ValueError(f"--plot {plot} cannot be written: it must name a file in a folder that exists")
