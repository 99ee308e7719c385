"""What holds for every agent. A new one joins by being in the registry, with a line in `KINDS` if it needs one."""

import copy
import json
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pytest

from bluesky_loggp import SearchSpace
from bluesky_loggp.agents import MAX_POINTS, make_agent
from bluesky_loggp.agents.checkpoints import with_own_code
from bluesky_loggp.agents.registry import AGENTS
from bluesky_loggp.storage import own_code
from tests.helpers import BOUNDS, QUICK, coordinates, drive, python, ridge

UNIT = np.random.default_rng(0).random((60, 2))
PLACES = SearchSpace(BOUNDS).from_unit(UNIT)


@dataclass
class Kind:
    """Call it for a new agent. Options that are code of our own are given again wherever it is rebuilt."""

    name: str  # in the registry
    options: dict | Callable = field(default_factory=dict)  # or a function of the space that gives them
    steps: int = 35  # enough to get past its first points
    tell: Callable | None = None  # (agent, measurement with counts) -> what it ingests, if that is not counts
    maps: bool = True  # whether `predict` is a map of any count rate
    capacity: int = MAX_POINTS

    def __call__(self, space=None, **options):
        space = space or SearchSpace(BOUNDS)
        return make_agent(self.name, space, **self._options(space), **options)

    def _options(self, space):
        return self.options(space) if callable(self.options) else self.options

    def own(self, agent):
        stored = agent.settings()
        return {name: value for name, value in self._options(agent.space).items() if own_code(stored.get(name))}

    def rebuilt(self, agent):
        stored = json.loads(json.dumps(agent.settings()))
        return make_agent(agent.method, agent.space, **with_own_code(stored, self.own(agent), ""))

    def drive(self, agent, steps=None, **options):
        return drive(agent, self.steps if steps is None else steps, tell=self.tell, **options)

    def ingest(self, agent, points):
        agent.ingest([self.tell(agent, point) if self.tell else point for point in points])

    def places(self, agent, **options):
        return coordinates(agent, self.drive(agent, **options))


def as_outputs(agent, point):
    """A model whose first output is the noisy rate, and whose second is how far along the first axis it is."""
    (axis, (low, high)), *_ = agent.space.bounds.items()
    along = round((point.get(axis, low) - low) / (high - low), 4)
    rest = {key: value for key, value in point.items() if key != "counts"}
    return {**rest, "rate": point["counts"] / point.get("count_time", 60), "along": along}


def inverse(name, **options):
    problem = {"outputs": ["rate", "along"], "observations": [[2, 0.4]], "noise_covariance": [[1, 0], [0, 0.05]]}
    return Kind(name, {**problem, "first_points": 6, "samples": 64, **options}, 8, as_outputs, False, 750)


KINDS = {
    **{name: Kind(name) for name in AGENTS},
    "published": Kind("published", QUICK),
    "loggp": Kind("loggp", {"first_points": 28}),
    "bayes_risk": Kind("bayes_risk", {"first_points": 28}),
    "model": Kind("model", {"model": "ridge", "first_points": 28}),
    "ip_sur": inverse("ip_sur"),
    "csq": inverse("csq"),
    **{name: inverse("ip_sur", criterion=name) for name in ("d_optimal", "i_optimal", "sinsbeck_nowak")},
}


def among(wanted):
    """Run a test on some kinds only."""
    return pytest.mark.parametrize("make", [name for name, kind in KINDS.items() if wanted(kind)], indirect=True)


counting, mapping = among(lambda kind: kind.tell is None), among(lambda kind: kind.maps)


@pytest.fixture(params=KINDS)
def make(request):
    return KINDS[request.param]


def scattered(count=70, seed=1):
    rng = np.random.default_rng(seed)
    unit = rng.random((count, 2))
    rows = zip(SearchSpace(BOUNDS).from_unit(unit), rng.poisson(60 * ridge(unit)), strict=True)
    return [{"q": q, "en": en, "counts": counts} for (q, en), counts in rows]


def test_suggestions_are_plain_distinct_inside_and_reachable(make):
    agent = make(SearchSpace(BOUNDS, reachable=lambda x: x[:, 1] < 6 + 3 * x[:, 0]))
    points = make.drive(agent) + agent.suggest(5)
    x = coordinates(agent, points)
    assert len({point["_id"] for point in points}) == len(np.unique(x, axis=0)) == make.steps + 5
    assert ((x >= (0, 2)) & (x <= (2, 12.4))).all()
    assert (x[:, 1] < 6 + 3 * x[:, 0]).all()
    assert json.loads(json.dumps(points[-1])).keys() == {"_id", "q", "en", "count_time"}
    assert points[-1]["count_time"] > 0


