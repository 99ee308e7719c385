"""No agent believes, or stops on, the word of one count."""

import numpy as np
import pytest

from bluesky_loggp import BayesRiskAgent, LogGPAgent, ModelAgent, SearchSpace
from bluesky_loggp.agents import SliceSpace, make_agent
from bluesky_loggp.tas import Slice
from sim_devices import default_spectrometer
from tests.helpers import coordinates, drive

SQUARE = SearchSpace({"x": (0, 1), "y": (0, 1)})
SCAN = SearchSpace({"en": (2, 8)})


def spike_on(number, extra):
    return lambda agent, point: point | {"counts": point["counts"] + extra * (len(agent.observations) == number)}


def line(en, centre):
    return np.exp(-0.5 * ((en - centre) / 0.3) ** 2)


def scan_rate(unit):
    return 0.3 + 4 * line(2 + 6 * unit[:, 0], 3.2)


@pytest.mark.parametrize(("number", "extra"), [(17, 65535), (17, 100), (52, 65535), (52, 2000)])
def test_a_spike_is_counted_again_and_marked(number, extra):
    """Among the first points, and between two fits."""
    agent = LogGPAgent(SQUARE, first_points=40)
    measured = drive(agent, 65, lambda x: np.full(len(x), 0.5), tell=spike_on(number, extra))
    x = coordinates(agent, measured)
    assert (x == x[number]).all(axis=1).sum() == 3
    assert np.flatnonzero(agent.rate_map.spikes).tolist() == [number]
    assert agent.explain()["spikes"] == 1
    assert agent.predict(x[[number]])[0] == pytest.approx(0.5, rel=0.2)

    again = make_agent(agent.method, SQUARE, **agent.settings())
    for point in measured:
        again.ingest([point])
    assert again.suggest(1) == agent.suggest(1)


@pytest.mark.parametrize("number", [7, 23, 49])
def test_a_spike_is_not_taken_for_a_spurion_because_it_is_narrow(number):
    space = SliceSpace(default_spectrometer(), Slice((0, 0, 3), (1, 1, 0), (0, 2), en=(2, 12.4)))
    agent = LogGPAgent(space)
    measured = drive(agent, 104, lambda x: np.full(len(x), 0.5), tell=spike_on(number, 65535))
    assert np.flatnonzero(agent.rate_map.spikes).tolist() == [number]
    assert agent.predict(coordinates(agent, measured)[[number]])[0] == pytest.approx(0.5, rel=0.3)


def test_a_peak_that_repeats_is_believed_and_mapped():
    agent = LogGPAgent(SQUARE, first_points=40)
    centre = coordinates(agent, LogGPAgent(SQUARE, first_points=40).suggest(40))[17]

    def rate(x):
        return 0.5 + 30 * np.exp(-0.5 * ((x - centre) ** 2).sum(axis=1) / 0.02**2)

    drive(agent, 100, rate)
    assert not agent.rate_map.spikes.any()
    assert agent.predict([centre])[0] == pytest.approx(30.5, rel=0.15)


def test_a_recount_that_is_pending_is_not_asked_for_twice():
    agent = LogGPAgent(SQUARE, first_points=40)
    measured = drive(agent, 40, lambda x: np.full(len(x), 0.5), tell=spike_on(17, 1000))
    asked = coordinates(agent, agent.suggest(10))
    assert (asked == coordinates(agent, measured)[17]).all(axis=1).sum() == 1


@pytest.mark.parametrize("seed", range(3))
def test_bayes_risk_does_not_stop_on_a_spike(seed):
    agent = BayesRiskAgent(SCAN, seed=seed, quantity="peak_energy", precision=0.02)
    drive(agent, 200, scan_rate, seed, tell=spike_on(12, 300))
    assert agent.stop_reason
    assert np.flatnonzero(agent.rate_map.spikes).tolist() == [12]
    assert np.ravel(agent.estimate().value) == pytest.approx(3.2, abs=0.08)


@pytest.mark.parametrize("seed", range(2))
def test_a_model_is_fitted_without_a_spike(seed):
    agent = ModelAgent(SCAN, seed=seed, model=line, priors={"centre": (2, 8)}, precision=0.005)
    drive(agent, 200, scan_rate, seed, tell=spike_on(12, 300))
    assert agent.stop_reason
    assert np.flatnonzero(agent.rate_map.spikes).tolist() == [12]
    assert agent.explain()["mean_centre"] == pytest.approx(3.2, abs=0.06)
