"""A model behind a device, in `adaptive_plan`; and a costly model of a run's counts."""

import threading

import numpy as np
import pandas as pd
import pytest
from bluesky.utils import RunEngineInterrupted
from ophyd import Signal
from ophyd.sim import SynSignal

from benchmarks.inverse import magnon
from bluesky_loggp import CSQAgent, IPSURAgent, RandomAgent, SearchSpace, adaptive_plan, export_run, plot_run, replay
from bluesky_loggp.analysis import FoldedModel
from bluesky_loggp.plots import LiveMap
from bluesky_loggp.runs import RunRecord
from sim_devices import Antiferromagnet, ModelDevice, Sample, default_spectrometer
from tests.helpers import pause

SPACE = SearchSpace({"a": (-3, 3), "b": (-3, 3)})


def wavy(a, b):
    return a + np.sin(b), b + np.sin(a)


def new_agent(kind=IPSURAgent, outputs=("u", "v"), **options):
    return kind(SPACE, outputs, [[1.0, 0.2]], np.eye(2) / 10, first_points=5, samples=64, **options)


def plan(agent, model=wavy, **options):
    device = model if isinstance(model, ModelDevice) else ModelDevice(model, SPACE.names, ["u", "v"])
    return adaptive_plan([device], device.parameters, agent, retry_wait=0, **options)


@pytest.mark.parametrize("kind", [IPSURAgent, CSQAgent])
def test_every_call_is_stored_and_replay_rebuilds_the_agent(RE, documents, kind):
    agent, alone = new_agent(kind), new_agent(kind)
    RE(plan(agent, max_points=7))
    alone.call(wavy, 7)
    table, decisions = documents.table(), documents.table("decisions")
    np.testing.assert_array_equal(table[["u", "v"]], np.transpose(wavy(table.a, table.b)))
    np.testing.assert_array_equal(table[["a", "b"]], alone.observations.x)
    assert not {"counts", "monitor"} & set(table)
    assert documents.start["loggp"]["outputs"] == ["u", "v"]
    assert list(decisions.phase) == ["first"] * 5 + [kind.method] * 2
    assert (decisions.effective_size[5:] > 30).all()
    assert replay(documents).suggest(1) == agent.suggest(1)
    assert len(replay(documents, n=3).observations) == 3


def test_failed_calls_are_recorded_and_a_resumed_run_is_the_unbroken_one(RE, documents):
    def fragile(a, b):
        return (np.nan, 7.0) if a > 1.5 else wavy(a, b) if a > -1.5 else 1 / 0

    def flat(x):
        return np.zeros(len(x))

    unbroken, resumed = new_agent(prior=flat), new_agent(prior=flat)
    device = ModelDevice(fragile, SPACE.names, ["u", "v"])
    RE(plan(unbroken, device, max_points=11))
    faults, table = documents.table("faults"), documents.table()
    assert len(unbroken.observations) + len(faults) == device.calls
    assert faults.message[faults.target_a < 0].str.contains("ZeroDivisionError").agg(["all", "any"]).all()
    assert set(table.fault[table.v == 7]) == {"detector: the reading is unusable: u is nan"}

    documents.clear()
    RE(plan(new_agent(prior=flat), fragile, max_points=6))
    parent = RunRecord.read(documents)
    with pytest.raises(ValueError, match="measured u, v, not u, w"):
        RE(plan(new_agent(outputs=["u", "w"]), max_points=11, resume=parent))
    documents.clear()
    RE(plan(resumed, fragile, max_points=11, resume=parent))
    with pytest.raises(ValueError, match=r"flat.*replay\(run, prior=\.\.\.\)"):
        replay(documents)
    for agent in (resumed, replay(documents, prior=flat)):
        np.testing.assert_array_equal(agent.observations.values, unbroken.observations.values)
        assert list(agent.failures) == list(unbroken.failures)


def test_a_pause_during_a_call_does_not_repeat_it(RE, documents):
    go_on = threading.Event()

    def slow(a, b):
        if device.calls == 2:
            RE.loop.call_soon_threadsafe(pause, RE)
            go_on.wait(20)
        return wavy(a, b)

    device = ModelDevice(slow, SPACE.names, ["u", "v"])
    with pytest.raises(RunEngineInterrupted):
        RE(plan(new_agent(), device, max_points=3))
    go_on.set()
    RE.resume()
    table = documents.table()
    assert len(table) == device.calls == 3
    np.testing.assert_array_equal(table.u, wavy(table.a, table.b)[0])


