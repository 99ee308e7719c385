"""`bluesky-loggp export`"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from . import shared


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", metavar="RUN", help="a uid or its beginning, a scan_id, or -1 for the last run")
    parser.add_argument("file", type=Path, metavar="FILE", help="ending in .csv, .nxs or .ill")
    parser.add_argument("--catalog", type=Path, default=Path("runs"), metavar="DIR", help="of the run (default: runs)")
    parser.add_argument("--format", choices=["csv", "nxtas", "ill"], help="whatever the name of FILE ends in")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    parser.add_argument("--instrument", type=Path, metavar="FILE", help="its TOML file (default: the run's own)")
    shared.add_correction_arguments(parser)


def run(options: Namespace) -> int:
    from ..runs.export import check_target, export_run
    from ..tas import Spectrometer

    check_target(options.file, options.format, options.overwrite)  # before the catalog, which takes seconds
    spectrometer = None if options.instrument is None else Spectrometer.load(options.instrument)
    stated = {"overwrite": options.overwrite, "spectrometer": spectrometer, "corrections": shared.corrections(options)}
    runs = shared.Runs(options.catalog)
    record = runs.find(options.name)
    path = export_run(record, options.file, options.format, catalog=runs.catalog, **stated)
    print(f"The points of {record.name} are in {path}")
    return 0
