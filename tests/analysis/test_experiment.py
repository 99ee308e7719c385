import shlex

import bluesky.plans as bp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from bluesky_loggp import fit_map, open_catalog, overview, plot_coverage, qe_map
from bluesky_loggp.analysis import experiment
from bluesky_loggp.cli import main, shared
from tests.helpers import SLICE
from tests.scans import files
from tests.scans.experiment import ENERGIES, Experiment, usual


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return usual(tmp_path_factory.mktemp("top") / "Ann's $(exp) 1").top


@pytest.fixture
def printed(capsys, monkeypatch, tmp_path):
    """Runs a command without its figure, and gives what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(shared, "draw", lambda *_: None)

    def run(*words):
        assert main([str(word) for word in words]) == 0
        return capsys.readouterr().out

    return run


def assert_commands_map_what_is_listed(text, printed):
    lines = text.splitlines()
    commands = [number for number, line in enumerate(lines) if line.startswith("    bluesky-loggp map")]
    for number in commands:
        said = printed(*shlex.split(lines[number])[1:])
        points = lines[number - 1].partition(" point")[0].split()[-1]
        assert f"Using {points} of" in said
        assert "MIXED" not in said
    return len(commands)


def test_each_slice_and_condition_is_listed_with_its_scans_points_and_hours(folder):
    found = overview(folder)
    assert [(str(m.slice), m.conditions[:-1], m.scans, m.points) for m in found.measurements[:4]] == [
        ("Q = (q, 0, 0), q from 1 to 1.3, and 1 to 6 meV", ("1.5 K", "dc = 0"), 4, 44),
        ("Q = (q, 0, 0), q from 1 to 1.3, and 1 to 6 meV", ("1.5 K", "dc = 460"), 4, 44),
        ("Q = (q, 0, 0), q from 1.1 to 1.3, and 1 to 6 meV", ("50 K",), 3, 33),
        ("Q = (2, 0, q), q from 0.2 to 0.6, and 1 to 6 meV", ("1.5 K",), 3, 33),
    ]
    assert [m.hours for m in found.measurements] == pytest.approx(np.array([44, 44, 33, 33, 12]) / 60)
    assert found.measurements[4].keywords == {"origin": (1, 0, 1), "en": 0, "axis": "temperature"}
    for said in ("Alignment: 3 scans, 23 points", "11 points that had no beam", "LogFile.txt"):
        assert said in repr(found)
    assert len(overview(folder, where="dc > 1").measurements) == 1


def test_the_commands_run_and_map_what_is_listed(folder, printed):
    assert assert_commands_map_what_is_listed(printed("overview", folder), printed) == 5
    named = sorted((folder / "Datafiles").iterdir())
    assert assert_commands_map_what_is_listed(printed("overview", *named, "--where", "dc == 0"), printed) == 4


def test_crystals_channels_and_what_one_map_cannot_hold_are_kept_apart(tmp_path, printed, monkeypatch):
    made = Experiment(tmp_path / "-exp")
    made.line()
    made.line((1.0, 1.2), cell=4.5)
    rows = [(0, 0, 1.5, en, 30 + en, 1e4, 9, 3 + en, 1e4, 9) for en in range(5)]
    files.saved(made.folder, files.spice(rows, "h k l e detector_1 monitor_1 time_1 detector_2 monitor_2 time_2"))
    monkeypatch.setattr(experiment, "MAX_POINTS", 30)
    text = printed("overview", "./-exp")
    assert assert_commands_map_what_is_listed(text, printed) == 5
    assert "Crystal 2: MnO, cell 4.5 5 6" in text


def test_a_catalog_is_listed_too(RE, instrument, catalog_path, printed):
    tas, detector = instrument
    open_catalog(catalog_path, RE)
    RE(qe_map([detector], tas, **SLICE, agent="random", max_points=6))
    RE(bp.rel_scan([detector], tas.a3, -1, 1, 3))
    text = printed("overview", catalog_path)
    for said in ("1 scan, 6 points", "Alignment: 1 scan, 3 points"):
        assert said in text
    assert assert_commands_map_what_is_listed(text, printed) == 1


def test_a_run_that_says_nothing_of_q_does_not_stop_the_list(RE, instrument, documents, phonon_run):
    RE(bp.count([instrument[1]]), documents)
    found = overview([documents, phonon_run])
    assert "the run is left out: it does not record h, k" in repr(found)
    assert [measurement.points for measurement in found.measurements] == [45]


def test_the_figure_shows_each_scan_at_its_q(folder, tmp_path):
    plane = plot_coverage(overview(folder), figure=Figure()).axes[0]
    assert (plane.get_xlabel(), plane.get_ylabel()) == ("Q along (1, 0, 0) (1/Å)", "Q along (0, 0, 1) (1/Å)")
    (second,) = (dots for dots in plane.collections if dots.get_label().startswith("2: "))
    expected = [(2 * 2 * np.pi / 4, l * 2 * np.pi / 6) for l in (0.2, 0.4, 0.6)]
    gaps = np.linalg.norm(np.asarray(second.get_offsets())[:, None] - expected, axis=2)
    assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 0.003
    assert main(["overview", str(folder), "--plot", str(tmp_path / "coverage.png")]) == 0
    assert imread(tmp_path / "coverage.png").std() > 0.02


def test_a_folder_of_motor_scans_alone_is_listed_and_makes_no_map(tmp_path):
    files.saved(tmp_path, files.ill([point[3:] for point in files.POINTS], "A3 CNTS M1 TIME", steps="A3= 0.5"))
    found = overview(tmp_path)
    assert "a3: 1 scan, 5 points" in repr(found)
    assert plot_coverage(found, figure=Figure()).texts[0].get_text() == "No scan has a place in Q and E"
    with pytest.raises(ValueError, match="only the position of the motor a3"):
        fit_map(tmp_path)


def test_a_map_says_what_it_mixes_and_what_it_did_not_draw(folder, caplog, printed):
    fitted = fit_map(folder)
    assert fitted.title.endswith("MIXED in temperature and dc")
    assert "differ in temperature and dc" in caplog.text
    assert "Not drawn: 33 points on Q = (2, 0, q)" in fitted.summary
    text = printed("map", folder, "--details")
    assert '--where "temperature == 1.5"' in text
    assert "In detail:" in text
    with pytest.raises(ValueError, match=r"none of the 200 points is left.*Temperatures from 1.\d+ to 60"):
        fit_map(folder, where="temperature > 500")


def test_a_condition_becomes_an_axis(tmp_path):
    made = Experiment(tmp_path)
    for volts in np.linspace(0, 460, 5):
        made.scan(1.5, 0, 0, np.arange(1, 6.1, 0.25), dc=volts)
    fitted = fit_map(tmp_path, axis="dc")
    assert (fitted.space.bounds, fitted.mixed) == ({"dc": (0, 460), "en": (1, 6)}, ())
    np.testing.assert_allclose(fitted.dispersion()["energy"].squeeze(), np.linspace(3, 4, 5), atol=0.15)
    assert set(fitted.dataset(3)["h"].values.ravel()) == {1.5}
    with pytest.raises(ValueError, match=r"temperature cannot be an axis: the points on the slice are all at 1\.5 K"):
        fit_map(tmp_path, axis="temperature")


def test_unrelated_scans_make_no_slice_together(tmp_path):
    made = Experiment(tmp_path)
    made.line()
    for h, l in ((0.3, 1.9), (2.41, 0.77), (1.355, 1.335), (3, 3)):  # the first three lie on a line
        made.scan(h, 0, l)
    assert [measurement.scans for measurement in overview(tmp_path).measurements] == [4, 1, 1, 1, 1]


BODY = [(h, ENERGIES) for h in np.arange(1, 2, 0.1)]


@pytest.mark.parametrize("as_table", [False, True], ids=["files", "one table"])
@pytest.mark.parametrize(
    ("others", "bounds"),
    [
        ([(3.0, ENERGIES), (3.1, ENERGIES)], {"q": (1, 1.9), "en": (1, 6)}),
        ([(-2.0, ENERGIES), (4.0, ENERGIES + 9)], {"q": (1, 1.9), "en": (1, 6)}),
        ([(1.2, ENERGIES + 30), (1.5, np.arange(1, 20, 0.5))], {"q": (1, 1.9), "en": (1, 6)}),
        ([(2.1, ENERGIES), (1.5, ENERGIES + 3)], {"q": (1, 2.1), "en": (1, 9)}),
    ],
    ids=["far in q", "at both ends", "far in energy", "no strays"],
)
def test_two_stray_scans_do_not_stretch_the_axes(others, bounds, as_table, tmp_path):
    made = Experiment(tmp_path)
    if as_table:
        source = pd.concat(pd.DataFrame({"h": h, "k": 0, "l": 0, "en": en, "counts": 5}) for h, en in BODY + others)
    else:
        source = [made.scan(h, 0, 0, en) for h, en in BODY + others]
    fitted = fit_map(source)
    assert fitted.space.bounds == bounds
    assert ("Not drawn" in fitted.summary) == (bounds["q"] == (1, 1.9))


@files.needs_real
def test_the_real_folder_is_one_slice_under_one_condition():
    (only,) = overview(files.REAL / "nitio3_00l").measurements
    assert (only.scans, only.points, only.conditions) == (24, 926, ("1.43 K", "kf = 1.522 1/Angstrom"))
    assert only.keywords == {"origin": (0, 0, 0), "direction": (0, 0, 1), "q": (2.5, 3.9), "en": (0.1, 4)}
