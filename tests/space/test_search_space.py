import numpy as np
import pytest

from bluesky_loggp import SearchSpace
from bluesky_loggp.agents import SliceSpace
from bluesky_loggp.tas import Slice
from sim_devices import default_spectrometer
from tests.helpers import BOUNDS


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [
        ({}, "1 to 8 axis names"),
        ({"q": (1, 1)}, "range of q is empty"),
        ({"q": (0, np.nan)}, "range of q must be 2 finite numbers"),
        ({"q": "02"}, "range of q must be 2 finite numbers"),
        ({"counts": (0, 1)}, "cannot name an axis"),
        ({'q"; DROP': (0, 1)}, "an axis name is"),
    ],
)
def test_bad_bounds_are_named(bounds, cause):
    with pytest.raises(ValueError, match=cause):
        SearchSpace(bounds)


def test_a_spaces_functions_are_checked():
    space = SearchSpace(BOUNDS, lambda a, b: np.full(len(b), np.nan), lambda x: True)
    with pytest.raises(ValueError, match=r"reachable must return shape \(3,\)"):
        space.reachable(np.ones((3, 2)))
    with pytest.raises(ValueError, match="move_time gave NaN"):
        space.move_time(np.ones(2), np.ones((3, 2)))


def test_a_slices_resolution_is_the_section_of_the_ellipsoid():
    spectrometer = default_spectrometer()
    space = SliceSpace(spectrometer, Slice((0, 0, 0), (0, 0, 1), (2, 4), en=(0, 10)))
    full = spectrometer.resolution([0, 0, 3, 5])[0]
    per_rlu = np.array([2 * np.pi / 6.3, 1])  # this slice runs along Q
    expected = full[np.ix_([0, 3], [0, 3])] * np.outer(per_rlu, per_rlu)
    np.testing.assert_allclose(space.resolution(np.array([[3.0, 5.0]]))[0], expected, rtol=1e-6)
