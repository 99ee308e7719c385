"""The baseline: constant-Q scans on a grid, and then the agent's own fit.

It has advantages that no experimenter has. Every grid has a scan through the zone centre, and may leave out the
half of the slice that repeats the other. Its shape and its counting time are chosen knowing the true parameters.
"""

import functools
import itertools
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from bluesky_loggp import ModelAgent
from bluesky_loggp.space.designs import plain_grid

from . import samples
from .samples import NEAREST, PARAMETERS, PRECISION, PRIORS

_SCANS = (2, 3, 4, 5, 6, 11)
_STEPS = (8, 11, 14, 17, 21, 27, 35, 53)
_ENERGIES = np.linspace(2, 12.4, 70)


class Grid(NamedTuple):
    scans: int
    steps: int
    q_end: float = 0.5

    @property
    def points(self) -> np.ndarray:
        return samples.space(self.q_end).from_unit(plain_grid(self[:2]))


USUAL = Grid(21, 21, 1.0)


@functools.cache
def _move_seconds(grid: Grid) -> float:
    space = samples.space()
    return float(sum(space.move_time(start, end[None])[0] for start, end in itertools.pairwise(grid.points)))


@functools.cache
def _scan(seed: int, brightness: float, q: float) -> CubicSpline:
    """Along the energy: the true rate, and its slopes in J, the gap, the width, the scale and the background."""
    true = samples.magnon(seed, brightness)
    space = samples.space()
    x = np.column_stack([np.full(len(_ENERGIES), q), _ENERGIES])

    def rate(name: str, step: float) -> np.ndarray:
        return samples.rates(samples.sample(replace(true, **{name: getattr(true, name) + step}), brightness), space, x)

    steps = {"exchange": 0.01, "gap": 0.04, "width": 0.05}
    slopes = [(rate(name, step) - rate(name, -step)) / (2 * step) for name, step in steps.items()]
    centre = rate("gap", 0.0)
    return CubicSpline(_ENERGIES, np.column_stack([centre, *slopes, centre, np.ones(len(x))]))


def count_time(grid: Grid, seed: int, brightness: float) -> float:
    """For each point, at which Fisher's information reaches the precision."""
    table = np.array([_scan(seed, brightness, round(min(q, 1 - q), 9))(en) for q, en in grid.points])
    scores = table[:, 1:] / np.sqrt(np.abs(table[:, :1]))
    true = samples.magnon(seed, brightness)
    variances = np.linalg.inv(scores.T @ scores).diagonal()[:2]
    return float((variances / (PRECISION * np.array([true.exchange, true.gap])) ** 2).max())


def best_grids(seeds: range, brightness: float, count: int) -> list[Grid]:
    """Those whose median beam time is expected to be the least."""

    def seconds(grid: Grid) -> float:
        counting = np.median([count_time(grid, seed, brightness) for seed in seeds])
        return float(counting * grid.scans * grid.steps + _move_seconds(grid))

    return sorted((Grid(*shape) for shape in itertools.product(_SCANS, _STEPS)), key=seconds)[:count]


def run_grid(grid: Grid, seed: int, brightness: float) -> dict[str, Any]:
    """Its counting time is then corrected to that at which the fit would just have had the precision."""
    space = samples.space()
    x = grid.points
    seconds = count_time(grid, seed, brightness)
    rates = samples.rates(samples.sample(samples.magnon(seed, brightness), brightness), space, x)
    counts = np.random.default_rng([seed, 3]).poisson(rates * seconds)
    began = time.process_time()
    agent = ModelAgent(space, seed=seed, model=NEAREST, priors=PRIORS)
    agent.ingest({"q": q, "en": en, "counts": n, "count_time": seconds} for (q, en), n in zip(x, counts, strict=True))
    fit = agent.report().best.samples.summary()
    reached = max(fit[name]["std"] / fit[name]["mean"] for name in PARAMETERS)
    beam_time = seconds * len(x) * (reached / PRECISION) ** 2 + _move_seconds(grid)
    return {"beam_time": beam_time, "precision": reached, "thinking": time.process_time() - began}
