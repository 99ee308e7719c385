"""`open_catalog` with the URL of a real Tiled server."""

import logging
import traceback
from pathlib import Path

import databroker
import pytest
import stamina
from bluesky.plans import count
from ophyd.sim import SynSignal

from bluesky_loggp import open_catalog, qe_map, replay
from bluesky_loggp.runs.remote import Server
from tests.facility.services import free_ports
from tests.helpers import SLICE

WRONG = "0123wrongkey4567"


@pytest.fixture(autouse=True)
def no_key_in_the_environment(monkeypatch, tmp_path):
    monkeypatch.delenv("TILED_API_KEY", raising=False)
    monkeypatch.chdir(tmp_path)


def test_a_run_is_written_and_replayed_and_the_key_shows_nowhere(RE, documents, instrument, facility, url, caplog):
    tas, detector = instrument
    caplog.set_level(logging.DEBUG)
    caplog.set_level(logging.DEBUG, logger="tiled.client")
    catalog = open_catalog(f"{url}/api/v1?api_key={facility.key}", RE)
    (uid,) = RE(qe_map([detector], tas, **SLICE, max_points=4, agent="published"))
    run = catalog[-1]
    assert isinstance(catalog, databroker.Broker)
    assert (run.start["uid"], list(run.table().counts)) == (uid, list(documents.table().counts))
    assert replay(run).suggest(2) == replay(documents).suggest(2)

    shown = [catalog, catalog.v2, catalog.v2.context, catalog.v2.uri, run.v2, Server.parse(url, facility.key)]
    everything = repr([shown, documents, list(run.documents())]) + caplog.text + facility.log("uvicorn")
    assert "authorization" in caplog.text  # so the requests were logged
    assert facility.key[:8] not in everything
    assert facility.listening("uvicorn") == {"127.0.0.1"}


def test_a_server_that_is_opened_twice_is_written_once(RE, facility, url, served, monkeypatch):
    before = set(served.v2)
    open_catalog(f"{url}/api/v1", RE, api_key=facility.key)
    monkeypatch.setenv("TILED_API_KEY", facility.key + "\n")  # as read from a file
    open_catalog(url, RE)
    (uid,) = RE(count([SynSignal(name="det")], 2))
    assert (set(served.v2) - before, len(served[uid].table())) == ({uid}, 2)


def test_a_server_takes_a_field_that_fits_no_column(RE, facility, url, served):
    open_catalog(url, RE, api_key=facility.key)
    readings = iter([0, 4, 4.2, "overload"])  # the signal takes the first when it is made
    (uid,) = RE(count([SynSignal(lambda: next(readings), name="T(K)")], 3))
    assert list(served[uid].table()["T(K)"]) == [4, 4.2, "overload"]


def test_a_run_on_a_server_is_resumed_by_its_uid(RE, documents, instrument, facility, served, stored):
    tas, detector = instrument
    RE(qe_map([detector], tas, resume=stored.start["uid"], catalog=served, max_points=7))
    assert (len(documents.table()), len(replay(documents).observations)) == (1, 7)
    assert facility.key[:8] not in repr(documents)


@pytest.mark.parametrize("scheme", ["http://", ""])
def test_a_plan_takes_no_url_as_its_catalog_and_does_not_repeat_it(RE, instrument, url, scheme):
    tas, detector = instrument
    with pytest.raises(ValueError, match="cannot be a URL") as caught:
        RE(qe_map([detector], tas, resume=-1, catalog=f"{scheme}{url.removeprefix('http://')}?api_key={WRONG}"))
    assert WRONG not in str(caught.value)


def refusal(kind, cause, *arguments, **keywords):
    """All that a user would see of the error, apart from source lines."""
    with pytest.raises(kind, match=cause) as caught:
        open_catalog(*arguments, **keywords)
    return "".join(traceback.format_exception(caught.value))


def test_what_the_server_refuses_is_named_without_the_key(RE, facility, url, served):
    assert WRONG not in refusal(PermissionError, "refused the API key", f"{url}?api_key={WRONG}")
    refusal(PermissionError, "needs an API key", url)
    refusal(PermissionError, "writing to .* needs an API key", url, RE)
    served.v2.create_container("notes")
    try:
        for path, kind, cause in [
            ("absent", FileNotFoundError, "no Tiled catalog"),
            ("notes", ValueError, "no catalog"),
        ]:
            assert facility.key not in refusal(kind, cause, f"{url}/api/v1/metadata/{path}?api_key={facility.key}")
    finally:
        served.v2.delete_contents("notes", external_only=False)


def test_a_server_that_is_down_is_named_without_the_key():
    with stamina.set_testing(True):  # no second attempt
        seen = refusal(ConnectionError, "no Tiled server", f"http://127.0.0.1:{free_ports(1)[0]}?api_key={WRONG}")
    assert WRONG not in seen


@pytest.mark.parametrize(
    ("path", "key", "cause"),
    [
        (f"http://me:{WRONG}@127.0.0.1:1", None, "user or a password"),
        (f"http://127.0.0.1:1?key={WRONG}", None, "no other query"),
        (f"http://127.0.0.1:{WRONG}", None, "or a Tiled server's URL"),
        (f"127.0.0.1:1?api_key={WRONG}", None, "or a Tiled server's URL"),
        (Path(f"http://127.0.0.1:1?api_key={WRONG}"), None, "or a Tiled server's URL"),
        (f"http://127.0.0.1:1?api_key={WRONG}", WRONG, "twice"),
        ("http://127.0.0.1:1", f"{WRONG}\n{WRONG}", "without spaces"),
        ("http://127.0.0.1:1", "", "not empty"),
        ("runs", WRONG, "goes with a Tiled server"),
    ],
)
def test_a_bad_url_or_key_is_refused_without_being_repeated(path, key, cause, tmp_path):
    assert WRONG not in refusal(ValueError, cause, path, api_key=key)
    assert not list(tmp_path.iterdir())


def test_a_key_in_the_engines_place_is_not_repeated():
    assert WRONG not in refusal(ValueError, "must be a RunEngine", "http://127.0.0.1:1", WRONG)


def test_only_plain_http_to_another_computer_exposes_the_key():
    urls = ["http://tiled.example", "https://tiled.example", "http://localhost:1", "http://[::1]:1", "http://127.0.0.1"]
    assert [Server.parse(url, WRONG).exposes_key for url in urls] == [True, False, False, False, False]


@pytest.mark.usefixtures("served", "stored")  # which could not be set up afterwards
def test_a_server_that_dies_ends_the_run_and_no_count_is_lost(RE, documents, instrument, facility, url, tmp_path):
    tas, detector = instrument
    open_catalog(url, RE, api_key=facility.key)

    def kill_at_the_second(name, event):
        if "counts" in event["data"] and event["seq_num"] == 2:
            facility.stop("uvicorn")

    with stamina.set_testing(True), pytest.raises(OSError, match="could not be written") as caught:
        RE(qe_map([detector], tas, **SLICE, max_points=5000, agent="random"), {"event": kill_at_the_second})
    (rescued,) = tmp_path.glob("rescued-*.jsonl")
    assert 2 <= len(documents.table()) < 5000
    assert list(replay(rescued).observations.counts) == list(documents.table().counts)
    assert facility.key[:8] not in "".join(traceback.format_exception(caught.value)) + rescued.read_text()
