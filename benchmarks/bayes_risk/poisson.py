"""Section 3.1: solve Poisson's equation from few values of its source. The best designs fill the square."""

import numpy as np
from scipy.fft import dstn, idstn
from scipy.spatial.distance import cdist

from bluesky_loggp import BayesRiskAgent, SearchSpace
from bluesky_loggp.agents.risk import Box, Function, Isotropic
from bluesky_loggp.checks import Array
from bluesky_loggp.kernels import Matern

from .shared import given, rms, square, timed

STEPS = 150
SIDE = 201
INNER = 0.8


def source(x: Array, y: Array) -> Array:
    return -320 * np.abs(x**3 * np.exp(-((3.2 * x) ** 2) - (10 * y - 5) ** 2))


def new_agent(seed: int, fit_after: int = 10) -> BayesRiskAgent:
    """The paper's settings, and its first nine points."""
    space = SearchSpace({"x": (-1, 1), "y": (-1, 1)})
    kernel = Isotropic(Matern(0.1, nu=3.5))
    options = {"observe": "laplacian", "boundary": "dirichlet", "designs": Box(noise=0), "kernel": kernel, "modes": 30}
    options["fit_after"] = fit_after
    return given(BayesRiskAgent(space, seed=seed, quantity=Function(points=225), **options), source, 0.98 * square(3))


def solution() -> Array:
    """On `square(SIDE)`, by finite differences."""
    eigenvalues = (np.cos(np.pi * np.arange(1, SIDE - 1) / (SIDE - 1)) - 1) * (SIDE - 1) ** 2 / 2
    inner = source(*square(SIDE).T).reshape(SIDE, SIDE)[1:-1, 1:-1]
    return np.pad(idstn(dstn(inner, 1) / (eigenvalues[:, None] + eigenvalues), 1), 1).ravel()


def fill_distances(points: Array, reach: float = 1.0) -> Array:
    """After each point, over the square out to `reach`."""
    return np.minimum.accumulate(cdist(reach * square(SIDE), points), axis=1).max(axis=0)


def slope(distances: Array, first: int = 10) -> float:
    """In logarithms, from the `first` point on, with each doubling of the points counting alike."""
    counts = np.arange(first, len(distances) + 1)
    return float(np.polyfit(np.log(counts), np.log(distances[first - 1 :]), 1, w=counts**-0.5)[0])


def report(seeds: int) -> None:
    true = solution()[::4]
    for seed in range(seeds):
        ours, seconds = timed(new_agent(seed).run, source, STEPS)
        chance = given(new_agent(seed), source, np.random.default_rng(seed).uniform(-1, 1, (STEPS, 2)))
        unfitted = new_agent(seed, fit_after=False).run(source, STEPS)
        for name, agent in {
            f"seed {seed}, {seconds:.1f} s": ours,
            "  kernel unfitted": unfitted,
            "  random designs": chance,
        }.items():
            whole, inner = (fill_distances(agent.observations.x, reach) for reach in (1.0, INNER))
            error = rms(agent.function(square(SIDE)[::4])[0] - true) / rms(true)
            print(
                f"{name:18} slope {slope(whole):.2f} to {whole[-1]:.3f}; out to {INNER}, {slope(inner):.2f} to "
                f"{inner[-1]:.3f}; error of the solution {error:.3f}",
                flush=True,
            )
