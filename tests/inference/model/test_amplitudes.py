"""The scale and the background, against quadrature and a general optimiser."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import optimize
from scipy.special import logsumexp

from bluesky_loggp.inference.model.amplitudes import integrate
from tests.inference.model.examples import X, on_a_grid, peak


@pytest.mark.parametrize("height", [0.0, 0.5, 4.0])
def test_the_amplitudes_integrate_as_by_quadrature(height):
    counts, means = (
        np.random.default_rng(0).poisson(5 * (height * peak(X, 0.4) + 0.5)).astype(float),
        np.array([20, 30]),
    )
    ours = integrate(peak(X, 0.4)[:, None], np.ones((40, 1)), counts, np.full(40, 5.0), means)
    scales, backgrounds = np.linspace(0.0025, 6, 1200), np.linspace(0.2, 0.9, 60)
    logs = on_a_grid(peak(X, 0.4), counts, 5, means, scales, backgrounds)
    assert ours.log_likelihood[0] + counts.sum() * np.log(5) == pytest.approx(logsumexp(logs), abs=0.12)
    assert ours.mode[0, 0] == pytest.approx(np.exp(logsumexp(logs, axis=1) - logsumexp(logs)) @ scales, rel=0.15)


@given(st.integers(0, 999), st.floats(-3, 6), st.floats(-3, 4), st.sampled_from([0.01, 0.1, 30.0]))
@example(267, 5.177454206849157, 0.0, 0.1)
@example(282, 5.986251529193121, -1.4924395948085127, 0.1)
def test_the_amplitudes_reach_their_peak_at_any_brightness(seed, log_height, log_background, width):
    rng, basis = np.random.default_rng(seed), np.column_stack([2 * X, 2 - 2 * X])
    signal = np.exp(-0.5 * ((X - rng.random()) / width) ** 2)
    counts = rng.poisson(10**log_height * peak(X, 0.5) + 10**log_background).astype(float)
    columns, means = np.column_stack([signal, basis]), np.full(3, 10 * (counts.max() + 1))

    def loss(logs):
        a = np.exp(logs)
        owned, costs = a * ((counts / (columns @ a)) @ columns) + 1, a * (columns.sum(axis=0) + 1 / means)
        return costs.sum() - counts @ np.log(columns @ a) - logs.sum(), costs - owned

    found = np.log(integrate(signal[:, None], basis, counts, np.ones(40), means).mode[0])
    assert loss(found)[0] < optimize.minimize(loss, found, jac=True, method="SLSQP", bounds=[(-30, 30)] * 3).fun + 0.05
