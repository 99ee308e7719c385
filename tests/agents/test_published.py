import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from scipy.stats import lognorm
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

from bluesky_loggp import LogGPAgent, RandomAgent, SearchSpace
from bluesky_loggp.agents.published import PublishedSettings
from bluesky_loggp.inference.published.kernel_search import stagnant
from bluesky_loggp.inference.published.levels import estimate_levels
from bluesky_loggp.space.candidates import reachable_candidates
from tests.helpers import QUICK, coordinates, drive, ridge

SQUARE = {"x": (0, 1), "y": (0, 1)}


def published(space=None, **settings):
    return LogGPAgent.published(space or SearchSpace(SQUARE), **{**QUICK, **settings})


def test_the_first_points_are_a_checkerboard_in_alternating_rows():
    agent = LogGPAgent.published(SearchSpace({"x": (0, 10), "y": (0, 10)}))
    x = coordinates(agent, agent.suggest(61))
    expected = [(i, j) for j in range(11) for i in range(j % 2, 11, 2)[:: -1 if j % 2 else 1]]
    np.testing.assert_allclose(x, expected, atol=1e-12)
    assert agent.explain()["phase"] == "first points"
    agent.suggest(1)
    assert agent.explain()["phase"] == "filling gaps"


def test_unreachable_first_points_are_skipped():
    agent = published(SearchSpace(SQUARE, reachable=lambda x: x[:, 0] < 0.6))
    drive(agent, 14)
    assert agent.explain()["phase"] == "first points"
    drive(agent, 1)
    assert agent.explain()["phase"] == "log-GP"


def test_it_works_where_no_first_point_is_reachable():
    def inside(x):
        return np.hypot(x[:, 0] - 0.58, x[:, 1] - 0.42) < 0.1

    agent = published(SearchSpace(SQUARE, lambda a, b: np.abs(b - a).sum(1), inside))
    assert inside(coordinates(agent, drive(agent, 15))).all()
    assert agent.explain()["phase"] == "log-GP"


@pytest.mark.parametrize(
    ("buckets", "settings", "expected"),
    [
        ([10, 11, 12, 40, 41, 42, 43, 44, 45, 212], {}, (12, 112)),  # a jump after the third
        ([1, 5, 12, 13, 14, 15, 16, 90, 95, 115], {}, (15, 65)),  # relative jumps only, so l_max
        ([100, 120, 140, 160, 180, 200, 220, 240, 260, 300], {"beta": 1}, (200, 300)),  # absolute jumps only
        ([1, 5, 12, 13, 14, 15, 16, 90, 95, 116], {"last_background_decile": 9}, (16, 66)),
        ([1, 5, 12, 13, 14, 15, 16, 90, 95, 101], {"absolute_jump": 4}, (1, 51)),
        ([0, 0, 0, 0, 0, 0, 0, 0, 20, 80], {}, (0, 40)),  # ties, and medians of zero
        ([10, 11, 12, 40, 41, 42, 43, 44, 45, 212], {"background": 2}, (2, 107)),
        ([10, 11, 12, 40, 41, 42, 43, 44, 45, 212], {"threshold": 50}, (12, 50)),
        ([90, 95, 97, 99, 100, 100, 104, 107, 110, 116], {}, (100, np.inf)),  # noise
        ([7] * 10, {}, (7, np.inf)),
    ],
)
def test_levels_worked_out_by_hand(buckets, settings, expected):
    assert estimate_levels(np.repeat(buckets, 6).astype(float), PublishedSettings(**settings)) == expected


def test_one_outlier_does_not_move_the_threshold():
    counts = np.arange(61.0)
    assert estimate_levels(np.r_[counts[:-1], 5e6], PublishedSettings()) == estimate_levels(counts, PublishedSettings())


