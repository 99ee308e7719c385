"""The methods of the first release still choose as their agents do."""

import numpy as np

from bluesky_loggp import LogGPAgent, SearchSpace
from bluesky_loggp.agents.mapping import MappingMethod, MappingSettings
from bluesky_loggp.agents.published import PublishedMethod, PublishedSettings
from bluesky_loggp.space.regions import Regions
from tests.helpers import BOUNDS, QUICK, coordinates, drive

SPACE = SearchSpace(BOUNDS)
NONE = np.empty((0, 2))


def test_the_mapping_method():
    agent = LogGPAgent(SPACE, first_points=12)
    settings = MappingSettings.checked(SPACE, 60, None, None, 12, None, Regions(SPACE, None, None))
    method = MappingMethod(SPACE, agent.observations, 0, settings, agent.structure)
    assert method.acquisition(SPACE.low[None]) is None
    for _ in range(15):
        choice = method.choose(NONE, [])
        [point] = drive(agent, 1)
        method.learn()
        assert (*choice.x, choice.seconds) == (point["q"], point["en"], point["count_time"])
    assert method.explain() == agent.explain()
    assert method.precision() == agent.precision
    assert method.route(np.array([[0, 3], [2, 3], [1, 3.0]]), 2) == [1, 0]


def test_the_published_method():
    agent = LogGPAgent.published(SPACE, **QUICK)
    method = PublishedMethod(SPACE, agent.observations, 60, 0, PublishedSettings(**QUICK), agent.structure)
    for _ in range(27):
        np.testing.assert_array_equal([method.choose(NONE)], coordinates(agent, drive(agent, 1)))
        method.learn(1, NONE)
    assert method.explain()["phase"] == "log-GP"
    np.testing.assert_allclose(method.acquisition(SPACE.low[None]), agent.acquisition(SPACE.low))
