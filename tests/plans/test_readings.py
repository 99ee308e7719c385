"""Readings that are numbers, and wrong; and true ones that only look so."""

import io
import itertools
import math

import numpy as np
import pandas as pd
import pytest
from bluesky import RunEngineInterrupted
from ophyd import Component, Device, Signal
from ophyd.sim import NullStatus, SynSignal

from bluesky_loggp import (
    BeamTimeBar,
    GridAgent,
    RandomAgent,
    SearchSpace,
    adaptive_plan,
    export_run,
    fit_map,
    qe_map,
    replay,
)
from bluesky_loggp.agents import make_agent
from bluesky_loggp.plans import GaveUpError
from bluesky_loggp.plans.agent_feed import restart_in_place
from bluesky_loggp.plans.readings import Readings
from bluesky_loggp.plans.tolerances import Tolerances
from bluesky_loggp.plots.snapshot import Snapshot
from bluesky_loggp.runs import RunRecord
from bluesky_loggp.scans import ScanWarning
from sim_devices import SimMotor, simulated_tas
from tests.helpers import QUICK, SLICE, Documents, drive, pause

LINE = SearchSpace({"x": (0, 1)})
FOREVER = range(10**6)


def peak(x):
    return 0.5 + 20 * math.exp(-0.5 * ((x - 0.5) / 0.1) ** 2)


class Scaler(Device):
    """Far cheaper than the simulator's. `lie(counts, monitor, last reading)` changes the counts numbered in `when`."""

    counts = Component(Signal, value=7)
    monitor = Component(Signal, value=1234)
    count_time = Component(Signal, value=1.0, kind="omitted")

    def __init__(self, lie=None, when=(), rate=peak, flux=lambda number, x: 1.0, seed=0):
        super().__init__(name="detector")
        self.x = SimMotor(name="x", velocity=1e3)
        self.lie, self.when, self.rate, self.flux = lie, when, rate, flux
        self.rng, self.lied = np.random.default_rng(seed), []

    def trigger(self):
        number, seconds = len(self.lied), self.count_time.get()
        exposure = seconds * self.flux(number, self.x.position)
        reading = self.rng.poisson([exposure * self.rate(self.x.position), exposure * 2000]).tolist()
        self.lied.append(number in self.when)
        if self.lied[-1]:
            reading = self.lie(*reading, (self.counts.get(), self.monitor.get()))
        self.counts.put(reading[0])
        self.monitor.put(reading[1])
        self.x.virtual_clock.spend(seconds)
        return NullStatus()


