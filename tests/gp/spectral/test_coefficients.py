import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bluesky_loggp.gp.spectral import Coefficients


@given(st.integers(0, 10**6), st.integers(1, 14))
def test_data_one_by_one_or_together_give_the_textbook_posterior(seed, count):
    rng = np.random.default_rng(seed)
    variances, rows, values, noise = (
        rng.random(8) + 0.1,
        rng.normal(size=(count, 8)),
        rng.normal(size=count),
        rng.random(count) + 0.01,
    )
    gain = (variances * rows).T @ np.linalg.inv(variances * rows @ rows.T + np.diag(noise))
    single = prior = Coefficients.prior(variances)
    for i in rng.permutation(count):
        single = single.given(rows[[i]], values[[i]], noise[[i]])[0]
    together, lost = prior.given(rows, values, noise)
    for posterior in (single, together):
        np.testing.assert_allclose(posterior.mean, gain @ values, atol=1e-9)
        np.testing.assert_allclose(posterior.root @ posterior.root.T, np.diag(variances) - lost @ lost.T, atol=1e-9)
    np.testing.assert_allclose(lost @ lost.T, gain @ rows * variances, atol=1e-9)
