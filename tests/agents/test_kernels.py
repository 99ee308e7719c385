import copy
import json

import numpy as np
import pytest
from scipy.spatial import KDTree
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

from bluesky_loggp import GridAgent, LogGPAgent, Mirror, Periodic, RandomAgent, Rotation, SearchSpace, kernels
from bluesky_loggp.acquisition import map_candidates
from bluesky_loggp.agents import make_agent
from bluesky_loggp.agents.checkpoints import load_checkpoint
from bluesky_loggp.gp import RBF, Posterior
from bluesky_loggp.inference import refits
from bluesky_loggp.space.slice_space import ExtraAxis, SliceSpace
from bluesky_loggp.tas import Slice
from sim_devices import default_spectrometer
from tests.helpers import BOUNDS, QUICK, SLICE, coordinates, drive, ridge
from tests.kernels import examples

SPACE = SearchSpace(BOUNDS)
OPTIONS = {"loggp": {"first_points": 20}, "published": QUICK}
TEST = np.random.default_rng(9).random((300, 2))


def mirrored(unit):
    return ridge(np.column_stack([np.abs(2 * unit[:, 0] - 1), unit[:, 1]]))


def fed(agent, rate, unit, seconds=30.0):
    counts = np.random.default_rng(0).poisson(rate(unit) * seconds)
    rows = zip(agent.space.from_unit(unit), counts, strict=True)
    agent.ingest(
        [{**dict(zip(agent.space.names, x, strict=True)), "counts": n, "count_time": seconds} for x, n in rows]
    )
    return agent


def error(agent, rate, unit):
    return np.linalg.norm(agent.predict(agent.space.from_unit(unit))[0] - rate(unit)) / np.linalg.norm(rate(unit))


@pytest.mark.parametrize("method", OPTIONS)
@pytest.mark.parametrize("kernel", [None, kernels.Matern(0.2, nu=1.5) + 0.5], ids=["own kernel", "stated kernel"])
def test_the_map_is_symmetric_and_the_settings_rebuild_the_agent(method, kernel):
    agent = make_agent(method, SPACE, kernel=kernel, symmetry=Mirror(q=1.0), **OPTIONS[method])
    keys, measured = list(agent.explain()), drive(agent, 23, mirrored)
    assert agent.explain()["kernel_fits"] > 0
    assert list(agent.explain()) == keys
    assert all(point["q"] <= 1 for point in measured[:12])
    x = SPACE.from_unit(TEST)
    np.testing.assert_allclose(agent.predict(x), agent.predict(x * (-1, 1) + (2, 0)), rtol=1e-6)
    assert np.ptp(agent.predict(x)[0]) > 1

    again = make_agent(method, SPACE, **json.loads(json.dumps(agent.settings())))
    for point in measured:
        again.ingest([point])
    assert again.suggest(2) == agent.suggest(2)


@pytest.mark.parametrize(
    ("symmetry", "move"),
    [(Periodic(q=0.5), lambda x: np.add(x, (0.5, 0))), (Rotation(2, q=1, en=7), lambda x: (2, 14) - x)],
)
def test_periods_and_rotations_hold_in_the_map_too(symmetry, move):
    agent, x = fed(LogGPAgent(SPACE, symmetry=symmetry), ridge, TEST[:25]), SPACE.from_unit(TEST)
    np.testing.assert_allclose(agent.predict(x), agent.predict(move(x)), rtol=1e-6)


def test_a_mirror_maps_the_half_that_was_never_measured():
    right = TEST[100:] * (0.5, 1) + (0.5, 0)
    designs = [np.random.default_rng(seed).random((100, 2)) * (0.5, 1) for seed in range(7)]
    errors = [
        error(fed(LogGPAgent(SPACE, symmetry=Mirror(q=1.0)), mirrored, left), mirrored, right) for left in designs
    ]
    assert np.median(errors) < 0.15


def test_first_points_go_to_the_image_of_what_is_out_of_reach():
    space = SearchSpace(BOUNDS, reachable=lambda x: x[:, 0] > 0.5)
    q = coordinates(agent := LogGPAgent(space, symmetry=Mirror(q=1.0), first_points=30), agent.suggest(27))[:, 0]
    assert (q > 1.5).sum() > 8 < ((q > 0.5) & (q <= 1)).sum()
    assert not ((q > 1) & (q < 1.5)).any()


@pytest.mark.parametrize(("rate", "low", "high"), [(mirrored, 0.9, 1), (ridge, 0, 0.5)], ids=["true", "false"])
def test_the_default_agent_learns_whether_a_soft_mirror_holds(rate, low, high):
    agent = fed(LogGPAgent(SPACE, symmetry=Mirror(q=1.0, soft=True), first_points=5), rate, TEST[:130])
    agent.suggest(6)
    assert low <= agent.explain()["kernel_symmetry_strength"] <= high


