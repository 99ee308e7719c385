"""`bluesky-loggp map`"""

import logging
from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path
from typing import Any

from . import shared

_PRINTED_BELOW = logging.NullHandler()  # the summary says all that the fit would log


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("sources", nargs="+", metavar="SOURCE", help="scan files, folders or globs; a run's uid, or -1")
    parser.add_argument("--catalog", type=Path, default=Path("runs"), metavar="DIR", help="of the runs (default: runs)")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save the figure (default: show it, or save map.png)")
    parser.add_argument("--dispersion", action="store_true", help="fit the peaks in energy, draw them and print them")
    parser.add_argument("--axis", metavar="NAME", help="a condition, such as temperature, that is to be an axis too")
    shared.add_slice_arguments(parser)
    shared.add_instrument_arguments(parser)
    shared.add_correction_arguments(parser)
    shared.add_reading_arguments(parser)


def run(options: Namespace) -> int:
    from ..analysis import fit_map
    from ..plots import plot_map
    from ..plots.figure import FIGURE_SIZE

    plot = shared.plot_path(options.plot, "map")
    stated = shared.slice_keywords(options) | shared.instrument_keywords(options)
    corrections = shared.corrections(options)
    names = [name for name in options.sources if shared.names_run(name)]
    paths = [name for name in options.sources if name not in names]
    runs = shared.Runs(options.catalog)
    sources = [shared.read_selected(paths, options)] if paths else []
    sources += [runs.find(name) for name in names]
    logging.getLogger(fit_map.__module__).addHandler(_PRINTED_BELOW)
    try:
        fitted = fit_map(sources, catalog=runs.catalog, axis=options.axis, corrections=corrections, **stated)
    finally:
        logging.getLogger(fit_map.__module__).removeHandler(_PRINTED_BELOW)
    print(shared.reword(repr(fitted)), flush=True)
    shared.print_details(fitted.notes, options)
    shared.print_quality(fitted.rate_map)
    peaks = fitted.dispersion() if options.dispersion else None
    if peaks is not None:
        table = peaks.to_dataframe().dropna()
        print(_listed(table) if len(table) else "No peak was found")
        if fitted.mixed and len(table):
            print(f"These peaks are of points that differ in {' and '.join(fitted.mixed)}")
    shared.draw(partial(plot_map, fitted, dispersion=peaks), FIGURE_SIZE, plot)
    return 0


def _listed(table: Any) -> str:
    """The peaks. One that may be a spurion has the number of a note."""
    notes = list(dict.fromkeys(filter(None, table["spurion"])))
    marks = [f"SPURION? [{notes.index(names) + 1}]" if names else "" for names in table["spurion"]]
    table = table.assign(spurion=marks) if notes else table.drop(columns="spurion")
    lines = table.to_string(float_format="{:.4g}".format, sparsify=False).splitlines()
    return "\n".join([*map(str.rstrip, lines), *(f"[{n}] It touches: {names}" for n, names in enumerate(notes, 1))])
