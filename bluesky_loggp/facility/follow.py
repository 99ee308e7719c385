"""Show the live figure of the runs that come through a 0MQ proxy, or keep a report on them up to date."""

import argparse
import contextlib
import logging
import os
from pathlib import Path

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from ..plots import LiveMap
from ..plots.live import has_windows
from ..runs import layout, open_catalog
from .follower import Follower
from .reporting import USUAL_INTERVAL, ReportKeeper


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bluesky_loggp.facility.follow", description=__doc__)
    parser.add_argument("address", help="where the proxy sends out, as host:port")
    parser.add_argument("--catalog", help="the runs' folder or Tiled URL, to join in mid-run and make losses good")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="keep this picture up to date")
    parser.add_argument("--prefix", default="", help="follow only the publisher that has this prefix")
    parser.add_argument("--report", type=Path, metavar="FILE", help="keep this HTML report up to date")
    parser.add_argument(
        "--report-every", type=float, default=USUAL_INTERVAL, metavar="SECONDS", help="at most (default: %(default)g)"
    )
    options = parser.parse_args(arguments)
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    try:
        draws = options.plot is not None or options.report is None
        if draws:
            _check_plot(options.plot)
        keeper = None if options.report is None else ReportKeeper(options.report, options.report_every)
        catalog = None if options.catalog is None else open_catalog(options.catalog)
        follower = Follower(options.address, catalog=catalog, prefix=options.prefix)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    print(f"Following {options.address}", flush=True)
    with follower, contextlib.suppress(KeyboardInterrupt):
        _show(follower, LiveMap() if draws else None, options.plot, keeper, catalog)


def _check_plot(path: Path | None) -> None:
    if path is None:
        if not has_windows():
            raise ValueError("there is no display for a window, so give --plot FILE or --report FILE")
    elif path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--plot must end in a picture's suffix, such as .png, and {path} does not")
    elif not os.access(path.parent, os.W_OK):
        raise ValueError(f"--plot cannot be written: {path.parent} is absent or read-only")


def _show(
    follower: Follower, live: LiveMap | None, path: Path | None, keeper: ReportKeeper | None, catalog: object
) -> None:
    if live is not None:
        follower.subscribe(live)
    while True:
        if follower.poll(0.1):
            if live is not None:
                live.refresh()
                if path is not None and live.figure is not None:
                    _save(live.figure, path)
            record = follower.record
            state = f"ended ({record.stop['exit_status']})" if record.stop else "running"
            lost = f", {follower.missing} events missing" if follower.missing else ""
            print(f"{record.start['uid'][:8]}: {record.count(layout.PRIMARY)} points, {state}{lost}", flush=True)
        if keeper is not None:
            keeper.update(follower.record, catalog)
        if live is not None and live.figure is not None:
            with contextlib.suppress(Exception):  # its window was closed
                live.figure.canvas.flush_events()


def _save(figure: Figure, path: Path) -> None:
    """Whoever reads the file, a web server perhaps, never gets half of it."""
    unfinished = path.with_name(f".{path.name}")
    try:
        figure.savefig(unfinished)
        unfinished.replace(path)
    except OSError as error:
        logging.warning("%s could not be written: %s", path, error)


if __name__ == "__main__":
    main()
