"""Line shapes, against scipy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import voigt_profile

from bluesky_loggp.tas.lineshapes import damped_oscillator, gaussian_part, voigt, voigt_width


@given(st.floats(0.01, 10), st.floats(0, 10))
def test_the_voigt_profile_is_scipys(sigma, half_width):
    offsets = np.linspace(-8, 8, 401) * (sigma + half_width)
    true = voigt_profile(offsets, sigma, half_width)
    np.testing.assert_allclose(voigt(offsets.astype(np.float32), sigma, half_width), true, atol=0.0016 * true.max())


@given(st.floats(0.01, 10), st.floats(0, 10))
def test_a_voigt_profile_falls_to_half_at_its_width(gaussian, lorentzian):
    width = voigt_width(gaussian, lorentzian)
    top, flank = voigt_profile([0, width / 2], gaussian / 2.35482, lorentzian / 2)
    assert flank / top == pytest.approx(0.5, abs=3e-4)
    assert gaussian_part(width, lorentzian) == pytest.approx(gaussian, rel=1e-6)


@given(st.floats(0.5, 20), st.floats(0.05, 30), st.floats(5, 500))
def test_an_oscillator_keeps_detailed_balance(energy, damping, kelvin):
    en = np.array([0.3, 4.0])
    loss, gain = (damped_oscillator(side * en, energy, damping, kelvin) for side in (1, -1))
    np.testing.assert_allclose(gain / loss, np.exp(-en / (0.08617333 * kelvin)), rtol=1e-5)


@pytest.mark.parametrize("kelvin", [0, 300])
def test_a_weakly_damped_oscillator_is_a_voigt_profile_of_unit_area(kelvin):
    en = np.linspace(19, 21, 41)
    true = voigt_profile(en - 20, 0.5 / 2.35482, 0.01)
    np.testing.assert_allclose(damped_oscillator(en, 20, 0.02, kelvin, resolution=0.5), true, atol=0.005 * true.max())
