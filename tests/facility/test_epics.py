"""Ophyd and ophyd-async, through EPICS's own client library, against the simulator's IOC."""

import threading
from dataclasses import replace

import bluesky.plan_stubs as bps
import numpy as np
import ophyd
import pytest
from bluesky.utils import FailedStatus, RunEngineInterrupted
from ophyd_async.core import init_devices
from ophyd_async.epics.motor import Motor

from bluesky_loggp import TripleAxis, qe_map, replay
from bluesky_loggp.devices import Scaler, TripleAxisAdapter
from bluesky_loggp.devices.asynchronous import AsyncScaler, AsyncTripleAxis
from bluesky_loggp.tas import UnreachableError
from sim_devices import default_spectrometer, simulated_tas
from sim_devices.ioc.__main__ import main
from tests.facility.services import BARE, PATIENCE, PREFIX, until
from tests.helpers import SLICE


@pytest.fixture(params=["classic", "asynchronous"])
def devices(request):
    tas, detector = request.getfixturevalue(request.param)
    usual = default_spectrometer()
    # A client hears a little later that an earlier test's settings were undone.
    wait_for_limits(tas, *usual.limits["a4"])
    until(lambda: tas.spectrometer.velocities == usual.velocities, "the usual velocities")
    return tas, detector


def wait_for_limits(tas, low, high):
    if isinstance(tas, TripleAxis):
        # Ophyd hears of limits on two threads, and the slower may bring back older ones for a moment.
        until(lambda: tas.a4.high_limit_travel.get() == high, "the limit to be sent")
        for thread in ("monitor", "metadata"):
            caught_up = threading.Event()
            ophyd.get_cl().get_dispatcher().get_thread_context(thread).run(caught_up.set)
            assert caught_up.wait(PATIENCE)
    until(lambda: tas.spectrometer.limits["a4"] == (low, high), "the limits to be seen")


def limit_a4(records, tas, low, high):
    records["A4.LLM"], records["A4.HLM"] = low, high
    wait_for_limits(tas, low, high)


def test_a_map_stays_inside_the_records_limits_and_counts_what_the_sample_scatters(RE, documents, devices, records):
    tas, detector = devices
    limit_a4(records, tas, -125, -72)  # about half of the slice
    RE(qe_map([detector], tas, **SLICE, max_points=8, agent="random", count_time=40))
    table = documents.table()
    assert records.refused() == 0
    assert len(replay(documents).observations) == 8
    assert table.tas_a4.max() <= -72
    assert 0.2 < tas.spectrometer.reachable([(q, q, 3, 5) for q in np.linspace(0, 2, 20)]).mean() < 0.7
    np.testing.assert_allclose(table[["q", "en"]], table[["target_q", "target_en"]], atol=1e-9)
    np.testing.assert_allclose(table.count_time, 40)
    twin, counter = simulated_tas("phonon")
    for point in table.itertuples():
        twin.move(point.q, point.q, 3, point.en)
        expected = 40 * np.array(counter.expected_rates())
        assert (np.abs([point.counts, point.monitor] - expected) < 6 * np.sqrt(expected) + 3).all()


def test_the_scaler_counts_to_a_monitor_and_then_to_a_time_again(RE, documents, devices, records):
    tas, detector = devices
    records["SCALER.CONT"] = 1
    RE(qe_map([detector], tas, **SLICE, max_points=2, agent="random", count_time=5, monitor=40_000))
    assert list(documents.table().monitor) == [40_000, 40_000]
    assert (documents.table().count_time > 10).all()
    RE(qe_map([detector], tas, **SLICE, max_points=1, agent="random", count_time=50))
    assert documents.table().count_time[0] == pytest.approx(50)
    assert documents.table().monitor[0] > 50_000
    assert records["SCALER.CONT"] == 1


def test_a_count_that_was_left_running_does_not_pass_for_the_next(RE, devices, records):
    _, detector = devices
    records["BEAM"], records["SCALER.FREQ"], records["SCALER.TP"] = 0, 1, 1e9
    ended = []
    records.pv("SCALER.CNT").put(1, callback=lambda **_: ended.append(True))
    until(lambda: records["SCALER.T"] > 0)
    assert (records["SCALER.S2"], ended) == (0, [])
    RE(bps.trigger(detector))
    until(lambda: ended and records["SCALER.CNT"] == 1, "a new count")
    RE(bps.stop(detector))
    until(lambda: records["SCALER.CNT"] == 0 and records["SCALER.TP"] == 1e9)
    assert records.stalls() == 0


def test_a_limit_that_was_just_narrowed_keeps_every_motor_still(RE, devices, records):
    tas, _ = devices
    RE(bps.mv(tas, (1.5, 1.5, 3, 5)))
    before = records.demands()
    limit_a4(records, tas, -125, -72)
    with pytest.raises((UnreachableError, FailedStatus)) as refusal:
        RE(bps.mv(tas, (0.1, 0.1, 3, 9)))
    assert "a4 would be at" in str(refusal.value) + str(refusal.value.__cause__)
    assert (records.demands(), records.refused()) == (before, 0)


def test_a_limit_that_is_widened_again_gives_the_room_back(RE, devices, records):
    tas, _ = devices
    limit_a4(records, tas, -125, -72)
    limit_a4(records, tas, -125, -30)
    RE(bps.mv(tas, (0.1, 0.1, 3, 9)))
    assert records["A4.RBV"] > -72


