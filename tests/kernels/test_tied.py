import numpy as np
import pytest
from scipy.optimize import approx_fprime

from bluesky_loggp import SearchSpace
from bluesky_loggp.agents.risk import Anova, Isotropic
from bluesky_loggp.kernels import RBF, Matern

BOX = SearchSpace({"x": (-1, 3), "y": (10, 12)})
POINTS = BOX.from_unit(np.random.default_rng(0).random((12, 2)))


@pytest.mark.parametrize("kernel", [Anova(Matern([0.2, 0.4])), Isotropic(RBF([0.2, 0.4]))], ids=repr)
def test_tied_kernels_have_their_slopes(kernel):
    bound, x = kernel.on(BOX), BOX.to_unit(POINTS)
    theta = np.linspace(-0.3, 0.4, len(bound.theta))
    differences = approx_fprime(theta, lambda at: bound.with_theta(at)(x, x).ravel(), 1e-7)
    np.testing.assert_allclose(
        np.reshape([*bound.with_theta(theta).slopes(x)], (len(theta), -1)).T, differences, atol=1e-5
    )
