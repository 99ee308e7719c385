import numpy as np
import pytest
from scipy import stats

from bluesky_loggp import GridAgent, RandomAgent, SearchSpace
from tests.helpers import BOUNDS, coordinates, drive

LATTICE = SearchSpace({"x": (0, 4), "y": (0, 4)}, lambda a, b: 10 * np.abs(b - a).max(axis=1))


def test_the_staged_grid_has_the_papers_four_stages():
    agent = GridAgent(LATTICE, shape=5)
    stages = np.split(coordinates(agent, drive(agent, 99)), [9, 13, 19])
    assert [np.unique(stage % 2, axis=0).tolist() for stage in stages] == [[[0, 0]], [[1, 1]], [[0, 1]], [[1, 0]]]
    assert [np.sign(stage[-1, 0] - stage[0, 0]) for stage in stages] == [1, -1, 1, -1]
    assert len(np.unique(np.vstack(stages), axis=0)) == len(agent.observations) == 25
    assert agent.stop_reason == "the grid is complete"


def test_the_plain_grid_is_one_scan_after_another():
    agent = GridAgent(LATTICE, shape=(2, 3), order="plain")
    assert coordinates(agent, agent.suggest(9)).tolist() == [[0, 0], [0, 2], [0, 4], [4, 0], [4, 2], [4, 4]]


def test_a_grid_skips_what_is_measured():
    agent = GridAgent(LATTICE, shape=2)
    agent.ingest([{"x": 0.01, "y": 0, "counts": 1}])
    assert [0, 0] not in coordinates(agent, agent.suggest(3)).tolist()
    assert agent.suggest(1) == []


def test_a_grid_within_a_budget_is_the_finest_that_fits():
    def hours(agent):
        x = coordinates(agent, agent.suggest(999))
        return (60 * len(x) + 10 * np.abs(np.diff(x, axis=0)).max(axis=1).sum()) / 3600

    agent = GridAgent.within(LATTICE, hours=3)
    assert hours(agent) <= 3 < hours(GridAgent(LATTICE, shape=agent.shape[0] + 1))
    assert GridAgent.within(LATTICE, max_points=50).shape == (7, 7)


def test_too_large_a_grid_is_refused():
    with pytest.raises(ValueError, match="at most 10000 points"):
        GridAgent(LATTICE, shape=10**6)


def test_random_points_are_uniform_and_follow_the_seed():
    agent = RandomAgent(LATTICE, seed=1)
    x = coordinates(agent, agent.suggest(500))
    assert all(stats.kstest(column, stats.uniform(0, 4).cdf).pvalue > 0.01 for column in x.T)
    assert RandomAgent(LATTICE, seed=2).suggest(1)[0]["x"] != x[0, 0]


def test_random_points_find_a_tiny_reachable_part():
    agent = RandomAgent(SearchSpace(BOUNDS, reachable=lambda x: np.abs(x[:, 0] - 1) < 0.001))
    assert np.abs(coordinates(agent, agent.suggest(20))[:, 0] - 1).max() < 0.001


@pytest.mark.parametrize("x", [np.ones((4, 3)), [[1, np.nan]]])
def test_bad_points_to_predict_at_are_refused(x):
    with pytest.raises(ValueError, match="points must be"):
        RandomAgent(LATTICE).predict(x)
