"""A follower behind Bluesky's own proxy. Documents are sent by hand, so that a test can lose some."""

import contextlib
import itertools
import json
import math
import subprocess
import sys
import uuid
from pathlib import Path

import numpy as np
import pytest
import zmq.auth
from bluesky.callbacks.zmq import ClientCurve
from bluesky.plans import count
from bluesky.utils import RunEngineInterrupted
from ophyd.sim import SynSignal
from tiled.queries import Key

from bluesky_loggp import open_catalog, qe_map, replay, steer
from bluesky_loggp.facility import follower as follower_module
from bluesky_loggp.facility.follow import main
from bluesky_loggp.facility.follower import Follower
from bluesky_loggp.facility.stream import JSONPublisher, dumps
from tests.facility.services import free_ports, until
from tests.helpers import ROOT, SLICE, Documents, when_counted


class Notebook:
    """Any agent: it has nothing but `ingest`."""

    def __init__(self, space):
        self.space, self.counts = space, []

    def ingest(self, points):
        self.counts += [point["counts"] for point in points]


@pytest.fixture
def link(proxy):
    """Makes a follower, and a function that sends it documents and returns when it has taken them."""
    opened = []

    def make(**options):
        prefix = uuid.uuid4().hex
        follower, publisher = Follower(proxy[1], prefix=prefix, **options), JSONPublisher(proxy[0], prefix=prefix)
        opened.extend([follower, publisher])
        subscriber, marks = follower._subscriber, []
        # 0MQ drops what is sent before both ends have found the proxy.
        until(lambda: publisher("mark", {}) or subscriber.receive(0.05), "the proxy to pass a message")
        receive = subscriber.receive
        subscriber.receive = lambda timeout: [item for item in receive(timeout) if marks.append(item) is None]

        def send(documents):
            mark = ("mark", {"uid": uuid.uuid4().hex})
            for item in [*documents, mark]:
                publisher(*item)
            until(lambda: follower.poll(0.05) is not None and mark in marks, "the documents to arrive")

        send.publisher = publisher
        return follower, send

    yield make
    for end in opened:
        end.close()


def index_of(documents, point):
    return documents.index(("event", documents.events()[point - 1]))


def without(documents, *lost):
    return [item for index, item in enumerate(documents) if index not in lost]


def test_the_runs_own_agent_is_kept_up_to_date_point_by_point(link, phonon_run):
    follower, send = link()
    assert follower.agent is None
    middle = index_of(phonon_run, 10) + 1
    send(phonon_run[:middle])
    agent = follower.agent
    assert (len(agent.observations), follower.record.stop) == (10, {})
    send(phonon_run[middle:])
    assert follower.agent is agent
    assert agent.suggest(2) == replay(phonon_run).suggest(2)
    assert (follower.record.stop, follower.missing) == (phonon_run.stop, 0)


def test_the_agent_learns_of_failures_as_the_runs_own_did(link, RE, documents, instrument):
    tas, detector = instrument
    follower, send = link()
    move, attempts = tas.a4._setup_move, itertools.count()
    tas.a4._setup_move = lambda *a: tas.a4._done_moving(success=False) if 2 <= next(attempts) < 6 else move(*a)
    RE(qe_map([detector], tas, **SLICE, max_points=5, agent="published"))
    send(documents)
    assert any(lesson.failed for lesson in follower.record.lessons(["q", "en"]))
    assert follower.agent.suggest(5) == replay(documents).suggest(5)


def test_the_agent_learns_of_a_mask_that_is_added_in_mid_run(link, RE, documents, instrument):
    tas, detector = instrument
    when_counted(RE, {2: lambda: steer(mask={"en": (None, 11)})})
    RE(qe_map([detector], tas, **SLICE, max_points=4, agent="random"))
    follower, send = link()
    send(documents[: index_of(documents, 2) + 1])
    assert "mask" not in follower.agent.settings()
    send(documents[index_of(documents, 2) + 1 : index_of(documents, 3) + 1])
    assert follower.agent.suggest(1)[0]["en"] == documents.table().target_en[3] > 11


