"""What acquisitions rely on, whatever the model of the rate."""

import copy

import numpy as np
import pytest

from bluesky_loggp import RandomAgent, SearchSpace
from bluesky_loggp.gp.counts import CountData
from bluesky_loggp.gp.steps import finish
from bluesky_loggp.inference.rate_fit import fit_rate, hyperparameter_names
from tests.helpers import drive, ridge

PLACES = np.random.default_rng(0).random((60, 2))


@pytest.fixture(scope="module")
def agent():
    agent = RandomAgent(SearchSpace({"x": (0, 1), "y": (0, 1)}))
    drive(agent, 40)
    return agent


@pytest.fixture(scope="module")
def fit(agent):
    seen = agent.observations
    return finish(fit_rate(agent.structure, CountData(seen.x, seen.counts, seen.count_times), len(seen), None))


@pytest.fixture(params=["map", "quantity"])
def posterior(request, fit):
    if request.param == "quantity":
        return finish(fit.quantity_process([0, 1]).posterior(PLACES))
    posterior = finish(fit.map_posterior(PLACES))
    posterior.restrict(np.arange(len(PLACES)), len(PLACES))
    return posterior


def test_the_hyperparameters_are_named_before_the_first_fit(agent, fit):
    assert list(fit.hyperparameters) == hyperparameter_names(agent.structure)


def test_an_expected_count_takes_the_variance_that_was_promised(posterior):
    left = posterior.variance - posterior.covariance[7] ** 2 / posterior.outcome_variance(20.0)[7]
    rates = posterior.rates()
    posterior.observe(PLACES[7], None, 20.0)
    np.testing.assert_allclose(posterior.variance, left, atol=1e-5)
    np.testing.assert_allclose(posterior.covariance.diagonal(), left, atol=1e-5)
    np.testing.assert_allclose(posterior.rates(), rates, rtol=1e-6)


def test_the_halving_time_gains_half_of_what_an_endless_count_would(posterior):
    variance = posterior.variance[3]
    endless = copy.deepcopy(posterior)
    endless.observe(PLACES[3], None, 1e12)
    posterior.observe(PLACES[3], None, 1 / posterior.halving_rate()[3])
    assert variance - posterior.variance[3] == pytest.approx((variance - endless.variance[3]) / 2, rel=1e-3)


def test_a_long_count_fixes_the_rate(posterior):
    [rate] = ridge(PLACES[5])
    posterior.observe(PLACES[5], 1e5 * rate, 1e5)
    assert posterior.rates()[5] == pytest.approx(rate, rel=0.01)


def test_a_fork_leaves_the_original_as_it_was(posterior):
    untouched = copy.deepcopy(posterior)
    posterior.fork().observe(PLACES[0], None, 60.0)
    for one in (posterior, untouched):
        one.observe(PLACES[1], 30.0, 60.0)
    np.testing.assert_allclose(posterior.rates(1), untouched.rates(1), rtol=1e-9)
    np.testing.assert_allclose(posterior.covariance, untouched.covariance, atol=1e-6)


def test_samples_of_the_log_rate_have_its_covariance(posterior):
    at_nodes = posterior.log_normal().at_references()
    samples = at_nodes.deviations(512)
    np.testing.assert_allclose(samples.T @ samples / 512, at_nodes.covariance(), atol=1e-3)
    np.testing.assert_allclose(at_nodes.covariance().diagonal(), at_nodes.variance(), atol=1e-5)