@pytest.mark.parametrize("steps", [25, 40])  # just after a fit, and after many rows were added
def test_the_choice_is_the_papers_objective_computed_with_scikit_learn(steps):
    def move_time(start, targets):
        return np.abs((targets - start) * (30, 100)).max(axis=1)

    space = SearchSpace(SQUARE, move_time)
    agent = published(space, background=15, threshold=160, exclusion_radius=0.05, rotate=False)
    measured = drive(agent, steps)
    [choice] = coordinates(agent, agent.suggest(1))
    told = agent.explain()

    x = coordinates(agent, measured)
    adjusted = np.maximum(np.minimum([point["counts"] for point in measured], 160) - 15, 1)
    kernel = sk.ConstantKernel(told["kernel_variance"]) * sk.RBF([told["kernel_length_x"], told["kernel_length_y"]])
    noise = np.log((np.sqrt(4 / adjusted + 1) + 1) / 2)
    process = GaussianProcessRegressor(kernel, alpha=noise, optimizer=None).fit(x, np.log(adjusted))
    candidates = reachable_candidates(space, QUICK["candidates"], 0)
    mean, std = process.predict(candidates, return_std=True)
    acquisition = lognorm(std, scale=np.exp(mean)).std()
    objective = np.where(cdist(candidates, x).min(1) > 0.05, acquisition / (move_time(x[-1], candidates) / 100 + 1), -1)

    np.testing.assert_allclose(agent.acquisition(candidates), acquisition, rtol=1e-6)
    np.testing.assert_array_equal(choice, candidates[objective.argmax()])
    assert told["acquisition"] == pytest.approx(acquisition[objective.argmax()])


def test_move_cost_shortens_the_route():
    def route(move_cost):
        agent = published(SearchSpace(SQUARE, lambda a, b: np.hypot(*(b - a).T)), move_cost=move_cost)
        return np.hypot(*np.diff(coordinates(agent, drive(agent, 90))[25:], axis=0).T).sum()

    assert route(True) < 0.7 * route(False)


def test_most_points_go_to_the_signal():
    def share(agent):
        return np.mean(ridge(coordinates(agent, drive(agent, 140))[61:]) > 0.7)

    assert share(LogGPAgent.published(SearchSpace(SQUARE))) > 0.8
    assert share(RandomAgent(SearchSpace(SQUARE))) < 0.4


def test_a_bragg_peak_does_not_swallow_the_points():
    agent = published()
    x = coordinates(agent, drive(agent, 90, lambda u: ridge(u) + 1e5 * np.exp(-((u - (1, 0)) ** 2).sum(1) / 0.001)))
    assert agent.observations.counts.max() > 5e6
    assert np.mean(ridge(x[25:]) > 0.7) > 0.5


@pytest.mark.parametrize("background", [0.0, 0.01, 0.05, 2.0, 1e3])
def test_on_a_flat_background_it_searches_everywhere(background):
    agent = LogGPAgent.published(SearchSpace(SQUARE, lambda a, b: np.abs(b - a).max(axis=1)))
    x = coordinates(agent, drive(agent, 200, lambda _: [background]))
    assert pdist(x).min() > 0.04
    assert agent.explain()["phase"] == "filling gaps"


def test_waiting_for_signal_can_be_switched_off():
    agent = published(wait_for_signal=False)
    drive(agent, 27, lambda _: [2.0])
    assert agent.explain()["phase"] == "log-GP"
    assert 120 < agent.explain()["threshold"] < 145


@pytest.mark.parametrize("background", [0.0, 0.05, 2.0])
def test_a_peak_that_the_first_points_miss_is_found_and_mapped(background):
    def peak(unit):
        return 20 * np.maximum(1 - np.hypot(*(unit - (0.58, 0.42)).T) / 0.11, 0) ** 2

    agent = LogGPAgent.published(SearchSpace(SQUARE), rows=5)
    drive(agent, 14, lambda unit: peak(unit) + background)
    assert agent.explain()["phase"] == "filling gaps"
    later = coordinates(agent, drive(agent, 120, lambda unit: peak(unit) + background, seed=1))
    assert np.mean(peak(later) > 0) > 0.15  # it covers 4% of the area


