from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from bluesky import RunEngine

from bluesky_loggp import (
    CrystalSymmetry,
    Orientation,
    difference,
    earlier_points,
    export_run,
    fit_map,
    overview,
    qe_map,
    read_scans,
    replay,
)
from bluesky_loggp.agents import SliceSpace
from bluesky_loggp.inference.sharpness import too_sharp
from bluesky_loggp.tas import QPath
from sim_devices import default_spectrometer, simulated_tas
from tests.helpers import QUICK, Documents, assert_all_agree

G, X, R = (1, 1, 3), (1.5, 1.5, 3), (1.5, 1.5, 3.5)
CLOSED = {"path": [G, X, R, G], "path_labels": ["G", "X", "R", "G"], "en": (2, 12)}
RETRACED = {"path": [G, X, G], "en": (2, 12)}
DISTANCES = np.pi / 6.3 * np.cumsum([0, 2**0.5, 1, 3**0.5])
HKL = ["tas_h", "tas_k", "tas_l"]


def run(loop, path, shape, seed=0):
    tas, detector = simulated_tas("antiferromagnet", seed=seed)
    plan = qe_map([detector], tas, **path, max_points=99, agent="grid", agent_options={"shape": shape})
    RunEngine(loop=loop, context_managers=[])(plan, documents := Documents())
    return documents


@pytest.fixture(scope="module")
def closed_run(loop):
    return run(loop, CLOSED, (8, 3))


@pytest.fixture(scope="module")
def retraced_run(loop):
    return run(loop, RETRACED, (7, 2))


def assert_on_the_closed_path(table):
    expected = np.column_stack([np.interp(table.q, DISTANCES, index) for index in np.transpose(CLOSED["path"])])
    np.testing.assert_allclose(table[HKL], expected, atol=1e-6)
    np.testing.assert_allclose(table.q, table.target_q, atol=1e-6)


@pytest.mark.parametrize(
    ("agent", "options"),
    [
        ("loggp", {"first_points": 8}),
        ("published", {**QUICK, "rows": 3}),
        ("random", {}),
        ("bayes_risk", {"quantity": {"kind": "peak_energy", "region": {"q": DISTANCES[2]}}, "first_points": 8}),
        ("model", {"model": "antiferromagnet", "first_points": 8}),
    ],
)
def test_every_agent_counts_along_a_path_and_is_replayed(RE, documents, agent, options):
    tas, detector = simulated_tas("antiferromagnet")
    if agent == "model":
        options = {**options, "priors": {"J": (1, 2), "gap": (2, 4)}}
    RE(qe_map([detector], tas, **CLOSED, max_points=10, agent=agent, agent_options=options))
    assert (documents.stop["exit_status"], len(documents.table()), len(documents.table("faults"))) == ("success", 10, 0)
    assert_on_the_closed_path(documents.table())
    rebuilt = replay(documents)
    assert rebuilt.space.slice.labels == ("G", "X", "R", "G")
    assert_all_agree(rebuilt, documents)


def test_a_grid_has_a_scan_at_every_corner(closed_run):
    table = closed_run.table()
    assert_on_the_closed_path(table)
    assert [np.isclose(table.q, corner, atol=1e-6).sum() for corner in DISTANCES] == [3, 3, 3, 3]