def test_the_same_seed_gives_the_same_points_whoever_looks_on(make):
    watched = make(seed=3)

    def rate(unit):
        if len(watched.observations) % (make.steps // 4 + 1) == 0:
            watched.predict(PLACES), watched.explain()
        return ridge(unit)

    np.testing.assert_array_equal(make.places(watched, rate=rate), make.places(make(seed=3)))


def test_its_settings_and_its_data_rebuild_it(make):
    agent = make(seed=5, count_time=20)
    measured = make.drive(agent)
    rebuilt = make.rebuilt(agent)
    for point in measured:
        rebuilt.ingest([{key: value for key, value in point.items() if key != "_id"}])
    assert rebuilt.suggest(3) == agent.suggest(3)


def test_the_order_of_the_data_does_not_change_the_map(make):
    forwards, backwards = make(), make()
    make.ingest(forwards, scattered())
    for point in reversed(scattered()):
        make.ingest(backwards, [point])
    np.testing.assert_allclose(forwards.predict(PLACES), backwards.predict(PLACES), rtol=1e-6)


@mapping
def test_two_counts_at_one_place_are_one_longer_count(make):
    once, twice = make(), make()
    once.ingest([{**point, "counts": 2 * point["counts"], "count_time": 120} for point in scattered()])
    twice.ingest(scattered() + scattered())
    np.testing.assert_allclose(once.predict(PLACES), twice.predict(PLACES), rtol=1e-4)
    assert len(make.drive(twice)) == make.steps


@mapping
def test_unasked_points_are_learnt_from_even_outside_the_box(make):
    agent = make()
    agent.ingest([*scattered(150), {"q": 2.3, "en": 1.0, "counts": 11.5, "_id": "from elsewhere"}])
    mean, std = agent.predict(PLACES)
    assert np.linalg.norm(mean - ridge(UNIT)) < 0.2 * np.linalg.norm(ridge(UNIT))
    assert (std > 0).all()
    assert len(agent.suggest(2)) == 2


def test_the_units_of_the_axes_do_not_matter(make):
    usual, rescaled = make(), make(SearchSpace({"x": (-5e4, 1e4), "y": (1e-4, 3e-4)}))
    units = [agent.space.to_unit(make.places(agent)) for agent in (usual, rescaled)]
    np.testing.assert_allclose(*units, atol=1e-9)
    np.testing.assert_allclose(usual.predict(PLACES), rescaled.predict(rescaled.space.from_unit(UNIT)), rtol=0.02)


def test_an_id_alone_answers_a_suggestion_in_any_order(make):
    agent = make(count_time=10)
    points = agent.suggest(4)[::-1]
    make.ingest(agent, [{"_id": point["_id"], "counts": 7} for point in points])
    np.testing.assert_array_equal(agent.observations.x, coordinates(agent, points))
    assert make.tell or list(agent.observations.count_times) == [point["count_time"] for point in points]
    assert len(agent.pending) == 0


def test_a_withdrawn_suggestion_is_offered_again(make):
    agent = make()
    make.drive(agent)
    first = agent.suggest(1)
    agent.withdraw(first)
    np.testing.assert_array_equal(coordinates(agent, agent.suggest(1)), coordinates(agent, first))


def test_a_motor_that_lands_off_target_does_not_trap_it(make):
    agent = make()
    asked = []
    recounted = []
    for _ in range(make.steps + 5):
        [point] = agent.suggest(1)
        (recounted if agent.explain()["phase"] == "recount" else asked).append(point)
        make.ingest(agent, [{**point, "q": point["q"] + 0.2, "counts": 300 * (point["en"] > 9)}])
    for points in (asked, recounted):
        assert len(np.unique(coordinates(agent, points), axis=0)) == len(points)
    assert len(recounted) < 0.15 * len(asked)


def test_the_place_of_a_failure_is_avoided_and_its_history_rebuilds_it(make):
    agent, rebuilt, failed = make(), make(), []
    for steps in (0, make.steps, 3):
        for point in make.drive(agent, steps):
            rebuilt.ingest([{key: value for key, value in point.items() if key != "_id"}])
        failed += agent.suggest(1)
        agent.register_failures([{"_id": failed[-1]["_id"]}])
        rebuilt.register_failures([{name: failed[-1][name] for name in BOUNDS}])
    assert len(agent.pending) == 0
    assert agent.avoided(coordinates(agent, failed)).all()
    assert agent.avoided(PLACES).mean() < 0.1
    later = agent.suggest(4)
    assert rebuilt.suggest(4) == later
    assert not agent.avoided(coordinates(agent, later)).any()


def outcomes_beside_a_failing_region(make, seed):
    agent = make(seed=seed)
    outcomes = ""
    while len(agent.observations) < max(make.steps + 10, 25):  # finding the region costs any agent some failures
        [point] = agent.suggest(1)
        if point["q"] < 0.5:
            agent.register_failures([point])
        else:
            make.ingest(agent, [{**point, "counts": point["count_time"] * (1 + 5 * (point["q"] < 0.8))}])
        outcomes += "x" if point["q"] < 0.5 else "."
    return outcomes


def test_it_leaves_a_region_that_always_fails(make):
    # Round-off changes the path of an agent that calls a model. I-optimal calls cover the whole box, and so come
    # nearest to the bound: 0.28 of them fail, give or take 0.02 in one run.
    seeds = 12 if make is KINDS["i_optimal"] else 4 if make.tell else 2
    runs = [outcomes_beside_a_failing_region(make, seed) for seed in range(seeds)]
    for outcomes in runs:
        assert "x" in outcomes
        assert "x" * 15 not in outcomes  # a plan gives up after 20
    assert np.mean([outcomes.count("x") / len(outcomes) for outcomes in runs]) < 0.3


def test_it_goes_on_trying_while_everything_fails(make):
    agent = make(SearchSpace({"x": (0, 1)}))
    for _ in range(15):
        [point] = agent.suggest(1)
        agent.register_failures([point])
    assert np.diff(np.sort([failure.x[0] for failure in agent.failures])).min() >= 0.02


@mapping
def test_the_monitor_is_the_exposure(make):
    agent = make()
    shares = np.resize([0.2, 1.0, 3.0], 60)
    agent.ingest(
        {"q": q, "en": en, "counts": 600 * share, "monitor": 1e5 * share, "count_time": 60}
        for (q, en), share in zip(PLACES, shares, strict=True)
    )
    np.testing.assert_allclose(agent.predict(PLACES)[0], 10, rtol=0.01)


@mapping
@pytest.mark.parametrize("level", [0.0, 0.01, 2.0, 1e5])
def test_flat_counts_are_mapped_as_flat(make, level):
    agent = make()
    assert len(make.drive(agent, make.steps + 5, rate=lambda _: [level])) == make.steps + 5
    mean, std = agent.predict(PLACES)
    assert np.isfinite(std).all()
    assert np.median(mean) == pytest.approx(level, rel=0.1, abs=0.005)


@mapping
def test_a_bragg_peak_of_millions_is_reported_at_its_height(make):
    agent = make()
    agent.ingest([{"q": 1.0, "en": 2.0, "counts": 5e6}, *({**p, "counts": 6} for p in scattered(30))])
    make.drive(agent, rate=lambda u: 0.1 + 5e6 / 60 * np.exp(-((u - (0.5, 0)) ** 2).sum(1) / 0.001))
    assert agent.predict([[1.0, 2.0]])[0] == pytest.approx(5e6 / 60, rel=0.01)
    assert np.isfinite(agent.predict(PLACES)).all()
    assert np.median(agent.predict(PLACES)[0]) < 0.5


@pytest.mark.parametrize("dimension", [1, 3, 4])
def test_it_works_in_other_dimensions(make, dimension):
    agent = make(SearchSpace({f"x{i}": (0, 1) for i in range(dimension)}))
    make.ingest(agent, [{**point, "counts": 10 + 200 * (point["x0"] > 0.6)} for point in agent.suggest(12)])
    assert len(make.drive(agent, 5)) == 5
    assert np.shape(agent.predict(np.full((3, dimension), 0.5))) == ((2, 3, 2) if make.tell else (2, 3))


@counting
@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ({"q": 1, "en": 5, "counts": np.nan}, "counts must be a finite number"),
        ({"q": 1, "en": 5, "counts": -1}, "counts must not be negative"),
        ({"q": 1, "en": 5, "counts": "7"}, "counts must be a finite number"),
        ({"q": np.inf, "en": 5, "counts": 1}, "q must be a finite number"),
        ({"q": 1, "counts": 1}, "lacks en"),
        ({"_id": 99, "counts": 1}, "lacks q, en"),
        ({"q": 1, "en": 5, "counts": 1, "count_time": 0}, "count_time must be above zero"),
        ({"q": 1, "en": 5, "counts": 1, "monitor": 0}, "monitor .* must be above zero"),
        ((1, 5, 1), "must be a dict"),
    ],
)
def test_one_bad_measurement_is_named_and_changes_nothing(make, bad, cause):
    agent = make()
    [point] = agent.suggest(1)
    with pytest.raises(ValueError, match=f"measurement 1: .*{cause}"):
        agent.ingest([{**point, "counts": 3}, bad])
    assert (len(agent.observations), len(agent.pending)) == (0, 1)


