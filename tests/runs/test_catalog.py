import shutil
import signal
import subprocess
import sys
import time

import bluesky.plans as bp
import databroker
import numpy as np
import pytest
from ophyd.sim import SynAxis, SynSignal

from bluesky_loggp import RandomAgent, SearchSpace, adaptive_plan, open_catalog, qe_map, replay
from bluesky_loggp.runs import folder
from tests.helpers import QUICK, SLICE, python

ARRAY = SynSignal(lambda: np.arange(3.0), name="spectrum")


def test_a_run_is_stored_read_and_replayed(RE, documents, instrument, tmp_path):
    tas, detector = instrument
    catalog = open_catalog(tmp_path / "not" / "yet", RE)
    (uid,) = RE(qe_map([detector], tas, **SLICE, max_points=30, agent="published", agent_options=QUICK))
    run = catalog[-1]
    assert isinstance(catalog, databroker.Broker)
    assert (run.start["uid"], run.stop["exit_status"]) == (uid, "success")
    for stream in ("primary", "decisions"):
        live = documents.table(stream)
        assert run.table(stream)[live.columns].reset_index(drop=True).astype(live.dtypes).equals(live)
    expected = replay(documents).suggest(3)
    assert replay(run).suggest(3) == replay(run.v2).suggest(3) == replay(catalog.v2[uid]).suggest(3) == expected


def test_opening_twice_writes_once(RE, catalog_path):
    open_catalog(catalog_path, RE)
    catalog = open_catalog(str(catalog_path), RE)
    RE(bp.count([SynSignal(lambda: 1.0, name="det")], 2))
    assert len(catalog.v2) == 1
    assert len(catalog[-1].table()) == 2


def test_a_run_without_a_monitor_and_with_a_nan(RE, catalog_path):
    catalog = open_catalog(catalog_path, RE)
    readings = iter([1.0, np.nan, 5, 7.5])
    detector, agent = SynSignal(lambda: next(readings), name="det"), RandomAgent(SearchSpace({"Temp": (0, 1)}))
    RE(adaptive_plan([detector], [SynAxis(name="m")], agent, max_points=3))
    np.testing.assert_array_equal(catalog[-1].table().counts, [np.nan, 5, 7.5])
    assert catalog[-1].table().monitor.isna().all()
    np.testing.assert_array_equal(replay(catalog[-1]).observations.x, agent.observations.x)


def test_a_moved_or_copied_catalog_opens_whole(RE, catalog_path, tmp_path):
    open_catalog(catalog_path, RE)
    RE(bp.count([ARRAY, SynSignal(lambda: 4.0, name="det")], 2))
    copy = shutil.copytree(catalog_path, tmp_path / "données (copy)")
    shutil.rmtree(catalog_path)
    table = open_catalog(copy)[-1].table()
    assert list(table.det) == [4, 4]
    np.testing.assert_array_equal(np.stack(table.spectrum), [[0, 1, 2]] * 2)


def test_a_folder_that_was_replaced_is_opened_anew(RE, catalog_path, empty_catalog):
    open_catalog(catalog_path, RE)
    RE(bp.count([SynSignal(name="det")]))
    shutil.rmtree(catalog_path)
    shutil.copytree(empty_catalog, catalog_path)
    catalog = open_catalog(catalog_path, RE)
    RE(bp.count([SynSignal(name="det")], 3))
    assert [len(catalog[uid].table()) for uid in catalog.v2] == [3]


def test_a_read_only_catalog_is_read_but_not_written(RE, catalog_path, monkeypatch):
    open_catalog(catalog_path, RE)
    (uid,) = RE(bp.count([SynSignal(name="det")], 2))
    monkeypatch.setattr(folder, "is_writable", lambda path: False)  # permissions do not bind root
    assert len(open_catalog(catalog_path)[uid].table()) == 2
    with pytest.raises(PermissionError, match="read-only"):
        open_catalog(catalog_path, RE)


def test_a_catalog_of_an_older_tiled_is_backed_up_and_upgraded(RE, catalog_path, tmp_path):
    from tiled.catalog.core import ALL_REVISIONS

    open_catalog(catalog_path, RE)
    (uid,) = RE(bp.count([SynSignal(name="det")], 2))
    old = shutil.copytree(catalog_path, tmp_path / "old")
    python("-m", "tiled", "catalog", "downgrade-database", f"sqlite:///{old}/catalog.db", ALL_REVISIONS[1])
    assert len(open_catalog(old)[uid].table()) == 2
    assert (old / f"catalog.db.before-upgrade-{ALL_REVISIONS[1]}").exists()


READER = """
import sqlite3, sys
database = sqlite3.connect(sys.argv[1])
database.execute("BEGIN")
database.execute("SELECT * FROM _dataset_id_counter").fetchall()
print("reading", flush=True)
sys.stdin.read()
"""


def test_a_reader_does_not_lock_the_run_out(RE, catalog_path):
    catalog = open_catalog(catalog_path, RE)
    RE(bp.count([SynSignal(name="det")]))
    # In this process the reader's lock would not bind Tiled, which brings its own SQLite.
    command = [sys.executable, "-c", READER, catalog_path / "tables.db"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as reader:
        assert reader.stdout.readline() == "reading\n"
        RE(bp.count([SynSignal(name="det")], 2))
    assert len(catalog[-1].table()) == 2


def test_metadata_that_cannot_be_stored_stops_the_run_before_a_move(RE, instrument, catalog_path):
    tas, detector = instrument
    catalog = open_catalog(catalog_path, RE)
    with pytest.raises(OSError, match="could not be written"):
        RE(qe_map([detector], tas, **SLICE, max_points=2, md={"sample": {"mount": object()}}))
    assert tas.virtual_clock() == 0
    RE(qe_map([detector], tas, **SLICE, max_points=2))
    assert len(catalog[-1].table()) == 2


def test_what_is_no_catalog_is_named(tmp_path):
    (tmp_path / "catalog.db").write_text("not a database, but long enough to be looked at" * 9)
    for path, cause in [
        (tmp_path / "catalog.db", "is a file"),
        (tmp_path, "does not hold a catalog"),
        (tmp_path / "what?", "cannot hold"),
        ("ftp://127.0.0.1:1", "a folder, or a Tiled server"),
    ]:
        with pytest.raises((OSError, ValueError), match=cause):
            open_catalog(path)


KILLED_RUN = """
import sys
from bluesky import RunEngine
from bluesky_loggp import open_catalog, qe_map
from sim_devices import simulated_tas

RE = RunEngine()
open_catalog(sys.argv[1], RE)
tas, detector = simulated_tas()

def after_event(name, event):
    if "counts" in event["data"] and event["seq_num"] == 21:
        tas.virtual_clock.speedup = 1  # the next move is a long one: no later document hurries the writer
        print("counted", flush=True)

RE(qe_map([detector], tas, (0, 0, 3), (1, 1, 0), (0, 2), (2, 12.4), hours=9), {"event": after_event})
"""


def test_events_survive_a_kill_two_seconds_later(catalog_path):
    with subprocess.Popen([sys.executable, "-c", KILLED_RUN, catalog_path], stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"counted\n"
            time.sleep(2)  # the promise is about real time
        finally:
            process.send_signal(signal.SIGKILL)
    run = open_catalog(catalog_path)[-1]
    assert not run.stop
    assert len(run.table()) == len(replay(run).observations) == 21