def test_a_pause_stops_the_motors_and_the_point_is_still_reached(RE, documents, devices, records):
    tas, detector = devices
    RE(bps.mv(tas, (0, 0, 3, 2)))
    start, records["A3.VELO"] = records["A3.RBV"], 1e-4

    def pause_in_mid_move():
        until(lambda: records["A3.RBV"] != start)
        RE.request_pause()

    ophyd.get_cl().thread_class(target=pause_in_mid_move).start()
    with pytest.raises(RunEngineInterrupted):
        RE(qe_map([detector], tas, **SLICE, max_points=2, agent="random"))
    until(lambda: records["A3.DMOV"] == 1, "a3 to stop")
    assert records["A3"] == records["A3.RBV"] != start
    records["A3.VELO"] = 1.5
    RE.resume()
    table = documents.table()
    assert (documents.stop["exit_status"], len(table)) == ("success", 2)
    np.testing.assert_allclose(table[["q", "en"]], table[["target_q", "target_en"]], atol=1e-9)


def test_a_count_to_a_monitor_without_beam_is_given_up_and_made_again(RE, documents, devices, records):
    tas, detector = devices
    records["BEAM"] = 0

    def beam_returns(name, event):
        if event["data"].get("fault"):
            records["BEAM"] = 1

    settings = {
        "max_points": 2,
        "agent": "random",
        "count_time": 0.01,
        "monitor": 1000,
        "count_timeout": 1,
        "retry_wait": 0,
    }
    RE(qe_map([detector], tas, **SLICE, **settings), {"event": beam_returns})
    assert (documents.stop["exit_status"], documents.table().monitor[0]) == ("success", 0)
    assert [row["monitor"] for row in replay(documents).observations] == [1000, 1000]


def test_the_adapter_drives_an_ophyd_async_positioner(RE, documents, asynchronous, classic, records):
    stated = replace(default_spectrometer(), limits={"a4": (-125, -72)})
    tas = TripleAxisAdapter(asynchronous[0], spectrometer=stated)
    RE(qe_map([classic[1]], tas, **SLICE, max_points=3, agent="random"))
    table = documents.table()
    assert table.tas_a4.max() <= -72
    np.testing.assert_allclose(table[["q", "en"]], table[["target_q", "target_en"]], atol=1e-9)


def test_an_ophyd_async_motor_is_an_extra_axis(RE, documents, asynchronous, records):
    tas, detector = asynchronous
    with init_devices(timeout=PATIENCE):
        kelvin = Motor(f"{PREFIX}TEMPERATURE")
    RE(qe_map([detector], tas, (1, 1, 3), en=5, extra_axes=[(kelvin, 95, 105)], max_points=3, agent="grid"))
    table = documents.table()
    assert table.kelvin.nunique() == 3
    np.testing.assert_allclose(table.kelvin, table.target_kelvin)


def test_an_ophyd_async_extra_axis_is_not_sent_past_its_limits(RE, documents, asynchronous, records):
    tas, detector = asynchronous
    with init_devices(timeout=PATIENCE):
        kelvin = Motor(f"{PREFIX}TEMPERATURE")
    RE(qe_map([detector], tas, (1, 1, 3), en=5, extra_axes=[(kelvin, 100, 400)], max_points=2, agent="grid"))
    assert (list(documents.table().kelvin), records.refused()) == ([100], 0)
    assert "Faults: motor 1" in documents.stop["reason"]


def test_an_ophyd_async_spectrometer_reads_true_when_monitors_lag(RE, documents, asynchronous, records, monkeypatch):
    tas, detector = asynchronous
    backend = tas.a3.user_readback._connector.backend
    subscribe = backend.set_callback

    def only_the_first_update(callback):
        first = iter([callback])
        subscribe(callback and (lambda reading: next(first, id)(reading)))

    monkeypatch.setattr(backend, "set_callback", only_the_first_update)
    RE(qe_map([detector], tas, **SLICE, max_points=2, agent="random", max_failures=1))
    table = documents.table()
    assert len(table) == 2
    np.testing.assert_allclose(table.q, table.target_q, atol=1e-9)


def test_an_ophyd_async_spectrometer_must_be_connected(RE, instrument):
    with pytest.raises(RuntimeError, match="not connected"):
        RE(qe_map([instrument[1]], AsyncTripleAxis(PREFIX, spectrometer=BARE, name="tas"), **SLICE, max_points=1))


def test_the_ioc_refuses_and_counts_a_demand_past_a_limit(facility, records):
    before = records["A4.RBV"]
    records["A4"] = 30
    assert (records["A4.LVIO"], records["A4"], records["A4.RBV"], records.refused()) == (1, before, before, 1)
    assert facility.listening("sim_devices.ioc") == {"127.0.0.1"}
    assert "Traceback" not in facility.log("sim_devices.ioc")


def test_ophyds_own_scaler_class_counts_on_the_ioc(RE, records):
    scaler = ophyd.scaler.EpicsScaler(f"{PREFIX}SCALER", name="scaler")
    scaler.wait_for_connection(timeout=PATIENCE)
    records["SCALER.G2"] = 0
    RE(bps.mv(scaler.preset_time, 7))
    scaler.trigger().wait(PATIENCE)
    assert scaler.channels.chan1.get() / scaler.freq.get() == scaler.time.get() == 7
    scaler.destroy()


@pytest.mark.parametrize(
    ("option", "cause"),
    [("--speedup=0", "above zero"), ("--prefix=a.b", "cannot begin"), ("--interface=lo", "an IPv4 address")],
)
def test_the_iocs_command_names_a_bad_option(option, cause, capsys):
    with pytest.raises(SystemExit):
        main([option])
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("kind", [Scaler, AsyncScaler])
@pytest.mark.parametrize(("channel", "cause"), [(1, "from 2 to 64"), (2, "both be channel 2")])
def test_a_scalers_channels_are_checked(kind, channel, cause):
    with pytest.raises(ValueError, match=cause):
        kind(f"{PREFIX}SCALER", detector_channel=channel, name="detector")