@among(lambda kind: kind.tell is as_outputs)
@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ({"rate": np.nan}, "rate must be a finite number.* register_failures"),
        ({"along": [1, 2]}, "along must be a finite number"),
        ({"q": np.inf}, "q must be a finite number"),
    ],
)
def test_one_bad_call_is_named_and_changes_nothing(make, bad, cause):
    agent = make()
    good = {**agent.suggest(1)[0], "rate": 3, "along": 0.5}
    with pytest.raises(ValueError, match=f"measurement 1: .*{cause}"):
        agent.ingest([good, {**good, **bad}])
    with pytest.raises(ValueError, match="lacks rate, along"):
        agent.ingest([{"q": 1, "en": 5, "counts": 3}])
    assert (len(agent.observations), len(agent.pending)) == (0, 1)


@among(lambda kind: kind.tell is as_outputs)
def test_unasked_repeated_and_flat_outputs_are_learnt_from(make):
    agent = make()
    assert (agent.predict(PLACES)[1] > np.abs(agent.predict(PLACES)[0])).all()
    calls = [*scattered(8), {"q": 2.3, "en": 1.0, "_id": "from elsewhere"}]
    make.ingest(agent, [{**call, "counts": 120} for call in calls * 2])
    np.testing.assert_allclose(agent.predict(PLACES)[0], np.column_stack([np.full(60, 2), UNIT[:, 0]]), atol=0.03)
    assert len(agent.suggest(2)) == 2


