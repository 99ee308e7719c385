import numpy as np
import pytest
from scipy import integrate, optimize, stats

from bluesky_loggp.gp import PoissonMap, SquaredExponential
from bluesky_loggp.gp.counts import CountData, one_count_as_gaussian
from bluesky_loggp.gp.fixed_terms import Backdrop
from bluesky_loggp.gp.latent import LatentProcess
from bluesky_loggp.gp.learning import Learnt, learn
from bluesky_loggp.gp.levels import rough_levels
from bluesky_loggp.gp.warped import WarpedKernel
from tests.helpers import ridge


def counted(rate, points, seconds=30.0, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random((points, 2))
    return x, rng.poisson(rate(x) * seconds), np.full(points, seconds)


@pytest.mark.parametrize("floor", [0.0, 0.6])
def test_the_mode_is_that_of_the_poisson_posterior(floor):
    x, counts = np.linspace(0, 1, 6)[:, None], np.array([0.0, 0, 3, 400, 20, 1])
    data, covariance = (
        CountData(x, counts, np.full(6, 4.0), level=0.5, floor=floor),
        SquaredExponential(3.0, [0.15])(x, x),
    )

    def loss(f):
        expected = 2 * (floor + (1 - floor) * np.exp(f))
        return -stats.poisson.logpmf(counts, expected).sum() - stats.multivariate_normal(cov=covariance).logpdf(f)

    expected = optimize.minimize(loss, data.guess()).x
    np.testing.assert_allclose(data.mode(covariance, data.guess(), 200, 1e-7), expected, atol=1e-3)


@pytest.mark.parametrize(("counts", "base"), [(0, 0.01), (0, 50.0), (3, 1.0), (400, 2.0), (5e6, 1.0)])
def test_one_count_moves_the_mean_to_the_mode(counts, base):
    y, noise = one_count_as_gaussian(counts, base, mean=0.3, variance=2.0)
    mode = optimize.brentq(lambda f: counts - base * np.exp(f) - (f - 0.3) / 2, -20, 20)
    assert 0.3 + 2 / (2 + noise) * (y - 0.3) == pytest.approx(mode, abs=1e-4)


@pytest.mark.parametrize("counts", [0, 4, 300])
def test_the_evidence_agrees_with_quadrature(counts):
    data, kernel = CountData(np.array([[0.5]]), np.array([float(counts)]), np.array([3.0])), WarpedKernel.stationary(1)
    backdrop = Backdrop(data, glare=1e9)
    prior = kernel(data.x, data.x) + backdrop.covariance(data.x)
    evidence = LatentProcess(Learnt(kernel, data.guess(), 0.0), backdrop, data, tolerance=1e-8).log_evidence
    f = np.linspace(-8, 8, 8001)
    exact = integrate.trapezoid(stats.poisson.pmf(counts, 3 * np.exp(f)) * stats.norm.pdf(f, 0, prior[0, 0] ** 0.5), f)
    of_the_counts_alone = stats.poisson.logpmf(counts, 3.0) + 3
    assert evidence + of_the_counts_alone == pytest.approx(np.log(exact), abs=0.02)


@pytest.mark.parametrize(("dimension", "bent"), [(1, (0,)), (2, ()), (2, (1,)), (3, (0, 1, 2))])
def test_the_warped_kernel_is_positive_and_its_derivatives_match_differences(dimension, bent):
    rng = np.random.default_rng(dimension)
    kernel = WarpedKernel.stationary(dimension).bending(bent)
    theta = rng.normal(size=len(kernel.theta)) * kernel.spread + 0.5 * (kernel.spread >= 1)
    x, alpha, weights = rng.random((25, dimension)), rng.normal(size=25), rng.normal(size=(25, 25))

    def at(values):
        return WarpedKernel(dimension, values, kernel.spread, bent)

    covariance, derivatives = at(theta).with_gradient(x)
    assert np.linalg.eigvalsh(covariance).min() > -1e-9
    np.testing.assert_allclose(covariance.diagonal(), at(theta).diagonal(x))
    changes = np.array([(at(theta + h)(x, x) - at(theta - h)(x, x)) / 2e-6 for h in 1e-6 * np.eye(len(theta))])
    sums, products = derivatives.with_products(weights + weights.T, alpha)
    np.testing.assert_allclose(sums, (changes * (weights + weights.T)).sum(axis=(1, 2)), atol=1e-4)
    np.testing.assert_allclose(derivatives(weights), (changes * weights).sum(axis=(1, 2)), atol=1e-4)
    np.testing.assert_allclose(products, (changes @ alpha).T, atol=1e-4)


def test_the_evidence_is_for_a_warp_only_where_the_ridge_bends():
    def gain(rate):
        data = CountData(*counted(rate, 200), level=0.2)
        backdrop = Backdrop(data, glare=100.0)
        straight = learn(WarpedKernel.stationary(2), backdrop, data, 12)
        bent = learn(straight.kernel.bending((1,)), backdrop, data, 12)
        return LatentProcess(bent, backdrop, data).log_evidence - LatentProcess(straight, backdrop, data).log_evidence

    assert gain(ridge) > 20
    assert gain(lambda x: ridge(x * (0, 1))) < 3


def test_the_map_is_near_the_truth_and_its_errors_are_honest():
    test = np.random.default_rng(1).random((500, 2))
    mean, std = PoissonMap(*counted(ridge, 300)).predict(test)
    error = mean - ridge(test)
    assert np.linalg.norm(error) < 0.06 * np.linalg.norm(ridge(test))
    scores = np.abs(error / std)[ridge(test) > 0.7]
    assert np.mean(scores < 2) > 0.9 > np.mean(scores < 0.5)


def test_a_rate_far_below_one_count_a_point_is_not_overestimated():
    x, counts, seconds = counted(lambda x: np.full(len(x), 0.1), 300, seconds=1.0)
    assert PoissonMap(x, counts, seconds).predict(x)[0].mean() == pytest.approx(counts.mean(), rel=0.15)


def test_a_sloping_background_is_found_under_the_signal():
    def slope(x):
        return np.exp(0.4 * x[:, 0] - x[:, 1])

    corners = np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]])
    fitted = PoissonMap(*counted(lambda x: slope(x) + ridge(x) - 0.2, 200, seconds=100.0))
    np.testing.assert_allclose(fitted.background(corners), slope(corners), rtol=0.15)


def test_a_bragg_peak_does_not_spoil_the_rest_of_the_map():
    def with_peak(x):
        return ridge(x) + 1e5 * np.exp(-0.5 * ((x - (0.8, 0.1)) ** 2).sum(axis=1) / 0.03**2)

    test = np.random.default_rng(1).random((1000, 2))
    test = test[np.linalg.norm(test - (0.8, 0.1), axis=1) > 0.25]
    errors = [np.linalg.norm(PoissonMap(*counted(f, 200)).predict(test)[0] - ridge(test)) for f in (ridge, with_peak)]
    assert errors[1] < 1.6 * errors[0]


def test_a_lone_bright_branch_is_signal_and_not_glare():
    levels = rough_levels(CountData(*counted(lambda x: 0.2 + 1000 * (ridge(x) - 0.2), 300)))
    assert levels.background == pytest.approx(0.2, rel=0.3)
    assert levels.glare > 5000


def test_pooling_keeps_every_count():
    pooled = CountData(np.random.default_rng(0).random((5000, 3)), np.full(5000, 3.0), np.full(5000, 2.0)).pooled(300)
    assert 150 < len(pooled) <= 300
    assert (pooled.counts.sum(), pooled.exposures.sum()) == (15000, 10000)
