"""Masks in h, k and l, in angles, as polygons and as functions."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path

from bluesky_loggp import SearchSpace
from bluesky_loggp.space.regions import Regions
from bluesky_loggp.space.slice_space import SliceSpace
from bluesky_loggp.tas import Slice
from sim_devices import default_spectrometer

SPACE = SliceSpace(default_spectrometer(), Slice((1, 1, 3), (0.5, 0.5, 0), (0, 2), en=(2, 12)))
X = SPACE.from_unit(np.random.default_rng(0).random((2000, 2)))
Q, EN = X.T
A4 = SPACE.spectrometer.angles(SPACE.hkle(X))[:, 3]


@pytest.mark.parametrize(
    ("mask", "expected"),
    [
        ({"h": (1.2, 1.5)}, (Q > 0.4) & (Q < 1)),
        ({"k": (None, 1.5), "en": (5, None)}, (Q < 1) & (EN > 5)),
        ({"a4": (-80, -78)}, np.abs(A4 + 79) < 1),
        ({"polygon": [(0, 2), (2, 2), (2, 12)]}, EN < 2 + 5 * Q),
        ({"polygon": [(2, 1), (2, 2), (12, 2)], "axes": ("en", "h")}, EN < 2 + 5 * Q),
        (lambda h, en: en < 10 * h - 8, EN < 2 + 5 * Q),
        ([lambda a4: a4 < -85, {"q": (0, 0.1)}], (A4 < -85) | (Q < 0.1)),
    ],
)
def test_a_mask_covers_what_it_says_and_is_stored(mask, expected):
    regions = Regions(SPACE, mask)
    assert 0 < expected.mean() < 1
    np.testing.assert_array_equal(regions.masked(X), expected)
    stored = json.dumps(regions.to_dict())
    if "own_code" not in stored:
        np.testing.assert_array_equal(Regions(SPACE, **json.loads(stored)).masked(X), expected)


@given(st.integers(3, 12), st.integers(0, 1000))
def test_a_polygon_holds_what_matplotlibs_does(corners, seed):
    rng = np.random.default_rng(seed)
    turns = np.exp(1j * np.sort(rng.uniform(0, 2 * np.pi, corners))) * rng.uniform(0.1, 0.5, corners)
    polygon = SPACE.from_unit(0.5 + np.column_stack([turns.real, turns.imag]))
    masked = Regions(SPACE, {"polygon": polygon}).masked(X)
    np.testing.assert_array_equal(masked, Path(polygon).contains_points(X))


def test_weights_take_the_same_shapes():
    weights = Regions(SPACE, None, [({"h": (1.5, None)}, 4), (lambda en: en > 7, 2)]).weight(X)
    np.testing.assert_array_equal(weights, np.where(Q > 1, 4, 1) * np.where(EN > 7, 2, 1))


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        ({"a4": (78, 80)}, "a4 from 78 to 80 in mask covers nothing: on this map it runs from -"),
        ({"a4": -80}, r"must be \(low, high\)"),
        ({"a7": (0, 1)}, "an axis in mask must be one of 'q', 'en', 'h', 'k', 'l', 'a1'"),
        ({"polygon": [(0, 2), (1, 3)]}, "3 to 1000 corners"),
        ({"polygon": [(5, 2), (6, 2), (6, 3)]}, "q from 5 to 6 in mask covers nothing"),
        ({"polygon": [(0, 2), (1, 2), (1, 3)], "axes": ["q", "q"]}, "two different axes"),
        ({"polygon": [(0, 2), (1, 2), (1, 3)], "en": (2, 3)}, "a key of a polygon"),
        (lambda x: x > 0, "not 'x'"),
        (lambda q, en: q > 1 and en > 5, r"Use & and \|"),
        (lambda q: q, "must give a bool for each place. This one gave float64"),
        (lambda *axes: True, "must name its axes"),
    ],
)
def test_a_wrong_shape_is_refused(mask, message):
    with pytest.raises(ValueError, match=message):
        Regions(SPACE, mask)


def test_a_plain_space_knows_only_its_own_axes():
    plain = SearchSpace({"x": (0, 1), "y": (0, 1)})
    assert Regions(plain, lambda y, x: y > x).masked(np.array([[0.1, 0.2], [0.2, 0.1]])).tolist() == [True, False]
    with pytest.raises(ValueError, match="must be one of 'x', 'y', not 'h'"):
        Regions(plain, {"h": (0, 1)})
    with pytest.raises(ValueError, match="must know its spectrometer"):
        Regions(plain, None, spurions="avoid")
