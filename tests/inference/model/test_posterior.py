"""The posterior, the evidence, the gain of a count and the test for a misfit, against quadrature and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import gammaln, logsumexp

from bluesky_loggp import ModelAgent, SearchSpace
from bluesky_loggp.acquisition.parameter_variance import Anomalies, gains
from bluesky_loggp.inference.model.amplitudes import integrate
from bluesky_loggp.inference.model.misfit import MisfitWindows
from bluesky_loggp.inference.model.tuning import MISFIT_REPORTED
from bluesky_loggp.sampling import Samples

X = np.linspace(0, 1, 40)


def peak(x, centre):
    return np.exp(-0.5 * ((x - centre) / 0.08) ** 2)


def on_a_grid(signal, counts, seconds, means, scales, backgrounds):
    """The logarithm of likelihood times prior times cell, for even grids of the two amplitudes."""
    expected = seconds * (scales[:, None, None] * signal + backgrounds[:, None])
    prior = stats.expon.logpdf(scales, scale=means[0])[:, None] + stats.expon.logpdf(backgrounds, scale=means[1])
    cell = np.log(np.diff(scales)[0] * np.diff(backgrounds)[0])
    return (counts * np.log(expected) - expected).sum(axis=2) + prior + cell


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


@pytest.mark.parametrize("batch", [40, 1])
def test_the_posterior_and_the_evidence_match_quadrature(batch):
    rng = np.random.default_rng(1)
    x = rng.permutation(X)
    counts = rng.poisson(5 * (4 * peak(x, 0.4) + 0.5))
    agent = ModelAgent(SearchSpace({"x": (0, 1)}), 5, model=peak, priors={"centre": (0.1, 0.9)}, first_points=10)
    points = [{"x": place, "counts": count} for place, count in zip(x, counts, strict=True)]
    for start in range(0, 40, batch):
        agent.ingest(points[start : start + batch])
    fit = agent.report(2000).best

    means = np.full(2, 10 * (counts[: max(batch, 9)].max() + 1) / 5)  # ten times the brightest of the first fit
    centres, scales, backgrounds = np.linspace(0.36, 0.44, 41), np.linspace(2, 6, 40), np.linspace(0.2, 0.9, 30)
    logs = np.array([on_a_grid(peak(x, c), counts, 5, means, scales, backgrounds) for c in centres])
    logs += np.log(0.002 / 0.8) - gammaln(counts + 1).sum()
    assert fit.log_evidence == pytest.approx(logsumexp(logs), abs=0.3)
    weights = np.exp(logs - logsumexp(logs))
    for axis, (name, values) in enumerate({"centre": centres, "scale": scales, "background": backgrounds}.items()):
        marginal = weights.sum(axis=tuple({0, 1, 2} - {axis}))
        std = np.sqrt(marginal @ (values - marginal @ values) ** 2)
        assert fit.samples.summary()[name]["mean"] == pytest.approx(marginal @ values, abs=0.12 * std)
        assert fit.samples.summary()[name]["std"] == pytest.approx(std, rel=0.08)


def test_the_gain_of_a_count_is_the_fall_in_bayes_risk():
    rng = np.random.default_rng(0)
    centres, weights = rng.normal(0.4, 0.01, 2000), np.full(2000, 1 / 2000)
    rates = 4 * peak(np.array([[0.32], [0.4], [0.5]]), centres) + rng.normal(0.5, 0.05, 2000)
    spread = Anomalies.of(1.0, rates, Samples.of(centres[:, None]), np.ones(1))
    ours = gains([spread], None, np.array([20.0])).sum(axis=0)[0]
    for place, rate in enumerate(rates):
        joint = stats.poisson.pmf(np.arange(1, 170)[:, None], 20 * rate) * weights
        means = joint @ centres / (joint.sum(axis=1) + 1e-300)
        exact = joint.sum(axis=1) @ (means - centres.mean()) ** 2
        assert ours[place] == pytest.approx(exact, rel=0.03, abs=0.002 * centres.var())

    before, after = (one.parameters[0] @ one.parameters[0] for one in (spread, spread.expecting(0, 20.0)))
    assert (before - after) * centres.var() == pytest.approx(ours[0])


def test_a_true_rate_is_seldom_doubted_and_a_raised_or_lowered_band_is_placed():
    rng = np.random.default_rng(0)
    x, seconds, windows = (
        rng.random((300, 2)),
        np.full(300, 20.0),
        MisfitWindows(SearchSpace({"q": (0, 1), "en": (0, 1)}), 0),
    )
    signal, band = 2 * peak(x[:, 1], 0.2), np.abs(x[:, 1] - 0.6 - 0.2 * x[:, 0]) < 0.04

    def verdict(rate, seconds=seconds):
        return windows.judge(x, rng.poisson(seconds * rate), seconds, signal, np.full(300, 0.5))

    factors = np.array([verdict(signal + 0.5).log_bayes_factor for _ in range(100)])
    assert (factors > np.log(10)).mean() <= 0.1  # Markov's inequality, since their mean is 1
    assert (factors > MISFIT_REPORTED).mean() <= 0.01
    assert verdict(1.05 * (signal + 0.5), 1e4 * seconds).misfit is None
    for added, words in ((0.6, "a branch or a spurion"), (-0.45, "intensity that the sample lacks")):
        misfit = verdict(signal + 0.5 + added * band).misfit
        assert words in str(misfit)
        assert 0.5 < misfit.box["en"][0] < misfit.box["en"][1] < 0.9