LIES = {
    "dead": lambda counts, monitor, last: (0, monitor),
    "weak": lambda counts, monitor, last: (counts // 100, monitor),
    "stuck": lambda counts, monitor, last: last,
    "stuck counts": lambda counts, monitor, last: (last[0], monitor),
    "stuck monitor": lambda counts, monitor, last: (counts, last[1]),
}


def times(factor):
    return lambda counts, monitor, last: (counts, factor * monitor)


def run(RE, scaler, agent=None, **arguments):
    agent = agent or RandomAgent(LINE, count_time=20)
    RE(adaptive_plan([scaler], [scaler.x], agent, **arguments))
    return agent


def used(documents):
    return np.array([not row["fault"] for row in RunRecord.read(documents).rows("primary")])


def assert_only_the_truth_is_used(scaler, documents, agent):
    kept, lied = used(documents), np.array(scaler.lied)
    assert lied.any()
    assert not (kept & lied).any()
    faults = [row["fault"] for row in RunRecord.read(documents).rows("primary")]
    assert not [fault for fault, lie in zip(faults, lied, strict=True) if fault.startswith("doubtful") and not lie]
    assert list(agent.observations.counts) == list(documents.table().counts[kept])
    rebuilt = replay(documents)
    assert list(rebuilt.observations) == list(agent.observations)
    assert [point["x"] for point in rebuilt.suggest(2)] == [point["x"] for point in agent.suggest(2)]


@pytest.mark.parametrize(
    ("factor", "when"), [(30, [0]), (3, [0]), (1000, [1]), (3, [7]), (30, [11]), (30, range(3)), (30, range(6, 11))]
)
def test_a_high_monitor_costs_only_its_own_counts(RE, documents, factor, when):
    scaler = Scaler(times(factor), when)
    agent = run(RE, scaler, max_points=12, max_hours_without_beam=0.1)
    assert len(agent.observations) == 12
    assert_only_the_truth_is_used(scaler, documents, agent)


def test_a_high_monitor_is_found_out_on_a_sample_that_gives_no_counts(RE, documents):
    scaler = Scaler(times(30), [0], rate=lambda x: 0.0)
    assert_only_the_truth_is_used(scaler, documents, run(RE, scaler, max_points=4))


def test_a_high_monitor_of_the_run_that_is_resumed_is_found_out(RE, documents):
    scaler = Scaler(times(30), [0])
    with pytest.raises(GaveUpError, match="no beam"):
        run(RE, scaler, max_points=6, max_hours_without_beam=0.01, check_readings=False)
    agent = run(RE, scaler, resume=list(documents))
    assert len(agent.observations) == 6
    assert agent.observations.monitors.max() < 50_000


def test_a_beam_that_falls_after_the_first_count_is_no_fault_of_the_monitor(RE, documents):
    scaler = Scaler(rate=lambda x: 5.0, flux=lambda number, x: 0.03 if 1 <= number < 9 else 1.0)
    agent = run(RE, scaler, max_points=4)
    assert set(documents.table("faults").kind) == {"no beam"}
    assert list(agent.observations.monitors > 30_000) == [True] * 4


@pytest.mark.parametrize("flux", [lambda number, x: 0.05 if number < 6 else 1.0, lambda number, x: 10**-x])
def test_a_monitor_that_is_truly_higher_is_believed_after_a_second_count(RE, documents, flux):
    agent = run(RE, Scaler(flux=flux), max_points=20)
    assert len(agent.observations) == 20
    assert len(documents.table()) <= 23
    assert agent.observations.monitors.max() > 5 * agent.observations.monitors.min()


@pytest.mark.parametrize("lie", LIES)
def test_a_detector_that_stops_working_ends_the_run_as_a_lost_beam_does(RE, documents, lie):
    scaler, agent = Scaler(LIES[lie], FOREVER[25:]), RandomAgent(LINE, count_time=20)
    with pytest.raises(GaveUpError, match=r"the detector has not worked for . min: the .* give resume="):
        run(RE, scaler, agent, max_points=60, max_hours_without_beam=0.05)
    assert len(agent.observations) == 25
    assert_only_the_truth_is_used(scaler, documents, agent)


@pytest.mark.parametrize(
    ("lie", "when"),
    [
        ("dead", range(12, 30)),
        ("dead", range(3, 25)),  # before anything bright was seen
        ("dead", range(22)),  # from the start: only hindsight tells
        ("dead", range(12, 16)),
        ("dead", range(28, 36)),  # the last counts
        ("stuck", range(12, 30)),
        ("stuck", range(12, 14)),
        ("stuck", range(12)),
    ],
)
def test_a_detector_that_comes_back_costs_no_point(RE, documents, lie, when):
    scaler = Scaler(LIES[lie], when)
    agent = run(RE, scaler, max_points=30 if when.start else 40)
    assert len(agent.observations) == (30 if when.start else 40)
    assert_only_the_truth_is_used(scaler, documents, agent)


def test_the_wait_is_not_charged_and_a_grid_returns_to_the_places_that_it_lost(RE, documents):
    scaler = Scaler(LIES["dead"], range(8, 40))
    agent = run(RE, scaler, GridAgent(LINE, count_time=20, shape=15), hours=600 / 3600)
    np.testing.assert_allclose(np.sort(agent.observations.targets[:, 0]), np.linspace(0, 1, 15))
    assert scaler.x.virtual_clock() > 900
    assert_only_the_truth_is_used(scaler, documents, agent)


def test_a_dead_detector_is_found_on_a_background_alone(RE, documents):
    scaler, agent = Scaler(LIES["dead"], FOREVER[15:], rate=lambda x: 0.5), RandomAgent(LINE, count_time=20)
    with pytest.raises(GaveUpError, match="counts next to nothing"):
        run(RE, scaler, agent, max_points=40, max_hours_without_beam=0.02)
    assert_only_the_truth_is_used(scaler, documents, agent)


def test_a_warm_start_tells_that_the_detector_is_dead_from_the_start(RE, documents):
    scaler, agent = Scaler(LIES["dead"], FOREVER), RandomAgent(LINE, count_time=20)
    agent.ingest([{"x": x, "counts": round(20 * peak(x))} for x in np.linspace(0, 1, 30)])
    with pytest.raises(GaveUpError, match="counts next to nothing"):
        run(RE, scaler, agent, max_points=40, max_hours_without_beam=0.02)
    assert len(agent.observations) == len(replay(documents).observations) == 30


@pytest.mark.parametrize(
    ("rate", "lie"),
    [
        (lambda x: 0.0, None),
        (lambda x: 0.005, None),
        (lambda x: 20.0 * (x < 0.2), None),
        (lambda x: 0.0, lambda counts, monitor, last: (60_000, monitor)),  # one spike is no bright place
    ],
)
def test_a_sample_that_is_really_dark_loses_no_count(RE, documents, rate, lie):
    scaler = Scaler(lie, [3] if lie else [], rate)
    agent = run(RE, scaler, GridAgent(LINE, count_time=20, shape=50, order="plain"), max_points=50)
    assert (len(agent.observations), len(documents.table("faults"))) == (50, 0)
    assert len(documents.table()) <= 56


def test_a_detector_without_noise_may_repeat_itself(RE, documents):
    motor, agent = SimMotor(name="x"), GridAgent(LINE, shape=30, order="plain")
    detector = SynSignal(lambda: 900 if motor.position < 0.1 else 500, name="det")
    RE(adaptive_plan([detector], [motor], agent, max_points=30))
    assert (len(agent.observations), len(documents.table("faults"))) == (30, 0)


@pytest.mark.parametrize("background", [0.0, 0.02, 0.2, 5.0])
def test_sound_counts_seldom_call_for_a_check(background):
    """Without a RunEngine, so that there can be many: 1,500 counts of 2 to 60 s, on a sharp branch."""
    alarms = 0
    for seed in range(5):
        rng, readings = np.random.default_rng(seed), Readings(["x", "y"], None, Tolerances(), None)
        for number in range(1, 301):
            x, y = rng.random(2)
            seconds = rng.choice([2.0, 8.0, 60.0])
            rate = background + 30 * math.exp(-0.5 * ((y - x**2) / 0.03) ** 2)
            counts, monitor = rng.poisson([seconds * rate, seconds * 2000])
            row = {"target_x": x, "target_y": y, "counts": counts, "monitor": monitor, "count_time": seconds}
            assert readings.beam_fault(row, readings.beam_share(row), is_check=False) is None
            readings.note(number, row)
            for finder in (readings.silence, readings.repeats):
                if doubt := finder.find():
                    alarms += 1
                    finder.confirm(doubt)
    assert alarms <= (15 if background < 0.1 else 3)


def test_counts_that_keep_being_taken_back_end_the_run(RE):
    scaler = Scaler(rate=lambda x: 50.0)
    RE.msg_hook = lambda m: m.command == "trigger" and setattr(scaler, "rate", lambda x: 50.0 * sound())

    def sound():  # in checks, and in no other count after the tenth
        return len(scaler.lied) <= 10 or record.last("decisions")["phase"] == "detector check"

    RE.subscribe(record := RunRecord())
    with pytest.raises(GaveUpError, match="taken back 4 times without progress"):
        run(RE, scaler, max_points=30, max_failures=3)


class Outsider:
    def __init__(self):
        self.rng, self.held = np.random.default_rng(0), []

    def suggest(self, num_points):
        return [{"x": self.rng.random(), "count_time": 20}]

    def ingest(self, points):
        self.held += points


def test_anothers_agent_is_asked_to_retract_or_the_user_is_told_that_it_cannot(RE, caplog):
    class Forgetful(Outsider):
        def retract(self, points):
            self.held = [point for point in self.held if point not in points]

    agent = run(RE, Scaler(LIES["dead"], range(10, 20)), Forgetful(), max_points=14)
    assert [point["counts"] > 0 for point in agent.held] == [True] * 14
    assert "has no method retract" not in caplog.text
    run(RE, Scaler(LIES["dead"], range(10, 20)), Outsider(), max_points=14)
    assert "doubtful counts, and has no method retract" in caplog.text


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("loggp", {"first_points": 8}),
        ("published", {**QUICK, "rows": 3}),
        ("grid", {}),
        ("bayes_risk", {"first_points": 8, "quantity": "integrated_intensity"}),
        ("model", {"first_points": 8, "model": lambda x, at: np.exp(-50 * (x - at) ** 2), "priors": {"at": (0, 1)}}),
    ],
)
def test_an_agent_that_is_restored_is_as_good_as_new(name, options):
    agent, new = (make_agent(name, LINE, **options) for _ in range(2))
    restart = restart_in_place(agent, holds_earlier=False)
    drive(agent, 11, rate=lambda unit: 30 * unit[:, 0], seed=1)
    assert restart.agent() is agent
    measured = [drive(one, 11, rate=lambda unit: np.array([peak(unit[0, 0])])) for one in (agent, new)]
    assert measured[0] == measured[1]


