"""The surrogate and its fit, against the paper's equations written out in full."""

import dataclasses

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import approx_fprime

from bluesky_loggp.inference.surrogate import stacks
from bluesky_loggp.inference.surrogate.fitting import _penalty, fit, negative_log_likelihood
from bluesky_loggp.inference.surrogate.observed import NormalObservations
from bluesky_loggp.inference.surrogate.process import SurrogateProcess
from tests.inference.surrogate.examples import (
    MODEL,
    NODES,
    NOISE,
    RNG,
    SURROGATE,
    VALUES,
    X,
    conditioned,
    gaps,
    of_data,
)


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
