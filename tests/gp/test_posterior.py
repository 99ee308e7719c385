import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

from bluesky_loggp.gp import RBF, MarginalLikelihood, Matern52, Posterior, WithOffset, fit_kernel
from bluesky_loggp.gp.lognormal import log_noise_variance
from tests.helpers import ridge

KERNELS = {
    "rbf": lambda v, l: (RBF(v, l), sk.ConstantKernel(v) * sk.RBF(l)),
    "matern": lambda v, l: (Matern52(v, l), sk.ConstantKernel(v) * sk.Matern(l, nu=2.5)),
    "offset": lambda v, l: (WithOffset(RBF(v, l), 3), sk.ConstantKernel(v) * sk.RBF(l) + sk.ConstantKernel(3, "fixed")),
}
problems = given(seed=st.integers(0, 10**6), n=st.integers(1, 80), dimension=st.integers(1, 4))


def problem(kind, seed, n, dimension):
    rng = np.random.default_rng(seed)
    x, y, noise = rng.random((n, dimension)), rng.normal(0, 2, n), 10 ** rng.uniform(-3, 0, n)
    ours, theirs = KERNELS[kind](rng.uniform(0.1, 10), 10 ** rng.uniform(-2, 0, dimension))
    return ours, x, y, noise, GaussianProcessRegressor(theirs, alpha=noise, optimizer=None).fit(x, y)


@pytest.mark.parametrize("kind", KERNELS)
@problems
def test_grown_row_by_row_it_agrees_with_scikit_learn(kind, seed, n, dimension):
    kernel, x, y, noise, reference = problem(kind, seed, n, dimension)
    watched = np.random.default_rng(seed + 1).random((1100, dimension))
    first = 1 + seed % n
    posterior = Posterior(kernel, x[:first], y[:first], noise[:first], watched)
    for row in range(first, n):
        posterior.add(x[row], y[row], noise[row])
    expected = reference.predict(watched, return_std=True)
    for mean, variance in ((posterior.watched_mean, posterior.watched_variance), posterior.predict(watched)):
        np.testing.assert_allclose([mean, np.sqrt(variance)], expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("kind", KERNELS)
@problems
def test_likelihood_and_gradient_agree_with_scikit_learn(kind, seed, n, dimension):
    kernel, x, y, noise, reference = problem(kind, seed, n, dimension)
    value, gradient = MarginalLikelihood(kernel, x, y, noise).value_and_gradient(kernel.theta)
    expected, expected_gradient = reference.log_marginal_likelihood(kernel.theta, eval_gradient=True)
    np.testing.assert_allclose([value, *gradient], [expected, *expected_gradient], atol=1e-8, rtol=1e-8)


def test_a_repeated_point_with_almost_no_noise_stays_finite():
    x = np.array([[0.5, 0.5]])
    posterior = Posterior(RBF(100, [1, 1]), x, np.array([3.0]), np.array([1e-10]), x)
    for _ in range(50):
        posterior.add(x[0], 3.0, 1e-10)
    assert posterior.watched_mean == pytest.approx(3.0)
    assert 0 <= posterior.watched_variance[0] < 1e-9


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(2))
def test_screened_restarts_reach_the_likelihood_of_scikit_learn(seed):
    rng = np.random.default_rng(seed)
    x = rng.random((61, 2))
    counts = np.clip(rng.poisson(60 * ridge(x)) - 14.0, 1, 150)
    y, noise, bounds = np.log(counts), log_noise_variance(counts), (1e-3, 1e2)
    theirs = sk.ConstantKernel(1, bounds) * sk.RBF([1, 1], bounds)
    reference = GaussianProcessRegressor(theirs, alpha=noise, n_restarts_optimizer=99, random_state=seed).fit(x, y)
    starts = rng.uniform(*np.log(bounds), (100, 3))
    fit = fit_kernel(RBF(1, [1, 1]), x, y, noise, starts=starts, bounds=np.log([bounds] * 3), climbs=4)
    assert fit.log_likelihood >= reference.log_marginal_likelihood_value_ - 1e-6
    assert fit.log_likelihood == pytest.approx(reference.log_marginal_likelihood(fit.kernel.theta), abs=1e-8)
