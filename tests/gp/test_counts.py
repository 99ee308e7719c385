import numpy as np
import pytest
from scipy import integrate, optimize, stats

from bluesky_loggp.gp import SquaredExponential
from bluesky_loggp.gp.counts import CountData
from bluesky_loggp.gp.link_functions import ADDITIVE, LOGARITHMIC


@pytest.mark.parametrize("link", [LOGARITHMIC, ADDITIVE])
def test_a_link_has_the_slope_and_the_inverse_that_it_says(link):
    f = np.linspace(-20, 25, 91)
    assert link(np.zeros(1)) == pytest.approx(0)
    np.testing.assert_allclose(link.slope(f), (link(f + 1e-6) - link(f - 1e-6)) / 2e-6, rtol=1e-5)
    np.testing.assert_allclose(link.inverse(link(f)), f, atol=1e-6)


@pytest.mark.parametrize("link", [LOGARITHMIC, ADDITIVE])
def test_the_mode_is_that_of_the_poisson_posterior(link):
    x = np.linspace(0, 1, 6)[:, None]
    counts = np.array([0.0, 0, 3, 400, 20, 1])
    data = CountData(x, counts, np.full(6, 4.0), level=0.5, link=link)
    covariance = SquaredExponential(3.0, [0.15])(x, x)

    def loss(f):
        prior = stats.multivariate_normal(cov=covariance)
        return -stats.poisson.logpmf(counts, 2 * np.exp(link(f))).sum() - prior.logpdf(f)

    expected = optimize.minimize(loss, data.guess()).x
    np.testing.assert_allclose(data.mode(covariance, data.guess(), 200, 1e-7).f, expected, atol=1e-3)


def one_count(counts, exposure, scatter=0.0):
    return CountData(np.array([[0.5]]), np.array([float(counts)]), np.array([exposure]), scatter=scatter)


@pytest.mark.parametrize(("counts", "base"), [(0, 0.01), (0, 50.0), (3, 1.0), (400, 2.0), (5e6, 1.0)])
def test_one_count_moves_the_mean_to_the_mode(counts, base):
    y, noise = one_count(counts, base).one_as_gaussian(mean=0.3, variance=2.0)
    mode = optimize.brentq(lambda f: counts - base * np.exp(f) - (f - 0.3) / 2, -20, 20)
    assert 0.3 + 2 / (2 + noise) * (y - 0.3) == pytest.approx(mode, abs=1e-4)


@pytest.mark.parametrize("scatter", [0.0, 0.3])
@pytest.mark.parametrize("counts", [0, 4, 300])
def test_the_evidence_agrees_with_quadrature(counts, scatter):
    """A count's scatter and the prior are both normal, so they add up to one integral."""
    data = one_count(counts, 3.0, scatter)
    evidence = data.mode(np.array([[1.3]]), data.guess(), tolerance=1e-8).log_evidence
    f = np.linspace(-8, 8, 8001)
    prior = stats.norm.pdf(f, 0, (1.3 + scatter) ** 0.5)
    exact = integrate.trapezoid(stats.poisson.pmf(counts, 3 * np.exp(f)) * prior, f)
    of_the_counts_alone = stats.poisson.logpmf(counts, 3.0) + 3
    assert evidence + of_the_counts_alone == pytest.approx(np.log(exact), abs=0.02)
