"""Runs and checkpoints that the release wrote, each past its agent's first refit, open whole and go on.

Only the agents whose method is fixed must choose as they did: the others may learn to choose better.
"""

import json
import shutil

import numpy as np
import pytest

from bluesky_loggp import adaptive_plan, qe_map, replay
from bluesky_loggp.agents import make_agent
from bluesky_loggp.agents.checkpoints import load_checkpoint
from tests.helpers import Documents, coordinates
from tests.release import examples, surface

RUNS = json.loads((examples.STORED / "runs.json").read_text())
MORE = 3  # points


@pytest.fixture(params=RUNS)
def name(request):
    return request.param


@pytest.fixture
def run(name):
    return Documents(examples.read_run(name))


def measured_fields(run):
    description = run.start["loggp"]
    return [*description["axes"], *(description.get("outputs") or ["counts", "monitor", "count_time"])]


def held(agent, fields):
    return [[row[field] for field in fields] for row in agent.observations]


def test_a_run_is_replayed_whole_and_gives_the_map_that_it_gave(name, run):
    agent = replay(run)
    described = run.start["loggp"]["agent"]
    fields = measured_fields(run)
    assert agent.method == described["method"]
    assert surface.lost(described["settings"], surface.as_stored(agent.settings())) == []
    assert surface.lost(run.start["loggp"]["space"], surface.as_stored(agent.space.to_dict())) == []
    assert held(agent, fields) == run.table()[fields].values.tolist()

    # A better fit may move the map within its uncertainty. A misread setting or exposure moves it further.
    mean, std = agent.predict(agent.observations.x)
    deviations = np.abs(mean - RUNS[name]["mean"]) / np.hypot(std, RUNS[name]["std"])
    assert np.quantile(deviations, 0.9) < 1


@pytest.mark.parametrize(("name", "misses"), [("grid", 0), ("random", 0), ("published", 1)])
def test_a_fixed_method_decides_as_it_did(run, misses):
    """Round-off may tip the choice between two candidates of the published method."""
    decisions = run.table("decisions")[["q", "en"]].values
    same = []
    for n in range(len(decisions) - 6, len(decisions)):
        agent = replay(run, n=n)
        same.append(np.allclose(coordinates(agent, agent.suggest(1)), decisions[n], rtol=0, atol=1e-6))
    assert same.count(False) <= misses


def test_a_run_is_resumed_and_stores_all_that_it_stored(name, run, RE, documents):
    points = len(run.events())
    if RUNS[name]["sample"] is None:
        device = examples.banana_device()
        described = run.start["loggp"]["agent"]
        agent = make_agent(described["method"], replay(run, n=0).space, **described["settings"])
        RE(adaptive_plan([device], device.parameters, agent, max_points=points + MORE, resume=run))
    else:
        tas, detector, devices = examples.instrument(RUNS[name]["sample"], seed=1)
        RE(qe_map([detector], tas, **devices, max_points=points + MORE, resume=run))

    fields = measured_fields(run)
    assert documents.stop["exit_status"] == "success"
    assert documents.start["parent_uid"] == run.start["uid"]
    assert documents.table("earlier")[fields].values.tolist() == run.table()[fields].values.tolist()
    assert list(documents.table().fault) == [""] * MORE
    assert documents.events("faults") == []
    assert documents.table().beam_time.min() >= run.table().beam_time.max()
    assert not {"first points", "first", "space-filling"} & set(documents.table("decisions").phase)
    assert set(run.start["loggp"]) <= set(documents.start["loggp"])
    for stream in ("primary", "decisions"):
        assert set(run.table(stream)) <= set(documents.table(stream))

    rebuilt = replay(documents, n=MORE - 1)
    last = documents.table("decisions")[list(rebuilt.space.names)].values[-1:]
    assert len(rebuilt.observations) == points + MORE - 1
    np.testing.assert_allclose(coordinates(rebuilt, rebuilt.suggest(1)), last, rtol=1e-9)


def test_a_checkpoint_is_loaded_and_goes_on(name, run, tmp_path):
    path = shutil.copy(examples.STORED / f"{name}.checkpoint.json", tmp_path)
    before = json.loads((examples.STORED / f"{name}.checkpoint.json").read_text())
    agent = load_checkpoint(path)
    fields = measured_fields(run)
    failed = coordinates(agent, [RUNS[name]["failed"]])
    assert surface.lost(before["agent"]["settings"], surface.as_stored(agent.settings())) == []
    assert held(agent, fields) == run.table()[fields].values.tolist()
    assert agent.avoided(failed).all()

    [point] = agent.suggest(1)
    place = coordinates(agent, [point])
    assert agent.explain()["phase"] not in ("first points", "first")
    assert agent.space.reachable(place).all()
    assert not agent.avoided(place).any()
    if agent.observations.outputs:
        outcome = dict(zip(agent.observations.outputs, examples.banana(*place[0]), strict=True))
    else:
        outcome = {"counts": round(agent.predict(place)[0][0] * point["count_time"])}
    agent.ingest([point | outcome])
    agent.checkpoint()
    again = load_checkpoint(path)
    assert len(again.observations) == len(run.events()) + 1
    assert again.suggest(1) == agent.suggest(1)
