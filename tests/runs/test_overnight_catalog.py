"""The catalog when the process dies or the disk fills."""

import contextlib
import json
import re
import shutil
import signal
import subprocess
import sys
from unittest import mock

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import bluesky.preprocessors as bpp
import numpy as np
import pytest
from ophyd.sim import SynSignal

from bluesky_loggp import open_catalog, qe_map, replay
from bluesky_loggp.runs import RunRecord, rescue, writer
from bluesky_loggp.runs.finding import Catalogs
from sim_devices.faults import full_disk
from tests.helpers import SLICE, Documents

COMMAND = {**SLICE, "agent": "random", "hours": 0.2}
KILLED_RUN = f"""
import sys
from bluesky import RunEngine
from bluesky_loggp import open_catalog, qe_map
from bluesky_loggp.runs import writer
from sim_devices import simulated_tas

writer.CatalogWriter._caught_up = lambda self: not self._unwritten  # as at the pace of a real instrument
writer._GATHER_SECONDS = 0
RE = RunEngine()
open_catalog(sys.argv[1], RE)
tas, detector = simulated_tas()
detector.inject("nan", after=1)
detector.inject("kill", after=4)
RE(qe_map([detector], tas, **{COMMAND}))
"""


def test_a_killed_run_is_resumed_by_its_uid(RE, instrument, catalog_path, caplog):
    tas, detector = instrument
    assert subprocess.run([sys.executable, "-c", KILLED_RUN, catalog_path], timeout=200).returncode == -signal.SIGKILL
    catalog = open_catalog(catalog_path, RE)
    parent = catalog[-1]
    before, uid = parent.table(), parent.start["uid"]
    assert not parent.stop
    assert list(before.detector_counts.isna()) == [False, True, False, False]  # in a column that began as integers

    RE(qe_map([detector], tas, **COMMAND, resume=uid[:8]))
    child = catalog[-1]
    after, agent = child.table(), replay(child)
    assert child.start["parent_uid"] == uid
    assert list(agent.observations.counts) == [*before.counts.dropna(), *after.counts]
    assert agent.avoided(before[["q", "en"]][1:2]).all()
    assert after.target_q.iloc[0] == parent.table("decisions").q.iloc[-1]  # the count that the kill cut short
    assert 720 - 110 < before.beam_time.iloc[-1] + tas.virtual_clock() <= 720

    # Killed again before it had stored its parent's points, it would have nothing of its own.
    RE(qe_map([detector], tas, resume=[("start", child.start)], catalog=str(catalog_path), dry_run=True))
    assert "already resumed" not in caplog.text
    RE(qe_map([detector], tas, resume=uid, dry_run=True))
    assert f"already resumed, by {child.start['uid'][:8]}" in caplog.text


def test_a_full_disk_stops_the_run_and_what_was_counted_is_kept(
    RE, instrument, catalog_path, tmp_path, monkeypatch, capsys
):
    tas, detector = instrument
    monkeypatch.chdir(tmp_path)
    catalog = open_catalog(catalog_path, RE)
    counted, later_callback = [], Documents()
    detector.counts.subscribe(lambda value, **_: counted.append(value), run=False)
    with contextlib.ExitStack() as stack:
        detector.counts.subscribe(lambda **_: len(counted) == 3 and stack.enter_context(full_disk()), run=False)
        with pytest.raises(OSError, match=r"could not be written.*No space left.*is kept in") as caught:
            RE(qe_map([detector], tas, **SLICE, agent="random", max_points=2000), later_callback)
    path = re.search(r"kept in (.*\.jsonl)", str(caught.value))[1]
    assert later_callback.stop["reason"] == RunRecord.read(path).stop["reason"] == str(caught.value)
    assert list(replay(path).observations.counts) == counted
    assert len(counted) < 2000

    RE(qe_map([detector], tas, resume=path, max_points=len(counted) + 1))
    assert list(replay(catalog[-1]).observations.counts) == counted

    # Both kinds of reference serve for a warm start too.
    uid = catalog[-1].start["uid"]
    RE(qe_map([detector], tas, **SLICE, agent="random", max_points=1, earlier=[path, uid[:8]], dry_run=True))
    assert f"which holds {len(counted)} earlier points" in capsys.readouterr().out


