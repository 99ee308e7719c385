"""Resumed runs, and a run beside its rescued file."""

import json

import numpy as np
import pandas as pd
import pytest
from bluesky import RunEngine

from bluesky_loggp import earlier_points, export_run, overview, qe_map, read_scans, replay
from sim_devices import simulated_tas
from tests.helpers import SLICE, Documents


@pytest.fixture(scope="module")
def parts():
    """A run that starts from three earlier points, and is resumed twice."""
    tas, detector = simulated_tas("phonon", 0)
    table = pd.DataFrame({"h": 1, "k": 1, "l": 3, "en": [3, 4, 5], "counts": 9, "count_time": 10})
    engine, runs = RunEngine(), [Documents() for _ in range(3)]
    engine(qe_map([detector], tas, **SLICE, agent="random", max_points=5, earlier=[table]), runs[0])
    engine(qe_map([detector], tas, resume=runs[0], max_points=9), runs[1])
    engine(qe_map([detector], tas, resume=runs[1], max_points=12), runs[2])
    return runs


def counts_of(parts):
    return [count for part in parts for count in part.table()["counts"]]


@pytest.mark.parametrize("stored", [(), (0, 1), (1,)], ids=["no catalog", "a catalog", "a catalog with a gap"])
def test_a_resumed_run_brings_its_parents(parts, stored, tmp_path):
    catalog = {parts[number].start["uid"]: parts[number] for number in stored}
    found = earlier_points([parts[2]], replay(parts[2]).space, catalog=catalog)
    assert [point["counts"] for point in found.points] == counts_of(parts)
    assert "the 3 points that it started from are not included" in found.summary
    with pytest.warns(UserWarning, match="the 3 points that it started from"):
        table = read_scans(export_run(parts[2], tmp_path / "all.nxs", catalog=catalog))
    measured = pd.concat([part.table() for part in parts])
    np.testing.assert_allclose(table[["h", "en", "counts"]], measured[["tas_h", "tas_en", "counts"]], atol=1e-9)


@pytest.mark.parametrize("given", [(0, 1, 2), (2, 1), (2, 0), (2, 2)])
def test_parts_that_are_listed_too_count_once(parts, given):
    found = earlier_points([parts[number] for number in given], replay(parts[2]).space)
    assert sorted(point["counts"] for point in found.points) == sorted(counts_of(parts))


def test_a_run_and_its_longer_rescued_file_count_once(parts, tmp_path):
    rescued = tmp_path / "rescued.jsonl"
    rescued.write_text("".join(json.dumps(item, default=np.ndarray.tolist) + "\n" for item in parts[0]))
    cut = [item for item in parts[0] if item[1] not in parts[0].events()[3:]]
    for sources in ([cut, rescued], [rescued, cut]):
        assert [p["counts"] for p in earlier_points(sources, replay(parts[0]).space).points] == counts_of(parts[:1])
    found = overview([rescued])
    assert found.command(found.measurements[0]).startswith(f"bluesky-loggp map {rescued} --origin 0 0 3")
