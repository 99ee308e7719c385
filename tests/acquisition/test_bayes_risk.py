"""Each way to the risk, against the others and against Eq. 6 as it is printed."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from bluesky_loggp import BayesRiskAgent, SearchSpace
from bluesky_loggp.acquisition.bayes_risk import Sampling, risk_of
from bluesky_loggp.acquisition.spectral_covariances import PoolCovariances, SpectralNodes
from bluesky_loggp.agents.risk import Box, Function, Integral, Maximum, OwnQuantity, SpectralProcess, Warp
from bluesky_loggp.gp.spectral import Coefficients
from bluesky_loggp.inference.quantities import Scope
from bluesky_loggp.kernels import Matern

LINE = SearchSpace({"x": (0, 1)})
KERNEL = Matern(0.25, 0.3)
PROCESS = SpectralProcess(LINE, KERNEL, modes=24)
PRIOR = Coefficients.prior(PROCESS.stated.variances(PROCESS.spectrum))
KNOWN = PRIOR.given(PROCESS([0.1, 0.5]), np.array([0.3, -0.2]), np.full(2, 0.01))[0]
DESIGNS = np.array([0.3, 0.72, 0.95])
ALL = slice(None)
CLOSED = {
    "function": Function(points=20),
    "exp": Warp("exp", 0.8, points=20),
    "integral": Integral(points=20),
    "integral of exp": Integral(warp="exp", scale=-0.8, points=20),
}


def experiments(outputs):
    rows = np.stack([PROCESS(DESIGNS), PROCESS.derivative(DESIGNS, {"x": 1})][:outputs], axis=1)
    return rows, np.tile([0.02, 0.5][:outputs], (len(DESIGNS), 1))


def judged(quantity, outputs, sampling=None):
    target = quantity.target(Scope(LINE))
    nodes = SpectralNodes(KNOWN, PROCESS(target.nodes))
    risk = risk_of(target, nodes.posterior(), sampling)
    return risk.now, risk.gains(nodes.experiments(*experiments(outputs)), ALL)


def as_printed(quantity, rows, noise, count=40_000):
    """Half the mean loss between a sample, and another that is drawn given what the first would show."""
    rng, target, covariance = np.random.default_rng(0), quantity.target(Scope(LINE)), KNOWN.root @ KNOWN.root.T
    truths = rng.multivariate_normal(KNOWN.mean, covariance, count)
    gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T + np.diag(noise))
    means = KNOWN.mean + rng.normal((truths - KNOWN.mean) @ rows.T, np.sqrt(noise)) @ gain.T
    others = means + rng.multivariate_normal(0 * KNOWN.mean, covariance - gain @ rows @ covariance, count)
    one, other = (target.evaluate(samples @ PROCESS(target.nodes).T) for samples in (truths, others))
    return np.mean((one - other) ** 2 @ target.loss) / 2


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("name", CLOSED)
def test_monte_carlo_agrees_with_each_closed_form(name, outputs):
    (now, gains), (sampled_now, sampled) = (
        judged(CLOSED[name], outputs),
        judged(CLOSED[name], outputs, Sampling(64, 512)),
    )
    assert sampled_now == pytest.approx(now, rel=0.06)
    np.testing.assert_allclose(sampled, gains, atol=0.04 * gains.max())


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("quantity", CLOSED.values(), ids=list(CLOSED))
def test_the_closed_forms_are_equation_six(quantity, outputs):
    (now, gains), (rows, noise) = judged(quantity, outputs), experiments(outputs)
    assert now - gains[1] == pytest.approx(as_printed(quantity, rows[1], noise[1]), rel=0.03)


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize(
    "quantity", [Maximum(points=20), Maximum(aim="place", points=20), Warp("abs", points=20)], ids=repr
)
def test_monte_carlo_is_equation_six_where_there_is_no_closed_form(quantity, outputs):
    (now, gains), (rows, noise) = judged(quantity, outputs, Sampling(32, 256)), experiments(outputs)
    assert gains[1] > 0.2 * now
    assert now - gains[1] == pytest.approx(as_printed(quantity, rows[1], noise[1]), abs=0.08 * now)


def test_a_function_of_ones_own_gains_as_the_same_quantity_of_ours():
    own = judged(OwnQuantity(lambda values, x: values.mean(), points=20), 1)
    np.testing.assert_allclose(np.r_[own], np.r_[judged(CLOSED["integral"], 1)], rtol=1e-9)


@settings(max_examples=15)
@given(st.lists(st.floats(0, 1), min_size=1, max_size=4), st.sampled_from([1, 2]))
def test_covariances_that_are_kept_up_are_those_made_afresh(places, outputs):
    rows, nodes, coefficients = experiments(outputs)[0], PROCESS(np.linspace(0, 1, 9)), KNOWN
    kept = PoolCovariances(coefficients, rows, nodes)
    for place in places:
        coefficients, lost = coefficients.given(PROCESS([place, 1 - place]), None, np.full(2, 1e-4))
        kept.lose(lost)
    fresh = PoolCovariances(coefficients, rows, nodes)
    for name in ("covariance", "cross", "variance"):
        np.testing.assert_allclose(getattr(kept, name), getattr(fresh, name), atol=1e-10)


def exact_agent(**options):
    agent = BayesRiskAgent(
        LINE, observe="value", kernel=KERNEL, modes=24, fit_after=False, designs=Box(noise=0), **options
    )
    agent.ingest([{"x": 0.1, "y": 0.3}, {"x": 0.5, "y": -0.2}])
    return agent


def test_the_risk_falls_by_the_gain_that_was_expected():
    agent = exact_agent()
    before, [point] = agent.precision**2, agent.suggest(1)
    agent.ingest([{**point, "y": 5.0}])
    assert before - agent.precision**2 == pytest.approx(agent.explain()["expected_gain"], rel=1e-6)


@pytest.mark.parametrize("quantity", [Function(points=64), Maximum(points=64)], ids=repr)
def test_the_search_ends_at_the_top_of_the_acquisition(quantity):
    agent = exact_agent(quantity=quantity)
    [point] = agent.suggest(1)
    assert agent.acquisition([point["x"]])[0] >= 0.995 * agent.acquisition(np.linspace(0, 1, 101)).max()


def test_expected_improvement_is_the_integral_that_defines_it():
    agent, z = exact_agent(quantity="maximum", acquisition_rule="expected_improvement"), np.linspace(-8, 8, 4001)
    mean, std = agent.predict(DESIGNS)
    summed = np.trapezoid(np.maximum(mean[:, None] + std[:, None] * z - 0.3, 0) * norm.pdf(z), z)
    np.testing.assert_allclose(agent.acquisition(DESIGNS), summed, rtol=1e-4)


@pytest.mark.parametrize("kind", ["intensity", "integrated_intensity"])
def test_for_counts_too_monte_carlo_agrees_with_the_closed_form(kind):
    x, gains = np.linspace(0, 1, 30), []
    for monte_carlo in (None, {"inner": 256}):
        quantity = {"kind": kind, "region": {"x": [0, 1]}, "points": 40}
        agent = BayesRiskAgent(LINE, quantity=quantity, monte_carlo=monte_carlo, first_points=10)
        agent.ingest([{"x": at, "counts": 5 + 40 * np.exp(-(((at - 0.4) / 0.1) ** 2)), "count_time": 5} for at in x])
        gains.append([agent.precision**2, *agent.acquisition([0.2, 0.35, 0.45, 0.9])])
    np.testing.assert_allclose(*gains, rtol=0.04)