def test_counts_stay_on_their_legs_where_the_path_turns_back(retraced_run):
    table = retraced_run.table()
    np.testing.assert_allclose(table.q, table.target_q, atol=1e-6)
    assert table.q.max() == pytest.approx(2 * DISTANCES[1])
    space = replay(retraced_run).space
    for points in (
        earlier_points([retraced_run], space).points,
        fit_map(retraced_run, en=(1, 13)).rate_map.observations,
    ):
        np.testing.assert_allclose([point["q"] for point in points], table.q, atol=1e-6)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"path": [G, X, X, R]}, r"corners 2 and 3 of path are both \(1.5, 1.5, 3\)"),
        ({"path": [G, (1.5, 1, 3)], "path_labels": ["G", "Y"]}, r"leaves the scattering plane: its corner Y \(1.5, 1"),
        ({"path": [G, X] * 11}, "at most 20 corners"),
        ({"path": [G]}, "two or more corners"),
        ({"path": "GXR"}, "two or more corners"),
        ({"path": G}, "corner 1 of path"),
        ({"path": [G, (1, np.nan, 3)]}, "corner 2 of path"),
        ({"origin": G}, "path and origin cannot go together"),
        ({"q": (0, 1)}, "path and q cannot go together"),
        ({"path_labels": ["G"]}, "a name for each of the 2 corners"),
        ({"path_labels": "GX"}, "a name for each of the 2 corners"),
        ({"path_labels": ["G", "X\nY"]}, "one line"),
        ({"path": None, "origin": G, "path_labels": ["G"]}, "Give path too"),
        ({"en": None}, "give en"),
        ({"path": [(9, 9, 9), (9, 9, 10)]}, "is reachable"),
    ],
)
def test_a_bad_path_is_refused_before_any_move(RE, documents, instrument, wrong, message):
    tas, detector = instrument
    commands = []
    RE.msg_hook = lambda msg: commands.append(msg.command)
    with pytest.raises(ValueError, match=message):
        RE(qe_map([detector], tas, **{"path": [G, X], "en": (2, 12), **wrong}, max_points=3))
    assert "set" not in commands
    assert not documents


def test_a_dry_run_lists_the_legs_and_the_spurions(RE, documents, instrument, capsys):
    tas, detector = instrument
    RE(qe_map([detector], tas, **CLOSED, hours=1, dry_run=True))
    text = capsys.readouterr().out
    assert "From X (1.5, 1.5, 3) to R (1.5, 1.5, 3.5), q from 0.7052 to 1.2039 1/Angstrom: 100 % of it" in text
    assert "Spurions: these may show" in text
    assert not documents


def test_a_path_at_one_energy_keeps_out_of_a_mask_in_l(RE, documents, instrument):
    tas, detector = instrument
    RE(qe_map([detector], tas, path=[G, X, R], en=5, mask={"l": (3.2, None)}, max_points=12, agent="grid"))
    table = documents.table()
    assert 3 < table.tas_l.max() < 3.2
    np.testing.assert_allclose(table.tas_en, 5)


def test_a_resumed_path_keeps_its_axis_in_a_crystal_that_was_aligned_again(RE, documents, instrument):
    tas, detector = instrument
    RE(qe_map([detector], tas, **CLOSED, max_points=3, agent="random"), first := Documents())
    strained = Orientation(1.002 * tas.spectrometer.orientation.matrix)
    tas, detector = simulated_tas(spectrometer=replace(default_spectrometer(), orientation=strained))
    RE(qe_map([detector], tas, resume=first, max_points=6))
    assert_on_the_closed_path(documents.table())
    assert len(replay(documents[len(first) :]).observations) == 6
    with pytest.raises(ValueError, match="mapped another slice: path="):
        RE(qe_map([detector], tas, path=[G, R, X, G], resume=first, max_points=6))


def test_a_warm_start_uses_each_count_once_and_a_map_shows_it_at_both_ends(RE, documents, instrument):
    places = [G, (1.25, 1.25, 3), R, (1.25, 1.25, 3.25), (1.1, 1.1, 3.4)]
    rows = [(*hkl, en, 10 + en, 60.0) for hkl in places for en in (3, 5, 7)]
    scans = pd.DataFrame(rows, columns=["h", "k", "l", "en", "counts", "count_time"])
    tas, detector = instrument
    RE(qe_map([detector], tas, **CLOSED, earlier=[scans], max_points=1, agent="random"))
    expected = [0, DISTANCES[1] / 2, DISTANCES[2], DISTANCES[2:].mean()]
    np.testing.assert_allclose(documents.table("earlier").q, np.repeat(expected, 3), atol=1e-6)

    fitted = fit_map(scans, path=CLOSED["path"], spectrometer=tas.spectrometer)
    np.testing.assert_allclose(fitted.rate_map.observations.x[:, 0], np.repeat([*expected, DISTANCES[3]], 3), atol=1e-6)
    assert fitted.title.startswith("12 points on Q from (1, 1, 3)")
    assert fitted.space.bounds["en"] == (3, 7)
    assert "3 that lie more than 0.02 1/Angstrom off the path" in fitted.summary
    assert "3 points lie where the path passes more than once" in fitted.summary


