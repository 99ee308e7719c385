"""`bluesky-loggp report`"""

import atexit
import contextlib
import gc
import re
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from . import shared

_OBJECTS_BETWEEN_COLLECTIONS = 500_000


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "name",
        nargs="?",
        default="-1",
        metavar="RUN",
        help="a run's or a night's uid, or a scan_id (default: the last)",
    )
    parser.add_argument("--catalog", type=Path, default=Path("runs"), metavar="DIR", help="of the run (default: runs)")
    parser.add_argument("--out", type=Path, metavar="FILE", help="ending in .html (default: report-UID.html)")
    parser.add_argument(
        "--precision",
        action="append",
        default=[],
        metavar="X",
        help="forecast the time to this error, such as 0.03; or to NAME=X for each parameter of a model",
    )
    parser.add_argument("--model", type=Path, metavar="FILE", help="fit this model file, and show the fit")
    parser.add_argument("--one-map", action="store_true", help="of a night, report only on the map of RUN")


@contextlib.contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Python would spend an eighth of the command in searching the imported libraries for garbage, also at its exit."""
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


@_seldom_collecting()
def run(options: Namespace) -> int:
    from ..analysis.precision import checked_targets
    from ..plots.report.writing import checked_path, write_report

    # Before the catalog, which takes seconds.
    out = None if options.out is None else checked_path(options.out)
    precision = checked_targets(_precision(options.precision))
    if options.model is not None and not options.model.is_file():
        raise ValueError(f"--model {options.model} is no file")
    record, catalog = _find(options.name, options.catalog)
    uid = record.night["uid"] if record.night and not options.one_map else record.start["uid"]
    out = out or Path(f"report-{re.sub(r'[^0-9A-Za-z]', '_', str(uid)[:8])}.html")
    write_report(
        record, out, catalog=catalog, precision=precision, model=options.model, whole_night=not options.one_map
    )
    print(f"The report is in {out}")
    return 0


def _find(name: str, folder: Path) -> tuple[Any, Any]:
    """The run, and the catalog in which to look for its relatives."""
    from ..runs.chains import RunFinder

    runs = shared.Runs(folder)
    if shared.is_catalog(Path(name)):
        folder = Path(name)
        name = "-1"
    catalog = runs.open(folder) if shared.is_catalog(folder) else None
    if catalog is None and not name.endswith(".jsonl"):
        raise ValueError(f"there is no catalog in {folder} in which to look for the run. Give --catalog DIR")
    try:
        return RunFinder(catalog).take(int(name) if re.fullmatch(r"-?\d{1,5}", name) else name), catalog
    except ValueError as error:
        raise ValueError(f"{error}".rstrip(".") + ". `bluesky-loggp runs` lists a catalog" * bool(catalog)) from None


def _precision(items: Sequence[str]) -> float | dict[str, float] | None:
    try:
        if len(items) == 1 and "=" not in items[0]:
            return float(items[0])
        return {name: float(value) for name, value in (item.split("=") for item in items)} or None
    except ValueError:
        raise ValueError(
            f"--precision takes one number, such as 0.03, or NAME=NUMBER, not {' '.join(items)!r}"
        ) from None