def test_it_refuses_to_grow_past_its_limit(make):
    agent = make()
    make.ingest(agent, scattered(make.capacity))
    with pytest.raises(ValueError, match=f"at most {make.capacity} points"):
        make.ingest(agent, scattered(1))
    assert agent.suggest(1) == []
    assert "at most" in agent.stop_reason


def test_nothing_reachable_is_an_error(make):
    with pytest.raises(ValueError, match=r"nothing in .* is reachable"):
        make(SearchSpace(BOUNDS, reachable=lambda x: x[:, 0] > 5))


@mapping
def test_before_any_data_the_map_is_unsure(make):
    mean, std = make().predict(PLACES)
    assert (std > mean).all()


def test_agents_load_none_of_the_bluesky_stack():
    script = """
import sys
from bluesky_loggp import IPSURAgent, LogGPAgent, SearchSpace
IPSURAgent(SearchSpace({"x": (0, 1)}), ["y"], [0.3], 0.01).call(lambda x: x**2, 11)
agent = LogGPAgent(SearchSpace({"x": (0, 1)}))
agent.ingest([{**point, "counts": 99 * point["x"]} for point in agent.suggest(11)])
agent.suggest(1), agent.predict([[0.5]])
print([name for name in ("bluesky", "ophyd", "tiled", "matplotlib", "scipy") if name in sys.modules])
"""
    assert python("-c", script).strip() == "['scipy']"


def test_an_interrupted_suggestion_leaves_no_trace(make, monkeypatch):
    agent = make()
    make.drive(agent)
    undisturbed = copy.deepcopy(agent)
    assert agent.suggest(1) == undisturbed.suggest(1)
    choose = agent._choose

    def interrupted():
        if len(agent.pending) == 3:
            raise KeyboardInterrupt
        return choose()

    with monkeypatch.context() as patch:
        patch.setattr(agent, "_choose", interrupted)
        with pytest.raises(KeyboardInterrupt):
            agent.suggest(5)
    np.testing.assert_array_equal(agent.pending, undisturbed.pending)
    assert agent.suggest(2) == undisturbed.suggest(2)


def test_a_deep_copy_goes_its_own_way(make):
    agent = make()
    make.drive(agent)
    agent.should_stop()
    copied = copy.deepcopy(agent)
    np.testing.assert_array_equal(make.places(agent, steps=2), make.places(copied, steps=2))
