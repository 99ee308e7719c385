"""A stored run that takes counts back."""

import json

import pytest

from bluesky_loggp import replay
from bluesky_loggp.runs import RunRecord
from bluesky_loggp.runs.points import Record
from tests.helpers import ROOT, Documents

PATH = ROOT / "tests" / "runs" / "format_3.jsonl"


def test_a_stored_run_of_format_3_opens_whole():
    """It takes back dead counts of its own and of the run that it resumes, and has a high monitor and a repeat."""
    stored = Documents(json.loads(line) for line in PATH.read_text().splitlines())
    record = RunRecord.read(PATH)
    assert (stored.start["loggp"]["format_version"], record.points_used()) == (3, 10)
    assert list(replay(PATH).observations.counts) == [96, 115, 173, 158, 133, 191, 157, 112, 182, 115]
    assert list(replay(PATH, n=2).observations.counts[6:]) == [0, 0, 0, 0]
    doubtful = [number for number, row in enumerate(record.rows("primary"), 1) if row["fault"].startswith("doubtful")]
    assert doubtful == [1, 2, 7, 10]
    assert ["fault" in row for row in record.rows("earlier")] == [False] * 6 + [True] * 2
    [point] = replay(PATH, n=13).suggest(1)
    assert [point["q"], point["en"]] == pytest.approx(stored.table()[["target_q", "target_en"]].values[-1])


def test_a_record_stands_for_its_run():
    record = RunRecord.read(PATH)
    assert len(replay(record).observations) == 10
    assert Record.read(record).rows("primary") == record.rows("primary")
    with pytest.raises(ValueError, match="holds no run yet"):
        replay(RunRecord())
