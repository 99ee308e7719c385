"""`bluesky-loggp map`"""

import os
import re
from argparse import ArgumentParser, Namespace
from pathlib import Path

from . import shared


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("sources", nargs="+", metavar="SOURCE", help="scan files, folders or globs; a run's uid, or -1")
    parser.add_argument("--catalog", type=Path, default=Path("runs"), metavar="DIR", help="of the runs (default: runs)")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save the figure (default: show it, or save map.png)")
    parser.add_argument("--dispersion", action="store_true", help="fit the peaks in energy, draw them and print them")
    shared.add_slice_arguments(parser)
    shared.add_reading_arguments(parser)


def run(options: Namespace) -> int:
    from matplotlib.figure import Figure

    from ..analysis import fit_map
    from ..plots import plot_map
    from ..plots.figure import FIGURE_SIZE
    from ..plots.live import has_windows

    plot = options.plot or (None if has_windows() else _unused_name())
    if plot is not None:
        shared.check_plot(plot)
    runs = [name for name in options.sources if _names_run(name)]
    paths = [name for name in options.sources if name not in runs]
    sources = [shared.read(paths, options)] if paths else []
    sources += [shared.find_run(name, options.catalog) for name in runs]
    fitted = fit_map(sources, **shared.slice_keywords(options))
    print(shared.reword(repr(fitted)), flush=True)
    peaks = fitted.dispersion() if options.dispersion else None
    if peaks is not None:
        print(peaks.to_dataframe().dropna().to_string(float_format="{:.4g}".format, sparsify=False))
    if plot is None:
        import matplotlib.pyplot as plt

        plot_map(fitted, dispersion=peaks)
        plt.show()
    else:
        plot_map(fitted, dispersion=peaks, figure=Figure(figsize=FIGURE_SIZE)).savefig(plot, dpi=110)
        print(f"The figure is in {plot}")
    return 0


def _names_run(name: str) -> bool:
    from ..runs.sources import is_file

    if os.path.exists(name):
        return shared.is_catalog(Path(name)) or not is_file(name)
    return bool(re.fullmatch(r"-?\d+", name)) or not is_file(name)


def _unused_name() -> Path:
    """Nobody asked for this file, so it must not replace another."""
    plot, number = Path("map.png"), 1
    while plot.exists():
        plot = Path(f"map-{(number := number + 1)}.png")
    return plot