NIGHT = f"""
import contextlib, json
from bluesky import RunEngine
from bluesky_loggp import open_catalog, qe_map
from sim_devices import simulated_tas

RE = RunEngine()
open_catalog("../runs", RE)
tas, detector = simulated_tas()
counted = []

def count(value, **_):
    counted.append(float(value))
    if len(counted) == 3:
        with open("../filler", "wb", buffering=0) as filler, contextlib.suppress(OSError):
            while True:
                filler.write(bytes(4096))

detector.counts.subscribe(count, run=False)
try:
    RE(qe_map([detector], tas, **{SLICE}, agent="random", max_points=2000))
except OSError as error:
    print(json.dumps([str(error), counted]))
"""
MORNING = """
import contextlib, json, os
from bluesky import RunEngine, RunEngineInterrupted
from bluesky_loggp import open_catalog, qe_map, replay
from sim_devices import simulated_tas

os.remove("filler")
RE = RunEngine()
catalog = open_catalog("runs", RE)
tas, detector = simulated_tas()
detector.counts.subscribe(lambda **_: RE.loop.create_task(RE._request_pause_coro(False)), run=False)
with contextlib.suppress(RunEngineInterrupted):  # at its first count
    RE(qe_map([detector], tas, resume=-1))
RE.stop()
print(json.dumps(list(catalog[-1].table("earlier").counts)))
"""
ON_A_SMALL_DISK = """
mount -t tmpfs -o size=8m tmpfs disk || exit 77
cp -r "$1" disk/runs && mkdir disk/night disk/home && cd disk/night
export HOME=$PWD/../home TMPDIR=$PWD/../home
"$2" -c "$3" && cd .. && "$2" -c "$4"
"""


def test_a_disk_that_is_really_full_is_named_and_the_next_session_resumes_every_count(empty_catalog, tmp_path):
    """The working, home and temporary folders are all on that disk, and the next session starts in another folder."""
    private_mounts = ["unshare", "--user", "--map-root-user", "--mount"]
    if not shutil.which("unshare") or subprocess.run([*private_mounts, "true"], capture_output=True).returncode:
        pytest.skip("this system does not let a process mount a small disk of its own")
    (tmp_path / "disk").mkdir()
    command = [*private_mounts, "sh", "-c", ON_A_SMALL_DISK, "sh", empty_catalog, sys.executable, NIGHT, MORNING]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=220)
    if result.returncode == 77:
        pytest.skip("this system does not let a process mount a small disk of its own")
    assert result.returncode == 0, result.stdout + result.stderr
    (error, counted), resumed = (json.loads(line) for line in result.stdout.splitlines() if line.startswith("["))
    assert re.search(r"the disk is full.*is kept in .*night/rescued-", error)
    assert 3 <= len(counted) < 2000
    assert resumed == counted