def test_a_call_that_hangs_is_recorded_and_its_late_result_passes_for_no_other(RE, documents, monkeypatch):
    monkeypatch.setattr("bluesky_loggp.plans.measuring._STOPPING_SECONDS", 0.01)
    late = threading.Event()

    def model(a, b):
        if device.calls == 1:
            late.wait(20)
        return wavy(a, b)

    class Reader(Signal):
        def read(self):
            late.set()
            threading.Event().wait(0.02)
            return super().read()

    device = ModelDevice(model, SPACE.names, ["u", "v"])
    detectors = [Reader(name="first", value=0.0), device]
    RE(adaptive_plan(detectors, device.parameters, new_agent(), max_points=1, count_timeout=0.5))
    [message], table = documents.table("faults").message, documents.table()
    assert "model did not finish" in message
    np.testing.assert_array_equal(table.u, wavy(table.a, table.b)[0])


def test_any_agent_and_any_device_can_have_outputs(RE, documents):
    class Foreign(list):
        def suggest(self, count):
            return [{"_id": len(self), "a": len(self) + 1.0}]

        ingest = list.extend

    agent, a = Foreign(), Signal(name="a", value=0.0)
    RE(adaptive_plan([SynSignal(lambda: -a.get(), name="code")], [a], agent, max_points=2, outputs={"u": "code"}))
    assert agent == [{"_id": 0, "a": 1, "u": -1}, {"_id": 1, "a": 2, "u": -2}]


@pytest.mark.parametrize(
    ("agent", "options", "cause"),
    [
        (new_agent(outputs=["u", "w"]), {}, "output w needs one numeric field named w or model_w"),
        (new_agent(), {"outputs": {"w": "u"}}, "has no output 'w'"),
        (new_agent(outputs=["u", "fault"]), {}, "cannot name an output"),
        (new_agent(), {"monitor_rate": 10}, "no counts or monitor"),
        (RandomAgent(SPACE), {"outputs": ["u"]}, "takes counts"),
    ],
)
def test_a_mismatch_is_refused_before_any_call(RE, documents, agent, options, cause):
    with pytest.raises(ValueError, match=cause):
        RE(plan(agent, max_points=3, **options))
    assert not documents


def test_what_needs_counts_says_that_there_are_none(RE, documents, tmp_path, capsys):
    RE(plan(new_agent(), max_points=2, dry_run=True))
    assert "u from u, v from v" in capsys.readouterr().out
    RE(plan(new_agent(), max_points=2))
    for use in (plot_run, lambda run: export_run(run, tmp_path / "run.csv")):
        with pytest.raises(ValueError, match=r"calls to a model.* no counts"):
            use(documents)


def test_the_live_map_lets_a_run_of_calls_pass(RE, caplog):
    RE(plan(new_agent(), max_points=2), live := LiveMap())
    live.refresh()
    assert live.figure is None
    assert "could not be drawn" not in caplog.text


def test_a_magnons_parameters_come_from_its_counts_as_well_as_by_the_full_likelihood(RE, documents):
    spectrometer, truth = default_spectrometer(), {"exchange": 1.4, "gap": 3.5, "damping": 0.6}
    q, en = np.mgrid[1.2:1.5:4j, 2.5:10.5:20j].reshape(2, -1)
    table = pd.DataFrame({"h": q, "k": q, "l": 0.5, "en": en, "count_time": 60.0})
    sample = Sample(Antiferromagnet(1.4, gap=3.5, width=0.6, strength=5), background=0.5, elastic=0)
    table["counts"] = np.random.default_rng(0).poisson(
        60 * sample.rate(spectrometer, spectrometer.angles(table.iloc[:, :4]))
    )
    with pytest.raises(ValueError, match="Give spectrometer"):
        FoldedModel(table, magnon.magnon)
    folded, space = FoldedModel(table, magnon.magnon, spectrometer=spectrometer, rays=256), SearchSpace(magnon.BOUNDS)
    device = ModelDevice(folded, space.names, folded.outputs)
    RE(plan(IPSURAgent(space, folded.outputs, folded.counts, samples=128, tolerance=0.1), device, max_points=30))
    agent = replay(documents)
    posterior, (best, errors) = agent.posterior(500), magnon.full_fit(folded, truth.values())
    assert (np.abs(posterior.mean - list(truth.values())) < 3 * posterior.std).all()
    assert (np.abs(posterior.mean - best) < 0.7 * errors).all()
    np.testing.assert_allclose(posterior.std, errors, rtol=0.3)
    assert agent.misfit() == (pytest.approx(75, abs=40), 75)
