"""The test for a misfit, on counts of known rates."""

import numpy as np

from bluesky_loggp import SearchSpace
from bluesky_loggp.inference.model.misfit import MisfitWindows
from bluesky_loggp.inference.model.tuning import MISFIT_REPORTED
from tests.inference.model.examples import peak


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
