"""The default agent must keep its gain over a grid, on a sharp and a broad map of the mapping benchmark.

Losing a third of the gain in beam time is the same as having two thirds of the time. That raises the errors by a factor
of 1.18 to 1.26. Over these seeds each error scatters by 4 to 8 %, and the mean of all four by 4 %. So the bound on that
mean lies about halfway, and no single error may show the whole loss.
"""

import functools

import numpy as np
from scipy.stats import gmean

from benchmarks.mapping.maps import Truth, mesh, signal, space_of
from benchmarks.mapping.scores import Errors, errors_at_nodes
from benchmarks.mapping.trial import Experiment
from bluesky_loggp import LogGPAgent

HOURS = 2
SIDE = 31
# Geometric means over eight seeds. Lower these when the agent improves, so that its new gain is kept too.
USUAL_ERRORS = {"bright_magnon": Errors(bright=0.0337, faint=0.112), "continuum": Errors(bright=0.144, faint=0.155)}
SEEDS = {"bright_magnon": 3, "continuum": 6}
ALLOWED_ON_AVERAGE = 1.12
ALLOWED_FOR_EACH = 1.24

truth_of = functools.cache(lambda name: Truth.folded(name, SIDE))


def map_errors(name, seed, **options):
    """After `HOURS` of counts and moves."""
    truth = truth_of(name)
    space = space_of(name)
    rng = np.random.default_rng(seed)
    agent = LogGPAgent(space, seed=seed, **options)

    def count(unit, seconds):
        return float(rng.poisson((signal(name, unit)[0] + truth.background) * seconds))

    next(Experiment(agent, space, count).until([3600 * HOURS]))
    return errors_at_nodes(truth, agent.predict(space.from_unit(mesh(SIDE)))[0])


def over_the_usual(name, seeds, **handicap):
    return gmean([map_errors(name, seed, **handicap) for seed in range(seeds)]) / USUAL_ERRORS[name]


def test_the_default_agent_keeps_its_gain():
    ratios = np.array([over_the_usual(name, seeds) for name, seeds in SEEDS.items()])
    assert gmean(ratios, axis=None) < ALLOWED_ON_AVERAGE, ratios
    assert ratios.max() < ALLOWED_FOR_EACH, ratios


def test_an_agent_that_never_steers_does_not():
    assert over_the_usual("continuum", seeds=3, first_points=1000).min() > ALLOWED_FOR_EACH
