"""Measure J1, J2 and D of simulated MnF2 to 2 % with ModelAgent: in the whole plane, and on the best single lines."""

import argparse
import json
import logging
import math
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from tqdm import tqdm

from bluesky_loggp.agents import SliceSpace
from bluesky_loggp.agents.plane_search import whole_plane
from bluesky_loggp.gp.threads import one_blas_thread
from bluesky_loggp.inference.goodness import PoorFitWarning
from bluesky_loggp.tas import Slice

from ..model_fit.targets import Figure, Runs, at_least
from . import crystal
from .lines import ranked_lines
from .trial import run_agent

CASES = ("plane", "lines", "rivals")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.slice_choice", description=__doc__)
    parser.add_argument("--check", action="store_true", help="exit with 1 if a target is missed")
    parser.add_argument(
        "--cases", nargs="+", choices=CASES, default=CASES, help="rivals: the plane, with J3 in a second model"
    )
    parser.add_argument("--seeds", type=int, default=20, help="in the plane (default: 20)")
    parser.add_argument("--few-seeds", type=int, default=3, help="on each line, and with rivals (default: 3)")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--lines", type=int, default=3, help="how many of the best are run (default: 3)")
    parser.add_argument("--hours", type=float, default=12.0, help="after which a run is ended (default: 12)")
    parser.add_argument("--kf", type=float, default=2.662, help="in 1/Angstrom (default: 2.662)")
    parser.add_argument("--out", type=Path, help="a file for the result of each run, as lines of JSON")
    given = parser.parse_args(arguments)
    if min(given.seeds, given.few_seeds, given.lines) < 1 or given.first_seed < 0 or not given.hours > 0:
        parser.error("give at least one seed and one line, no negative seed, and some hours")
    logging.getLogger("bluesky_loggp").setLevel(logging.ERROR)  # misfits are counted instead
    warnings.simplefilter("ignore", PoorFitWarning)
    tas = crystal.spectrometer(given.kf)
    stated = whole_plane(tas, crystal.magnet(), crystal.PRIORS)
    plane = SliceSpace(tas, Slice(**{name: value for name, value in stated.items() if not name.startswith("agent")}))

    def each_seed(name: str, space: SliceSpace, seeds: int, rivals: bool = False) -> Runs:
        results = []
        for seed in tqdm(range(given.first_seed, given.first_seed + seeds), name, disable=None):
            results.append(run_agent(space, seed, given.hours, rivals))
            if given.out:
                with given.out.open("a") as file:
                    print(json.dumps({"case": name, "seed": seed, **results[-1]}), file=file)
        return results

    cases = {}
    lines = {}
    with one_blas_thread():
        if "plane" in given.cases:
            cases["plane"] = each_seed("plane", plane, given.seeds)
        if "rivals" in given.cases:
            cases["rivals"] = each_seed("rivals", plane, given.few_seeds, rivals=True)
        if "lines" in given.cases:
            ranked = ranked_lines(plane, given.kf)
            print(f"Of {len(ranked)} lines, the best designs on the best would count for:")
            for hours, cut in ranked[: given.lines]:
                print(f"  {hours:.1f} h on {cut}", flush=True)
                lines[str(cut)] = each_seed(str(cut), SliceSpace(tas, cut), given.few_seeds)
    results = list(figures(cases, lines))
    print(*results, sep="\n")
    return int(given.check and not all(figure.met for figure in results))


def _median_hours(runs: Runs) -> float:
    return float(np.median([run["hours"] for run in runs]))


def _reached(runs: Runs) -> str:
    stopped = sum(run["stopped"] for run in runs)
    return f"{'over ' * (2 * stopped <= len(runs))}{_median_hours(runs):.2f} h, {stopped} of {len(runs)}"


def figures(cases: Mapping[str, Runs], lines: Mapping[str, Runs]) -> Iterator[Figure]:
    """A line's run that was ended counts with the time that it had, which favours the line."""
    for name, runs in lines.items():
        yield Figure(name, _reached(runs))
        worst = np.median([max(run["precisions"].values()) for run in runs])
        yield Figure("  the worst parameter's deviation by then, median", f"{worst:.1%}")
    if runs := cases.get("plane"):
        yield Figure("In the plane: median beam time, and runs that reach 2 %", _reached(runs))
        yield Figure("  until the hand-over", f"{np.median([run['hand_over'] or math.inf for run in runs]):.2f} h")
        if lines:
            ours = np.median([run["hours"] if run["stopped"] else math.inf for run in runs])
            ratio = ours / min(map(_median_hours, lines.values()))
            yield Figure("The plane's time over the best line's", f"{ratio:.3f}", "at most 0.5", ratio <= 0.5)
        for name in crystal.TRUTH:
            error = math.sqrt(np.mean([run["errors"][name] ** 2 for run in runs]))
            yield Figure(f"Root mean square error of {name}", f"{error:.2%}")
            yield at_least(f"The 95 % interval of {name} holds the truth", [run["covered"][name] for run in runs], 17)
        yield Figure("A misfit is flagged falsely", f"{sum(run['flagged'] for run in runs)} of {len(runs)}")
    for name, runs in {**cases, "lines": [run for some in lines.values() for run in some]}.items():
        if runs:
            median = np.nanmedian([run["median_decision"] for run in runs])
            longest = max(run["longest_decision"] for run in runs)
            yield Figure(f"The model's decisions ({name}), median", f"{median:.3f} s", "at most 0.2 s", median <= 0.2)
            yield Figure("  the longest decision of all", f"{longest:.2f} s", "at most 2 s", longest <= 2)


if __name__ == "__main__":
    sys.exit(main())
