"""The criteria, against the paper's equations written out in full."""

import numpy as np
import pytest
from scipy import stats

from bluesky_loggp.acquisition import call_criteria as criteria
from bluesky_loggp.inference.surrogate.observed import NormalObservations
from tests.inference.surrogate.examples import CALLS, MODEL, NODES, NOISE, SURROGATE, X, conditioned


def test_the_variance_left_is_that_of_the_process_with_the_call_added():
    shares = np.arange(1, 6) / 15
    before = [np.linalg.det(conditioned(node[None])[1]) for node in NODES]
    after = [
        [np.linalg.det(conditioned(node[None], np.vstack([X, call]), np.zeros((8, 3)))[1]) for node in NODES]
        for call in CALLS
    ]
    np.testing.assert_allclose(
        criteria.variance_left(SURROGATE, NODES, shares)(CALLS), np.divide(after, before) @ shares
    )


def test_the_gain_of_sinsbeck_and_nowak_is_the_variance_of_the_next_likelihood():
    node, call = NODES[:1], NODES[:1] + 0.1
    target = NormalObservations(("a", "b", "c"), conditioned(node)[0] + 0.4, NOISE / 10).target
    mean, joint = conditioned(np.vstack([node, call]))
    outcome = joint[3:, 3:] + np.diag(MODEL.nuggets)
    gain = np.linalg.solve(outcome, joint[3:, :3]).T
    surprises = stats.qmc.MultivariateNormalQMC(np.zeros(3), outcome, rng=0).random(4096)
    effective = joint[:3, :3] - gain @ joint[3:, :3] + target.noise
    following = (
        stats.multivariate_normal(target.mean, effective).pdf(mean[:3] + surprises @ gain.T) * (2 * np.pi) ** 1.5
    )
    found = np.exp(criteria.likelihood_gain(SURROGATE, target, node)(call))[0, 0]
    assert found == pytest.approx(following.var() / following.mean(), rel=0.01)
