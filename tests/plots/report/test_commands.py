"""`bluesky-loggp runs` and `report` on a catalog, and the report that a follower keeps."""

import csv
import io

import pytest
from bluesky import plans

from bluesky_loggp import open_catalog, qe_map
from bluesky_loggp.cli import main
from bluesky_loggp.facility import follow, reporting
from bluesky_loggp.facility.reporting import ReportKeeper
from bluesky_loggp.runs import RunRecord
from tests.plots.report.reading import Read

SCAN = {"origin": (0.7, 0.7, 3), "en": (2, 6), "agent": "random"}


def test_a_catalog_is_listed_and_reported_on(RE, instrument, catalog_path, tmp_path, monkeypatch, capsys, report):
    monkeypatch.chdir(tmp_path)
    tas, detector = instrument
    assert main(["runs", str(catalog_path)]) == 0
    assert "holds no runs" in capsys.readouterr().out
    open_catalog(catalog_path, RE)
    (counted,) = RE(plans.count([detector], md={"title": "=1+1\x1b[2J\nnext"}))
    (first,) = RE(qe_map([detector], tas, **SCAN, max_points=2))
    (second,) = RE(qe_map([detector], tas, resume=first, max_points=3))
    capsys.readouterr()

    assert main(["runs", "--catalog", str(catalog_path)]) == 0
    header, *lines = capsys.readouterr().out.splitlines()
    assert header.split() == ["scan", "uid", "began", "plan", "counts", "state", "about"]
    assert [line.split()[1] for line in lines] == [uid[:8] for uid in (counted, first, second)]
    assert lines[0].endswith(r"finished  =1+1\x1b[2J\nnext")
    assert f"qe_map       1  finished  resumes {first[:8]}; Q = (0.7, 0.7, 3)" in lines[2]

    assert main(["runs", str(catalog_path), "--csv", "--last", "5"]) == 0
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert rows[0]["about"].startswith("'=1+1")
    assert (rows[2]["uid"], rows[2]["resumes"], rows[2]["reason"]) == (second, first, "the 3 points are measured")
    assert main(["runs", str(catalog_path), "--last", "1"]) == 0
    assert [line.split()[1] for line in capsys.readouterr().out.splitlines()] == ["uid", second[:8]]

    assert main(["report", "--catalog", str(catalog_path)]) == 0
    page = Read(tmp_path / f"report-{second[:8]}.html")
    assert "This page lacks" not in page.text
    assert first[:8] in page.sections["Where the time went"]
    assert main(["report", "99", "--catalog", str(catalog_path)]) == 2
    assert "`bluesky-loggp runs` lists a catalog" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["runs"], "there is no catalog in runs"),
        (["runs", "--last", "0"], "--last must be"),
        (["runs", "a", "--catalog", "b"], "give one catalog"),
        (["report", "-1"], "there is no catalog in runs"),
        (["report", "--out", "night.pdf"], "must end in .html"),
        (["report", "--precision", "3%"], "--precision takes one number"),
        (["report", "--precision", "J=0"], "the precision of J"),
        (["report", "--model", "absent.toml"], "is no file"),
    ],
)
def test_bad_arguments_are_named_before_anything_is_made(arguments, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(arguments) == 2
    assert cause in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_a_keeper_writes_on_news_in_its_time_at_once_at_the_end_and_in_a_long_silence(
    RE, documents, instrument, tmp_path, monkeypatch
):
    tas, detector = instrument
    RE(qe_map([detector], tas, **SCAN, max_points=2))
    now = [0.0]
    written = []
    monkeypatch.setattr(reporting, "write_report", lambda runs, *_, **__: written.append(list(runs)))
    keeper = ReportKeeper(tmp_path / "live.html", 60, clock=lambda: now[0])
    record = RunRecord()

    def update(seconds, items=()):
        now[0] += seconds
        for item in items:
            record(*item)
        return keeper.update(record)

    assert not update(0)
    assert update(0, documents[:3])
    assert not update(59, documents[3:-1])
    assert update(1)
    assert not update(599)
    assert update(1)
    assert update(1, documents[-1:])
    assert not update(1e6)

    first = record
    record = RunRecord()
    RE(qe_map([detector], tas, resume=first, max_points=3), record)
    monkeypatch.setattr(reporting, "write_report", lambda *_, **__: 1 / 0)
    assert not update(1)
    monkeypatch.setattr(reporting, "write_report", lambda runs, *_, **__: written.append(list(runs)))
    assert not update(1)
    assert update(60)
    assert written[-1] == [first, record]


def test_the_follower_keeps_a_page_without_a_display(RE, documents, instrument, tmp_path, monkeypatch, report):
    tas, detector = instrument
    RE(qe_map([detector], tas, **SCAN, max_points=2))
    path = tmp_path / "live.html"
    pages = []

    class Replayed:
        """In the place of a `Follower`, whose own tests have a proxy."""

        missing = 0

        def __init__(self, *_, **__):
            self.record = RunRecord()
            self._batches = [documents[:1], documents[1:]]

        def poll(self, timeout):
            if path.exists():
                pages.append(Read(path))
            if not self._batches:
                raise KeyboardInterrupt
            for item in self._batches.pop(0):
                self.record(*item)
            return True

        def __enter__(self):
            return self

        def __exit__(self, *_):
            pass

    monkeypatch.setattr(follow, "Follower", Replayed)
    monkeypatch.setattr(reporting, "_REST", 0)
    follow.main(["127.0.0.1:1", "--report", str(path)])
    assert "seems to be running" in pages[0].top
    assert "The run finished" in pages[1].top
    assert ("meta", {"http-equiv": "refresh", "content": "120"}) in pages[1].tags
