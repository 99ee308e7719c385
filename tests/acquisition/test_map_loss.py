"""Where the default agent's time goes when features differ greatly in brightness, or are small."""

import itertools

import numpy as np
import pytest

from bluesky_loggp import LogGPAgent, SearchSpace
from bluesky_loggp.agents import SliceSpace
from bluesky_loggp.tas import Slice
from sim_devices import default_spectrometer
from tests.helpers import drive

SQUARE = {"x": (0, 1), "y": (0, 1)}
MESH = np.array(list(itertools.product(np.linspace(0, 1, 61), repeat=2)))


def bell(distance, width):
    return np.exp(-0.5 * (distance / width) ** 2)


def cone(x):
    """A branch whose foot is a hundred times as bright as its top."""
    return 0.1 + 40 * np.exp(-5 * x[:, 1]) * bell(x[:, 0] - 0.1 - 0.7 * x[:, 1], 0.04)


def test_the_faint_share_moves_time_from_the_foot_of_a_branch_to_its_top():
    def top_over_foot(faint_share):
        top = foot = 0
        for seed in range(3):
            agent = LogGPAgent(SearchSpace(SQUARE), seed=seed, first_points=60, faint_share=faint_share)
            drive(agent, 160, cone, seed)
            x = agent.observations.x[60:]
            on_branch = agent.observations.count_times[60:] * (cone(x) > 0.12)
            top += on_branch[x[:, 1] > 0.5].sum()
            foot += on_branch[x[:, 1] < 0.25].sum()
        return top / foot

    bright, usual, faint = map(top_over_foot, (0, 0.5, 1))
    assert 1.3 * bright < usual < faint / 1.3


@pytest.mark.parametrize("faint_share", [-0.1, 1.1, "faint", float("nan")])
def test_a_faint_share_is_a_share(faint_share):
    with pytest.raises(ValueError, match="faint_share"):
        LogGPAgent(SearchSpace(SQUARE), faint_share=faint_share)


def test_a_spectrometer_knows_where_its_elastic_line_and_bragg_peaks_lie():
    spectrometer = default_spectrometer()
    dispersion = SliceSpace(spectrometer, Slice((0, 0, 3), (1, 1, 0), (0, 2), en=(-1, 12)))
    assert (dispersion.elastic_distances(np.array([[0.5, 0.3], [1, 0], [1, 7]])) < 1).tolist() == [True, True, False]
    plane = SliceSpace(spectrometer, Slice((0, 0, 3), (1, 1, 0), (0, 2), direction2=(0, 0, 1), q2=(-1, 1), en=0))
    assert (plane.elastic_distances(np.array([[0.5, 0.5], [1.003, 0]])) < 1).tolist() == [False, True]


def test_on_a_spectrometer_a_very_bright_mode_is_signal_and_the_elastic_line_is_not():
    def time_on_line(centre):
        space = SliceSpace(default_spectrometer(), Slice((0, 0, 3), (1, 1, 0), (0.2, 0.8), en=(-1, 12)))

        def line(x):
            return 1000 * bell(13 * x[:, 1] - 1 - centre, 0.4) * bell(x[:, 0] - 0.5, 0.1)

        agent = LogGPAgent(space, first_points=80)
        drive(agent, 200, lambda x: 0.2 + line(x) + 3 * bell(x[:, 1] - 0.9 + 0.1 * x[:, 0], 0.04))
        return np.mean(line(space.to_unit(agent.observations.x[80:])) > 50)

    assert time_on_line(6.0) > 2 * time_on_line(0.0)


def test_a_known_resolution_closes_the_gaps_in_which_a_small_peak_could_hide():
    def widest_gap(resolution):
        agent = LogGPAgent(SearchSpace(SQUARE, resolution=resolution))
        drive(agent, 300, lambda x: 0.5 + 20 * bell(x[:, 0] - 0.2 - 0.2 * x[:, 1], 0.035))
        return np.linalg.norm(MESH[:, None] - agent.observations.x, axis=2).min(axis=1).max()

    known = widest_gap(lambda x: np.tile(np.eye(2) / 0.015**2, (len(x), 1, 1)))
    assert known < 0.92 * widest_gap(None)
    assert known < 0.06
