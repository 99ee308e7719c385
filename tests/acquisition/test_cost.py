from types import SimpleNamespace

import numpy as np
import pytest

from bluesky_loggp import SearchSpace
from bluesky_loggp.acquisition.cost import MoveCost, best_count_times, last_position, rounded_count_time
from bluesky_loggp.acquisition.settings import MappingSettings
from bluesky_loggp.inference.observations import Observations
from bluesky_loggp.space.regions import Regions

LINE = SearchSpace({"x": (0, 10)}, lambda a, b: np.abs(b - a)[:, 0], lambda x: x[:, 0] < 9)
SETTINGS = MappingSettings.checked(LINE, 60, 2.54, 300, None, None, Regions(LINE, None, None))


def test_a_move_is_charged_by_its_weight_and_an_unknown_one_by_the_counting_time():
    cost, points = MoveCost(LINE, 60, move_weight=10), np.array([[1.0], [4.0]])
    assert cost.overhead(np.array([1.0]), points).tolist() == [3, 33]
    assert cost.overhead(None, points).tolist() == [30, 30]


def test_the_last_position_is_pending_or_measured_and_within_reach():
    seen, none = Observations.of(LINE, [{"x": 2, "counts": 1}]), np.empty((0, 1))
    assert last_position(LINE, seen, none) == [2]
    assert last_position(LINE, seen, np.array([[5.0]])) == [5]
    assert last_position(LINE, seen, np.array([[9.5]])) is None
    assert last_position(LINE, Observations(["x"]), none) is None


@pytest.mark.parametrize(("counts", "charged"), [(9, 103), (10, 3)])
def test_a_change_of_channel_is_free_once_counting_has_earned_it(counts, charged):
    space = SearchSpace({"x": (0, 1)}, lambda a, b: 100 * np.abs(b - a)[:, 1], channels={"flipper": [0, 1]})
    history = Observations.of(space, [{"x": 0, "flipper": 0, "counts": 1, "count_time": 60}] * counts)
    assert MoveCost(space, 60, 1).overhead(np.zeros(2), np.array([[0.0, 1.0]]), history).tolist() == [charged]


def test_the_best_counting_time_is_that_of_a_plain_search():
    halving, overhead = np.array([0.01, 3.0, 40.0, 1e5]), np.array([5.0, 30.0, 200.0, 30.0])
    times = np.geomspace(2.54, 300, 5000)[:, None]
    searched = times[(times / (times + halving) / (times + overhead)).argmax(axis=0), 0]
    posterior = SimpleNamespace(halving_rate=lambda: 1 / halving)
    np.testing.assert_allclose(best_count_times(posterior, overhead, SETTINGS), searched, rtol=1e-3)


def test_rounding_keeps_a_time_within_its_bounds():
    assert [rounded_count_time(seconds, SETTINGS) for seconds in (2.54, 17.4, 123)] == [2.54, 17, 120]
