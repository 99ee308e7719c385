"""`bluesky-loggp demo`"""

import os
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from .. import checks
from . import shared

_DEMO_SLICE: dict[str, Any] = {"origin": (0, 0, 3), "direction": (1, 1, 0), "q": (0, 2), "en": (2, 12.4)}
_WATCH_SECONDS = 5  # of real time for the moves and counts, when there is a window; thinking and drawing add more
_COUNT_TIME = 60.0


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--hours", type=float, default=3.0, metavar="H", help="beam time (default: 3)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the counts and the agent (default: 0)")
    parser.add_argument("--agent", default="loggp", metavar="NAME", help="as for qe_map (default: loggp)")
    parser.add_argument("--catalog", type=Path, default=Path("runs"), metavar="DIR", help="for the run (default: runs)")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save the last figure")
    parser.add_argument("--speedup", type=float, metavar="X", help="beam seconds a real second (default: to suit)")
    parser.add_argument("--from", dest="files", nargs="+", metavar="FILE", help="scans whose map is to be the sample")
    shared.add_slice_arguments(parser)
    shared.add_instrument_arguments(parser)
    shared.add_reading_arguments(parser)


def run(options: Namespace) -> int:
    from ..agents.registry import counting_agents

    hours = options.hours
    seed = options.seed
    folder = options.catalog
    plot = options.plot
    speedup = options.speedup
    if checks.positive("--hours", hours) * 3600 < _COUNT_TIME:
        raise ValueError(f"--hours {hours:g} is too short for one point of {_COUNT_TIME:g} s")
    checks.whole("--seed", seed, high=2**32 - 1)
    checks.one_of("--agent", options.agent, counting_agents())
    if speedup is not None:
        checks.positive("--speedup", speedup)
    if plot is not None:
        shared.check_plot(plot)
    if not options.files and (stated := shared.slice_keywords(options)):
        flag = next(iter(stated)).replace("path", "corner")
        raise ValueError(f"--{flag} is for the scans of --from")
    instrument = shared.instrument_keywords(options)

    os.environ.setdefault("OPHYD_CONTROL_LAYER", "dummy")  # the simulator needs no EPICS, and so no socket
    import matplotlib.pyplot as plt
    from bluesky import RunEngine, RunEngineInterrupted
    from matplotlib.figure import Figure

    from ..plans import qe_map
    from ..plots import BeamTimeBar, LiveMap, plot_run
    from ..plots.figure import FIGURE_SIZE
    from ..plots.live import has_windows
    from ..runs import open_catalog, replay

    if speedup is None and has_windows():
        speedup = 3600 * hours / _WATCH_SECONDS
    tas, detector, cut = _instrument(options, instrument.get("spectrometer"), speedup)
    live = LiveMap()
    run_engine = RunEngine(during_task=live)
    print(f"Opening the catalog in {folder} ...", flush=True)
    catalog = open_catalog(folder, run_engine)
    run_engine.subscribe(live)
    run_engine.subscribe(BeamTimeBar())
    uids: list[str] = []
    run_engine.subscribe(lambda _, start: uids.append(start["uid"]), "start")

    print(f"Mapping {cut}, in {hours:g} h of simulated beam time", flush=True)
    steering = {"agent": options.agent, "count_time": _COUNT_TIME, "seed": seed, "mask": instrument.get("mask")}
    try:
        run_engine(qe_map([detector], tas, **cut.to_dict(), hours=hours, **steering))
    except RunEngineInterrupted:
        run_engine.stop()
        print(f"Stopped. What was counted is in {folder}")
        return 130

    (uid,) = uids
    stored = catalog[uid]
    agent = replay(stored)
    print(f"Run {uid[:8]} ended: {stored.stop['reason']}. Replayed from the catalog: {agent}")
    shared.print_quality(agent)
    print("To look again, in Python:\n\n    from bluesky_loggp import open_catalog, plot_run, replay")
    print(f"    run = open_catalog({str(folder)!r})[{uid[:8]!r}]\n    run.table(); replay(run); plot_run(run)\n")
    if plot is not None:
        shared.save(plot_run(stored, figure=Figure(figsize=FIGURE_SIZE)), plot)
    elif not has_windows():
        print("There is no display for the live figure; --plot FILE saves it")
    if has_windows() and sys.stdin.isatty():
        print("Close the window to end")
        plt.show()
    return 0


def _instrument(options: Namespace, spectrometer: Any, speedup: float | None) -> tuple[Any, Any, Any]:
    """The spectrometer, the detector and the slice."""
    from sim_devices import measured_tas, simulated_tas
    from sim_devices.measured import header_spectrometer

    from ..analysis import fit_map
    from ..tas import Slice

    if not options.files:
        return *simulated_tas("phonon", options.seed, spectrometer=spectrometer, speedup=speedup), Slice(**_DEMO_SLICE)
    fitted = fit_map(
        shared.read_selected(options.files, options), spectrometer=spectrometer, **shared.slice_keywords(options)
    )
    print(f"The sample is the map of {shared.reword(repr(fitted))}")
    shared.print_details(fitted.notes, options)
    stated = header_spectrometer(fitted)
    tas, detector = measured_tas(fitted, options.seed, spectrometer=stated, speedup=speedup)
    origin = "is that of the header" if stated else "and its lattice are made up, since no header gives one that fits"
    origin = origin if spectrometer is None else f"is that of {options.instrument}"
    print(
        f"The spectrometer {origin}: {tas.spectrometer.fixed} = {tas.spectrometer.k_fixed:.4g} 1/Angstrom", flush=True
    )
    return tas, detector, fitted.slice
