"""Why a run ended, and where its time went, against the simulator's own clock."""

import copy

import pytest
from bluesky import plans
from bluesky.utils import RunEngineInterrupted

from bluesky_loggp import qe_map
from bluesky_loggp.plans.attempts import GaveUpError
from bluesky_loggp.runs import RunRecord
from bluesky_loggp.runs.summary import Ending, RunSummary
from bluesky_loggp.runs.time_use import EXCUSED, TimeUse
from tests.helpers import ROOT, SLICE, pause


def random_map(instrument, **options):
    tas, detector = instrument
    return qe_map([detector], tas, **SLICE, **{"agent": "random", "max_points": 8, **options})


def as_format_2(documents):
    """Its decisions do not say how much time was not charged."""
    older = copy.deepcopy(list(documents))
    for name, document in older:
        if name == "event":
            document["data"].pop(EXCUSED, None)
    return older


def pause_at(RE, count):
    def callback(name, document):
        if name == "event" and "counts" in document["data"] and document["seq_num"] == count:
            pause(RE)

    return callback


def test_a_clean_run_only_counts_and_moves(RE, documents, instrument):
    RE(random_map(instrument))
    summary = RunSummary.of(documents)
    assert summary.ending == Ending("finished", "the 8 points are measured")
    assert (summary.points, summary.left_out, summary.faults) == (8, 0, {})
    assert summary.time.counting == pytest.approx(8 * 60)
    assert summary.time.moving == pytest.approx(instrument[1].virtual_clock() - 8 * 60)
    assert summary.time.total == pytest.approx(summary.beam_time)
    assert str(summary).startswith(f"Run {summary.uid[:8]} finished: the 8 points are measured\n  Points: 8\n  Time: ")


@pytest.mark.parametrize("stored", [list, as_format_2])
@pytest.mark.parametrize("level", [0.0, 0.3])
def test_a_lost_or_weak_beam_is_found_to_within_a_count(RE, documents, instrument, stored, level):
    detector = instrument[1]
    detector.drop_beam(900 if level == 0 else 240, after=400, level=level)
    RE(random_map(instrument, max_points=10))
    summary = RunSummary.of(stored(documents))
    table = documents.table()
    lost = (table.count_time * (1 - table.monitor / table.count_time / (table.monitor / table.count_time).max())).sum()
    assert summary.time.no_beam == pytest.approx(900 if level == 0 else lost, abs=100)
    assert summary.time.no_beam > 60
    assert summary.time.total == pytest.approx(detector.virtual_clock(), abs=30)
    assert summary.time.paused == pytest.approx(0, abs=1e-6)
    assert summary.ending.reason == "the 10 points are measured"


@pytest.mark.parametrize("stored", [list, as_format_2])
def test_a_pause_is_told_from_the_rest(RE, documents, instrument, stored):
    with pytest.raises(RunEngineInterrupted):
        RE(random_map(instrument), pause_at(RE, 3))
    instrument[1].virtual_clock.spend(1800)
    RE.resume()
    time = RunSummary.of(stored(documents)).time
    assert time.paused == pytest.approx(1800, abs=30)
    assert (time.counting, time.no_beam) == pytest.approx((480, 0))


def test_a_stalled_motor_costs_time_as_a_fault(RE, documents, instrument):
    tas, detector = instrument
    tas.a3.faults.inject("stall", after=3)
    RE(random_map(instrument, move_timeout=500))
    summary = RunSummary.of(documents)
    assert summary.faults == {"motor": 1}
    assert 500 <= summary.time.faults < 600
    assert summary.time.total == pytest.approx(detector.virtual_clock())
    assert "Faults: motor 1" in str(summary)


@pytest.mark.parametrize(("end", "state"), [("stop", "stopped"), ("abort", "aborted")])
def test_a_run_that_someone_ends(RE, documents, instrument, end, state):
    with pytest.raises(RunEngineInterrupted):
        RE(random_map(instrument), pause_at(RE, 3))
    getattr(RE, end)()
    summary = RunSummary.of(documents)
    assert (summary.ending.state, summary.points) == (state, 3)


def test_a_run_that_gives_up_says_why(RE, documents, instrument):
    instrument[1].drop_beam(1e6, after=300)
    with pytest.raises(GaveUpError):
        RE(random_map(instrument, max_hours_without_beam=0.1))
    summary = RunSummary.of(documents)
    assert summary.ending.state == "failed"
    assert summary.ending.reason.startswith("there has been no beam for")
    assert summary.time.no_beam >= 360


def test_a_run_can_be_summed_up_after_each_of_its_documents(RE, documents, instrument):
    instrument[1].drop_beam(200, after=300)
    RE(random_map(instrument))
    record = RunRecord()
    totals = []
    for name, document in documents[:-1]:
        record(name, document)
        summary = RunSummary.of(record)
        assert summary.ending.state == "open"
        assert min(summary.time.parts().values()) >= 0
        totals.append(summary.time.total)
    assert totals[0] == 0
    assert totals == pytest.approx(sorted(totals))


def test_the_times_of_a_chain_add_up(RE, instrument):
    first = RunRecord()
    second = RunRecord()
    RE(random_map(instrument, max_points=3), first)
    RE(random_map(instrument, max_points=5, resume=first), second)
    summary = RunSummary.of(second)
    assert (summary.points, summary.earlier_points) == (2, 3)
    assert (TimeUse.of(first) + summary.time).total == pytest.approx(instrument[1].virtual_clock())


def test_the_clock_on_the_wall_shows_a_pause_before_the_end(RE, documents, instrument):
    RE(random_map(instrument))
    documents.stop["time"] = documents.start["time"] + instrument[1].virtual_clock() + 7200
    assert RunSummary.of(documents).time.paused == pytest.approx(7200)


@pytest.mark.parametrize("path", sorted((ROOT / "tests/runs").glob("format_*.jsonl")), ids=lambda path: path.stem)
def test_every_stored_format(path):
    record = RunRecord.read(path)
    summary = RunSummary.of(record)
    assert summary.ending.state == "finished"
    assert summary.points + summary.left_out == record.count("primary")
    before = (record.description["parent"] or {"beam_time": 0})["beam_time"]
    charged = record.last("primary")["beam_time"] - before
    assert summary.time.total == pytest.approx(charged + (62 if path.stem == "format_2" else 0), abs=3)


def test_an_ordinary_scan(RE, documents, instrument):
    tas, detector = instrument
    RE(plans.rel_scan([detector], tas.a3, -1, 1, 4))
    summary = RunSummary.of(documents)
    assert (summary.ending.state, summary.points) == ("finished", 4)
    assert summary.time.counting == pytest.approx(documents.table().detector_elapsed.sum())
