import json

import numpy as np
import pytest
from matplotlib.image import imread

from bluesky_loggp import __version__, export_run, open_catalog, read_scans, replay
from bluesky_loggp.cli import main
from sim_devices import SAMPLES
from tests.helpers import python
from tests.scans import files


def test_the_demo_finds_the_phonon_and_stores_the_run(catalog_path, tmp_path, capsys):
    picture = tmp_path / "demo.png"
    options = ["--agent", "published", "--hours", 2, "--seed", 1, "--catalog", catalog_path, "--plot", picture]
    assert main(["demo", *map(str, options)]) == 0
    run = open_catalog(catalog_path)[-1]
    printed = capsys.readouterr().out
    assert run.start["uid"][:8] in printed
    assert "The map fits the counts" in printed
    assert "could hide" in printed
    assert imread(picture).std() > 0.1
    agent = replay(run)
    assert agent.seed == 1
    spectrometer = agent.space.spectrometer
    truth = SAMPLES["phonon"].rate(spectrometer, spectrometer.angles(agent.space.hkle(agent.observations.x)))
    on_signal = truth > 2 * SAMPLES["phonon"].background
    assert on_signal[61:].mean() > 1.8 * on_signal[:61].mean()  # the first points are blind


def test_the_package_runs_as_a_module():
    assert python("-m", "bluesky_loggp", "--version").strip() == __version__


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--hours", "0"], "--hours must be above zero"),
        (["--hours", "nan"], "--hours must be a finite number"),
        (["--hours", "0.001"], "too short"),
        (["--seed", "-1"], "--seed must be a whole number"),
        (["--agent", "best"], "--agent must be one of"),
        (["--plot", "map.docx"], "the ending of --plot"),
        (["--plot", "absent/map.png"], "cannot be written"),
    ],
)
def test_bad_arguments_are_named_before_anything_is_made(arguments, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", *arguments]) == 2
    assert cause in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_scans_prints_csv_that_reads_back_and_says_the_rest_on_stderr(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files.saved(tmp_path, files.spice([*files.POINTS, (1, 0, 0, 5, 0, 0, 0)]), "=1+1")
    assert main(["scans", "=1+1"]) == 0
    printed = capsys.readouterr()
    assert "line 19: left out" in printed.err
    assert printed.out.splitlines()[1].endswith(",'=1+1,14")
    np.testing.assert_array_equal(
        files.values(read_scans(files.saved(tmp_path, printed.out), warn=False)), files.POINTS
    )
    assert main(["scans", "--headers", "=1+1"]) == 0
    assert json.loads(capsys.readouterr().out)[0]["lattice"] == [4, 5, 6, 90, 90, 90]


def test_scans_names_the_flag_that_helps_and_takes_it(tmp_path, capsys):
    path = str(files.saved(tmp_path, files.table(names="h,x,l,E,counts,det,time")))
    assert main(["scans", path]) == 2
    assert "Choose: --column counts=" in capsys.readouterr().err
    assert main(["scans", path, "--column", "counts=det", "--column", "monitor=5", "--constant", "k=2"]) == 0
    assert capsys.readouterr().out.splitlines()[1].startswith("1.25,2.0,-0.5,2.0,120000.0,17.0,30.6,")


def test_rehearse_on_scans_then_map_and_export_the_run(phonon_run, catalog_path, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    export_run(phonon_run, "scan.ill")
    catalog = ["--catalog", str(catalog_path)]
    assert main(["demo", "--from", "scan.ill", "--en", "2", "8", "--hours", "0.15", "--agent", "random", *catalog]) == 0
    assert "Mapping Q = (q, q, 3), q from 0 to 2, and 2 to 8 meV" in capsys.readouterr().out
    run = open_catalog(catalog_path)[-1]
    assert run.start["plan_args"]["agent"] == "random"

    assert main(["export", "-1", "run.nxs", *catalog]) == 0
    assert read_scans("run.nxs")["counts"].tolist() == run.table()["counts"].tolist()
    files.saved(tmp_path, "mine", "map.png")
    assert main(["map", run.start["uid"][:8], "scan.ill", "--dispersion", *catalog]) == 0
    assert f"Using {45 + len(run.table())} of" in capsys.readouterr().out
    assert imread("map-2.png").std() > 0.1
    assert (tmp_path / "map.png").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("scans absent.dat", "no such file"),
        ("scans x --column counts", "takes QUANTITY=VALUE"),
        ("map 0123abcd", "there is no catalog in runs"),
        ("map absent.dat", "no such file"),
        ("export -1 run.docx", "does not tell the format"),
        ("demo --from absent.dat", "no such file"),
        ("demo --en 2 8", "--en is for the scans of --from"),
    ],
)
def test_other_commands_name_bad_arguments_and_make_nothing(arguments, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(arguments.split()) == 2
    assert cause in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []
