import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import integrate, stats

from bluesky_loggp.plots.corner import plot_corner
from bluesky_loggp.sampling import (
    Density,
    LogUniform,
    Normal,
    PoorSampleWarning,
    Priors,
    Samples,
    Uniform,
    sample_posterior,
    update_posterior,
)
from bluesky_loggp.storage import own_code

SQUARE = {"a": (-5, 5), "b": (-5, 5)}


@pytest.mark.parametrize(
    ("prior", "peer"),
    [
        (Uniform(-1, 3), stats.uniform(-1, 4)),
        (LogUniform(0.01, 10), stats.loguniform(0.01, 10)),
        (Normal(2, 0.5), stats.norm(2, 0.5)),
        (Normal(-1, 2, low=0), stats.truncnorm(0.5, np.inf, -1, 2)),
        (Density(lambda x: np.log(x) + 2 * np.log(1 - x) + 7, 0, 1), stats.beta(2, 3)),
        (stats.gamma(3), stats.gamma(3)),
    ],
)
def test_priors_match_scipy(prior, peer):
    priors, shares = Priors({"p": prior}), np.linspace(0.01, 0.99, 9)[:, None]
    x = priors.quantile(shares)
    np.testing.assert_allclose(x, peer.ppf(shares), atol=1e-5)
    np.testing.assert_allclose(priors.log_density(x), peer.logpdf(x[:, 0]), atol=1e-5)
    assert priors.log_density(np.array([[peer.support()[0] - 1]])) == -np.inf


def test_priors_are_stored_as_json_in_order_and_own_code_is_named():
    priors = Priors({"z": (0, 1), "a": LogUniform(1, 9), "m": Normal(0, 1, low=0)})
    assert repr(Priors.of(json.loads(json.dumps(priors.to_json(), allow_nan=False)))) == repr(priors)
    assert own_code(priors.to_json()) == []
    for own in (Priors({"a": stats.gamma(2)}), Priors({"a": Density(np.sin, 0, 1)}), Priors(priors, joint=np.sum)):
        assert len(own_code(own.to_json())) == 1
        with pytest.raises(ValueError, match="of your own"):
            Priors.of(own.to_json())


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Priors({"J": (2, 1)}), "range of J is empty"),
        (lambda: Priors({"J": 3}), "prior of J must be"),
        (lambda: Priors({"J": {"kind": "Normal", "mean": 1}}), "prior of J.*std"),
        (lambda: LogUniform(0, 1), "above zero"),
        (lambda: sample_posterior(lambda x: 0.0, SQUARE), "one number for each"),
        (lambda: sample_posterior(lambda x: np.where(x[:, 0] > 4, np.nan, 0), SQUARE), r"gave nan at \[4\."),
        (lambda: sample_posterior(lambda x: np.full(len(x), -np.inf), SQUARE), "zero at all"),
        (lambda: sample_posterior(None, SQUARE, 10**7), "number of samples"),
    ],
)
def test_bad_input_is_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_a_narrow_correlated_normal_has_its_moments_and_evidence():
    root = np.random.default_rng(0).normal(size=(6, 6)) * np.geomspace(1e-3, 0.3, 6)
    truth = stats.multivariate_normal(np.linspace(-1, 1, 6), root @ root.T)
    found = sample_posterior(truth.logpdf, dict.fromkeys("abcdef", (-5, 5)), seed=1)
    white = np.linalg.solve(root, (found.x - truth.mean).T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=0.12)
    np.testing.assert_allclose(np.cov(white), np.eye(6), atol=0.16)
    assert found.log_evidence == pytest.approx(-6 * np.log(10), abs=0.6)
    assert found.effective_size > 800


@pytest.mark.parametrize("seed", range(3))
def test_modes_of_different_widths_keep_their_masses(seed):
    wide, narrow = stats.multivariate_normal([-3, 3], 0.1), stats.multivariate_normal([3, -2], 0.001)
    found = sample_posterior(
        lambda x: np.logaddexp(np.log(0.7) + wide.logpdf(x), np.log(0.3) + narrow.logpdf(x)), SQUARE, seed=seed
    )
    assert (found["a"] > 0).mean() == pytest.approx(0.3, abs=0.06)


def test_a_thin_ring_is_followed_all_the_way_round():
    found = sample_posterior(lambda x: stats.norm.logpdf(np.hypot(*x.T), 3, 0.01), SQUARE)
    assert stats.kstest(np.arctan2(*found.x.T), stats.uniform(-np.pi, 2 * np.pi).cdf).statistic < 0.06
    assert np.hypot(*found.x.T).std() == pytest.approx(0.01, rel=0.1)
    assert found.log_evidence == pytest.approx(np.log(6 * np.pi / 100), abs=0.3)


def test_data_that_arrive_one_by_one_give_the_posterior_and_evidence_of_quadrature():
    counts, prior = np.random.default_rng(0).poisson(7.0, 40), LogUniform(0.01, 1000)

    def likelihood(some):
        return lambda x: stats.poisson.logpmf(some, x).sum(axis=1)

    found, kept = sample_posterior(None, {"rate": prior}), 0
    for n in range(len(counts)):
        before, found = found, update_posterior(found, likelihood(counts[:n]), likelihood(counts[n : n + 1]), seed=n)
        kept += found.x is before.x
    rates = np.linspace(4, 11, 2001)
    density = np.exp(likelihood(counts)(rates[:, None]) + prior.log_density(rates))
    exact = stats.gamma(counts.sum(), scale=1 / len(counts))
    assert found.log_evidence == pytest.approx(np.log(integrate.trapezoid(density, rates)), abs=0.25)
    np.testing.assert_allclose(found.interval()["rate"], exact.interval(0.95), atol=0.25 * exact.std())
    np.testing.assert_allclose(found.log_likelihood, likelihood(counts)(found.x))
    assert 30 < kept < 40


def test_a_joint_prior_is_obeyed_and_does_not_count_as_evidence():
    priors = Priors({"a": (0, 1), "b": (0, 1)}, joint=lambda x: np.where(x[:, 0] < x[:, 1], 9.0, -np.inf))
    found = sample_posterior(lambda x: np.log(x[:, 1] - x[:, 0]), priors, 2000)
    np.testing.assert_allclose(found.mean, [0.25, 0.75], atol=0.02)
    assert found.log_evidence == pytest.approx(np.log(1 / 3), abs=0.05)


def test_a_posterior_that_cannot_be_followed_gives_a_warning():
    with pytest.warns(PoorSampleWarning, match="worth only"):
        found = sample_posterior(lambda x: -1e4 * (np.sin(300 * x) ** 2).sum(axis=1), SQUARE, 200)
    assert len(np.unique(found.x.round(2), axis=0)) < 50  # of a million wells: the warning is deserved


def test_weights_count_as_repeats():
    rng = np.random.default_rng(0)
    x, repeats = rng.normal(size=(50, 2)), rng.integers(0, 5, 50)
    weighted, repeated = Samples.of(x, "ab", repeats), np.repeat(x, repeats, axis=0)
    np.testing.assert_allclose(weighted.covariance, np.cov(repeated.T, bias=True))
    assert weighted.interval(0.9)["b"] == tuple(np.quantile(repeated[:, 1], [0.05, 0.95], method="inverted_cdf"))
    assert sorted(weighted.draw(repeats.sum())[:, 0]) == sorted(repeated[:, 0])
    assert f"a  {weighted.quoted('a')}, 95 % from" in repr(weighted)


def test_a_corner_plot_has_a_panel_for_each_parameter_and_pair():
    x = np.random.default_rng(0).normal([1, 20, 300], [0.1, 1, 0], (500, 3))
    figure = plot_corner(x, ["J", "gap", "c"], truth={"J": 2.0}, labels={"gap": "gap ($\\oops$)"}, points=x[:3])
    figure.canvas.draw()
    assert len(figure.axes) == 6
    assert figure.axes[0].get_title().startswith(f"J\n{x[:, 0].mean():.3f} ±")
    assert figure.axes[0].get_xlim()[1] > 2
    plt.close(figure)
    with pytest.raises(ValueError, match="a name in truth"):
        plot_corner(x, truth={"K": 1})
