"""Section 3.4: emulate a model of four inputs from 1,000 of 10,000 listed runs. The model is our own."""

import numpy as np
from scipy.stats import qmc

from bluesky_loggp import BayesRiskAgent, SearchSpace
from bluesky_loggp.agents.risk import Anova
from bluesky_loggp.checks import Array
from bluesky_loggp.kernels import Matern

from .shared import given, rms, timed

STEPS = 1000
SPACE = SearchSpace(dict.fromkeys("abcd", (0.1, 5.0)))
LISTED = SPACE.from_unit(qmc.Sobol(4, rng=np.random.default_rng(0)).random(2**14)[:10_000])
HELD_OUT = SPACE.from_unit(np.random.default_rng(1).random((4000, 4)))


def volume(a: Array, b: Array, c: Array, d: Array) -> Array:
    """Of a chamber that swells the less, the stiffer its wall is in any of four ways."""
    return (
        40
        + 90 / np.sqrt(0.4 + 0.5 * a + 0.15 * b * c)
        + 12 * np.exp(-0.6 * d) * np.sqrt(b)
        + 3 * np.sin(1.5 * c + 0.3 * a)
    )


def new_agent(seed: int) -> BayesRiskAgent:
    kernel = Anova(Matern(0.3, nu=2.5), order=4)
    return BayesRiskAgent(
        SPACE, seed=seed, observe="value", designs=LISTED, kernel=kernel, modes=[25, 7, 2, 2], fit_after=100
    )


def error(agent: BayesRiskAgent) -> float:
    return rms(agent.predict(HELD_OUT)[0] - volume(*HELD_OUT.T))


def report(seeds: int) -> None:
    """The agent has no chance in it here, so the seeds are those of the random designs."""
    ours, seconds = timed(new_agent(0).run, volume, STEPS)
    print(f"Bayes risk: rms error {error(ours):.4f} in {seconds:.0f} s", flush=True)
    subsets = [np.random.default_rng(seed).permutation(LISTED)[:STEPS] for seed in range(seeds)]
    print("random:", ", ".join(f"{error(given(new_agent(0), volume, subset)):.4f}" for subset in subsets))
    print(f"all {len(LISTED)}: {error(given(new_agent(0), volume, LISTED)):.4f}")
