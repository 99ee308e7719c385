"""A user's agent in qe_map, replay and resume."""

import inspect
import json
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from bluesky_loggp import AgentSpec, RandomAgent, SearchSpace, adaptive_plan, fit_map, qe_map, register_agent, replay
from bluesky_loggp.agents import Agent, SliceSpace, make_agent
from bluesky_loggp.agents.checkpoints import load_checkpoint
from bluesky_loggp.agents.registry import AGENTS
from bluesky_loggp.plots.snapshot import Snapshot
from bluesky_loggp.runs import RunRecord
from bluesky_loggp.runs.summary import RunSummary
from bluesky_loggp.tas import Slice
from tests.helpers import BOUNDS, SLICE, Documents


class Diagonal(Agent):
    def __init__(self, space, count_time=60.0, seed=0, *, step=0.1):
        super().__init__(space, count_time, seed)
        self.step = step

    def _choose(self):
        return self.space.from_unit(np.full(2, self.step * (len(self.observations) + len(self.pending))))


class Plain:
    """The protocol and no more: it keeps no space, and knows neither count_time nor seed."""

    def __init__(self, space, en=5.0):
        self.en, self.held = en, []

    def suggest(self, num_points):
        return [{"q": 0.25 * len(self.held), "en": self.en}]

    def ingest(self, points):
        self.held += points


@pytest.fixture(autouse=True)
def registry():
    with mock.patch.dict(AGENTS):
        yield


@pytest.fixture
def run(RE, instrument):
    tas, detector = instrument

    def run(**arguments):
        RE(qe_map([detector], tas, **({} if "resume" in arguments else SLICE) | arguments), documents := Documents())
        json.dumps(documents.start, allow_nan=False)
        return documents

    return run


def test_a_registered_agent_is_run_replayed_drawn_and_resumed_with_its_options(run):
    register_agent("diagonal", Diagonal)
    first = run(agent="diagonal", agent_options={"step": 0.2}, count_time=10, max_points=2)
    assert list(first.table("decisions").phase) == ["diagonal"] * 2
    agent = replay(first)
    assert (type(agent), agent.step, agent.count_time, len(agent.observations)) == (Diagonal, 0.2, 10, 2)
    assert run(resume=first, max_points=4).table().target_q.tolist() == pytest.approx([0.8, 1.2])

    del AGENTS["diagonal"]  # as in another process
    assert len(Snapshot.of(RunRecord.read(first)).rate_map.observations) == 2
    with pytest.raises(ValueError, match=r"not registered here. Call register_agent\('diagonal'"):
        replay(first)
    with pytest.raises(ValueError, match="had the agent 'diagonal', whose code is not stored"):
        run(resume=first, max_points=4)


def test_the_spec_fits_checks_and_sums_up(run, capsys):
    def check(options):
        if options["step"] > 1:
            raise ValueError("step is a share of the range")

    def fit(space, options, hours, max_points):
        return {"step": 1 / (max_points - 1)} | options

    register_agent("diagonal", AgentSpec(Diagonal, fit, check, lambda agent: f"{len(agent.observations)} steps"))
    first = run(agent="diagonal", max_points=3)
    assert (first.table().target_q.tolist(), capsys.readouterr().out) == (
        [0, 1, 2],
        f"{RunSummary.of(first)}\n3 steps\n",
    )
    assert replay(first).step == 0.5
    with pytest.raises(ValueError, match="step is a share"):
        run(agent="diagonal", agent_options={"step": 2}, max_points=3)
    with pytest.raises(ValueError, match="its options are count_time, seed, step"):
        run(agent="diagonal", agent_options={"stride": 2}, max_points=3)


def test_an_agent_of_the_bare_protocol_gets_a_warm_start_and_forgets_what_is_taken_back(run, instrument):
    register_agent("plain", AgentSpec(Plain, summary=lambda agent: held.extend(agent.held)))
    held, earlier = [], pd.DataFrame({"h": [0.0], "k": 0.0, "l": 3.0, "en": 4.0, "counts": 9, "count_time": 30.0})
    instrument[1].inject("monitor spike")
    first = run(agent="plain", agent_options={"en": 7}, count_time=10, max_points=3, earlier=[earlier])
    assert [(point["q"], point["en"], point["count_time"]) for point in held] == [
        pytest.approx(point) for point in [(0, 4, 30), (0.5, 7, 10), (0.5, 7, 10), (0.75, 7, 10)]
    ]
    assert [point["counts"] for point in replay(first).held] == [point["counts"] for point in held]
    assert run(resume=first, max_points=4).table()[["target_q", "target_en"]].values.tolist() == [[1, 7]]


