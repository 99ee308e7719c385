"""The forms of the Poisson likelihood, against scipy's distribution."""

import numpy as np
import pytest
from scipy import stats

from bluesky_loggp import poisson

COUNTS, EXPOSURES = np.array([0.0, 1, 7, 300]), np.array([2.0, 0.5, 3, 10])
RATES, OTHERS = np.array([0.3, 4, 2, 28]), np.array([1.0, 1, 3, 31])


def logpmf(rates):
    return stats.poisson.logpmf(COUNTS, EXPOSURES * rates)


def test_likelihoods_differ_as_the_probabilities_do():
    ours = [poisson.log_likelihood(COUNTS, EXPOSURES, rates) for rates in (RATES, OTHERS)]
    true = logpmf(RATES) - logpmf(OTHERS)
    assert ours[0] - ours[1] == pytest.approx(true.sum())
    assert poisson.log_likelihood_ratio(COUNTS, EXPOSURES, RATES, OTHERS) == pytest.approx(true)


def test_the_deviance_is_the_shortfall_from_a_perfect_fit():
    true = 2 * (logpmf(COUNTS / EXPOSURES) - logpmf(RATES))
    assert poisson.deviance(COUNTS, EXPOSURES * RATES) == pytest.approx(true)
    assert poisson.deviance_residuals(COUNTS, EXPOSURES * RATES) == pytest.approx([-1, -1, 1, 1] * np.sqrt(true))


def test_scoring_leads_to_the_likeliest_rate_and_its_variance():
    log_rate = 2.0
    for _ in range(12):
        expected = EXPOSURES * np.exp(log_rate)
        step, variance = poisson.scoring_step(COUNTS, expected, slope=expected)
        log_rate += np.average(step, weights=1 / variance)
    assert np.exp(log_rate) == pytest.approx(COUNTS.sum() / EXPOSURES.sum())
    assert (1 / variance).sum() == pytest.approx(COUNTS.sum())
