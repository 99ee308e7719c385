"""Models convolved on a space, against closed forms."""

import numpy as np
import pytest
from scipy.special import voigt_profile

from bluesky_loggp import SearchSpace
from bluesky_loggp.scattering import Dispersion
from bluesky_loggp.space.slice_space import ExtraAxis
from tests.scattering.examples import SPECTROMETER, convolve, prepared, relative_error, slice_space


def plane(h, k, l, en, height):
    return np.exp(-0.5 * ((en - height - 5 * h + 2 * (l - 2.5)) / 0.3) ** 2) / (0.3 * np.sqrt(2 * np.pi))


def branching(h, k, l, en, height):
    return plane(h, k, l, en, height) if height > 0 else 0 * en


def summing(h, k, l, en, height):
    return plane(h, k, l, en, np.mean(height))


def two_halves(h, k, l, height):
    return [(height + 5 * h - 2 * (l - 2.5), 0.5)] * 2


@pytest.mark.parametrize(
    ("model", "own_width", "takes_arrays"),
    [(plane, 0.3, True), (branching, 0.3, False), (summing, 0.3, False), (Dispersion(two_halves), 0.0, True)],
)
def test_a_plane_convolves_to_the_gaussian_of_its_closed_form(model, own_width, takes_arrays):
    convolved, places = prepared(model, {"height": (3, 6)}, slice_space())
    ours = convolved(places, np.array([[4.0], [5.0]]), convolved.refinement.levels_for(np.array([5000])))
    normal = np.array([-5, 0, 2, 1])
    variance = (
        normal @ SPECTROMETER.hkle_covariance(SPECTROMETER.angles(places.ellipsoids.centres)) @ normal + own_width**2
    )[:, None]
    offset = (places.ellipsoids.centres @ normal - 5)[:, None] - [4, 5]
    assert convolved.model.takes_arrays == takes_arrays
    assert relative_error(ours, np.exp(-0.5 * offset**2 / variance) / np.sqrt(2 * np.pi * variance)) < 0.02


def test_a_space_of_ones_own_convolves_with_its_own_resolution():
    space = SearchSpace({"x": (-3, 3)}, resolution=lambda x: np.full((len(x), 1, 1), 1 / 0.4**2))
    ours, places = convolve(
        lambda x, centre: np.exp(-0.5 * ((x - centre) / 0.3) ** 2), {"centre": (-1, 1)}, space, [0.2]
    )
    assert relative_error(ours, 0.6 * np.exp(-0.5 * ((places.x[:, 0] - 0.2) / 0.5) ** 2)) < 0.03


def test_an_extra_axis_goes_to_the_parameter_of_its_name():
    space = slice_space((4, 8), [ExtraAxis("temperature", 2, 200), ExtraAxis("field", 0, 1)])
    zeeman = Dispersion(lambda h, k, l, energy, field: (energy + field, 1.0))
    ours, places = convolve(zeeman, {"energy": (4, 7)}, space, [5.0])
    _, en, kelvin, field = places.x.T
    sigma = np.sqrt(SPECTROMETER.hkle_covariance(SPECTROMETER.angles(places.ellipsoids.centres))[:, 3, 3])
    true = voigt_profile(en - 5 - field, sigma, 0) / -np.expm1(-(5 + field) / (0.0861733 * kelvin))
    assert relative_error(ours, true) < 0.02