def test_a_class_needs_no_name_but_is_then_given_again(run):
    first = run(agent=Diagonal, agent_options={"step": 0.2}, max_points=2)
    with pytest.raises(ValueError, match="Diagonal, whose code is not stored"):
        replay(first)
    with pytest.raises(ValueError, match="Give it again as agent"):
        run(resume=first, max_points=3)
    assert run(resume=first, agent=Diagonal, max_points=3).table().target_q.tolist() == [0.8]


def test_an_agent_that_is_built_already_is_the_one_that_is_fed(run, instrument):
    register_agent("diagonal", Diagonal)
    agent = Diagonal(SliceSpace(instrument[0].spectrometer, Slice(**SLICE)), count_time=5, step=0.25)
    agent.method = "mine"
    first = run(agent=agent, max_points=2)
    assert list(agent.observations.count_times) == [5, 5]
    assert replay(first).suggest(1) == agent.suggest(1)
    assert run(resume=first, max_points=3).table()[["target_q", "count_time"]].values.tolist() == [[1, 5]]

    agent = RandomAgent(SearchSpace({"q": (0, 1), "en": (2, 5)}), seed=3)
    assert replay(run(agent=agent, max_points=2)).suggest(1) == agent.suggest(1)


def test_an_object_that_does_not_fit_is_refused_before_a_motor_moves(run, instrument):
    tas, _ = instrument
    other_slice = SliceSpace(tas.spectrometer, Slice(**{**SLICE, "origin": (0, 0, 2)}))
    for arguments, cause in [
        ({"agent": RandomAgent(other_slice)}, "is not that of this map"),
        ({"agent": RandomAgent(SearchSpace({"x": (0, 1)}))}, "is not that of this map"),
        ({"agent": RandomAgent(SearchSpace({**BOUNDS, "q": (0, 3)}))}, "is not that of this map"),
        ({"agent": RandomAgent(SearchSpace(BOUNDS)), "count_time": 5}, "count_time cannot change an agent"),
        ({"agent": Plain(None), "agent_options": {"en": 3}}, "agent_options cannot change an agent"),
        ({"agent": lambda space: 3}, "must have suggest and ingest"),
        ({"agent": 3}, "agent must be one of"),
        ({"agent": ["grid"]}, "agent must be one of"),
        ({"agent_options": [1]}, "agent_options must be a dict"),
        ({"check_readings": "no"}, "check_readings must be True or False"),
    ]:
        with pytest.raises(ValueError, match=cause):
            run(max_points=2, **arguments)
    assert tas.virtual_clock() == 0


def test_an_option_that_is_code_is_asked_for_again(run):
    register_agent("by_function", lambda space, energy: Plain(space, energy()))
    first = run(agent="by_function", agent_options={"energy": lambda: 6.0}, max_points=1)
    with pytest.raises(ValueError, match=r"replay\(run, energy=...\)"):
        replay(first)
    assert replay(first, energy=lambda: 6.0).en == 6


def test_an_option_is_not_taken_for_one_of_ours_that_has_its_name(run):
    register_agent("with_kernel", lambda space, kernel: Plain(space))
    first = run(agent="with_kernel", agent_options={"kernel": "my favourite"}, max_points=3)
    assert (
        len(fit_map(first).rate_map.observations) == len(Snapshot.of(RunRecord.read(first)).rate_map.observations) == 3
    )


def test_a_registered_agent_comes_back_from_its_checkpoint(tmp_path):
    register_agent("diagonal", Diagonal)
    agent = make_agent("diagonal", SearchSpace(BOUNDS), step=0.3)
    agent.ingest([{**agent.suggest(1)[0], "counts": 4}])
    agent.checkpoint_path = tmp_path / "agent.json"
    agent.checkpoint()
    assert load_checkpoint(agent.checkpoint_path).suggest(1) == agent.suggest(1)


@pytest.mark.parametrize(
    ("name", "spec", "cause"),
    [
        ("loggp", Diagonal, "one of the package's agents"),
        ("it's", Diagonal, "an agent's name is a letter"),
        (Diagonal, "diagonal", "an agent's name is a letter"),
        ("diagonal", Plain(None), "build must be an agent's class"),
        ("diagonal", lambda: None, "must take the search space"),
    ],
)
def test_what_cannot_be_registered_is_named(name, spec, cause):
    with pytest.raises(ValueError, match=cause):
        register_agent(name, spec)


def test_the_plans_agree_on_their_defaults():
    ours, theirs = (inspect.signature(plan).parameters for plan in (qe_map, adaptive_plan))
    assert [name for name in set(ours) & set(theirs) if ours[name].default != theirs[name].default] == ["agent"]
