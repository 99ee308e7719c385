import numpy as np
import pytest

from bluesky_loggp import Mirror, RandomAgent, SearchSpace
from bluesky_loggp.inference import RateMap
from tests.helpers import BOUNDS, drive

SPACE = SearchSpace(BOUNDS)
PLACES = SPACE.from_unit(np.random.default_rng(0).random((20, 2)))


def test_it_is_the_map_of_an_agent_with_the_same_counts():
    agent = RandomAgent(SPACE)
    rate_map = RateMap.fit(SPACE, drive(agent, 25))
    np.testing.assert_array_equal(rate_map.predict(PLACES), agent.predict(PLACES))
    np.testing.assert_array_equal(rate_map.background(PLACES), agent.background(PLACES))


def test_a_flat_rate_is_the_counts_over_their_time():
    rate, std = RateMap.fit(SPACE, [{"q": q, "en": en, "counts": 3000} for q, en in PLACES]).predict(PLACES)
    np.testing.assert_allclose(rate, 50, rtol=0.01)
    assert (std < np.sqrt(3000) / 60).all()


def test_later_counts_do_not_change_it():
    agent = RandomAgent(SPACE)
    points = drive(agent, 10)
    rate_map = RateMap.fit(SPACE, agent.observations)
    drive(agent, 5)
    np.testing.assert_array_equal(rate_map.predict(PLACES), RateMap.fit(SPACE, points).predict(PLACES))


def test_it_obeys_a_symmetry():
    rate_map = RateMap.fit(SPACE, drive(RandomAgent(SPACE), 20), symmetry=Mirror(q=1.0))
    np.testing.assert_allclose(rate_map.predict(PLACES), rate_map.predict((2, 0) + PLACES * (-1, 1)), rtol=1e-5)


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        ([], "no map yet"),
        ({"q": 1, "en": 3, "counts": 1}, "must be a list"),
        ([{"q": 1, "en": 3, "counts": 1}, {"q": 1, "counts": 1}], "measurement 1: it lacks en"),
        ([{"q": 1, "en": 3, "counts": 1}] * 10_001, "at most 10000 points"),
    ],
)
def test_bad_counts_are_refused(points, cause):
    with pytest.raises(ValueError, match=cause):
        RateMap.fit(SPACE, points).predict(PLACES)