@pytest.mark.parametrize("kind", [*LIES, "monitor spike"])
def test_the_simulator_shows_each_fault(RE, documents, kind):
    tas, detector = simulated_tas(lambda h, k, l, en: 100 + 10 * en)
    detector.inject(kind, after=1)
    RE(qe_map([detector], tas, **SLICE, agent="random", max_points=2, check_readings=False))
    first, second = documents.table().itertuples()
    assert (second.counts == first.counts) == (kind in ("stuck", "stuck counts"))
    assert (second.monitor == first.monitor) == (kind in ("stuck", "stuck monitor"))
    assert (second.counts < 0.03 * first.counts, second.counts == 0) == (kind in ("dead", "weak"), kind == "dead")
    assert (second.monitor > 20 * first.monitor) == (kind == "monitor spike")


def test_everything_that_reads_the_run_leaves_out_what_was_taken_back(RE, instrument, tmp_path):
    tas, detector = instrument
    detector.inject("dead", after=10, times=12)
    RE.subscribe(BeamTimeBar(bar := io.StringIO()))
    RE(qe_map([detector], tas, **SLICE, agent="random", max_points=14), first := Documents())
    [retraction] = first.table("faults").itertuples()
    assert (retraction.kind, retraction.first_retracted) == ("doubtful", 11)
    assert retraction.last_retracted > 11  # so the agent had been given some
    counts = list(first.table().counts[used(first)])
    assert (len(counts), min(counts) > 0) == (14, True)

    assert list(replay(first).observations.counts) == counts
    assert list(fit_map(first).agent.observations.counts) == counts
    assert list(Snapshot.of(RunRecord.read(first)).rate_map.observations.counts) == counts
    with pytest.warns(ScanWarning, match="left out, for doubtful"):
        assert list(pd.read_csv(export_run(first, tmp_path / "map.csv")).counts) == counts
    assert "14 of 14 points" in bar.getvalue().splitlines()[-1]
    table = first.table()
    for n in (11, len(table) - 1):  # before the counts were taken back, and after
        [point] = replay(first, n=n).suggest(1)
        assert point["q"] == table.target_q[n]

    RE(qe_map([detector], tas, resume=first, max_points=15), second := Documents())
    assert list(replay(second).observations.counts) == [*counts, *second.table().counts]
    assert len(second.table()) == 1


