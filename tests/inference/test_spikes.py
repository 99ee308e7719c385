import numpy as np
import pytest

from bluesky_loggp import SearchSpace
from bluesky_loggp.inference import RateMap
from bluesky_loggp.inference.observations import Observations
from bluesky_loggp.inference.spikes import CountReview

LINE = SearchSpace({"x": (0, 1)})
FLAT = [{"x": x, "counts": 30} for x in np.linspace(0, 1, 20)]
PLACE = 0.5


def with_counts(*counts):
    return FLAT + [{"x": PLACE, "counts": one} for one in counts]


@pytest.mark.parametrize(
    ("counts", "spikes", "lone", "disputed"),
    [
        ([33], [], [], []),
        ([900], [], [0], []),
        ([900, 880], [], [], []),
        ([900, 28], [0], [], [0]),
        ([28, 900], [1], [], [1]),
        ([900, 28, 31], [0], [], []),
        ([900, 28, 880], [], [], []),  # it is the low one that is wrong
        ([900, 400], [], [], [0]),  # neither is like the neighbours
        ([900, 400, 410], [0], [], []),
    ],
)
def test_repeats_decide_what_is_a_spike(counts, spikes, lone, disputed):
    review = CountReview(LINE, Observations.of(LINE, with_counts(*counts)))
    found = [(np.flatnonzero(mask) - len(FLAT)).tolist() for mask in (review.spikes, review.lone, review.disputed)]
    assert found == [spikes, lone, disputed]


def test_poisson_noise_makes_no_spikes():
    rng = np.random.default_rng(0)
    points = [{"x": x, "counts": rng.poisson(10 ** (4 * x - 1))} for x in np.repeat(np.linspace(0, 1, 300), 2)]
    assert not CountReview(LINE, Observations.of(LINE, points)).spikes.any()


def test_a_scan_in_another_state_of_the_sample_is_no_set_of_spikes():
    points = FLAT + FLAT + [{**point, "counts": 300} for point in FLAT]
    assert not CountReview(LINE, Observations.of(LINE, points)).spikes.any()


def test_a_spike_that_does_not_repeat_is_marked_and_leaves_the_map():
    fitted = RateMap.fit(LINE, with_counts(65535, 28))
    assert np.flatnonzero(fitted.spikes).tolist() == [len(FLAT)]
    assert fitted.predict([PLACE])[0] == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize("counts", [300, 65535])
def test_a_lone_count_is_no_sure_peak_until_it_is_repeated(counts):
    rate, std = RateMap.fit(LINE, with_counts(counts)).predict([PLACE])
    assert abs(rate - 0.5) < 2 * std
    assert abs(rate - counts / 60) < 2 * std
    repeated = RateMap.fit(LINE, with_counts(counts, counts))
    assert not repeated.spikes.any()
    rate, std = repeated.predict([PLACE])
    assert counts / 60 < min(4 * rate, rate + 2 * std)