def test_circles_keep_points_apart_until_none_is_left():
    agent = published(SearchSpace({"x": (0, 100), "y": (5, 6)}), exclusion_radius=0.1)
    unit = agent.space.to_unit(coordinates(agent, drive(agent, 500)))
    assert 50 < len(unit) < 120
    assert pdist(unit).min() > 0.1
    assert agent.suggest(1) == []
    assert "consumed" in agent.stop_reason


def test_resolution_ellipses_keep_points_apart_along_their_long_axis():
    turn = np.array([[1, 1], [-1, 1]]) / np.sqrt(2)
    matrix = turn.T @ np.diag([0.06**-2, 0.01**-2]) @ turn
    space = SearchSpace(SQUARE, resolution=lambda x: np.tile(matrix, (len(x), 1, 1)))
    agent = published(space, exclusion="resolution")
    x = coordinates(agent, drive(agent, 120))
    assert pdist(x, "mahalanobis", VI=matrix).min() > np.sqrt(2 * np.log(2))  # outside the half maximum
    assert pdist(x).min() < 0.03


def test_a_flat_band_turns_the_frame():
    def band(unit):
        return 0.1 + 5 * np.exp(-0.5 * ((unit[:, 1] - 0.4) / 0.08) ** 2)

    fixed, turned = published(rotate=False), published()
    drive(fixed, 26, band, seed=None), drive(turned, 26, band, seed=None)
    assert fixed.explain()["rotation"] == 0
    assert fixed.explain()["kernel_length_x"] > 1
    assert turned.explain()["rotation"] == 45
    assert max(turned.explain()["kernel_length_x"], turned.explain()["kernel_length_y"]) < 1


def test_the_rule_that_stops_kernel_fits():
    settings, theta = PublishedSettings(), np.array([3.0, 0.0, 4.0])

    def wobbling(count, step):
        return [theta + np.array([0, step * (i % 2), 0]) for i in range(count)]

    assert [stagnant(wobbling(count, 0.0), settings) for count in (24, 25)] == [False, True]
    assert [stagnant(wobbling(30, step), settings) for step in (0.12, 0.13)] == [True, False]  # 0.025 of |theta| = 5
    assert [stagnant(wobbling(count, 1.0), settings) for count in (75, 76)] == [False, True]
    assert [stagnant(wobbling(20, 9.0) + [theta] * calm, settings) for calm in (8, 9)] == [False, True]


def test_fits_do_stop():
    agent = published()
    drive(agent, 50)
    assert agent.explain()["kernel_fits"] in (4, 5)


def test_the_monitor_decides_where_there_is_signal():
    def levels(share):
        agent = published()
        points = agent.suggest(25)
        shares = np.where(np.arange(25) % 4 == 0, share, 1.0)
        counts = 60 * ridge(coordinates(agent, points)) * shares
        agent.ingest({**p, "counts": c, "monitor": 1e4 * s} for p, c, s in zip(points, counts, shares, strict=True))
        agent.suggest(1)
        return agent.explain()["background"], agent.explain()["threshold"]

    assert levels(4.0) == pytest.approx(levels(1.0))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"rows": 8}, "rows must be odd"),
        ({"rows": 1001}, "at most 10000"),
        ({"beta": 1.5}, "beta must be at most 1"),
        ({"background": 50, "threshold": 40}, "must exceed background"),
        ({"exclusion_radius": np.nan}, "exclusion_radius must be a finite number"),
        ({"exclusion": "resolution"}, "no resolution"),
        ({"min_fits": 90}, "min_fits <= max_fits"),
        ({"length_bounds": (0, 1)}, "length_bounds must be above zero"),
        ({"gamma": 3}, "'background'.* not 'gamma'"),
        ({"count_time": 0}, "count_time must be above zero"),
        ({"seed": -1}, "seed must be a whole number"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(ValueError, match=cause):
        published(**settings)
