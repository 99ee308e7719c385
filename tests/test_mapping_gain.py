"""The default agent must keep its gain over a grid, on a sharp and a broad map of the mapping benchmark.

Losing a third of the gain in beam time is the same as having two thirds of the time. That raises the error by a
factor of 1.21 to 1.26, and the mean of three seeds scatters by 3 %, so the bound lies about halfway.
"""

import functools

import numpy as np
import pytest
from scipy.stats import gmean

from benchmarks.mapping.maps import Truth, mesh, signal, space_of
from benchmarks.mapping.trial import Experiment, error
from bluesky_loggp import LogGPAgent

HOURS = 2
SIDE = 31
DARK_WEIGHT = 0.02
# The geometric mean over seeds. Lower these when the agent improves, so that its new gain is kept too.
USUAL_ERRORS = {"bright_magnon": 0.027, "continuum": 0.128}
ALLOWED = 1.12

truth_of = functools.cache(lambda name: Truth.folded(name, SIDE))


def map_error(name, seed, **options):
    """After `HOURS` of counts and moves."""
    truth = truth_of(name)
    space = space_of(name)
    rng = np.random.default_rng(seed)
    agent = LogGPAgent(space, seed=seed, **options)

    def count(unit, seconds):
        return float(rng.poisson((signal(name, unit)[0] + truth.background) * seconds))

    next(Experiment(agent, space, count).until([3600 * HOURS]))
    rates, _ = agent.predict(space.from_unit(mesh(SIDE)))
    return error(truth.table.ravel(), rates - truth.background, DARK_WEIGHT)


def keeps_its_gain(name, **handicap):
    errors = [map_error(name, seed, **handicap) for seed in range(3)]
    print(f"errors of {np.round(errors, 4)}, where {USUAL_ERRORS[name]} is usual")
    return gmean(errors) < ALLOWED * USUAL_ERRORS[name]


@pytest.mark.parametrize("name", USUAL_ERRORS)
def test_the_default_agent_keeps_its_gain(name):
    assert keeps_its_gain(name)


def test_an_agent_that_never_steers_does_not():
    assert not keeps_its_gain("continuum", first_points=1000)
