from dataclasses import replace

import numpy as np
import pandas as pd

from bluesky_loggp import LogGPAgent, RandomAgent, SearchSpace, fit_map
from bluesky_loggp.analysis import FittedMap
from bluesky_loggp.inference import RateMap
from tests.helpers import BOUNDS, drive

ENERGIES = np.linspace(2, 8, 13)
SCAN = pd.DataFrame({"h": 1, "k": 1, "l": 0, "en": ENERGIES, "counts": 9 + 5 * np.arange(13), "count_time": 10})


def test_a_fitted_map_builds_an_agent_only_if_asked_and_then_follows_it():
    fitted = fit_map(SCAN)
    assert isinstance(fitted.rate_map, RateMap)
    before = fitted.rate_map.predict(ENERGIES)
    assert isinstance(fitted.agent, LogGPAgent)
    np.testing.assert_array_equal(fitted.agent.predict(ENERGIES), before)
    fitted.agent.ingest([{**point, "counts": 3} for point in fitted.agent.suggest(1)])
    assert fitted.dataset(5).sizes["point"] == 14


def test_a_fitted_map_can_be_made_of_an_agent():
    agent = RandomAgent(SearchSpace(BOUNDS))
    drive(agent, 6)
    fitted = replace(FittedMap(agent=agent, slice=None, title="old", summary=""), title="new")
    assert (fitted.agent, fitted.title, fitted.dataset(3).sizes["point"]) == (agent, "new", 6)
