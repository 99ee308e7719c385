"""`serve-nicos` through a real socket, on loopback."""

import contextlib
import json
import signal
import threading
import time

import numpy as np
import pandas as pd
import pytest

from bluesky_loggp import LogGPAgent, open_catalog, replay
from bluesky_loggp.cli import main
from bluesky_loggp.facility.nicos import protocol, server
from bluesky_loggp.facility.nicos.options import ServiceOptions
from bluesky_loggp.facility.nicos.server import NicosServer
from bluesky_loggp.facility.nicos.store import ScanStore
from sim_devices import default_spectrometer, simulated_tas
from sim_devices.nicos import NicosConnection, ServerError, SimNicosScan
from tests.facility.nicos_requests import RESET, MemoryStore, result

CORNERS = [(0, 0, 3, 2), (2, 2, 3, 2), (0, 0, 3, 12.4)]


def connect(listening):
    return NicosConnection(listening.address, pause=0.01, timeout=60)


@contextlib.contextmanager
def serving(store_for, port=0, **options):
    listening = NicosServer(ServiceOptions(**options), store_for, port)
    thread = threading.Thread(target=listening.serve)
    thread.start()
    try:
        yield listening
    finally:
        listening.stop()
        thread.join()


@pytest.fixture
def store(tmp_path):
    return MemoryStore(tmp_path)


@pytest.fixture
def listening(store):
    with serving(lambda port: store) as started:
        yield started


def test_a_simulated_scan_outlives_a_restart_and_is_read_from_the_catalog(catalog_path, tmp_path):
    def store_for(port):
        return ScanStore(catalog_path, port)

    options = {"spectrometer": default_spectrometer()}
    with contextlib.ExitStack() as first_server:
        first = first_server.enter_context(serving(store_for, **options))
        with connect(first) as connection:
            scan = SimNicosScan(connection, *simulated_tas("phonon"), CORNERS, monitor=100_000)
            scan.begin()
            scan.count_checkerboard(3)
            unsent = scan.count(connection.request("next_loc")["loc"])
            first_server.close()
            with serving(store_for, first.port, **options):
                scan.send(unsent)
                scan.follow(lambda: len(scan.results) < 8)
                connection.request("stop")

    catalog = open_catalog(catalog_path)
    before, after = catalog[1], catalog[2]
    assert (before.stop["reason"], after.stop["exit_status"]) == ("the server was stopped", "success")
    assert after.start["parent_uid"] == before.start["uid"]
    assert "chosen by NICOS" not in set(after.table("decisions").phase)
    sent = [sent["counts"][0][0] for sent in scan.results]
    agent = replay(after)
    assert list(agent.observations.counts) == sent
    assert agent.space.spectrometer == default_spectrometer()

    assert main(["export", "-1", str(tmp_path / "scan.csv"), "--catalog", str(catalog_path)]) == 0
    table = pd.read_csv(tmp_path / "scan.csv")
    assert list(table.counts) == sent
    np.testing.assert_allclose(table[["h", "k", "l", "en"]], scan.hkle([r["locs"][0] for r in scan.results]), atol=1e-6)


def test_a_slow_agent_gets_busy_replies_and_one_decision(listening, store, monkeypatch):
    may_answer = threading.Event()
    suggest = LogGPAgent.suggest
    monkeypatch.setattr(LogGPAgent, "suggest", lambda *given: may_answer.wait(60) and suggest(*given))
    monkeypatch.setattr(server, "_PATIENCE", 0.02)
    with connect(listening) as client, connect(listening) as other:
        client.request("reset", **RESET)
        client.request("result", **result([1, 1]))
        for _ in range(3):
            assert json.loads(client.exchange([b"ARIANE", b"", b"next_loc", b"{}"])[3])["busy"]
        assert other.request("ping")["version"].startswith("bluesky-loggp")
        may_answer.set()
        assert client.request("next_loc") == client.request("next_loc")
    assert len(store.runs[0].table("decisions")) == 2


def test_a_result_that_is_sent_again_while_the_catalog_is_slow_is_stored_once(listening, store, monkeypatch):
    monkeypatch.setattr(server, "_PATIENCE", 0.01)
    monkeypatch.setattr(store, "next_scan_id", lambda: time.sleep(0.2) or 1)
    with connect(listening) as client:
        client.request("reset", **RESET)
        client.busy_replies = 0
        client.request("result", **result([1, 1]))
        assert client.busy_replies
    assert len(store.runs[0].table()) == 1


