import numpy as np
import pytest
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

from bluesky_loggp.gp.lognormal import log_noise_variance, lognormal_std
from bluesky_loggp.gp.threads import one_blas_thread


@pytest.mark.parametrize("counts", [0.01, 1.0, 30.0, 5e6])
def test_log_noise_has_the_variance_of_poisson_noise(counts):
    noise = stats.lognorm(np.sqrt(log_noise_variance(np.array(counts))), scale=counts)
    assert noise.var() == pytest.approx(counts, rel=1e-7)


def test_lognormal_std_agrees_with_scipy():
    mean, variance = np.array([-1.0, 0.0, 4.0]), np.array([0.01, 1.0, 3.0])
    np.testing.assert_allclose(lognormal_std(mean, variance), stats.lognorm(variance**0.5, scale=np.exp(mean)).std())


def test_the_users_blas_threads_come_back():
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with threadpool_limits(2):
        with one_blas_thread():
            with one_blas_thread():
                pass
            assert threads() == {1}
        assert threads() == {2}