def test_the_agent_forgets_the_counts_that_the_run_takes_back(link):
    stored = Documents(
        tuple(json.loads(line)) for line in (ROOT / "tests/runs/format_3.jsonl").read_text().splitlines()
    )
    follower, send = link()
    middle = index_of(stored, 2) + 1
    send(stored[:middle])
    assert follower.agent.observations.counts.min() == 0
    send(stored[middle:])
    assert list(follower.agent.observations.counts) == list(replay(stored).observations.counts)


def test_a_live_engine_is_followed_and_other_plans_and_failing_callbacks_change_nothing(link, RE, instrument, caplog):
    tas, detector = instrument
    follower, send = link(agent=Notebook)
    heard, documents = Documents(), Documents()
    follower.subscribe(lambda name, document: 1 / 0)
    follower.subscribe(heard)
    RE.subscribe(send.publisher)
    for seed in (0, 1):
        RE(qe_map([detector], tas, **SLICE, max_points=3, agent="random", seed=seed), documents)
        RE(count([SynSignal(name="det")]))
    ends = []
    for agent in follower:
        if follower.record.stop:
            ends.append(agent.counts)
        if len(ends) == 2:
            break
    assert ends[1] == list(documents.table().counts) != ends[0]
    assert len(ends[0]) == 3
    assert [document["uid"] for _, document in heard] == [document["uid"] for _, document in documents]
    assert "ZeroDivisionError" in caplog.text


def test_without_a_catalog_a_loss_is_counted_and_a_late_point_takes_its_place(link, stored, caplog):
    follower, send = link(agent=Notebook)
    counts, second, last = list(stored.table().counts), index_of(stored, 2), index_of(stored, 6)
    send(without(stored[:-1], second, last))
    assert (follower.missing, follower.agent.counts) == (1, [counts[0], *counts[2:5]])
    send([stored[second], stored[second], stored[-1]])
    assert (follower.missing, follower.agent.counts) == (1, counts[:5])
    assert "1 events of the stream 'primary' were lost" in caplog.text
    assert "ended with 1 events missing" in caplog.text


def test_without_a_catalog_a_late_follower_waits_for_the_next_run(link, stored, phonon_run, caplog):
    follower, send = link(agent=Notebook)
    send(stored[1:])
    assert follower.agent is None
    assert caplog.text.count("was missed") == 1
    send(phonon_run)
    assert len(follower.agent.counts) == 45


@pytest.mark.parametrize("lost", ["a point", "the last point", "a descriptor", "the stop", "the start", "everything"])
def test_the_catalog_makes_a_loss_good(link, stored, served, lost, monkeypatch):
    monkeypatch.setattr(follower_module, "_LATEST_LOOK_SECONDS", 0.5)
    # Other tests may have added later runs.
    follower, send = link(catalog=served.v2.search(Key("start.time") <= stored.start["time"]), agent=Notebook)
    heard = Documents()
    follower.subscribe(heard)
    first = index_of(stored, 1)
    indices = {"a point": [first], "the last point": [index_of(stored, 6)], "a descriptor": [first - 1]}
    indices.update({"the stop": [len(stored) - 1], "the start": [0], "everything": range(len(stored))})
    if lost not in ("the start", "everything"):
        # Held back until the live documents are in, or the follower would simply join the stored run.
        with monkeypatch.context() as held:
            held.setattr(follower, "_catalog", None)
            send(without(stored, *indices[lost]))
        assert not follower.record.stop
    else:
        send(without(stored, *indices[lost]))
    until(lambda: follower.poll(0.05) is not None and follower.record.stop, "the run to be whole")
    assert (follower.agent.counts, follower.missing) == (list(stored.table().counts), 0)
    assert sorted(name for name, _ in heard) == sorted(name for name, _ in stored)
    assert (heard[0][0], heard[-1][0]) == ("start", "stop")


def test_a_follower_joins_in_mid_run_and_goes_on_live(link, RE, documents, instrument, facility, url, served):
    tas, detector = instrument
    open_catalog(url, RE, api_key=facility.key)

    def pause_at_the_third(name, event):
        if "counts" in event["data"] and event["seq_num"] == 3:
            RE.loop.create_task(RE._request_pause_coro(True))

    with pytest.raises(RunEngineInterrupted):
        RE(qe_map([detector], tas, **SLICE, max_points=6, agent="published"), {"event": pause_at_the_third})
    follower, send = link(catalog=served)
    so_far = len(documents.table())
    RE.subscribe(send.publisher)
    until(lambda: follower.poll(0.05) is not None and follower.record.start.get("uid") == documents.start["uid"])
    assert so_far < 6
    assert not follower.record.stop
    RE.resume()
    until(lambda: follower.poll(0.05) is not None and follower.record.stop, "the run to end")
    np.testing.assert_array_equal(follower.agent.observations.counts, documents.table().counts)
    assert follower.agent.suggest(1) == replay(documents).suggest(1)