def test_a_bad_message_gets_an_error_and_the_scan_goes_on(listening, store):
    with connect(listening) as client:
        for action in ("next_loc", "heuris_experi_param", "stop"):
            with pytest.raises(ServerError, match="no scan is running"):
                client.request(action)
        with pytest.raises(ServerError, match="no scan is running"):
            client.request("result", **result([1, 1]))
        client.request("reset", **RESET)
        for frames, words in [
            ([b""], "four frames"),
            ([b"ARIANE", b"", b"ping"], "four frames"),
            ([b"ARIADNE", b"", b"ping", b"{}"], "four frames"),
            ([b"ARIANE", b"", b"ping", b"{}", b"{}"], "four frames"),
            ([b"ARIANE", b"", b"\xff" * 10_000, b"{}"], "the action must be"),
            ([b"ARIANE", b"", b"result", b"\xff{"], "not JSON"),
            ([b"ARIANE", b"", b"result", b"[" * 100_000], "not JSON"),
            ([b"ARIANE", b"", b"result", b"[1]"], "a JSON object"),
            ([b"ARIANE", b"", b"result", b"{}"], "lacks locs"),
            ([b"ARIANE", b"", b"result", b'{"locs": [[1, ' + b"9" * 5000 + b"]]}"], "must be finite"),
            ([b"ARIANE", b"", b"reset", b"{}"], "lacks axes"),
            ([b"ARIANE", b"", b"result", b" " * 5 * protocol.MAX_BYTES], "at most 2000000 bytes"),
        ]:
            while (reply := json.loads((answer := client.exchange(frames))[3])).get("busy"):
                pass
            assert answer[:2] == [b"ARIANE", b""]
            assert reply["success"] is False
            assert words in reply["error"]
            assert sum(map(len, answer)) < 5000
        client.request("result", **result([1, 1]))
        client.request("stop")
    [run] = store.runs
    assert len(run.table()) == 1


def test_a_second_client_is_refused_until_the_first_is_gone(listening, store):
    with connect(listening) as first, connect(listening) as second:
        first.request("reset", **RESET)
        first.request("result", **result([1, 1]))
        for action, data in [("result", result([1, 2])), ("reset", RESET), ("stop", {})]:
            with pytest.raises(ServerError, match=r"another client, at 127.0.0.1, is running the scan of Q = \(q, q"):
                second.request(action, **data)
        first.request("result", **result([1, 3]))
        first.close()  # killed, and so without `stop`
        second.request("reset", **RESET)
        second.request("result", **result([1, 4]))
        second.request("stop")
    assert [list(run.table().en) for run in store.runs] == [[3, 5], [6]]
    assert [run.stop["exit_status"] for run in store.runs] == ["abort", "success"]


def test_a_port_that_is_taken_is_named(listening, store):
    with pytest.raises(OSError, match=f"cannot listen at 127.0.0.1:{listening.port}"):
        NicosServer(ServiceOptions(), lambda port: store, listening.port)


@pytest.mark.parametrize(("host", "warned"), [(None, False), ("::1", False), ("0.0.0.0", True), ("192.0.2.1", True)])
def test_the_command_warns_of_any_address_but_loopback_and_ends_on_a_signal(monkeypatch, capsys, host, warned):
    class Unbound:
        """It opens no socket."""

        def __init__(self, options, store_for, port, host):
            self.address = f"{host}:{port}"
            assert (options.energy_unit, options.agent_options) == ("THz", {"seed": 0, "mask": [{"en": [None, 3]}]})

        def serve(self):
            signal.raise_signal(signal.SIGINT)

        def stop(self):
            print("Stopped")

    monkeypatch.setattr(server, "NicosServer", Unbound)
    command = ["serve-nicos", "--port", "5", "--energy-unit", "THz", "--mask", "en=:3"]
    assert main(command + ["--host", host] * bool(host)) == 0
    printed = capsys.readouterr()
    assert f"Serving NICOS at {host or '127.0.0.1'}:5" in printed.out
    assert "Stopped" in printed.out
    assert ("no authentication" in printed.err) == warned


@pytest.mark.parametrize(
    ("flags", "words"),
    [(["--host", "*"], "an IP address"), (["--agent-options", "[1]"], "JSON object"), (["--port", "-1"], "the port")],
)
def test_the_command_refuses_bad_options(capsys, flags, words):
    assert main(["serve-nicos", *flags]) == 2
    assert words in capsys.readouterr().err