def test_an_ordinary_scan_is_rescued_with_its_odd_fields(RE, catalog_path, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    catalog = open_catalog(catalog_path, RE)
    record = np.array([(1, 2.5)], dtype=[("a", "i4"), ("b", "f4")])
    with full_disk(), pytest.raises(OSError, match=r"the disk is full.*is kept in") as caught:
        RE(bp.count([SynSignal(lambda: record, name="T(K)")]))
    [path] = tmp_path.glob("rescued-*.jsonl")
    [row] = RunRecord.read(path).rows("primary")
    assert (row["T(K)"].dtype, row["T(K)"].tolist()) == (record.dtype, [(1, 2.5)])
    assert "resume" not in str(caught.value)
    assert catalog[-1].table().empty
    assert f"All of it is in {path}" in caplog.text
    assert Catalogs()[-1] == Catalogs().find(catalog[-1]) == path

    moved = path.rename(tmp_path / "elsewhere")
    assert Catalogs()[-1] != path
    assert "which is no longer there" in caplog.text
    assert moved.rename(catalog_path / path.name) == Catalogs()[-1]


def test_runs_inside_one_another_are_each_rescued(RE, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def route(self, name, document):
        if name == "event" and "inner" in document["data"]:
            raise OSError("gone")

    def plan():
        yield from bps.open_run()
        yield from bps.trigger_and_read([SynSignal(name="outer")])
        yield from bpp.set_run_key_wrapper(bp.count([SynSignal(name="inner")]), "inner")

    monkeypatch.setattr(writer.CatalogWriter, "_route", route)
    RE.subscribe(writer.CatalogWriter(mock.Mock(), "runs"))
    with pytest.raises(OSError, match="gone"):
        RE(plan())
    records = [RunRecord.read(path) for path in tmp_path.glob("rescued-*.jsonl")]
    assert sorted(field for record in records for row in record.rows("primary") for field in row) == ["inner", "outer"]


def test_a_long_scan_of_images_holds_only_the_latest_and_says_so(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(rescue, "_MOST_BYTES", 1)
    kept = rescue.Rescue("images")
    for number in range(4):
        kept.keep("event", {"data": {"image": np.ones((40, 40)), "x": number}})
        kept.limit_memory(unwritten=2)
    assert "but for the large arrays" in kept.save()
    rows = [event["data"] for _, event in rescue.read_documents("rescued-images.jsonl")]
    assert [(row["x"], np.size(row["image"])) for row in rows] == [(0, 1), (1, 1), (2, 1600), (3, 1600)]


def test_a_write_that_fails_during_the_first_count_does_not_cost_that_count(RE, instrument, tmp_path, monkeypatch):
    tas, detector = instrument
    monkeypatch.chdir(tmp_path)

    def route(self, name, document):
        if name == "descriptor" and document["name"] == "primary":
            raise OSError("no space")

    monkeypatch.setattr(writer.CatalogWriter, "_route", route)
    monkeypatch.setattr(writer.CatalogWriter, "_urgent", lambda self: bool(self._unwritten))
    RE.subscribe(writer.CatalogWriter(mock.Mock(), "runs"))
    with pytest.raises(OSError, match="no space"):
        RE(qe_map([detector], tas, **SLICE, agent="random", max_points=5))
    [path] = tmp_path.glob("rescued-*.jsonl")
    assert list(replay(path).observations.counts) == [detector.counts.get()]


def test_a_catalog_that_does_not_answer_is_an_error(RE, monkeypatch):
    RE.subscribe(writer.CatalogWriter(mock.Mock(), "runs"))
    monkeypatch.setattr(writer, "_PATIENCE_SECONDS", 0.01)
    monkeypatch.setattr(writer.CatalogWriter, "_work", lambda self: None)
    with pytest.raises(OSError, match="has not answered"):
        RE(bp.count([SynSignal(name="det")]))


def test_the_rescue_tries_other_folders_and_a_cut_off_file_is_read(phonon_run, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("pathlib.Path.cwd", lambda: tmp_path / "gone")
    monkeypatch.setenv("HOME", str(tmp_path))
    kept = rescue.Rescue("abc")
    for item in phonon_run[:-1]:
        kept.keep(*item)
    path = tmp_path / "rescued-abc.jsonl"
    assert str(path) in kept.save()
    path.write_bytes(path.read_bytes()[:-20])
    np.testing.assert_array_equal(replay(path).observations.counts, phonon_run.table().counts[:-1])
    assert "cut off" in caplog.text
    path.write_text("q,en\n")
    with pytest.raises(ValueError, match=r"line 1 of .* is not a document"):
        replay(path)