def test_a_resumed_run_takes_back_the_dead_counts_that_it_inherits(RE, instrument):
    tas, detector = instrument
    detector.inject("dead", after=10, times=6)
    RE(qe_map([detector], tas, **SLICE, agent="random", max_points=16, check_readings=False), first := Documents())
    first.start["plan_args"].pop("check_readings")  # as in a run of the first release
    RE(qe_map([detector], tas, resume=first, max_points=17), second := Documents())
    assert second.table("faults")[["first_retracted", "last_retracted"]].values.tolist() == [[-5, 0]]
    counts = replay(second).observations.counts
    assert (len(counts), counts.min() > 0, RunRecord.read(second).points_used()) == (17, True, 17)


@pytest.mark.parametrize("then", ["resume", "abort"])
def test_an_interruption_in_a_check_leaves_the_agent_as_the_documents_have_it(RE, then):
    for delay in range(0, 120, 13):  # messages, from some way into the silence
        scaler, agent, documents = Scaler(LIES["dead"], range(6, 15), lambda x: 5.0), RandomAgent(LINE), Documents()
        seen = itertools.count()
        RE.msg_hook = lambda _, s=scaler, seen=seen, at=delay: len(s.lied) > 9 and next(seen) == at and pause(RE)
        with pytest.raises(RunEngineInterrupted):
            RE(adaptive_plan([scaler], [scaler.x], agent, max_points=12), documents)
        getattr(RE, then)()
        assert list(agent.observations) == list(replay(documents).observations)
        if then == "resume":
            assert (len(agent.observations), agent.observations.counts.min() > 0) == (12, True)
