import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bluesky_loggp.gp import PoissonMap
from bluesky_loggp.gp.counts import CountData
from bluesky_loggp.gp.latent import LatentProcess
from bluesky_loggp.gp.learning import ModelParameters, TrainingSet, learn
from bluesky_loggp.gp.levels import rough_levels
from bluesky_loggp.gp.neighbours import pooled
from bluesky_loggp.gp.warped import WarpedKernel
from tests.helpers import ridge

MESH = np.array(list(itertools.product(np.linspace(0, 1, 31), repeat=2)))


def counted(rate, points, seconds=30.0, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random((points, 2))
    return x, rng.poisson(rate(x) * seconds), np.full(points, seconds)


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
        training = TrainingSet.of(CountData(*counted(rate, 200)), 200)
        straight = learn(ModelParameters(WarpedKernel.stationary(2)), training, 12)
        bent = learn(straight.parameters.bending((1,)), training, 12)
        return LatentProcess(bent).log_evidence - LatentProcess(straight).log_evidence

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

    def error(rate):
        maps = [PoissonMap(*counted(rate, 200, seed=seed)) for seed in range(4)]
        return np.mean([np.linalg.norm(fitted.predict(test)[0] - ridge(test)) for fitted in maps])

    assert error(with_peak) < 1.6 * error(ridge)


def test_a_lone_bright_branch_is_signal_and_not_a_bragg_tail():
    levels = rough_levels(CountData(*counted(lambda x: 0.2 + 1000 * (ridge(x) - 0.2), 300)))
    assert levels.background == pytest.approx(0.2, rel=0.3)
    assert levels.outshining > 5000


def test_a_flat_background_is_not_underestimated_from_short_counts():
    levels = [rough_levels(CountData(*counted(ridge, 300, seconds=8.0, seed=seed))).background for seed in range(8)]
    assert np.mean(levels) == pytest.approx(0.2, rel=0.08)


def test_pooling_keeps_every_count():
    data = pooled(CountData(np.random.default_rng(0).random((5000, 3)), np.full(5000, 3.0), np.full(5000, 2.0)), 300)
    assert 150 < len(data) <= 300
    assert (data.counts.sum(), data.exposures.sum()) == (15000, 10000)


def test_pooling_leaves_a_grid_of_three_axes_whole_where_there_is_signal():
    x = np.array(list(itertools.product(np.linspace(0, 1, 14), repeat=3)))
    counts = np.random.default_rng(0).poisson(30 * ridge(x)).astype(float)
    data = pooled(CountData(x, counts, np.full(len(x), 30.0)), 2000)
    assert len(data) == 2000
    assert np.sum((data.exposures == 30) & (ridge(data.x) > 1)) > 0.97 * np.sum(ridge(x) > 1)


@pytest.mark.parametrize("scatter", [0.05, 0.2])
def test_scatter_beyond_poissons_law_is_measured_and_is_in_the_errors(scatter):
    rng = np.random.default_rng(0)
    x = rng.random((400, 2))
    counts = rng.poisson(3000 * ridge(x) * rng.lognormal(0, scatter, len(x))).astype(float)
    fitted = PoissonMap(x[:300], counts[:300], np.full(300, 3000.0))
    rate, std = fitted.predict(x[300:])
    deviations = np.abs(counts[300:] / 3000 - rate) / np.sqrt(std**2 + rate / 3000)
    assert fitted.scatter.of_rate == pytest.approx(scatter, rel=0.25)
    assert np.mean(deviations < 2) > 0.88 > np.mean(deviations < 1)


@settings(max_examples=15)
@given(
    seed=st.integers(0, 1000),
    log_height=st.floats(1, 7),
    width=st.floats(0.003, 0.05),
    log_jitter=st.floats(-6, -2.3),
    disagreement=st.floats(0, 1.5),
    scans=st.integers(1, 5),
)
def test_no_counts_give_a_rate_or_an_error_far_above_the_highest(
    seed, log_height, width, log_jitter, disagreement, scans
):
    """Scans through a Bragg peak, each made three times, with readbacks and rates that differ."""
    rng = np.random.default_rng(seed)
    asked = np.tile(list(itertools.product(np.linspace(0.1, 0.9, scans), np.linspace(0, 1, 9))), (3, 1))
    x = asked + 10**log_jitter * rng.normal(size=asked.shape)
    true = asked + 10**log_jitter * rng.normal(size=asked.shape)
    bragg = 10**log_height * np.exp(-0.5 * ((true - (0.1, 0)) ** 2).sum(axis=1) / width**2)
    counts = rng.poisson(100 * (ridge(true) + bragg) * rng.lognormal(0, disagreement, len(x))).astype(float)
    rate, std = PoissonMap(x, counts, np.full(len(x), 100.0)).predict(np.vstack([MESH, x]))
    assert (rate > 0).all()
    assert (std > 0).all()
    assert max(rate.max(), std.max()) <= 10 * counts.max() / 100


def test_the_map_does_not_fall_to_nothing_inside_a_bragg_tail():
    def bragg(x):
        return 0.5 + 1e5 * np.exp(-0.5 * ((x - 0.5) ** 2).sum(axis=1) / 0.012**2)

    rng = np.random.default_rng(0)
    alignment = 0.5 + np.linspace(-0.04, 0.04, 21)[:, None, None] * np.eye(2)
    x = np.vstack([rng.random((150, 2)), *alignment, *alignment])
    counts = rng.poisson(20 * bragg(x + 0.001 * rng.normal(size=x.shape))).astype(float)
    tail = 0.5 + 0.08 * (MESH - 0.5)
    rate, std = PoissonMap(x, counts, np.full(len(x), 20.0)).predict(tail)
    assert rate.min() > 0.1
    assert np.mean(np.abs(rate - bragg(tail)) < 3 * std) > 0.9


def test_far_from_any_count_the_map_is_unsupported_and_unsure():
    x, counts, seconds = counted(ridge, 400)
    left = x[:, 0] < 0.5
    fitted = PoissonMap(x[left], counts[left], seconds[left])
    assert fitted.supported(MESH[MESH[:, 0] < 0.45]).mean() > 0.97
    far = MESH[MESH[:, 0] > 0.8]
    rate, std = fitted.predict(far)
    assert not fitted.supported(far).any()
    assert (std > 0.4 * rate).all()