@pytest.mark.parametrize("method", OPTIONS)
def test_the_stated_kernel_is_the_one_that_is_learnt_and_maps(method):
    flat = make_agent(method, SPACE, kernel=kernels.RBF(axes=["en"]), **OPTIONS[method])
    drive(flat, 27, lambda unit: ridge(unit * (0, 1)))
    assert "kernel_length_q" not in flat.explain()
    assert 0.03 < flat.explain()["kernel_length_en"] < 0.3
    assert error(flat, lambda unit: ridge(unit * (0, 1)), TEST) < 0.3


@pytest.mark.parametrize("method", OPTIONS)
@pytest.mark.parametrize("kernel", [1.0 * sk.Matern([0.2, 0.2]), sk.RBF(0.2, "fixed")], ids=["free", "fixed"])
def test_a_checkpoint_asks_for_a_kernel_of_scikit_learn(method, kernel, tmp_path):
    agent = make_agent(method, SPACE, kernel=kernel, **OPTIONS[method])
    drive(agent, 25)
    agent.checkpoint_path = tmp_path / "agent.json"
    agent.checkpoint()
    with pytest.raises(ValueError, match=r"scikit-learn's .*load_checkpoint\(path, kernel="):
        load_checkpoint(agent.checkpoint_path)
    assert load_checkpoint(agent.checkpoint_path, kernel=kernel).suggest(1) == agent.suggest(1)


@pytest.mark.parametrize("method", OPTIONS)
@pytest.mark.parametrize("name", [name for name in examples.ALL if name == "matern 1.5" or "matern" not in name])
def test_every_kernel_is_learnt_and_steers(method, name, monkeypatch):
    monkeypatch.setattr(map_candidates, "_POOL", 64)
    options = {"first_points": 5} if method == "loggp" else {**QUICK, "rows": 3, "candidates": 64}
    agent = make_agent(method, examples.SPACE, kernel=examples.ALL[name], **options)
    first = agent.suggest(5 if method == "loggp" else 27)
    agent.ingest([{**point, "counts": round(10 + 30 * point["q"] * point["en"])} for point in first])
    [point] = agent.suggest(1)
    start, reasons = agent.structure.stated_kernel().learnt(), agent.explain()
    learnt = {key: reasons[f"kernel_{key}"] for key in start}
    assert np.isfinite(list(learnt.values())).all()
    assert learnt != pytest.approx(start)
    assert point["flipper"] in agent.space.channels


TWO = {"kelvin": [300, 5]}


def test_one_channel_fills_the_gap_in_the_other():
    def rate(unit):
        return ridge(unit[:, :2]) * (1 + 2 * unit[:, 2])

    both = np.column_stack([TEST[:150], np.arange(150) % 3 == 0])
    both = both[(both[:, 2] == 0) | (both[:, 0] < 0.5)]
    gap = np.column_stack([TEST[150:] * (0.5, 1) + (0.5, 0), np.ones(150)])
    agent = fed(RandomAgent(SearchSpace(BOUNDS, channels=TWO)), rate, both)
    assert error(agent, rate, gap) < 0.25
    np.testing.assert_allclose(agent.background([[0.5, 7, 5], [0.5, 7, 300]]), [0.2, 0.6], rtol=0.35)


@pytest.mark.parametrize(("faint_share", "factor"), [(0, 3), (0.5, 2)])
def test_the_agent_counts_mostly_in_the_channel_that_has_signal(faint_share, factor):
    seconds = {5: 0, 300: 0}
    for seed in range(3):
        agent = LogGPAgent(
            SearchSpace({"en": (2, 12)}, channels=TWO), seed=seed, first_points=30, faint_share=faint_share
        )
        measured = drive(
            agent, 55, lambda unit: 0.2 + 5 * unit[:, 1] * np.exp(-(((unit[:, 0] - 0.4) / 0.1) ** 2)), seed
        )
        for point in measured[30:]:
            seconds[point["kelvin"]] += point["count_time"]
    assert seconds[300] > factor * seconds[5]


def test_a_slow_switch_is_made_but_takes_little_of_the_time():
    space = SearchSpace({"en": (2, 12)}, lambda x, to: 1 + 150 * (to[:, 1] != x[1]), channels=TWO)
    measured = drive(
        LogGPAgent(space, first_points=20), 160, lambda unit: 1 + np.sin(6 * unit[:, 0] + 2 * unit[:, 1]) ** 2
    )
    switches = np.count_nonzero(np.diff([point["kelvin"] for point in measured[20:]]))
    assert 2 <= switches <= 0.25 * sum(point["count_time"] for point in measured) / 150


