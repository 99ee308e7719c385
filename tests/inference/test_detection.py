import numpy as np
import pytest

from bluesky_loggp import SearchSpace
from bluesky_loggp.inference import RateMap

LINE = SearchSpace({"en": (0, 10)})


def scan(energies):
    return RateMap.fit(LINE, [{"en": en, "counts": 600, "count_time": 60} for en in energies])


def test_on_a_dense_scan_the_limit_is_four_errors_of_a_matched_filter():
    limit = scan(np.linspace(0, 10, 101)).detection_limit({"en": 1.0})
    points_under_peak = np.sqrt(np.pi) / 2.3548 / 0.1
    assert limit.usual_height == pytest.approx(4 * np.sqrt(10 / 60 / points_under_peak), rel=0.05)
    assert limit.gap_widths["en"] == pytest.approx(0.05 / 1.5, rel=0.05)


def test_a_bright_peak_could_hide_in_a_gap():
    limit = scan([*np.linspace(0, 5, 26), *np.linspace(8, 10, 11)]).detection_limit()
    assert limit.widths == {"en": 0.5}
    assert limit.worst_place["en"] == pytest.approx(6.5, abs=0.05)
    assert limit.worst_height > 1000 * limit.usual_height
    assert limit.gap_widths["en"] == pytest.approx(1.0, rel=0.05)
    assert "narrower than 1 in en" in str(limit)


def test_the_width_is_the_resolutions_where_that_is_known():
    space = SearchSpace({"en": (0, 10)}, resolution=lambda x: np.full((len(x), 1, 1), 0.4**-2))
    limit = RateMap.fit(space, [{"en": en, "counts": 60} for en in range(11)]).detection_limit()
    assert limit.widths["en"] == pytest.approx(0.4 * 2.3548, rel=1e-3)


@pytest.mark.parametrize(("widths", "cause"), [({"q": 1}, "an axis in widths"), ({"en": 0}, "above zero")])
def test_bad_widths_are_named(widths, cause):
    with pytest.raises(ValueError, match=cause):
        scan(range(11)).detection_limit(widths)
