"""The goodness of fit, against simulated counts and the chi-square distribution."""

import numpy as np
import pytest
from scipy import stats

from bluesky_loggp.inference import GoodnessOfFit, PoorFitWarning


@pytest.mark.parametrize("level", [0.03, 1.0, 15.0, 500.0])
def test_a_right_model_has_the_stated_moments_and_is_not_poor(level):
    rng = np.random.default_rng(0)
    fitted = level * np.geomspace(0.3, 3, 40)
    fits = [GoodnessOfFit.of_counts(rng.poisson(fitted).astype(float), fitted, 0) for _ in range(600)]
    deviances = [fit.deviance for fit in fits]
    assert np.mean(deviances) == pytest.approx(fits[0].expected, rel=0.06)
    assert np.var(deviances) == pytest.approx(fits[0].variance, rel=0.25)
    assert sum(fit.poor for fit in fits) <= 1


def test_empty_points_do_not_hide_a_misfit():
    fitted = np.r_[np.full(20, 100.0), np.full(1000, 0.002)]
    assert GoodnessOfFit.of_counts(np.r_[np.full(20, 140.0), np.zeros(1000)], fitted, 2).poor


def test_a_fit_is_poor_if_it_is_far_off_and_beyond_chance():
    assert GoodnessOfFit.of_chi_square(30, 20).p_value == pytest.approx(stats.chi2.sf(30, 20))
    for chi_square, freedom, poor in [(8, 2, False), (12_000, 10_000, False), (200, 100, True), (np.nan, 5, True)]:
        assert GoodnessOfFit.of_chi_square(chi_square, freedom).poor == poor
    with pytest.warns(PoorFitWarning, match=r"the map fits poorly: the deviance is 200, .* about 100\. .* Look"):
        GoodnessOfFit.of_chi_square(200, 100).warn_if_poor("the map", "Look")
