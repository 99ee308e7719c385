import numpy as np
import pytest

from bluesky_loggp.gp.solver import Cholesky


@pytest.mark.parametrize("overwrite", [False, True])
def test_it_agrees_with_numpy(overwrite):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(7, 4))
    noise = rng.random(7)
    b = rng.normal(size=(7, 3))
    covariance = root @ root.T
    noisy = covariance + np.diag(noise)
    solver = Cholesky(covariance, noise, overwrite=overwrite)
    assert overwrite or np.array_equal(covariance, root @ root.T)
    np.testing.assert_allclose(solver.solve(b), np.linalg.solve(noisy, b))
    np.testing.assert_allclose(solver.whiten(b), np.linalg.solve(np.linalg.cholesky(noisy), b))
    np.testing.assert_allclose(solver.inverse(), np.linalg.inv(noisy))
    assert 2 * solver.half_log_determinant() == pytest.approx(np.linalg.slogdet(noisy)[1])


def test_a_matrix_that_is_no_covariance_is_refused():
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        Cholesky(np.array([[1.0, 2.0], [2.0, 1.0]]))
