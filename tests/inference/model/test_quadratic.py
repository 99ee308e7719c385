"""The quadratics, against the convolution for which they stand in."""

import numpy as np
import pytest

from bluesky_loggp.inference.model.quadratic import QuadraticSurrogate, TrustRegion
from bluesky_loggp.sampling import Normal, sample_posterior
from tests.scattering.examples import prepared, slice_space


@pytest.mark.parametrize(("spread", "smooth"), [(0.005, (1, 1)), (0.1, (0.05, 0.9))])
def test_quadratics_stand_in_for_the_convolution_only_where_they_can(spread, smooth):
    priors = {"J": Normal(1.5, 1.5 * spread), "gap": Normal(3, 3 * spread)}
    convolved, places = prepared("antiferromagnet", priors | {"width": 0.2}, slice_space())
    population, each = sample_posterior(None, priors, 256), np.ones(len(places.x))
    surrogate = QuadraticSurrogate.over(TrustRegion(population), convolved, places, 10 * each, 20 * each, each)
    rows = np.vstack([population.x[:6], [0.7, 5.5]])  # the last lies far outside
    exact = convolved(places, rows, convolved.refinement.levels_for(np.array([3000])))
    added_variance = (20 * (surrogate(rows) - exact)) ** 2 / (20 * exact + 1)
    assert smooth[0] <= surrogate.smooth.mean() <= smooth[1]
    assert added_variance[:, :-1].mean() < 0.02
    assert added_variance[:, -1].mean() < 0.1
