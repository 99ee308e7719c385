import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.stats import multivariate_normal

from bluesky_loggp import SearchSpace
from bluesky_loggp.agents.risk import Anova, Isotropic, SpectralProcess
from bluesky_loggp.gp.spectral.evidence import Evidence
from bluesky_loggp.kernels import RBF, Matern

BOX = SearchSpace({"x": (-1, 3), "y": (10, 12)})


@pytest.mark.parametrize("count", [10, 40], ids=["fewer data than sines", "more"])
def test_the_evidence_is_the_normal_density_and_has_its_slopes(count):
    process = SpectralProcess(BOX, Anova(Matern(0.3)) + Isotropic(RBF(0.3)), modes=3)
    rng = np.random.default_rng(2)
    x, values, noise = BOX.from_unit(rng.random((count, 2))), rng.normal(size=(count, 2)), rng.random((count, 2)) + 0.1
    rows = np.stack([process(x), process.derivative(x, {"x": 1})], axis=1)
    evidence, size = Evidence(process.spectrum, rows, values, noise), len(process.spread)

    def ours(p):
        return evidence(p[:size], p[size], p[size + 1 :])

    def theirs(p):
        flat, variances = rows.reshape(2 * count, -1), np.exp(process.spectrum.log_variances(p[:size])[0] + p[size])
        covariance = flat * variances @ flat.T + np.diag((noise * np.exp(p[size + 1 :])).ravel())
        return -multivariate_normal(cov=covariance).logpdf(values.ravel())

    one, other = rng.normal(0, 0.3, (2, size + 3))
    assert ours(one)[0] - ours(other)[0] == pytest.approx(theirs(one) - theirs(other), abs=1e-6)
    np.testing.assert_allclose(ours(one)[1], approx_fprime(one, theirs, 1e-7), atol=1e-3)
