"""Line shapes, against scipy's."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import voigt_profile

from bluesky_loggp.tas.lineshapes import voigt


@given(st.floats(0.01, 10), st.floats(0, 10))
def test_the_voigt_profile_is_scipys(sigma, half_width):
    offsets = np.linspace(-8, 8, 401) * (sigma + half_width)
    true = voigt_profile(offsets, sigma, half_width)
    np.testing.assert_allclose(voigt(offsets.astype(np.float32), sigma, half_width), true, atol=0.0016 * true.max())
