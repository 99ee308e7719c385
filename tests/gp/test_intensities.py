import numpy as np
import pytest
from scipy import optimize, stats
from threadpoolctl import threadpool_info, threadpool_limits

from bluesky_loggp.gp import RBF, PoissonMap, Posterior
from bluesky_loggp.gp.lognormal import log_noise_variance, lognormal_std
from bluesky_loggp.gp.poisson import laplace, pool
from bluesky_loggp.gp.threads import one_blas_thread
from tests.helpers import ridge


@pytest.mark.parametrize("counts", [0.01, 1.0, 30.0, 5e6])
def test_log_noise_has_the_variance_of_poisson_noise(counts):
    noise = stats.lognorm(np.sqrt(log_noise_variance(np.array(counts))), scale=counts)
    assert noise.var() == pytest.approx(counts, rel=1e-7)


def test_lognormal_std_agrees_with_scipy():
    mean, variance = np.array([-1.0, 0.0, 4.0]), np.array([0.01, 1.0, 3.0])
    np.testing.assert_allclose(lognormal_std(mean, variance), stats.lognorm(variance**0.5, scale=np.exp(mean)).std())


def test_laplace_finds_the_mode_of_the_poisson_posterior():
    x, counts, base = np.linspace(0, 1, 6)[:, None], np.array([0.0, 0, 3, 400, 20, 1]), np.full(6, 2.0)
    kernel = RBF(3.0, [0.15])
    precision = np.linalg.inv(kernel(x, x))
    mode = optimize.root(lambda f: counts - base * np.exp(f) - precision @ f, np.log((counts + 1) / base)).x
    np.testing.assert_allclose(Posterior(kernel, x, *laplace(kernel, x, counts, base)).predict(x)[0], mode, atol=1e-3)


def test_the_map_is_near_the_truth_and_its_errors_are_honest():
    rng = np.random.default_rng(0)
    x, test, seconds = rng.random((400, 2)), rng.random((500, 2)), rng.uniform(10, 60, 400)
    mean, std = PoissonMap(x, rng.poisson(ridge(x) * seconds), seconds).predict(test)
    error = mean - ridge(test)
    assert np.linalg.norm(error) < 0.15 * np.linalg.norm(ridge(test))
    assert np.mean(np.abs(error) < 2 * std) > 0.9 > np.mean(np.abs(error) < std / 2)


def test_a_rate_far_below_one_count_a_point_is_not_overestimated():
    rng = np.random.default_rng(0)
    x, counts = rng.random((400, 2)), rng.poisson(0.1, 400)
    assert PoissonMap(x, counts, np.ones(400)).predict(x)[0].mean() == pytest.approx(counts.mean(), rel=0.15)


def test_pooling_keeps_every_count():
    rng = np.random.default_rng(0)
    x, counts, exposures = pool(rng.random((5000, 3)), np.full(5000, 3.0), np.full(5000, 2.0), 300)
    assert 150 < len(x) <= 300
    assert (counts.sum(), exposures.sum()) == (15000, 10000)


def test_the_users_blas_threads_come_back():
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with threadpool_limits(2):
        with one_blas_thread():
            with one_blas_thread():
                pass
            assert threads() == {1}
        assert threads() == {2}
