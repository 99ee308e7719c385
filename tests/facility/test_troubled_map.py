"""benchmarks/real_speed.py, a thousand times as fast."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.real_speed import troubled_map
from bluesky_loggp import replay
from tests.helpers import SLICE


@pytest.mark.parametrize("kind", ["classic", "asynchronous"])
def test_a_warm_map_loses_nothing_to_a_pause_and_a_lost_beam(RE, documents, request, records, tmp_path, kind):
    scan = {"h": 1, "k": 1, "l": 3, "en": np.linspace(2, 12, 6), "counts": 40, "monitor": 12e4, "count_time": 60}
    pd.DataFrame(scan).to_csv(tmp_path / "scan.csv", index=False)
    records["SCALER.FREQ"] = 25e6
    outcome = troubled_map(
        RE,
        *request.getfixturevalue(kind),
        pause_seconds=0,
        dark_seconds=0.6,
        dimmed=0.003,
        **SLICE,
        earlier=[str(tmp_path)],
        max_points=4,
        count_time=60,
        monitor=120_000,
        agent_options={"min_count_time": 60, "max_count_time": 60},
    )
    table = documents.table()
    assert (documents.stop["exit_status"], outcome.stalls, outcome.disconnections) == ("success", 0, [])
    assert (list(table.monitor), len(replay(documents).observations)) == ([120_000] * 4, 6 + 4)
    assert len(documents.table("decisions")) == 4
    # The third point is the fourth count. Its time is told in full, though the clock wraps after 172 s.
    assert list(table.count_time > 400) == [False, False, True, False]
