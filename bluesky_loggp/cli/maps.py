"""`bluesky-loggp map`"""

import logging
from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path
from typing import Any

from .. import checks
from . import shared

_PRINTED_BELOW = logging.NullHandler()  # the summary says all that the fit would log
_MOST_DPI = 1200
_INCHES = (1.5, 20.0)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("sources", nargs="+", metavar="SOURCE", help="scan files, folders or globs; a run's uid, or -1")
    parser.add_argument("--catalog", type=Path, default=Path("runs"), metavar="DIR", help="of the runs (default: runs)")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save the figure (default: show it, or save map.png)")
    parser.add_argument("--dispersion", action="store_true", help="fit the peaks in energy, draw them and print them")
    parser.add_argument("--axis", metavar="NAME", help="a condition, such as temperature, that is to be an axis too")
    _add_figure_arguments(parser)
    shared.add_slice_arguments(parser)
    shared.add_instrument_arguments(parser)
    shared.add_correction_arguments(parser)
    shared.add_reading_arguments(parser)


def _add_figure_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("the figure (--plot may end in .pdf or .svg)")
    group.add_argument("--panel", choices=["map", "measured", "uncertainty"], help="only this one (default: all)")
    group.add_argument("--scale", choices=["sqrt", "linear", "log"], default="sqrt", help="of colour (default: sqrt)")
    group.add_argument("--limits", nargs=2, metavar=("LOW", "HIGH"), help="of the intensity; either may be 'auto'")
    group.add_argument("--cmap", metavar="NAME", help="one of matplotlib's colour maps (default: viridis)")
    group.add_argument("--size", type=float, nargs=2, metavar=("WIDTH", "HEIGHT"), help="in inches")
    group.add_argument("--dpi", type=int, metavar="N", help="of images (default: 110, or 300 within a vector file)")


def _figure_keywords(options: Namespace) -> dict[str, Any]:
    from ..plots.style import Style

    try:
        limits = options.limits and [None if end == "auto" else float(end) for end in options.limits]
    except ValueError:
        raise ValueError(f"each of --limits is a number or 'auto', not {options.limits}") from None
    Style.of(options.scale, limits, options.cmap)  # which refuses bad ones before the fit has taken its time
    return {"panel": options.panel, "scale": options.scale, "limits": limits, "cmap": options.cmap}


def _figure_size(options: Namespace) -> tuple[float, float]:
    from ..plots.figure import FIGURE_SIZE
    from ..plots.style import PANEL_SIZE

    if options.size is None:
        return FIGURE_SIZE if options.panel is None else PANEL_SIZE
    if not all(_INCHES[0] <= side <= _INCHES[1] for side in options.size):
        raise ValueError("each of --size is from {:g} to {:g} inches, not {}".format(*_INCHES, options.size))
    return options.size[0], options.size[1]


def run(options: Namespace) -> int:
    from ..analysis import fit_map
    from ..plots import plot_map

    plot = shared.plot_path(options.plot, "map")
    stated = shared.slice_keywords(options) | shared.instrument_keywords(options)
    corrections = shared.corrections(options)
    look = _figure_keywords(options)
    size = _figure_size(options)
    dpi = None if options.dpi is None else checks.whole("--dpi", options.dpi, 20, _MOST_DPI)
    sources, catalog = shared.sources(options)
    logging.getLogger(fit_map.__module__).addHandler(_PRINTED_BELOW)
    try:
        fitted = fit_map(sources, catalog=catalog, axis=options.axis, corrections=corrections, **stated)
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
    shared.draw(partial(plot_map, fitted, dispersion=peaks, **look), size, plot, dpi)
    return 0


def _listed(table: Any) -> str:
    """The peaks. One that may be a spurion has the number of a note."""
    notes = list(dict.fromkeys(filter(None, table["spurion"])))
    marks = [f"SPURION? [{notes.index(names) + 1}]" if names else "" for names in table["spurion"]]
    table = table.assign(spurion=marks) if notes else table.drop(columns="spurion")
    lines = table.to_string(float_format="{:.4g}".format, sparsify=False).splitlines()
    return "\n".join([*map(str.rstrip, lines), *(f"[{n}] It touches: {names}" for n, names in enumerate(notes, 1))])
