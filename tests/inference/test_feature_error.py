import numpy as np
import pytest

from bluesky_loggp import SearchSpace
from bluesky_loggp.inference.feature_error import feature_error
from bluesky_loggp.space.designs import lattice
from bluesky_loggp.space.regions import Regions

SPACE = SearchSpace({"x": (0, 1)})


def counted(peaks, seconds=20.0, background=0.5, height=5.0):
    x = lattice(60, 1, 0)[:, 0]
    rate = background + sum(height * np.exp(-0.5 * ((x - centre) / 0.04) ** 2) for centre in peaks) + 0 * x
    counts = np.random.default_rng(0).poisson(rate * seconds)
    return [{"x": place, "counts": count, "count_time": seconds} for place, count in zip(x, counts, strict=True)]


def test_the_error_grows_with_the_features_and_falls_with_time():
    empty, one, two = (feature_error(SPACE, counted(peaks)) for peaks in ([], [0.3], [0.3, 0.7]))
    assert 3 * empty.error < one.error < two.error
    assert (empty.seems_empty, one.seems_empty) == (True, False)
    assert feature_error(SPACE, counted([0.3], seconds=320)).error / one.error == pytest.approx(1 / 4, rel=0.6)
    assert feature_error(SPACE, counted([0.3]), Regions(SPACE, {"x": (0.1, 0.5)})).seems_empty
    weighted = feature_error(SPACE, counted([0.3]), Regions(SPACE, None, [({"x": (0, 1)}, 4)]))
    assert weighted.error == pytest.approx(2 * one.error)


def test_a_weak_feature_on_a_high_background_is_not_taken_for_nothing():
    empty, weak = (feature_error(SPACE, counted(peaks, background=20, height=7)) for peaks in ([], [0.5]))
    assert weak.error > 5 * empty.error
