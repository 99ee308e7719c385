"""Map 24 simulated samples with each method, by the log-GP paper's procedure and by a noisy one."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from . import report
from .maps import MAPS, SIDE
from .methods import METHODS
from .running import load_truths, open_executor, run, trials


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.mapping", description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="the paper has 100 (default: 3)")
    parser.add_argument("--procedures", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--maps", nargs="+", choices=MAPS, default=list(MAPS), metavar="MAP", help=", ".join(MAPS))
    parser.add_argument("--methods", nargs="+", choices=METHODS["paper"], help="beside the grid (default: all)")
    parser.add_argument("--hours", type=float, default=9.0, help="of beam time (default: 9)")
    parser.add_argument("--side", type=int, default=SIDE, help=f"of the mesh for errors (default: {SIDE})")
    parser.add_argument("--out", type=Path, default=Path("mapping-results"), help="trials found there are not rerun")
    parser.add_argument("--workers", type=int, help="local processes (default: one a core)")
    parser.add_argument("--dask", metavar="ADDRESS", help="a Dask scheduler, whose workers can import this project")
    given = parser.parse_args(arguments)
    if given.seeds < 1 or not 1 <= given.hours <= 100 or not 11 <= given.side <= 501:
        parser.error("--seeds must be at least 1, --hours from 1 to 100, and --side from 11 to 501")

    methods = given.methods and [*given.methods, "grid"]
    with open_executor(given.dask, given.workers) as executor:
        truths = load_truths(given.maps, executor, given.out, given.side)
        wanted = trials(given.procedures, given.maps, methods, given.seeds, given.hours, given.side)
        frame = report.as_frame(run(wanted, truths, executor, given.out))
    for procedure, results in frame.groupby("procedure", sort=False):
        print(f"\nError over the grid's, by the {procedure} procedure\n\n{report.summary(results)}")
        report.figure(results, truths).savefig(given.out / f"{procedure}.png", dpi=90, bbox_inches="tight")
    print(f"\nResults and figures are in {given.out}")


if __name__ == "__main__":
    main()
