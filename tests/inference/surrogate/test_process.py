"""The surrogate, the posterior and the criteria, against the paper's equations written out in full."""

import dataclasses

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import approx_fprime
from sklearn.gaussian_process.kernels import Matern

from bluesky_loggp.acquisition import call_criteria as criteria
from bluesky_loggp.inference.surrogate import stacks
from bluesky_loggp.inference.surrogate.fitting import _penalty, fit, negative_log_likelihood
from bluesky_loggp.inference.surrogate.observed import NormalObservations
from bluesky_loggp.inference.surrogate.posterior import CubePosterior
from bluesky_loggp.inference.surrogate.process import Coregionalisation, SurrogateProcess
from bluesky_loggp.sampling import Priors

RNG = np.random.default_rng(0)
MIXING = RNG.normal(size=(3, 3))
MODEL = Coregionalisation(
    RNG.normal(size=3), np.linalg.inv(MIXING), RNG.uniform(0.2, 1, (3, 2)), np.array([0.01, 0.03, 0.002]), 2.5
)
X, VALUES, NODES, CALLS = RNG.random((7, 2)), RNG.normal(size=(7, 3)), RNG.random((5, 2)), RNG.random((4, 2))
NOISE = np.array([[1.0, 0.3, 0], [0.3, 0.5, 0.1], [0, 0.1, 2]])
SURROGATE = SurrogateProcess(MODEL, X, VALUES)


def prior(a, b):
    """The outputs' number runs fastest."""
    return sum(np.kron(Matern(l, nu=2.5)(a, b), np.outer(c, c)) for l, c in zip(MODEL.lengths, MIXING.T, strict=True))


def of_data(x):
    return prior(x, x) + np.diag(np.tile(MODEL.nuggets, len(x)))


def conditioned(at, x=X, values=VALUES):
    gain = np.linalg.solve(of_data(x), prior(x, at)).T
    return np.tile(MODEL.mean, len(at)) + gain @ (values - MODEL.mean).ravel(), prior(at, at) - gain @ prior(x, at)


def gaps(x):
    return (x[:, None] - x[None]).reshape(-1, x.shape[1]).T ** 2


def test_small_determinants_and_distances_match_lapack():
    roots, vectors = RNG.normal(size=(6, 5, 7)), RNG.normal(size=(6, 5))
    matrices = roots @ roots.transpose(0, 2, 1)
    log_det, distance = stacks.log_det_and_distance(np.moveaxis(matrices, 0, -1), vectors.T)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(matrices)[1])
    np.testing.assert_allclose(distance, np.einsum("ni,nij,nj->n", vectors, np.linalg.inv(matrices), vectors))


def test_the_surrogate_is_the_dense_gaussian_process():
    means, covariances = SURROGATE.moments(NODES)
    for i, node in enumerate(NODES):
        mean, covariance = conditioned(node[None])
        np.testing.assert_allclose(means[:, i], mean, atol=1e-7)
        np.testing.assert_allclose(covariances[..., i], covariance, atol=1e-8)
        assert SURROGATE.log_variance(node[None])[0] == pytest.approx(np.linalg.slogdet(covariance)[1], abs=1e-5)


def test_the_marginal_likelihood_and_its_gradient():
    value, *gradients = negative_log_likelihood(MODEL, gaps(X), VALUES)
    exact = stats.multivariate_normal(np.tile(MODEL.mean, len(X)), of_data(X)).logpdf(VALUES.ravel())
    assert value - _penalty(MODEL.lengths) == pytest.approx(-exact, rel=1e-6)
    for name, gradient in zip(("unmixing", "lengths", "nuggets"), gradients, strict=True):
        start = getattr(MODEL, name)

        def loss(step, name=name, start=start):
            step = step.reshape(start.shape)
            moved = start + step if name == "unmixing" else start * np.exp(step)
            return negative_log_likelihood(dataclasses.replace(MODEL, **{name: moved}), gaps(X), VALUES)[0]

        np.testing.assert_allclose(gradient.ravel(), approx_fprime(np.zeros(start.size), loss), rtol=1e-3, atol=1e-3)


def test_a_fit_finds_the_noise_of_each_output_and_what_they_share():
    rng = np.random.default_rng(1)
    x = rng.random((60, 2))
    rough, smooth = np.sin(9 * x[:, 0]) * np.cos(7 * x[:, 1]), x[:, 0] ** 2 + x[:, 1]
    values = np.column_stack([rough, 100 * (rough + smooth), smooth + x[:, 0] + rng.normal(0, 0.1, 60)])
    model = fit(x, values, np.zeros(3), np.ones(3), 2.5)
    assert np.sqrt(model.nuggets[2]) == pytest.approx(0.1, rel=0.3)
    assert (np.sqrt(model.nuggets[:2]) < [0.003, 0.3]).all()
    # Neither of the first two is known well, but their difference is.
    mean, covariance = SurrogateProcess(model, x, values).moments(NODES)
    np.testing.assert_allclose(mean[1] / 100 - mean[0], NODES[:, 0] ** 2 + NODES[:, 1], atol=0.002)
    assert (covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]) > 0.99).all()


def test_the_reduced_likelihood_is_equation_3_up_to_a_constant():
    rows = RNG.normal(size=(4, 3))
    reduced = NormalObservations(("a", "b", "c"), rows, NOISE).target.log_likelihood(*SURROGATE.moments(NODES))
    full = [
        stats.multivariate_normal(np.repeat(mean, 4), np.kron(c, np.ones((4, 4))) + np.kron(NOISE, np.eye(4))).logpdf(
            rows.T.ravel()
        )
        for mean, c in map(conditioned, NODES[:, None])
    ]
    assert np.ptp(full) > 1
    assert np.ptp(reduced - full) < 1e-6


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
