import numpy as np
import pytest

from bluesky_loggp.space.gaps import untaken, widest_gap

LINE = np.linspace(0, 1, 11)[:, None]


@pytest.mark.parametrize("seed", range(5))
def test_the_widest_gap_is_that_of_a_plain_search(seed):
    rng = np.random.default_rng(seed)
    places, taken, allowed = rng.random((50, 3)), rng.random((9, 3)), rng.random(50) < 0.5
    best = max(np.flatnonzero(allowed), key=lambda row: min(np.linalg.norm(places[row] - other) for other in taken))
    assert widest_gap(places, taken, allowed) == best


def test_with_nothing_taken_the_first_allowed_place_will_do():
    assert widest_gap(LINE, LINE[:0], np.arange(11) > 2) == 3


def test_with_costs_it_starts_in_the_middle_and_prefers_what_is_cheap():
    assert widest_gap(LINE, LINE[:0], costs=np.ones(11)) == 5
    assert widest_gap(LINE, LINE[[5]], costs=np.linspace(1, 2, 11)) < 5
    assert widest_gap(LINE, LINE[[5]], costs=np.linspace(2, 1, 11)) > 5


def test_rounding_does_not_make_a_taken_place_free():
    assert untaken(LINE[:3], LINE[[1]] + 1e-9).tolist() == [True, False, True]
