"""The default agent. What it shares with the others is in test_invariants."""

import itertools
import json

import numpy as np
import pytest
from scipy.interpolate import NearestNDInterpolator
from scipy.spatial.distance import pdist
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from bluesky_loggp import GridAgent, LogGPAgent, SearchSpace
from bluesky_loggp.agents import make_agent
from bluesky_loggp.gp import RBF, Posterior
from bluesky_loggp.space.routes import short_route
from tests.helpers import SHARED, coordinates, drive, ridge

SQUARE = {"x": (0, 1), "y": (0, 1)}
MESH = np.array(list(itertools.product(np.linspace(0, 1, 41), repeat=2)))


def moves(start, targets):
    return 2 + 30 * np.abs(targets - start).max(axis=1)


def agent_with(move_time=moves, **options):
    return LogGPAgent(SearchSpace(SQUARE, move_time), **{"first_points": 60, **options})


def error(agent, rate=ridge, background=0.2):
    signal = rate(MESH) - background
    weight = np.minimum(signal / signal.max(), 0.5) + 0.01
    return np.sqrt(weight @ (agent.predict(MESH)[0] - rate(MESH)) ** 2 / (weight @ signal**2))


def share_of_time(agent, inside):
    seen = agent.observations
    return seen.count_times[inside(seen.x)].sum() / seen.count_times.sum()


def bell(distance, width):
    return np.exp(-0.5 * (distance / width) ** 2)


@pytest.fixture(scope="module")
def steered():
    agent = agent_with()
    drive(agent, 170)
    return agent


def test_it_beats_a_grid_that_has_the_same_time_and_the_same_smoothing(steered):
    seen = steered.observations
    seconds = seen.count_times.sum() + sum(moves(a, b[None])[0] for a, b in itertools.pairwise(seen.x))
    grid = GridAgent.within(steered.space, 30.0, hours=seconds / 3600, order="plain")
    drive(grid, 1000)
    assert error(steered) < 0.85 * error(grid)


def test_it_counts_mostly_on_signal_and_does_not_pile_up_on_the_edges(steered):
    assert share_of_time(steered, lambda x: ridge(x) > 1) > 2.5 * np.mean(ridge(MESH) > 1)
    assert share_of_time(steered, lambda x: (np.abs(x - 0.5) > 0.48).any(axis=1)) < 0.2


def test_it_says_what_it_knows(steered):
    told = steered.explain()
    assert told.keys() == agent_with().explain().keys()
    assert told["background_rate"] == pytest.approx(0.2, rel=0.3)
    bright = agent_with(faint_share=0)
    drive(bright, 170)
    worth = bright.acquisition(MESH)
    assert worth[ridge(MESH) > 3].mean() > 1.5 * worth[ridge(MESH) < 0.21].mean()
    assert np.isnan(agent_with().acquisition(MESH)).all()


def test_a_batch_is_spread_out_and_in_a_short_route(steered):
    batch = steered.suggest(30)
    x = coordinates(steered, batch)
    steered.withdraw(batch)

    def length(route):
        return np.abs(np.diff(route, axis=0)).max(axis=1).sum()

    assert [point["_id"] for point in batch] == list(range(170, 200))
    assert np.median(pdist(x)) > 0.2
    assert length(x) < 0.4 * length(np.random.default_rng(0).permutation(x))


@pytest.mark.parametrize("seed", range(5))
def test_a_route_is_nearly_the_shortest(seed):
    x = np.random.default_rng(seed).random((8, 2))
    cost = np.array([moves(start, x) for start in x])

    def length(order):
        return cost[(0, *order[:-1]), order].sum()

    order = tuple(np.add(short_route(SearchSpace(SQUARE, moves), x[1:], start=x[0]), 1))
    assert sorted(order) == list(range(1, 8))
    assert length(order) < 1.1 * min(map(length, itertools.permutations(range(1, 8))))


def test_the_covariance_that_steers_is_scikit_learns():
    rng = np.random.default_rng(0)
    x, watched = rng.random((21, 2)), rng.random((30, 2))
    posterior = Posterior(RBF(2.0, [0.2]), x[:20], np.zeros(20), np.full(20, 0.1), watched)
    posterior.watch_only(np.arange(5, 30))
    before = posterior.watched_covariance(10)
    lost = posterior.observe(x[20], lambda mean, variance: (0.0, 0.1))
    peer = GaussianProcessRegressor(2.0 * kernels.RBF(0.2), alpha=0.1, optimizer=None).fit(x, np.zeros(21))
    expected = peer.predict(watched[5:], return_cov=True)[1][:, :10]
    np.testing.assert_allclose(before - np.outer(lost, lost[:10]), expected, atol=1e-10)


def test_counts_are_longer_on_a_dim_sample_and_where_moves_are_slow():
    def usual_time(brightness, slowness):
        agent = agent_with(lambda a, b: slowness * moves(a, b), first_points=40)
        return np.median([p["count_time"] for p in drive(agent, 55, lambda x: brightness * ridge(x))[40:]])

    assert usual_time(300, 1) < usual_time(3, 1) < usual_time(3, 10)


@pytest.mark.parametrize(("low", "high"), [(20, 25), (45, 45), (None, 1), (500, None)])
def test_counting_times_keep_to_their_bounds(low, high):
    times = [p["count_time"] for p in drive(agent_with(first_points=20, min_count_time=low, max_count_time=high), 30)]
    assert (low or high) <= min(times) <= max(times) <= (high or low)


