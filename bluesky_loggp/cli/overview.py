"""`bluesky-loggp overview`"""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from . import shared


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("sources", nargs="+", metavar="SOURCE", help="an experiment's folder, a catalog, files or runs")
    parser.add_argument("--catalog", type=Path, default=Path("runs"), metavar="DIR", help="of the runs (default: runs)")
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="save the figure (default: show it, or save overview.png)"
    )
    shared.add_selection_arguments(parser)
    shared.add_reading_arguments(parser)


def run(options: Namespace) -> int:
    from ..analysis import overview
    from ..plots.coverage import figure_size, plot_coverage
    from ..runs.selection import PointSelection

    PointSelection.parse(options.where)  # before the files, which take seconds
    plot = shared.plot_path(options.plot, "overview")
    catalogs = [Path(name) for name in options.sources if shared.is_catalog(Path(name))]
    names = [name for name in options.sources if shared.names_run(name) and Path(name) not in catalogs]
    paths = [name for name in options.sources if not shared.names_run(name)]
    if len(catalogs) > 1:
        raise ValueError(f"give one catalog at a time, not {' and '.join(map(str, catalogs))}")
    folder = catalogs[0] if catalogs else options.catalog
    runs = shared.Runs(folder)
    sources: list[Any] = []
    if paths:
        sources.append(shared.read(paths, options, channel=options.channel or "all", motors=True, skip_bad=True))
    sources += [name if name.endswith(".jsonl") else runs.find(name) for name in names]
    sources += [runs.open(catalog) for catalog in catalogs]
    found = overview(sources, catalog=runs.catalog, tolerance=options.tolerance, where=options.where)
    flags = shared.reading_flags(options) + [f"--catalog={folder}"] * (runs.catalog is not None)
    found = replace(found, paths=tuple(paths), flags=tuple(flags))
    # A command must stay as it is, to the letter.
    lines = (line if line.startswith("    bluesky-loggp ") else shared.reword(line) for line in repr(found).split("\n"))
    print("\n".join(lines), flush=True)
    shared.print_details(found.notes, options)
    shared.draw(partial(plot_coverage, found), figure_size(found), plot)
    return 0