@pytest.mark.parametrize("method", ["loggp", "published", "grid", "random"])
def test_every_agent_visits_every_channel_and_nothing_between(method):
    space = SearchSpace({"en": (2, 12)}, channels={"kelvin": [5, 10, 300]})
    agent = make_agent(method, space, **{**OPTIONS, "grid": {"shape": 8}}.get(method, {}))
    assert {point["kelvin"] for point in drive(agent, 26, lambda unit: ridge(unit[:, :1]))} == {5, 10, 300}
    agent.ingest([{"en": 5, "kelvin": 298.5, "counts": 3}])
    with pytest.raises(ValueError, match="kelvin = 8 is none of the channels"):
        agent.ingest([{"en": 5, "kelvin": 8, "counts": 3}])


def test_a_grid_is_whole_in_each_channel_and_fits_its_budget():
    grid = GridAgent.within(SearchSpace(BOUNDS, channels=TWO), max_points=60)
    points = coordinates(grid, grid.suggest(100))
    assert list(points[:, 2]) == [5] * 25 + [300] * 25
    np.testing.assert_array_equal(points[:25, :2], points[:24:-1, :2])


def test_a_snake_ramps_the_temperature_once_and_keeps_its_proportions():
    space = SliceSpace(default_spectrometer(), Slice(**SLICE), [ExtraAxis("kelvin", 10, 100, speed=0.1)])
    grid = GridAgent.within(space, max_points=110, order="snake", proportions=(2, 4, 1.5))
    assert grid.shape == (4, 9, 3)
    steps = np.diff(space.to_unit(coordinates(grid, grid.suggest(200))) * (3, 8, 2), axis=0)
    np.testing.assert_allclose(np.abs(steps).sum(axis=1), np.ones(107))
    assert steps[:, 2].sum() == np.abs(steps[:, 2]).sum() == 2
    with pytest.raises(ValueError, match="each of proportions"):
        GridAgent.within(space, hours=1, proportions=(1, 0, 1))


@pytest.mark.parametrize(("axes", "count"), [(1, 25), (3, 250), (4, 500)])
def test_first_points_leave_smaller_holes_than_random_ones(axes, count):
    agent = LogGPAgent(SearchSpace({f"x{axis}": (0, 1) for axis in range(axes)}))
    first, rng = coordinates(agent, agent.suggest(count)), np.random.default_rng(0)
    assert agent.explain()["phase"] == "first points"
    probes = rng.random((4000, axes))
    ours, chance = (np.quantile(KDTree(x).query(probes)[0], 0.99) for x in (first, rng.random(first.shape)))
    assert ours < chance
    assert all(len(set(column)) == count for column in first.T)


@pytest.mark.parametrize(
    ("channels", "cause"),
    [
        ([0, 1], "one more axis"),
        ({"q": [0, 1]}, "one more axis"),
        ({"flipper": [0]}, "2 to 4 different"),
        ({"flipper": [0, 1, 1]}, "2 to 4 different"),
        ({"flipper": range(5)}, "2 to 4 different"),
        ({"flipper": ["on", "off"]}, "the value that its device is set to"),
    ],
)
def test_bad_channels_are_refused(channels, cause):
    with pytest.raises(ValueError, match=cause):
        SearchSpace(BOUNDS, channels=channels)


def test_a_fit_that_is_spread_over_decisions_changes_no_replay(monkeypatch):
    monkeypatch.setattr(refits, "_LONG_FIT", 0)
    monkeypatch.setattr(refits, "_DELAY", 3)
    agent, again = (LogGPAgent(SearchSpace({"q2": (0, 1), **BOUNDS}), first_points=30) for _ in range(2))
    measured = drive(agent, 38)
    assert agent.explain()["kernel_fits"] == 1  # the second was due at 35
    copied = copy.deepcopy(agent)
    for point in measured:
        again.ingest([point])
    assert again.suggest(1) == agent.suggest(1) == copied.suggest(1)
    assert agent.explain()["kernel_fits"] == 2


def test_a_posterior_that_starts_watching_later_predicts_the_same():
    x, watched = TEST[:40], np.random.default_rng(0).random((1100, 2))
    posterior = Posterior(RBF(1.0, [0.2, 0.3]), x[1:], x[1:, 0], np.full(39, 0.01))
    assert len(list(posterior.watching(watched))) == 2
    posterior.add(x[0], x[0, 0], 0.01)
    peer = GaussianProcessRegressor(sk.RBF([0.2, 0.3]), alpha=0.01, optimizer=None).fit(x, x[:, 0])
    moments = posterior.watched_mean, np.sqrt(posterior.watched_variance)
    np.testing.assert_allclose(moments, peer.predict(watched, return_std=True), atol=1e-8)
