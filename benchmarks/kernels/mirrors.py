"""What a mirror saves, and what a wrong one costs."""

import functools

import numpy as np

from bluesky_loggp import LogGPAgent, Mirror
from bluesky_loggp.checks import Array

from ..mapping.maps import MAPS, space_of
from .runs import Map, geometric_mean, print_table, seen

NAMES = ("phonon", "ferromagnet", "continuum")
HOURS = (0.75, 1.5, 3.0)
PLAIN = "No symmetry"
# The dispersions have a mirror at q = 1, and none at 0.85.
FOCUSED = {PLAIN: None, "Mirror": Mirror(q=1.0), "Soft mirror": Mirror(q=1.0, soft=True)}
EXACT = {**FOCUSED, "Wrong soft mirror": Mirror(q=0.85, soft=True)}


def signal(name: str, exact: bool, x: Array) -> Array:
    """The resolution is focused on one side only. An `exact` map has its left half on both."""
    return seen(MAPS[name][0], space_of(name), np.column_stack([1 - np.abs(x[:, 0] - 1), x[:, 1]]) if exact else x)


def two_axis_maps(exact: bool) -> list[Map]:
    return [Map(space_of(name), functools.partial(signal, name, exact)) for name in NAMES]


def report(seeds: int, exact: bool) -> None:
    maps = two_axis_maps(exact)
    errors = {}
    asymmetry = 0.0
    for label, symmetry in (EXACT if exact else FOCUSED).items():
        rows = []
        for one in maps:
            for seed in range(seeds):
                agent = LogGPAgent(one.space, seed=seed, symmetry=symmetry)
                rows.append(one.run(agent, HOURS).errors)
                if label == "Mirror":
                    here, there = (np.array(agent.predict(x)) for x in (one.nodes, one.nodes * (-1, 1) + (2, 0)))
                    asymmetry = max(asymmetry, np.abs(here / there - 1).max())
        errors[label] = geometric_mean(rows)
    print_table(HOURS, errors, PLAIN)
    print(f"\nWith the mirror, the largest relative asymmetry of a prediction is {asymmetry:.1e}")
