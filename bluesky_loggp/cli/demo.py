"""The `bluesky-loggp` command."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from . import __version__, checks

_DEMO_SLICE: dict[str, Any] = {"origin": (0, 0, 3), "direction": (1, 1, 0), "q": (0, 2), "en": (2, 12.4)}
_WATCH_SECONDS = 5  # of real time for the moves and counts, when there is a window; thinking and drawing add more
_COUNT_TIME = 60.0


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="bluesky-loggp", description="A triple-axis spectrometer that steers itself.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="watch a simulated spectrometer find a phonon")
    demo.add_argument("--hours", type=float, default=3.0, metavar="H", help="beam time (default: 3)")
    demo.add_argument("--seed", type=int, default=0, metavar="N", help="of the counts and the agent (default: 0)")
    demo.add_argument("--catalog", type=Path, default=Path("runs"), metavar="DIR", help="for the run (default: runs)")
    demo.add_argument("--plot", type=Path, metavar="FILE", help="save the last figure")
    demo.add_argument("--speedup", type=float, metavar="X", help="beam seconds a real second (default: to suit)")
    options = parser.parse_args(arguments)
    try:
        return _demo(options.hours, options.seed, options.catalog, options.plot, options.speedup)
    except (ValueError, OSError) as error:
        print(f"bluesky-loggp: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


def _demo(hours: float, seed: int, folder: Path, plot: Path | None, speedup: float | None) -> int:
    if checks.positive("--hours", hours) * 3600 < _COUNT_TIME:
        raise ValueError(f"--hours {hours:g} is too short for one point of {_COUNT_TIME:g} s")
    checks.whole("--seed", seed, high=2**32 - 1)
    if speedup is not None:
        checks.positive("--speedup", speedup)
    if plot is not None:
        _check_plot(plot)

    os.environ.setdefault("OPHYD_CONTROL_LAYER", "dummy")  # the simulator needs no EPICS, and so no socket
    import matplotlib.pyplot as plt
    from bluesky import RunEngine, RunEngineInterrupted
    from matplotlib.figure import Figure

    from sim_devices import simulated_tas

    from .plans import qe_map
    from .plots import BeamTimeBar, LiveMap, plot_run
    from .plots.figure import FIGURE_SIZE
    from .plots.live import has_windows
    from .runs import open_catalog, replay

    live = LiveMap()
    run_engine = RunEngine(during_task=live)
    print(f"Opening the catalog in {folder} ...", flush=True)
    catalog = open_catalog(folder, run_engine)
    run_engine.subscribe(live)
    run_engine.subscribe(BeamTimeBar())
    uids: list[str] = []
    run_engine.subscribe(lambda _, start: uids.append(start["uid"]), "start")
    if speedup is None and has_windows():
        speedup = 3600 * hours / _WATCH_SECONDS
    tas, detector = simulated_tas("phonon", seed, speedup=speedup)

    print(f"Mapping Q = (q, q, 3), q from 0 to 2, and 2 to 12.4 meV, in {hours:g} h of simulated beam time", flush=True)
    try:
        run_engine(qe_map([detector], tas, **_DEMO_SLICE, hours=hours, count_time=_COUNT_TIME, seed=seed))
    except RunEngineInterrupted:
        run_engine.stop()
        print(f"Stopped. What was counted is in {folder}")
        return 130

    (uid,) = uids
    run = catalog[uid]
    print(f"Run {uid[:8]} ended: {run.stop['reason']}. Replayed from the catalog: {replay(run)}")
    print("To look again, in Python:\n\n    from bluesky_loggp import open_catalog, plot_run, replay")
    print(f"    run = open_catalog({str(folder)!r})[{uid[:8]!r}]\n    run.table(); replay(run); plot_run(run)\n")
    if plot is not None:
        plot_run(run, figure=Figure(figsize=FIGURE_SIZE)).savefig(plot, dpi=110)
        print(f"The figure is in {plot}")
    elif not has_windows():
        print("There is no display for the live figure; --plot FILE saves it")
    if has_windows() and sys.stdin.isatty():
        print("Close the window to end")
        plt.show()
    return 0


def _check_plot(plot: Path) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    checks.one_of(
        "the ending of --plot", plot.suffix.lower(), [f".{e}" for e in FigureCanvasBase.get_supported_filetypes()]
    )
    if plot.is_dir() or not os.access(plot.parent, os.W_OK):
        raise ValueError(f"--plot {plot} cannot be written: it must name a file in a folder that exists")
