"""`bluesky-loggp scans`"""

import json
import sys
from argparse import ArgumentParser, Namespace

from . import shared


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="files, folders or globs")
    parser.add_argument("--headers", action="store_true", help="print what the headers say instead, as JSON")
    parser.add_argument("--motors", action="store_true", help="also scans of motors alone, which have no h, k, l and E")
    shared.add_reading_arguments(parser)


def run(options: Namespace) -> int:
    from ..scans import read_header
    from ..scans.files import find_files
    from ..scans.notes import summarise
    from ..scans.spreadsheet import write_csv

    if options.headers:
        files = find_files(options.files)
        # A named file need not be a scan in Q and E. In a folder, reading the points tells scans from other files.
        found = [] if all(files.values()) else shared.read(options.files, options).attrs["headers"].values()
        print(json.dumps(list(found) or [vars(read_header(file)) for file in files], indent=1))
        return 0
    table = shared.read(options.files, options, motors=options.motors or None)
    notes = table.attrs["notes"]
    lines = notes if options.details else summarise(notes)
    for note in [*lines, *["--details lists each row and file that was left out"] * (len(lines) < len(notes))]:
        print(f"bluesky-loggp: {shared.reword(note)}", file=sys.stderr)
    write_csv(table, sys.stdout)
    sys.stdout.flush()
    return 0
