"""The scaler record's own ways, through every device that can count on it."""

import time

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import numpy as np
import pytest
from bluesky.utils import FailedStatus, RunEngineInterrupted
from ophyd.scaler import EpicsScaler, ScalerCH

from bluesky_loggp import qe_map, replay
from bluesky_loggp.devices import ScalerError
from bluesky_loggp.plans import GaveUpError
from tests.facility.services import PATIENCE, PREFIX, until, when
from tests.helpers import SLICE

SETTINGS = [f"SCALER.{field}" for field in ("G1", "G2", "G3", "G40", "TP", "PR2", "PR3", "CONT")]


@pytest.fixture(scope="module")
def plain(channel_access):
    """Ophyd's own two scalers, each with what a plan must be told of its fields."""
    named = ScalerCH(f"{PREFIX}SCALER", name="named")
    named.wait_for_connection(timeout=PATIENCE)  # a device may miss the connection of a PV that it shares
    numbered = EpicsScaler(f"{PREFIX}SCALER", name="numbered")
    named.select_channels(["monitor", "counts"])
    numbered.channels.read_attrs = ["chan2", "chan3"]
    numbered.wait_for_connection(timeout=PATIENCE)
    fields = {"monitor_field": "numbered_channels_chan2", "counts_field": "numbered_channels_chan3"}
    return {"ScalerCH": (named, {}), "EpicsScaler": (numbered, fields)}


@pytest.fixture(params=["classic", "asynchronous", "ScalerCH", "EpicsScaler"])
def a_map(request, classic, records):
    """Makes a map of one point, with each kind of scaler."""
    if request.param[0].isupper():
        detector, fields = request.getfixturevalue("plain")[request.param]
    else:
        detector, fields = request.getfixturevalue(request.param)[1], {}
    return lambda **options: qe_map([detector], classic[0], **SLICE, max_points=1, agent="random", **fields, **options)


@pytest.fixture(params=["classic", "asynchronous"])
def detector(request, records):
    return request.getfixturevalue(request.param)[1]


def leave_gates_open(records):
    records["SCALER.TP"], records["SCALER.PR2"], records["SCALER.PR3"], records["SCALER.PR40"] = 7, 500, 2, 9
    records["SCALER.CONT"] = 1
    return settings(records)


def settings(records):
    return {name: records[name] for name in SETTINGS}


def test_the_iocs_clock_wraps_and_any_open_gate_ends_its_count(records):
    records["SCALER.FREQ"], records["SCALER.TP"], records["SCALER.CNT"] = 25e6, 180, 1
    assert records["SCALER.T"] == pytest.approx(180 - 2**32 / 25e6)
    rate = records["SCALER.S2"] / records["SCALER.T"]
    records["SCALER.PR2"], records["SCALER.G1"], records["SCALER.CNT"] = round(230 * rate), 0, 1
    assert (records["SCALER.G2"], records["SCALER.S2"]) == (1, round(230 * rate))
    assert records["SCALER.T"] == pytest.approx(230 - 2**32 / 25e6, abs=12)
    records["SCALER.TP"], records["SCALER.PR3"], records["SCALER.CNT"] = 100, 1, 1
    assert (records["SCALER.G1"], records["SCALER.S3"]) == (1, 1)
    assert records["SCALER.T"] < 100


def test_counts_longer_than_the_clock_are_whole_and_gates_are_closed_and_restored(RE, documents, a_map, records):
    records["SCALER.FREQ"] = 5e7  # which wraps after 86 s
    found = leave_gates_open(records)
    during = []
    RE(a_map(count_time=180), {"descriptor": lambda *_: during.append((records["SCALER.G3"], records["SCALER.G40"]))})
    (timed,) = documents.table().itertuples()
    assert (timed.count_time, set(during), settings(records)) == (pytest.approx(180), {(0, 0)}, found)
    assert timed.monitor == pytest.approx(3 * records["SCALER.S2"], rel=0.03)

    RE(a_map(count_time=180, monitor=timed.monitor))
    (monitored,) = documents.table().itertuples()
    assert (monitored.monitor, monitored.count_time) == (timed.monitor, pytest.approx(180, rel=0.02))
    assert abs(monitored.counts - timed.counts) < 6 * np.sqrt(2 * timed.counts) + 3
    assert (settings(records), records.stalls()) == (found, 0)


