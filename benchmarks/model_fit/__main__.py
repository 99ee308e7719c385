"""Measure J and the gap of simulated antiferromagnets with ModelAgent, and with a grid followed by the same fit."""

import argparse
import json
import logging
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from bluesky_loggp.gp.threads import one_blas_thread
from bluesky_loggp.inference.goodness import PoorFitWarning

from .grids import USUAL, best_grids, run_grid
from .targets import figures
from .trial import run_agent

CASES = ("precision", "choice", "branch")
_GRIDS_TRIED = 3


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.model_fit", description=__doc__)
    parser.add_argument("--check", action="store_true", help="exit with 1 if a target is missed")
    parser.add_argument(
        "--cases",
        nargs="+",
        choices=[*CASES, "function"],
        default=CASES,
        help="function: the precision again, with the model as a plain S(Q, E)",
    )
    parser.add_argument("--seeds", type=int, default=20, help="(default: 20)")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--brightness", type=float, default=1.0, help="a factor on signal and background")
    parser.add_argument("--branch", type=float, default=1.0, help="the phonon's intensity over the magnon's")
    parser.add_argument("--out", type=Path, help="a file for the result of each run, as lines of JSON")
    given = parser.parse_args(arguments)
    if given.seeds < 1 or given.first_seed < 0 or not (0.01 <= given.brightness <= 1000 and 0 < given.branch <= 100):
        parser.error("give at least one seed, none negative; --brightness from 0.01 to 1000; and --branch up to 100")
    logging.getLogger("bluesky_loggp").setLevel(logging.ERROR)  # misfits are counted instead
    warnings.simplefilter("ignore", PoorFitWarning)
    seeds = range(given.first_seed, given.first_seed + given.seeds)

    def each_seed(name, run, what, *more):
        results = []
        for seed in tqdm(seeds, name, disable=None):
            results.append(run(what, seed, given.brightness, *more))
            if given.out:
                with given.out.open("a") as file:
                    print(json.dumps({"case": name, "seed": seed, **results[-1]}), file=file)
        return results

    with one_blas_thread():
        cases = {case: each_seed(case, run_agent, case, given.branch) for case in given.cases}
        tried = [*best_grids(seeds, given.brightness, _GRIDS_TRIED), USUAL] if "precision" in cases else []
        names = [f"{grid.scans} x {grid.steps} to q = {grid.q_end:g}" for grid in tried]
        grids = {name: each_seed(name, run_grid, grid) for name, grid in zip(names, tried, strict=True)}
    results = list(figures(cases, grids))
    print(*results, sep="\n")
    return int(given.check and not all(figure.met for figure in results))


if __name__ == "__main__":
    sys.exit(main())