def test_a_map_is_cut_at_a_corner_by_its_label(closed_run):
    fitted = fit_map(closed_run)
    cut = fitted.cut(q="R", n=5)
    assert (len(cut.point), cut.l.values.tolist()) == (3, pytest.approx([3.5] * 5))
    assert fitted.dataset(5).corner_name.values[1] == "X (1.5, 1.5, 3)"
    np.testing.assert_allclose(fitted.dispersion(["G", "R"]).q, DISTANCES[[0, 2, 3]])
    with pytest.raises(ValueError, match="passes 'G' more than once"):
        fitted.cut(q="G")
    with pytest.raises(ValueError, match="one of 'G', 'X', 'R', not 'M'"):
        fitted.cut(q="M")


@pytest.mark.parametrize("ending", ["csv", "nxs", "ill"])
def test_an_exported_path_is_read_back(closed_run, tmp_path, ending):
    file = export_run(closed_run, tmp_path / f"path.{ending}")
    np.testing.assert_allclose(read_scans(file)[["h", "k", "l"]], closed_run.table()[HKL], atol=1e-3)
    assert fit_map(file, **CLOSED).title.count("24 points on Q from G") == 1
    if ending == "csv":
        table = pd.read_csv(file).sort_values("q")
        assert table.leg.unique().tolist() == ["G to X", "X to R", "R to G"]


def test_an_overview_lists_each_path_whole(loop, closed_run, retraced_run):
    found = overview([closed_run, retraced_run, run(loop, CLOSED, (2, 2), seed=1)]).measurements
    assert sorted((one.number, one.points, len(one.slice.corners)) for one in found) == [
        (1, 4, 4),
        (1, 24, 4),
        (2, 14, 3),
    ]


def test_maps_along_one_path_are_subtracted_leg_for_leg(loop, retraced_run, closed_run):
    first = fit_map(retraced_run)
    second = fit_map(run(loop, RETRACED, (5, 2), seed=1))
    x = [[1.2, 11.0], [0.1, 3.0]]
    expected = first.rate_map.predict(x)[0] - second.rate_map.predict(x)[0]
    np.testing.assert_allclose(difference(first, second).predict(x)[0], expected, atol=0.01)
    with pytest.raises(ValueError, match="different paths"):
        difference(first, fit_map(closed_run))


def test_a_crystal_s_symmetry_may_turn_a_path_end_for_end():
    space = SliceSpace(default_spectrometer(), QPath([(1, 1, 2), (0, 0, 3), (-1, -1, 2)], en=(2, 12)))
    matrix, offset = CrystalSymmetry("m-3m").operations(space)[1]
    x = np.array([0.3, 5.0])
    np.testing.assert_allclose(space.hkle(matrix @ x + offset), space.hkle(x) * [-1, -1, 1, 1], atol=1e-8)
    with pytest.raises(ValueError, match="maps the path onto itself"):
        CrystalSymmetry("m-3m").operations(SliceSpace(default_spectrometer(), QPath([G, X, R], en=(2, 12))))


def test_the_tail_of_a_peak_beside_a_corner_is_not_taken_for_a_spurion():
    spectrometer = default_spectrometer()
    space = SliceSpace(spectrometer, QPath([G, X, G], en=(4, 6)))
    x = np.array([(DISTANCES[1] + dq, en) for dq in np.linspace(-0.03, 0.03, 7) for en in np.linspace(4.5, 5.5, 5)])
    hkle = space.hkle(x)
    covariance = spectrometer.hkle_covariance(spectrometer.angles([(*X, 5)]))[0]
    offsets = hkle - (1.52, 1.52, 3, 5)  # a sharp peak just beyond the corner, seen through the resolution
    counts = 1e8 * np.exp(-0.5 * (offsets * np.linalg.solve(covariance, offsets.T).T).sum(axis=1))
    assert not too_sharp(space, x, counts, np.ones(len(x))).any()
