"""Our agents, unchanged, in the plans of bluesky-adaptive."""

import json

import numpy as np
import pytest
from bluesky.utils import FailedStatus
from bluesky_adaptive import protocols
from bluesky_adaptive.plans import optimize, sample_suggestions
from ophyd import Signal
from ophyd.sim import SynSignal

from bluesky_loggp import GridAgent, RandomAgent, SearchSpace
from bluesky_loggp.agents import make_agent
from bluesky_loggp.agents.checkpoints import load_checkpoint
from bluesky_loggp.agents.registry import AGENTS
from sim_devices import SimMotor
from tests.agents.test_invariants import KINDS
from tests.helpers import BOUNDS, QUICK, drive


def problem(RE, agent, tell=None):
    q, en, seconds = SimMotor(name="q"), SimMotor(name="en"), Signal(name="count_time", value=1.0)
    detector, counts = SynSignal(lambda: seconds.get() * (1 + q.position * en.position), name="detector"), []
    RE.subscribe(lambda _, event: counts.append(event["data"].get("detector")), "event")
    starts = {}
    RE.subscribe(lambda _, start: starts.update({start["uid"]: start}), "start")

    def evaluate(uid, suggestions):
        order = starts[uid]["blop_acquisition_order"]
        points = [{"_id": _id, "counts": n} for _id, n in zip(order, counts[-len(order) :], strict=True)]
        return [tell(agent, point) for point in points] if tell else points

    return protocols.OptimizationProblem(agent, [q, en, seconds], [detector], evaluate)


@pytest.mark.parametrize("name", AGENTS)
def test_every_agent_is_optimized_and_checkpointed(RE, name, tmp_path):
    kind = KINDS[name]
    agent = kind()
    for protocol in ("Optimizer", "TrialFaultAware", "SupportsStoppingCriteria", "Checkpointable"):
        assert isinstance(agent, getattr(protocols, protocol))
    assert agent.get_best_points() == []
    agent.checkpoint_path = tmp_path / "agent.json"
    RE(optimize(problem(RE, agent, kind.tell), iterations=2, n_points=3, checkpoint_interval=1))
    seen = agent.observations
    rates = seen.values[:, 0] if kind.tell else seen.counts / seen.count_times
    np.testing.assert_allclose(rates, 1 + seen.x.prod(axis=1))
    assert (len(seen), len(agent.pending)) == (6, 0)
    assert load_checkpoint(tmp_path / "agent.json", **kind.own(agent)).suggest(2) == agent.suggest(2)


def test_a_grid_ends_the_optimization_and_names_its_brightest_point(RE):
    agent = GridAgent(SearchSpace(BOUNDS), count_time=10, shape=2, order="plain")
    RE(optimize(problem(RE, agent), iterations=None))
    assert agent.should_stop() == (True, "the grid is complete")
    assert agent.get_best_points() == [(3, {"q": 2, "en": 12.4}, {"counts": 258, "count_time": 10})]


def test_a_failed_move_is_registered_and_not_asked_for_again(RE):
    agent = GridAgent(SearchSpace(BOUNDS), shape=2, order="plain")
    task = problem(RE, agent)
    task.actuators[0].inject("fail")
    with pytest.raises(FailedStatus):
        RE(optimize(task))
    RE(optimize(task, iterations=None))
    assert agent.observations.x.tolist() == [[0, 12.4], [2, 2], [2, 12.4]]


def test_points_of_the_users_choice_are_sampled(RE):
    agent = RandomAgent(SearchSpace(BOUNDS))
    RE(sample_suggestions(problem(RE, agent), [{"q": 1.0, "en": 4.0}]))
    assert (agent.observations.x.tolist(), list(agent.observations.counts)) == ([[1, 4]], [300])
    with pytest.raises(ValueError, match="outside"):
        agent.register_suggestions([{"q": 3.0, "en": 4.0}])


def test_asking_whether_to_stop_changes_no_suggestion():
    asked, plain = (make_agent("published", SearchSpace(BOUNDS), **QUICK) for _ in range(2))
    for seed in range(30):
        assert asked.should_stop() == (False, None)
        assert drive(asked, 1, seed=seed) == drive(plain, 1, seed=seed)


def test_a_checkpoint_is_json_that_keeps_failures_in_their_order(tmp_path):
    space = SearchSpace(BOUNDS, reachable=lambda x: x[:, 0] < 1)
    agent = RandomAgent(space)
    with pytest.raises(ValueError, match="checkpoint_path"):
        agent.checkpoint()
    for steps in (0, 3, 0, 30, 0):
        drive(agent, steps)
        agent.register_failures(agent.suggest(1))
    path = agent.checkpoint_path = tmp_path / "agent.json"
    agent.checkpoint()
    assert len(json.loads(path.read_text(), parse_constant=pytest.fail)["observations"]) == 33
    assert list(load_checkpoint(path, space=space).failures) == list(agent.failures)
    assert load_checkpoint(path, RandomAgent(space)).suggest(3) == agent.suggest(3)
    with pytest.raises(ValueError, match="its own reachable"):
        load_checkpoint(path)
    with pytest.raises(ValueError, match="holds no points"):
        load_checkpoint(path, agent)
    for content, cause in ((b"\x80\x04K\x01.", "not the checkpoint"), (b'{"loggp_checkpoint": 9}', "version 9")):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            load_checkpoint(path)
