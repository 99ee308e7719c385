"""Agents of the user's own: by a policy, or by the methods that hand over to one."""

import numpy as np
import pytest

from bluesky_loggp import LogGPAgent, SearchSpace
from bluesky_loggp.agents import Agent, Choice, Policy, Stop

SPACE = SearchSpace({"x": (0, 10)})


class Steps(Policy):
    max_pending = 5

    def __init__(self, observations):
        self.observations = observations

    def choose(self, pending):
        step = len(self.observations) + len(pending)
        return Choice(np.array([float(step)]), 1.0 + step) if step < 3 else Stop("three will do")


class WithPolicy(Agent):
    method = "steps"

    def __init__(self, space):
        super().__init__(space)
        self._policy = Steps(self.observations)


class WithMethods(Agent):
    method = "steps"
    learnt = 0

    def _choose(self):
        self.step = len(self.observations) + len(self.pending)
        if self.step < 3:
            return np.array([float(self.step)])
        self.stop_reason = "three will do"
        return None

    def _seconds(self):
        return 1.0 + self.step

    def _learn(self, count):
        self.learnt += count


@pytest.mark.parametrize("kind", [WithPolicy, WithMethods])
def test_an_agent_of_ones_own_chooses_places_and_times_and_stops(kind):
    agent = kind(SPACE)
    agent.ingest([{**point, "counts": 1} for point in agent.suggest(1)])
    assert agent.suggest(4) == [{"_id": 1, "x": 1.0, "count_time": 2.0}, {"_id": 2, "x": 2.0, "count_time": 3.0}]
    assert agent.stop_reason == "three will do"
    assert agent.explain() == {"phase": "steps"}


def test_a_subclass_hears_of_batches_and_orders_its_points():
    class Backwards(WithMethods):
        def _order(self, count):
            return range(count)[::-1]

    agent = Backwards(SPACE)
    points = agent.suggest(3)
    assert [(point["_id"], point["x"]) for point in points] == [(0, 2.0), (1, 1.0), (2, 0.0)]
    agent.ingest([{**point, "counts": 1} for point in points])
    assert agent.learnt == 3


def test_a_subclass_may_amend_the_choices_of_one_of_ours():
    class Rounded(LogGPAgent):
        def _choose(self):
            return super()._choose().round()

    [ours], [amended] = LogGPAgent(SPACE).suggest(), Rounded(SPACE).suggest()
    assert amended == {**ours, "x": round(ours["x"])} != ours


def test_more_than_a_policy_can_allow_for_is_refused():
    agent = WithPolicy(SPACE)
    agent.suggest(2)
    with pytest.raises(ValueError, match="at most 5 suggestions can be pending, and these would make 6"):
        agent.suggest(4)


def test_an_agent_that_cannot_choose_says_what_it_lacks():
    class Misspelt(Agent):
        def _chose(self):
            return np.zeros(1)

    with pytest.raises(TypeError, match="Misspelt cannot choose points: set its `_policy`, or define `_choose`"):
        Misspelt(SPACE)