def test_a_catalog_that_cannot_be_read_does_not_end_the_following(link, phonon_run, served, caplog, monkeypatch):
    monkeypatch.setattr(type(served), "__getitem__", lambda *_: 1 / 0)
    follower, send = link(catalog=served, agent=Notebook)
    assert not follower.poll(0)
    send(phonon_run)
    assert (len(follower.agent.counts), follower.record.stop) == (45, phonon_run.stop)
    assert "will be tried again" in caplog.text


def test_what_is_not_json_or_no_document_is_dropped(link, stored, caplog):
    follower, send = link(agent=Notebook)
    publisher = send.publisher
    publisher._socket.send(publisher._prefix + b" start \x80\x04}\x94.")  # as Bluesky's default would send {}
    newer = {**stored.start, "uid": "newer", "loggp": {"format_version": 999}}
    send([("event", {}), ("start", [1]), ("stop", 3), ("unheard_of", {}), ("start", newer), *stored])
    assert len(follower.agent.counts) == 6
    for words in ("not JSON", "no such document", "Upgrade bluesky-loggp"):
        assert words in caplog.text


@pytest.mark.parametrize("side", ["in", "out"])  # Bluesky's proxy does not start with keys for both
def test_a_proxy_that_encrypts_is_followed(phonon_run, tmp_path, side):
    public, secret = map(Path, zmq.auth.create_certificates(tmp_path, "proxy"))
    curve = ClientCurve(Path(zmq.auth.create_certificates(tmp_path, "client")[1]), public)
    inward, outward = (f"127.0.0.1:{port}" for port in free_ports(2))
    command = [Path(sys.executable).with_name("bluesky-0MQ-proxy"), "--in-address", inward, "--out-address", outward]
    command += [f"--{side}-curve-secret", secret]
    with (
        subprocess.Popen(command, stdout=subprocess.DEVNULL) as proxy,
        Follower(outward, curve=curve if side == "out" else None) as follower,
        contextlib.closing(JSONPublisher(inward, curve=curve if side == "in" else None)) as publisher,
    ):
        try:
            until(lambda: publisher(*phonon_run[0]) or follower.poll(0.05) or proxy.poll(), "a document to pass")
        finally:
            proxy.kill()
    assert follower.record.start.get("uid") == phonon_run.start["uid"]


def test_json_keeps_what_documents_hold():
    sent = {"a": np.float32(0.5), "b": np.arange(2), "c": math.nan, "d": np.int64(2**62), "e": Path("x")}
    got = json.loads(dumps(sent))
    assert math.isnan(got.pop("c"))
    assert got == {"a": 0.5, "b": [0, 1], "d": 2**62, "e": repr(Path("x"))}


def test_a_publisher_that_fails_does_not_end_the_run(proxy, RE, documents, caplog):
    publisher = JSONPublisher(proxy[0])
    publisher.close()
    RE(count([SynSignal(name="det")]), publisher)
    assert documents.stop["exit_status"] == "success"
    assert "could not be published" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["5578", "--plot", "live.png"], "host:port"),
        (["127.0.0.1:1"], "give --plot"),
        (["127.0.0.1:1", "--plot", "live.txt"], "suffix"),
        (["127.0.0.1:1", "--plot", "absent/live.png"], "cannot be written"),
        (["127.0.0.1:1", "--plot", "live.png", "--prefix", "a b"], "without spaces"),
    ],
)
def test_the_command_names_a_bad_argument(arguments, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit):
        main(arguments)
    assert cause in capsys.readouterr().err


def test_an_agent_in_place_of_a_way_to_make_one_is_refused():
    with pytest.raises(ValueError, match="a class or a function"):
        Follower("127.0.0.1:1", agent=Notebook(None))
