"""The `bluesky-loggp` command. Each subcommand imports what it needs, so that --help is quick."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from .. import __version__
from . import demo, export, fit, maps, nicos, overview, report, runs, scans, steer


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="bluesky-loggp", description="A triple-axis spectrometer that steers itself.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module, purpose in (
        ("demo", demo, "watch a simulated spectrometer find a phonon, or rehearse on measured scans"),
        ("scans", scans, "print the points of scan files as CSV"),
        ("overview", overview, "list what an experiment's folder or a catalog holds, and how to map it"),
        ("map", maps, "draw the map fitted to scan files or to a run"),
        ("export", export, "write a run as CSV, NXtas or ILL ASCII"),
        ("fit", fit, "fit a model to scan files or to a run"),
        ("runs", runs, "list the runs of a catalog"),
        ("report", report, "write one HTML page on a run or a night"),
        ("steer", steer, "change what a running map does"),
        ("serve-nicos", nicos, "answer the commands qaiscan and qaigrid of NICOS"),
    ):
        command = commands.add_parser(name, help=purpose, description=purpose)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    options = parser.parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):  # a file's name need not be one that the terminal can spell
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"bluesky-loggp: {message}", file=sys.stderr)
            return int(options.run(options))
    except BrokenPipeError:  # as with `| head`; Python would fail again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, OSError) as error:
        print(f"bluesky-loggp: {options.reword(str(error)) if 'reword' in options else error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
