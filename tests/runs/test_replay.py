import copy
import json
import os

import bluesky.plans as bp
import event_model
import numpy as np
import pytest
from ophyd.sim import SynAxis, SynSignal

from bluesky_loggp import GridAgent, LogGPAgent, RandomAgent, SearchSpace, adaptive_plan, replay
from tests.helpers import BOUNDS, ROOT, Documents, python

FORMAT_1 = ROOT / "tests" / "runs" / "format_1.jsonl"


@pytest.mark.parametrize("n", [0, 10, 25, 27, 44])
def test_after_n_points_the_rebuilt_agent_decides_as_the_run_did(phonon_run, n):
    agent = replay(iter(phonon_run), n=n)
    [point] = agent.suggest(1)
    decision = phonon_run.events("decisions")[n]["data"]
    assert isinstance(agent, LogGPAgent)
    assert (point["q"], point["en"]) == (decision["q"], decision["en"])
    told = agent.explain()
    assert told.pop("phase") == decision["phase"]
    np.testing.assert_allclose(list(told.values()), [decision[key] for key in told], rtol=1e-10)


def test_a_run_is_fed_to_another_agent(phonon_run):
    other = GridAgent(SearchSpace({"en": BOUNDS["en"], "q": BOUNDS["q"]}))
    assert replay(phonon_run, other, n=30) is other
    table = phonon_run.table()[:30]
    np.testing.assert_array_equal(other.observations.x, table[["en", "q"]])
    np.testing.assert_array_equal(other.observations.monitors, table.monitor)


def test_pages_repeats_and_a_missing_stop_change_nothing(phonon_run):
    events = phonon_run.events()
    stale = {**events[3], "data": {**events[3]["data"], "counts": 1e6}}
    documents = [(name, document) for name, document in phonon_run if name in ("start", "descriptor")]
    documents += [("event", stale), ("event_page", event_model.pack_event_page(*events[::-1]))]
    assert replay(documents).suggest(2) == replay(phonon_run).suggest(2)


def test_an_ordinary_scan_can_be_fed_to_an_agent(RE, documents):
    RE(bp.scan([SynSignal(lambda: 4.0, name="counts")], SynAxis(name="x"), 0, 1, 3))
    assert replay(documents, RandomAgent(SearchSpace({"x": (0, 1)}))).observations.x.tolist() == [[0], [0.5], [1]]
    with pytest.raises(ValueError, match="made by 'scan', which stores no agent"):
        replay(documents)


def test_a_space_with_functions_of_the_users_own_says_so(RE, documents):
    space = SearchSpace({"x": (0, 1)}, reachable=lambda x: x[:, 0] < 0.1)
    agent = RandomAgent(space)
    RE(adaptive_plan([SynSignal(lambda: 4.0, name="det")], [SynAxis(name="m")], agent, max_points=3))
    with pytest.warns(UserWarning, match="its own reachable"):
        np.testing.assert_array_equal(replay(documents).predict([[0.05]]), agent.predict([[0.05]]))
    assert replay(documents, space=space).suggest(1) == agent.suggest(1)


def test_what_cannot_be_replayed_is_named(phonon_run):
    future = copy.deepcopy(phonon_run.start)
    future["loggp"]["format_version"] = 99
    for arguments, cause in [
        (([("start", future)],), "format version 99"),
        (([],), "no start document"),
        (([*phonon_run, *phonon_run],), "more than one run"),
        (("runs",), "expected one run"),
        (([1, 2],), "expected one run"),
        ((phonon_run, 10), "write n="),
        ((phonon_run, RandomAgent(SearchSpace({"h": (0, 1)}))), "no field h"),
    ]:
        with pytest.raises(ValueError, match=cause):
            replay(*arguments)


def test_a_stored_run_of_format_1_opens_whole():
    stored = Documents(json.loads(line) for line in FORMAT_1.read_text().splitlines())
    table = stored.table()
    agent = replay(stored)
    np.testing.assert_array_equal(agent.observations.x, table[["q", "en"]])
    np.testing.assert_array_equal(agent.observations.counts, table.counts)
    assert json.loads(json.dumps(agent.settings())).items() >= stored.start["loggp"]["agent"]["settings"].items()
    angles = agent.space.spectrometer.angles(agent.space.hkle(agent.observations.x))
    np.testing.assert_allclose(angles, table[[f"tas_a{axis}" for axis in range(1, 7)]], atol=1e-4)
    [point] = replay(stored, n=len(table) - 1).suggest(1)
    assert [point["q"], point["en"]] == pytest.approx(table[["target_q", "target_en"]].values[-1])


def test_a_stored_run_of_format_2_opens_whole():
    """It resumes another, and has a failed move, a count without beam, a NaN and a space-filling point."""
    path = FORMAT_1.with_name("format_2.jsonl")
    stored = Documents(json.loads(line) for line in path.read_text().splitlines())
    table, faults, agent = stored.table(), stored.table("faults"), replay(path)
    assert stored.start["loggp"]["parent"]["uid"] == stored.start["parent_uid"]
    assert list(faults.kind) == ["inherited", "motor", "no beam", "detector", "agent"]
    assert list(agent.observations.counts) == [*stored.table("earlier").counts, *table.counts[table.fault == ""]]
    assert [list(f.x) for f in agent.failures] == faults[faults.avoided == 1][["target_q", "target_en"]].values.tolist()
    [point] = replay(stored, n=len(table) - 1).suggest(1)
    assert [point["q"], point["en"]] == pytest.approx(table[["target_q", "target_en"]].values[-1])


@pytest.mark.parametrize("method", ["loggp", "bayes_risk", "model", "ip_sur"])
def test_stored_kernels_channels_quantities_priors_and_outputs_keep_opening(method):
    path = FORMAT_1.with_name(f"format_2_{method}.jsonl")
    stored, agent = Documents(json.loads(line) for line in path.read_text().splitlines()), replay(path)
    fields = [*agent.space.names, *(agent.observations.outputs or ["counts"])]
    assert agent.method == method
    assert json.loads(json.dumps(agent.settings())).items() >= stored.start["loggp"]["agent"]["settings"].items()
    assert [[row[field] for field in fields] for row in agent.observations] == stored.table()[fields].values.tolist()


@pytest.mark.skipif("DATABROKER1_PYTHON" not in os.environ, reason="`make test-databroker1` runs this")
def test_the_installed_package_beside_apstools_and_databroker_1(tmp_path, monkeypatch):
    executable = os.path.abspath(os.environ["DATABROKER1_PYTHON"])
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_DATA_HOME", raising=False)
    printed = python(FORMAT_1.with_name("beside_apstools.py"), FORMAT_1, executable=executable, cwd=tmp_path)
    found = json.loads(printed.splitlines()[-1])
    assert found["versions"][0] == "1.2.5"
    assert "site-packages" in found["package"]

    counted = found["counted"]
    assert len(counted) == 7  # of eight points in three runs, one read NaN
    assert found["replayed"] == [counted, counted]
    assert found["exported"] == counted[:4]
    assert (found["earlier"], found["warm"]) == (4, 5)
    assert "needs databroker 2" in found["refusal"]
    assert not (tmp_path / "embedded").exists()
    [expected] = replay(FORMAT_1).suggest(1)
    assert [point for [point] in found["suggestions"]] == [pytest.approx(expected)] * 2
