"""The gain of a count, against a sum over all its outcomes."""

import numpy as np
import pytest
from scipy import stats

from bluesky_loggp.acquisition.parameter_variance import Anomalies, gains
from bluesky_loggp.sampling import Samples
from tests.inference.model.examples import peak


def test_the_gain_of_a_count_is_the_fall_in_bayes_risk():
    rng = np.random.default_rng(0)
    centres, weights = rng.normal(0.4, 0.01, 2000), np.full(2000, 1 / 2000)
    rates = 4 * peak(np.array([[0.32], [0.4], [0.5]]), centres) + rng.normal(0.5, 0.05, 2000)
    spread = Anomalies.of(1.0, rates, Samples.of(centres[:, None]), np.ones(1))
    ours = gains([spread], None, np.array([20.0])).sum(axis=0)[0]
    for place, rate in enumerate(rates):
        joint = stats.poisson.pmf(np.arange(1, 170)[:, None], 20 * rate) * weights
        means = joint @ centres / (joint.sum(axis=1) + 1e-300)
        exact = joint.sum(axis=1) @ (means - centres.mean()) ** 2
        assert ours[place] == pytest.approx(exact, rel=0.03, abs=0.002 * centres.var())

    before, after = (one.parameters[0] @ one.parameters[0] for one in (spread, spread.expecting(0, 20.0)))
    assert (before - after) * centres.var() == pytest.approx(ours[0])
