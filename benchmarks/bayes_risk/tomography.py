"""Section 3.2: find a disc from 30 bundles of nine line integrals."""

import numpy as np

from bluesky_loggp import BayesRiskAgent, SearchSpace
from bluesky_loggp.agents.risk import Isotropic, LineIntegrals, Warp
from bluesky_loggp.checks import Array
from bluesky_loggp.kernels import Matern

from .shared import given, rms, square, timed

STEPS = 30
CENTRE = np.array([0.4, 0.4])
RADIUS = 0.3


def chords(angle: float, offset: float) -> Array:
    gaps = offset + 0.03 * np.arange(-4, 5) - CENTRE @ [np.cos(np.radians(angle)), np.sin(np.radians(angle))]
    return 2 * np.sqrt(np.maximum(RADIUS**2 - gaps**2, 0))


def new_agent(seed: int) -> BayesRiskAgent:
    return BayesRiskAgent(
        SearchSpace({"angle": (0, 180), "offset": (-1, 1)}),
        seed=seed,
        quantity=Warp("exp", 3, points=625),
        observe=LineIntegrals(9, spacing=0.03),
        domain={"x": (-1, 1), "y": (-1, 1)},
        kernel=Isotropic(Matern(0.2, nu=2.5)),
        modes=28,
        padding=0.025,
        fit_after=5,
    )


def errors(agent: BayesRiskAgent) -> tuple[float, float]:
    """The rms error of f, and that of exp(3 f)."""
    grid = square(100)
    true = np.linalg.norm(grid - CENTRE, axis=1) < RADIUS
    found = agent.function(grid)[0]
    return rms(found - true), rms(np.exp(3 * found) - np.exp(3 * true))


def report(seeds: int) -> None:
    rows = []
    for seed in range(seeds):
        ours, seconds = timed(new_agent(seed).run, chords, STEPS)
        chance = given(new_agent(seed), chords, ours.space.from_unit(np.random.default_rng(seed).random((STEPS, 2))))
        rows.append([*errors(ours), *errors(chance), seconds])
        print(
            "seed {}: errors {:.3f} and {:.2f}; random {:.3f} and {:.2f}; {:.1f} s".format(seed, *rows[-1]), flush=True
        )
    table = np.array(rows)
    print("mean: errors {:.3f} and {:.2f}; random {:.3f} and {:.2f}; {:.1f} s".format(*table.mean(axis=0)))
    print("lower in {} and {} of {}".format(*(table[:, :2] < table[:, 2:4]).sum(axis=0), seeds))
