"""A background that varies over the map."""

import numpy as np
from scipy.stats import gmean, qmc

from bluesky_loggp.gp import PoissonMap, poisson_map
from bluesky_loggp.gp.counts import CountData
from bluesky_loggp.gp.trend import Trend

PLACES = qmc.Sobol(2, rng=np.random.default_rng(1)).random(1024)


def tail(x):
    return 0.15 + 2 * np.exp(-x[:, 1] / 0.2)


def rate(x):
    return tail(x) + np.exp(-0.5 * ((x[:, 1] - 0.35 - 0.4 * np.sin(np.pi * x[:, 0])) / 0.03) ** 2)


def counted(seed):
    rng = np.random.default_rng(seed)
    x = qmc.Halton(2, rng=rng).random(300)
    return x, rng.poisson(40 * rate(x)).astype(float), np.full(len(x), 40.0)


def error(estimate, truth):
    return np.sqrt(np.mean(np.log(estimate / truth) ** 2))


def test_the_trend_follows_the_background_beneath_a_branch():
    errors = []
    for seed in range(4):
        data = CountData(*counted(seed), level=0.3)
        errors.append(error(0.3 * np.exp(Trend.beneath(data, rate(data.x))(PLACES)), tail(PLACES)))
    assert np.mean(errors) < 0.1
    assert error(rate(PLACES), tail(PLACES)) > 0.3


def test_a_branch_on_an_elastic_tail_is_mapped_better_than_with_a_flat_background(monkeypatch):
    def mean_error():
        return gmean([error(PoissonMap(*counted(seed)).predict(PLACES)[0], rate(PLACES)) for seed in range(4)])

    with_trend = mean_error()
    monkeypatch.setattr(poisson_map, "_LEAST_TREND", np.inf)
    assert with_trend < 0.93 * mean_error()
