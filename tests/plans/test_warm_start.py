import json

import bluesky.plans as bp
import numpy as np
import pandas as pd
import pytest

from bluesky_loggp import LogGPAgent, qe_map, read_scans, replay
from bluesky_loggp.scans import read_header
from sim_devices import simulated_tas
from tests.helpers import SHARED, SLICE, Documents

NITIO3 = SHARED / "data" / "scans" / "nitio3_00l"


def assert_covered_points_are_skipped(RE, instrument, where, earlier, known, rows):
    """`known` holds the (q, en) of the files' points. Returns the run's documents."""
    tas, detector = instrument
    options = {**where, "agent": "published", "agent_options": {"rows": rows}}
    RE(qe_map([detector], tas, **options, max_points=1), cold := Documents())
    space = replay(cold).space
    first = [(p["q"], p["en"]) for p in LogGPAgent.published(space, rows=rows).suggest((rows**2 + 1) // 2)]
    distances = np.linalg.norm((np.array(first)[:, None] - known) / space.span, axis=2).min(axis=1)
    uncovered = np.array(first)[distances > 0.25 / (rows - 1)]
    assert len(uncovered) < len(first) - 3

    arguments = json.loads(json.dumps({**options, "earlier": earlier, "max_points": len(uncovered)}))
    RE(qe_map([detector], tas, **arguments), warm := Documents())
    np.testing.assert_allclose(warm.table()[["target_q", "target_en"]], uncovered)
    assert warm.start["plan_args"]["earlier"] == earlier
    return warm


@pytest.mark.skipif(not NITIO3.is_dir(), reason="../shared/data/scans is absent")
def test_a_third_of_the_real_scans_cover_first_points(RE, capsys):
    third = [str(path) for path in sorted(NITIO3.iterdir())[::3]]
    instrument = simulated_tas(spectrometer=read_header(third[0]).spectrometer_with_assumptions())
    where = {"origin": (0, 0, 0), "direction": (0, 0, 1), "q": (2.5, 3.9), "en": (0.1, 4)}
    known = read_scans(third, warn=False)[["l", "en"]].to_numpy()
    warm = assert_covered_points_are_skipped(RE, instrument, where, third, known, rows=11)
    used = len(warm.table("earlier"))
    assert f"Using {used} of {len(known)} points, from 8 of 8 sources" in capsys.readouterr().out
    assert len(replay(warm).observations) == used + len(warm.table())


def test_scans_in_a_folder_cover_first_points_and_replay_needs_no_file(RE, instrument, tmp_path, capsys):
    energies = np.linspace(2, 12.4, 9)
    for q, l in ((0.0, 3.0), (1.0, 3.0), (2.0, 3.5)):
        scan = {"h": q, "k": q, "l": l, "en": energies, "counts": 40 + np.arange(9), "monitor": 6e4, "count_time": 30}
        pd.DataFrame(scan).to_csv(tmp_path / f"scan_{q}.csv", index=False)
    known = np.array([(q, en) for q in (0, 1) for en in energies])
    warm = assert_covered_points_are_skipped(RE, instrument, SLICE, [str(tmp_path)], known, rows=5)
    assert "Using 18 of 27 points" in capsys.readouterr().out
    for file in tmp_path.iterdir():
        file.unlink()
    np.testing.assert_allclose(replay(warm).observations.x[:18], known, atol=1e-9)

    # The same command, given again to resume, neither needs the files nor counts their points twice.
    tas, detector = instrument
    more = {"resume": warm, "max_points": len(warm.table()) + 1}
    RE(qe_map([detector], tas, **SLICE, earlier=[str(tmp_path)], **more), resumed := Documents())
    assert len(replay(resumed).observations) == 18 + len(warm.table()) + 1
    with pytest.raises(ValueError, match="a resumed run takes no other"):
        RE(qe_map([detector], tas, earlier=["other.dat"], **more))


def test_runs_and_tables_are_taken_from_python_within_the_tolerance(RE, instrument):
    tas, detector = instrument
    tas.move(0.5, 0.5, 3, 4)
    RE(bp.scan([detector, tas], tas.en, 4, 6, 3), scan := Documents())
    table = pd.DataFrame({"h": 1, "k": 1, "l": 3.05, "en": [3, 4], "counts": 9, "count_time": 10})
    for tolerance, used in ((None, 3), (0.1, 5)):
        earlier = {"earlier": [scan, table], "earlier_tolerance": tolerance}
        RE(qe_map([detector], tas, **SLICE, agent="random", max_points=1, **earlier), warm := Documents())
        assert len(warm.table("earlier")) == used
        assert json.loads(json.dumps(warm.start))["plan_args"]["earlier"] == [scan.start["uid"], "a table of 2 rows"]


def test_earlier_where_selects_among_the_points_and_passes_down_to_a_resumed_run(RE, instrument):
    tas, detector = instrument
    table = pd.DataFrame({"h": 0.0, "k": 0.0, "l": 3.0, "en": [4.0, 5.0], "counts": [9, 70], "temperature": [1.5, 80]})
    command = {**SLICE, "agent": "random", "earlier": [table], "earlier_where": "temperature < 2"}
    RE(qe_map([detector], tas, **command, max_points=1), first := Documents())
    RE(qe_map([detector], tas, resume=first, max_points=2), second := Documents())
    assert list(first.table("earlier").counts) == [9]
    assert second.start["plan_args"]["earlier_where"] == "temperature < 2"