@pytest.mark.parametrize(
    ("a_map", "then"),
    [(kind, then) for kind in ("classic", "asynchronous") for then in ("resume", "abort")] + [("ScalerCH", "resume")],
    indirect=["a_map"],
)
def test_a_pause_in_mid_count_lends_the_record_back_and_stalls_nothing(RE, documents, a_map, records, then):
    found = {**leave_gates_open(records), "SCALER.CONT": 0}
    records["BEAM"] = 0
    when(lambda: records["SCALER.CNT"], RE.request_pause)
    with pytest.raises(RunEngineInterrupted):
        RE(a_map(monitor=30_000))
    until(lambda: not records["SCALER.CNT"] and settings(records) == found, "the record to be set back")
    records["BEAM"], records["SCALER.PR3"] = 1, 1
    getattr(RE, then)()
    assert (settings(records), records.stalls()) == ({**found, "SCALER.PR3": 1, "SCALER.CONT": 1}, 0)
    if then == "resume":
        assert [row["monitor"] for row in replay(documents).observations] == [30_000]
        assert not documents.events("faults")


def test_a_pause_in_a_plain_count_costs_neither_the_preset_nor_the_count(RE, documents, detector, records):
    records["BEAM"] = 0
    RE(bps.mv(detector.monitor_preset, 20_000))
    when(lambda: records["SCALER.CNT"], RE.request_pause)
    with pytest.raises(RunEngineInterrupted):
        RE(bp.count([detector]))
    until(lambda: not records["SCALER.CNT"])
    records["BEAM"] = 1
    RE.resume()
    assert (list(documents.table().detector_monitor), records.stalls()) == ([20_000], 0)


def test_a_preset_past_the_clock_holds_for_plain_counts_until_another_is_written(RE, documents, detector, records):
    records["SCALER.FREQ"] = 1e8
    RE(bps.mv(detector.count_time, 100))
    assert records["SCALER.TP"] < 2**32 / 1e8
    RE(bp.count([detector], 2))
    np.testing.assert_allclose(documents.table().detector_elapsed, [100, 100])
    records["SCALER.TP"] = 3
    RE(bp.count([detector]))
    np.testing.assert_allclose(documents.table().detector_elapsed, [3])


@pytest.mark.parametrize("frequency", [1, 1e9])  # one endless part, or parts that are over before anyone looks
def test_stop_ends_a_count_at_once(RE, detector, records, frequency):
    records["SCALER.FREQ"] = frequency

    def plan():
        yield from bps.mv(detector.count_time, 1e7)
        status = yield from bps.trigger(detector, group="count")
        yield from bps.sleep(0.3)
        assert not status.done
        began = time.monotonic()
        yield from bps.stop(detector)
        yield from bps.wait("count", timeout=PATIENCE)
        took.append(time.monotonic() - began)
        assert status.success

    took = []
    while len(took) < 5 and min(took, default=1) >= 1:  # the best of a few, on a busy computer
        RE(plan())
    assert (min(took) < 1, records["SCALER.CNT"], records.stalls()) == (True, 0, 0)


@pytest.mark.parametrize("a_map", ["asynchronous", "EpicsScaler"], indirect=True)
def test_a_count_that_someone_else_stops_is_a_fault_and_the_record_is_restored(RE, documents, a_map, records):
    found = leave_gates_open(records)
    records["SCALER.FREQ"] = 1
    when(lambda: records["SCALER.CNT"], lambda: records.pv("SCALER.CNT").put(0))
    with pytest.raises(GaveUpError, match="fits none of its presets"):
        RE(a_map(count_time=1e6, max_failures=1))
    assert (documents.events(), settings(records)) == ([], found)


@pytest.mark.parametrize(("kind", "pace", "seconds"), [("classic", 0.02, 0.07), ("asynchronous", 6, 9)])
def test_an_elapsed_time_that_the_wall_clock_contradicts_is_a_fault(RE, request, records, kind, pace, seconds):
    detector = request.getfixturevalue(kind)[1]
    records["SCALER.DESC"], records["SCALER:CLOCK_ERROR"] = "Our scaler", pace / 1000
    RE(bps.mv(detector.count_time, seconds))
    with pytest.raises(FailedStatus) as failure:
        RE(bp.count([detector]))
    assert isinstance(failure.value.__cause__, ScalerError)
    assert f"says that it counted for {seconds} s, but that took" in str(failure.value.__cause__)
