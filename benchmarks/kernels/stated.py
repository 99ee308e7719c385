"""Stated kernels in the default agent, beside its own."""

import numpy as np

from bluesky_loggp import LogGPAgent
from bluesky_loggp import kernels as k

from .mirrors import HOURS, two_axis_maps
from .runs import geometric_mean, print_table

OWN = "Its own kernel"
KERNELS = {OWN: None, "Matern": k.Matern(), "Scaled": k.Scaled(k.Matern()), "NonStationary": k.NonStationary()}


def report(seeds: int) -> None:
    maps = two_axis_maps(exact=False)
    errors = {}
    thinking = {}
    for label, kernel in KERNELS.items():
        runs = [
            one.run(LogGPAgent(one.space, seed=seed, kernel=kernel), HOURS) for one in maps for seed in range(seeds)
        ]
        errors[label] = geometric_mean([run.errors for run in runs])
        thinking[label] = np.concatenate([run.thinking for run in runs])
    print_table(HOURS, errors, OWN)
    print()
    for label, times in thinking.items():
        print(f"{label}: a decision takes {1e3 * times.mean():.0f} ms on average, and at most {times.max():.1f} s")
