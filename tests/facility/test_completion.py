"""The rule on puts with completion, on EPICS base's own server and on ours, and the scalers that must keep it."""

import re
import time

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import ophyd
import pytest
from bluesky.utils import RunEngineInterrupted
from ophyd_async.core import init_devices

from bluesky_loggp.devices import Scaler, async_records
from tests.facility.services import PATIENCE, PREFIX, until, when


@pytest.fixture
def pv(facility, records):
    import epics

    facility.wait_for("base_ioc", "Serving")
    return lambda name: epics.get_pv(name, connect=True, timeout=PATIENCE)


@pytest.mark.parametrize("scaler", ["BASE:", f"{PREFIX}SCALER."])
def test_a_second_put_with_completion_stalls_the_connection_until_the_count_ends(facility, pv, records, scaler):
    counting, frequency = pv(scaler + "CNT"), pv(scaler + "FREQ")
    records["SCALER.FREQ"] = 1
    pv(scaler + "TP").put(1e9, wait=True)
    ended = []

    counting.put(1, callback=lambda **_: ended.append("by a plain put"))
    until(lambda: counting.get(use_monitor=False) == 1)
    counting.put(0)
    until(lambda: ended, "a plain put to stop the count")

    counting.put(1, callback=lambda **_: None)
    until(lambda: counting.get(use_monitor=False) == 1)
    counting.put(0, callback=lambda **_: ended.append("with completion"))
    with pytest.warns(UserWarning, match="timed out"):
        assert frequency.get(use_monitor=False, timeout=0.5) is None
    assert ended == ["by a plain put"]
    facility.put_as_another_client(scaler + "CNT", 0)
    until(lambda: len(ended) == 2, "the second put to have its turn")
    assert frequency.get(use_monitor=False, timeout=PATIENCE) > 0
    assert records.stalls() == (scaler != "BASE:")
    assert facility.listening("base_ioc") == {"127.0.0.1"}


def as_record(name):
    return re.sub(r"BASE\b.*\.(\w+)$", r"BASE:\1.VAL", name)


def renaming(make):
    """`make` takes a PV's name second."""
    return lambda first, pv, **options: make(first, as_record(pv), **options)


@pytest.fixture(params=["classic", "asynchronous"])
def detector(request, RE, pv, monkeypatch):
    """One of our scalers, with each field of "BASE" led to the record of that name."""
    if request.param == "classic":
        for kind in (ophyd.EpicsSignal, ophyd.EpicsSignalRO):
            monkeypatch.setattr(kind, "__init__", renaming(kind.__init__))
        scaler = Scaler("BASE", name="detector")
        scaler.wait_for_connection(timeout=PATIENCE)
        return scaler
    for maker in ("epics_signal_r", "epics_signal_rw"):
        monkeypatch.setattr(async_records, maker, renaming(getattr(async_records, maker)))
    with init_devices(timeout=PATIENCE, child_name_separator="_"):
        detector = async_records.AsyncScaler("BASE")
    return detector


def test_a_count_on_the_real_server_is_stopped_replaced_and_paused_without_a_stall(RE, documents, pv, detector):
    def counting():
        return pv("BASE:CNT").get(use_monitor=False, timeout=PATIENCE) == 1

    def plan():
        yield from bps.mv(detector.count_time, 400)
        for _ in range(2):
            yield from bps.trigger(detector, group="long")
            yield from bps.sleep(0.2)
        yield from bps.stop(detector)
        yield from bps.wait("long")

    began = time.monotonic()
    RE(plan())
    assert not counting()
    when(counting, RE.request_pause)
    with pytest.raises(RunEngineInterrupted):
        RE(bp.count([detector]))
    until(lambda: not counting(), "the pause to stop the count")
    RE.abort()
    RE(bps.mv(detector.count_time, 0.2))
    RE(bp.count([detector]))
    assert list(documents.table().detector_elapsed) == [0.2]
    assert time.monotonic() - began < 30  # a stall takes a minute
