"""The default agent's gain in beam time over the best grid, on bright signal and on faint features.

A gain is the beam time that the grid needs for the same error, over the time that was used.

  steering   the agent, against the best grid, smoothed by our map or interpolated, whichever is better
  smoothing  the grid that our map smooths, against the best grid that is interpolated linearly
  both       the agent, against the best grid that is interpolated linearly

The bright score is Eq. 7 of the log-GP paper. The faint score is the rms error of the log rate wherever the rate is at
least twice that of its surroundings. A grid's shape and counting time are chosen by looking at the truth.
"""

import argparse
import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from tqdm import tqdm

from bluesky_loggp import LogGPAgent
from bluesky_loggp.checks import Array
from bluesky_loggp.gp.threads import one_blas_thread

from .grids import Grids
from .maps import MAPS, SIDE, Truth, space_of
from .running import load_truths, open_executor
from .scores import Errors, Scorer
from .trial import Experiment

LEAST_GAIN = 1 / 4
MOST_GAIN = 32


def gain(error: float, grid_error: Callable[[float], float]) -> float:
    """The multiple of the beam time at which `grid_error` falls to `error`, between doublings as a power law."""
    if math.isnan(error):
        return math.nan
    multiple = 1.0
    behind = grid_error(multiple) > error
    step = 2.0 if behind else 0.5
    while LEAST_GAIN <= multiple * step <= MOST_GAIN:
        here = grid_error(multiple)
        there = grid_error(multiple * step)
        if (there > error) != behind:
            return float(multiple * step ** (math.log(error / here) / math.log(there / here)))
        multiple *= step
    return multiple


def agent_errors(scorer: Scorer, seed: int, hours: float) -> Errors:
    space = space_of(scorer.truth.name)
    rng = np.random.default_rng(seed)
    agent = LogGPAgent(space, seed=seed)

    def count(unit: Array, seconds: float) -> float:
        return float(rng.poisson(scorer.rate(unit)[0] * seconds))

    next(Experiment(agent, space, count).until([3600 * hours]))
    return scorer.errors(agent.predict(space.from_unit(scorer.places))[0])


def gains(truth: Truth, seed: int, hours: float, folder: Path) -> dict[tuple[str, str], float]:
    """By score and by column."""
    scorer = Scorer(truth)
    grids = Grids(scorer, seed, folder)

    def curve(grid_error: Callable[[float, int], float], score: int) -> Callable[[float], float]:
        return lambda multiple: grid_error(multiple * hours, score)

    found = {}
    with one_blas_thread():
        for score, (name, error) in enumerate(agent_errors(scorer, seed, hours)._asdict().items()):
            interpolated = curve(grids.interpolated, score)
            found[name, "steering"] = gain(error, curve(grids.best, score))
            found[name, "smoothing"] = (
                math.nan if math.isnan(error) else gain(grids.smoothed(hours, score), interpolated)
            )
            found[name, "both"] = gain(error, interpolated)
    return found


def summary(trials: pd.DataFrame) -> str:
    """`trials` has a row for each map and seed, with the map's name as its index."""
    maps = pd.DataFrame(np.exp(np.log(trials).groupby(level=0, sort=False).mean()))
    totals = {"median": maps.median(), "geometric mean": np.exp(np.log(maps).mean()), "worst": maps.min()}
    table = pd.concat([maps, pd.DataFrame(totals).T]).map(lambda value: "-" if math.isnan(value) else f"{value:.2f}")
    table.loc["maps below 1"] = (maps < 1).sum().astype(str)
    limits = f"Gains are held between {LEAST_GAIN:g} and {MOST_GAIN:g}. A map with '-' has no feature to score."
    return f"{table.to_string()}\n\n{limits}"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.mapping.gain", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=1, help="over which each gain is averaged (default: 1)")
    parser.add_argument("--maps", nargs="+", choices=MAPS, default=list(MAPS), metavar="MAP", help=", ".join(MAPS))
    parser.add_argument("--hours", type=float, default=3.0, help="of the agent's beam time (default: 3)")
    parser.add_argument("--side", type=int, default=SIDE, help=f"of the table of each true map (default: {SIDE})")
    parser.add_argument("--out", type=Path, default=Path("mapping-results"), help="keeps the truths and the grids")
    parser.add_argument("--workers", type=int, help="local processes (default: one a core)")
    given = parser.parse_args(arguments)
    if given.seeds < 1 or not 1 <= given.hours <= 100 or not 11 <= given.side <= 501:
        parser.error("--seeds must be at least 1, --hours from 1 to 100, and --side from 11 to 501")

    with open_executor(None, given.workers) as executor:
        truths = load_truths(given.maps, executor, given.out, given.side)
        names = list(truths) * given.seeds
        seeds = [seed for seed in range(given.seeds) for _ in truths]
        trial = functools.partial(gains, hours=given.hours, folder=given.out)
        rows = list(tqdm(executor.map(trial, map(truths.get, names), seeds), total=len(names), disable=None))
    trials = pd.DataFrame(rows, names, pd.MultiIndex.from_tuples(rows[0]))
    trials.set_index(pd.Index(seeds, name="seed"), append=True).to_csv(given.out / "gains.csv")
    print(f"Gain in beam time after {given.hours:g} h\n\n{summary(trials)}")


if __name__ == "__main__":
    main()