def test_a_weak_branch_is_mapped_beside_a_strong_one():
    def rate(x):
        return 0.2 + 20 * bell(x[:, 1] - 0.2 - 0.2 * x[:, 0], 0.04) + bell(x[:, 1] - 0.85 + 0.1 * x[:, 0] ** 2, 0.04)

    agent, along = agent_with(), np.linspace(0, 1, 21)
    drive(agent, 200, rate)
    crest = agent.predict(np.column_stack([along, 0.85 - 0.1 * along**2]))[0]
    assert np.mean(np.abs(crest - 1.2) < 0.5) > 0.9


GLARE = {
    "Bragg tail": (
        lambda x: 1e4 * bell(np.hypot(x[:, 0] - 0.7, x[:, 1]), 0.04),
        lambda x: np.hypot(*(x - (0.7, 0)).T) < 0.2,
    ),
    "elastic line": (lambda x: 1e3 * bell(x[:, 1], 0.025), lambda x: x[:, 1] < 0.1),
    "spurion": (
        lambda x: 2e3 * bell(np.hypot(*(x - (0.3, 0.8)).T), 0.03),
        lambda x: np.hypot(*(x - (0.3, 0.8)).T) < 0.15,
    ),
}


@pytest.mark.parametrize("kind", GLARE)
def test_glare_does_not_swallow_the_budget(kind):
    (glare, near), agent = GLARE[kind], agent_with()
    drive(agent, 200, lambda x: ridge(x) + glare(x))
    assert (agent.observations.counts / agent.observations.count_times).max() > 100
    assert share_of_time(agent, near) < 0.35
    assert share_of_time(agent, lambda x: ridge(x) > 1) > 0.4


def test_a_measured_map_with_its_elastic_line_and_bragg_peak_is_not_swallowed_by_them():
    path = SHARED / "data" / "maps" / "nitio3_ctax_00l.csv"
    if not path.exists():
        pytest.skip("../shared/data/maps is absent")
    table = np.genfromtxt(path, delimiter=",", names=True)
    x = np.column_stack([(table[name] - table[name].min()) / np.ptp(table[name]) for name in ("l", "en")])
    agent, elastic = agent_with(first_points=100), (0.4 - table["en"].min()) / np.ptp(table["en"])
    drive(agent, 250, NearestNDInterpolator(x, table["counts"] / table["time"]))
    assert (agent.observations.counts / agent.observations.count_times).max() > 100
    assert share_of_time(agent, lambda x: x[:, 1] < elastic) < 0.3


def test_a_masked_region_is_never_counted_and_its_data_do_not_steer():
    mask = [{"x": (0.4, 0.6)}, {"x": (None, 0.2), "y": (0.8, None)}]
    told, untold = agent_with(mask=mask, first_points=30), agent_with(mask=mask, first_points=30)
    told.ingest([{"x": 0.5, "y": 0.5, "counts": 1e7}])
    untold.ingest([{"x": 0.5, "y": 0.5, "counts": 0}])
    x, y = coordinates(told, measured := drive(told, 50)).T
    assert measured == drive(untold, 50)
    assert not ((np.abs(x - 0.5) <= 0.1) | ((x <= 0.2) & (y >= 0.8))).any()


def test_a_weighted_region_gets_more_time(steered):
    agent = agent_with(weights=[({"x": (0, 0.3)}, 25)])
    drive(agent, 170)
    assert share_of_time(agent, lambda x: x[:, 0] < 0.3) > 1.4 * share_of_time(steered, lambda x: x[:, 0] < 0.3)


def test_it_stops_at_a_stated_precision_and_says_so():
    agent = agent_with(precision=0.06)
    assert 70 < len(drive(agent, 400)) < 400
    assert agent.precision <= 0.06
    assert "6.0% was asked" in agent.stop_reason
    assert 0.015 < error(agent) < 0.07


def test_an_empty_map_is_not_taken_for_a_precise_one():
    assert len(drive(agent_with(precision=0.2, first_points=20), 60, lambda x: np.ones(1))) == 60


def test_first_points_that_earlier_data_cover_are_skipped():
    agent = agent_with()
    agent.ingest({"x": x, "y": y, "counts": 12} for x, y in MESH[::3] if x < 0.5)
    first = [point for point in agent.suggest(40) if point["count_time"] == 8]
    assert 20 <= len(first) <= 32
    assert min(point["x"] for point in first) > 0.5


def test_its_options_survive_json():
    agent = agent_with(mask={"x": (0.9, None)}, weights=[({"y": (0, 0.5)}, 3)], precision=0.1, max_count_time=90)
    again = make_agent(agent.method, agent.space, **json.loads(json.dumps(agent.settings())))
    assert again.settings() == agent.settings()
    assert again.suggest(3) == agent.suggest(3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"min_count_time": 30, "max_count_time": 10}, "must not exceed max_count_time"),
        ({"max_count_time": 0}, "max_count_time must be above zero"),
        ({"precision": 5}, "such as 0.05"),
        ({"first_points": 2}, "first_points must be a whole number from 5"),
        ({"mask": [{"en": (0, 1)}]}, "an axis in mask must be one of 'x', 'y'"),
        ({"mask": [{"x": (2, 3)}]}, "covers nothing"),
        ({"mask": [{"x": 0.5}]}, r"must be \(low, high\)"),
        ({"mask": [{"x": (0, 1)}]}, "covers everything"),
        ({"mask": 5}, "mask must be a list"),
        ({"mask": lambda x: x}, "must give a bool for each place"),
        ({"weights": [{"x": (0, 1)}]}, "pairs of a box and a weight"),
        ({"weights": [({"x": (0, 1)}, -1)]}, "a weight must be above zero"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        agent_with(**options)


def test_too_large_a_batch_is_refused_at_once():
    agent = agent_with()
    with pytest.raises(ValueError, match="at most 1000 suggestions"):
        agent.suggest(1001)
    assert len(agent.pending) == 0
