"""A branch may kink at the corner of a path, and neither the map nor the dispersion may round it off."""

import numpy as np
import pytest

from benchmarks.kinks import CASES
from bluesky_loggp import Mirror
from bluesky_loggp.agents import SliceSpace
from bluesky_loggp.analysis import FittedMap
from bluesky_loggp.gp.kinked import leg_basis
from bluesky_loggp.inference.rate_map import RateMap
from bluesky_loggp.inference.structure import Structure
from bluesky_loggp.space.slice_space import ExtraAxis
from bluesky_loggp.tas import QPath
from sim_devices import default_spectrometer

ZIGZAG = CASES["A zigzag"]


@pytest.fixture(scope="module")
def maps():
    return [ZIGZAG.fitted(seed, 256) for seed in range(2)]


def test_the_map_s_crest_reaches_the_tips(maps):
    misses = np.array([ZIGZAG.crest_misses(one) for one in maps])
    assert np.sqrt(np.mean(misses**2)) < 0.14


def test_the_dispersion_reaches_the_tips_within_its_errors(maps):
    misses, errors = np.hstack([ZIGZAG.peak_misses(one) for one in maps])
    assert np.sqrt(np.mean(misses**2)) < 0.13
    assert np.mean(np.abs(misses) < 2 * errors) > 0.8


def test_a_dispersion_has_the_corners_among_its_places(maps):
    path = maps[0].space.slice
    flat = [{"q": q, "en": en, "counts": 50} for q in (0.1, 0.9) for en in (2, 8)]
    fitted = FittedMap(RateMap.fit(maps[0].space, flat), path, "", "")
    peaks = fitted.dispersion()
    assert set(path.distances) < set(peaks.q.values)
    assert [peaks[index].sel(q=0.7).item() for index in "hkl"] == [0.41, 0.29, 0]
    with pytest.raises(ValueError, match="no labels"):
        fitted.dispersion("M")


def test_the_legs_functions_are_continuous_and_kink_only_at_corners():
    q = np.linspace(0, 1, 1001)
    basis = leg_basis(np.column_stack([q, np.full(len(q), 0.2)]), (0.3, 0.5))
    assert np.abs(np.diff(basis, axis=0)).max() < 0.02
    np.testing.assert_allclose(q[1:-1][np.abs(np.diff(basis, 2, axis=0)).max(axis=1) > 1e-3], [0.3, 0.5])


@pytest.mark.parametrize(("channels", "soft"), [((), False), ((), True), ((0, 1), False), ((0, 1), True)])
def test_the_kernel_kinks_with_channels_and_symmetries_too(channels, soft):
    path = QPath([(1, 1, 3), (1.5, 1.5, 3), (1.5, 1.5, 3.5), (1.5, 1.5, 3), (1, 1, 3)], en=(2, 12))
    extra = [ExtraAxis("flipper", 0, 1, channels=channels)] if channels else []
    space = SliceSpace(default_spectrometer(), path, extra)
    structure = Structure(space, symmetry=Mirror(q=space.kinks[1], soft=soft))
    x = np.tile(space.high, (3, 1))
    for start in structure.family.starts:
        kernel = start.bending((1,))
        kernel = kernel.with_theta(np.random.default_rng(0).normal(0, 0.1, len(kernel.theta)))
        bends = []
        for q in (space.kinks[0], space.kinks[0] / 2):
            x[:, 0] = q + np.array([-1e-3, 0, 1e-3])
            bends.append(abs(np.diff(kernel.embed(structure.unit(x))[:, 1], 2).item()))
        assert bends[0] > 10 * bends[1]
