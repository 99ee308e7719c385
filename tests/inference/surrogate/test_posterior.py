"""The measures of a posterior, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from bluesky_loggp.inference.surrogate.posterior import CubePosterior
from bluesky_loggp.sampling import Priors


def posterior_of(*modes):
    def log_likelihood(x):
        return np.logaddexp.reduce([stats.norm.logpdf(x, centre, 0.03).sum(axis=1) for centre in modes])

    return CubePosterior(log_likelihood, Priors({"a": (0, 1), "b": (0, 1)}, joint=lambda x: np.full(len(x), 4.0)), [0])


def test_entropy_and_divergence_match_closed_forms():
    normal = posterior_of(0.3)
    assert normal.entropy(2000) == pytest.approx(2 * stats.norm(0, 0.03).entropy(), abs=0.15)
    for shift in (1e-5, 0.03):
        assert normal.divergence_from(posterior_of(0.3 + shift), 2000) == pytest.approx((shift / 0.03) ** 2, rel=0.15)
    assert normal.divergence_from(posterior_of(0.3, 0.7), 2000) == pytest.approx(np.log(2), abs=0.08)
