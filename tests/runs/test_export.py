import csv
import itertools

import bluesky.plans as bp
import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from ophyd.sim import SynSignal

from bluesky_loggp import export_run, fit_map, plot_run, qe_map, read_header, read_scans, replay
from bluesky_loggp.scans import ScanWarning
from bluesky_loggp.scans.spreadsheet import guarded, unguarded
from tests.helpers import SLICE, sound
from tests.scans.files import values

FIELDS = ["tas_h", "tas_k", "tas_l", "tas_en", "detector_counts", "detector_monitor", "detector_elapsed"]
NAMES = ["run.csv", "run.nxs", "run.ill"]


@pytest.mark.parametrize("name", NAMES)
def test_a_run_reads_back_to_the_same_points(name, phonon_run, tmp_path):
    table = read_scans(export_run(phonon_run, tmp_path / name))
    np.testing.assert_allclose(values(table), phonon_run.table()[FIELDS], rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", NAMES)
def test_an_ordinary_scan_does_too(name, RE, documents, instrument, tmp_path):
    tas, detector = instrument
    RE(bp.scan([detector, tas], tas.en, 3, 5, 3))
    table = read_scans(export_run(documents, tmp_path / name))
    np.testing.assert_allclose(values(table), documents.table()[FIELDS], rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", NAMES[1:])
def test_the_header_gives_the_runs_spectrometer_back(name, phonon_run, tmp_path):
    spectrometer, table = read_header(export_run(phonon_run, tmp_path / name)).spectrometer(), phonon_run.table()
    np.testing.assert_allclose(spectrometer.angles(table[FIELDS[:4]]), table.filter(regex=r"tas_a\d$"), atol=1e-3)
    assert spectrometer.optics == replay(phonon_run).space.spectrometer.optics


def test_nxtas_has_what_the_application_definition_asks_for(phonon_run, tmp_path):
    asked = {
        "": "title start_time definition",
        "instrument/source": "name probe",
        "instrument/monochromator": "ei rotation_angle",
        "instrument/analyser": "ef rotation_angle polar_angle",
        "instrument/detector": "data polar_angle",
        "sample": "name qh qk ql en rotation_angle polar_angle sgu sgl unit_cell orientation_matrix",
        "monitor": "mode preset data",
        "data": "ei ef en qh qk ql data",
    }
    with h5py.File(export_run(phonon_run, tmp_path / "x", "nxtas")) as file:
        assert [(g, n) for g, names in asked.items() for n in names.split() if n not in file[f"entry/{g}"]] == []
        data = file["entry/data"]
        np.testing.assert_allclose(data["ei"][()] - data["ef"][()], data["en"])
        assert (file["entry/monitor/mode"][()], file["entry/monitor/preset"][()]) == (b"timer", 60)


REQUIRED = (
    "instrument/monochromator/ei instrument/monochromator/rotation_angle instrument/analyser/ef "
    "instrument/analyser/rotation_angle instrument/analyser/polar_angle instrument/detector/polar_angle "
    "sample/rotation_angle sample/polar_angle sample/unit_cell sample/orientation_matrix monitor/preset monitor/data"
)


@pytest.mark.parametrize("known", [False, True], ids=["bare", "with its spectrometer"])
def test_an_ordinary_scan_with_a_time_for_each_point_has_every_field_too(known, RE, documents, instrument, tmp_path):
    tas, detector = instrument
    RE(bp.scan([detector], tas.en, 3, 5, 3, md={"hkl": (1, 1, 3)}), documents)
    documents.of("descriptor")[0]["configuration"].clear()
    for event, seconds in zip(documents.events(), (10, 20, 40), strict=True):
        event["data"].update(detector_elapsed=seconds, detector_monitor=seconds**2)
    path = export_run(documents, tmp_path / "scan.nxs", spectrometer=tas.spectrometer if known else None)
    with h5py.File(path) as file:
        fields = [file[f"entry/{name}"] for name in REQUIRED.split()]
        assert all(field.dtype == float and "units" in field.attrs for field in fields)
        assert all(np.isfinite(field[()]).all() for field in fields) == known
        assert file["entry/monitor/preset"][()] == 20
    assert read_header(path).k_fixed == (pytest.approx(tas.spectrometer.k_fixed) if known else None)


def test_an_ill_file_has_steps_kfix_the_sample_and_a_footer(RE, documents, instrument, tmp_path):
    tas, detector = instrument
    tas.move(1, 1, 3, 5)
    magnet = SynSignal(lambda: 2.5, name="magnet_field")
    RE(bp.scan([detector, magnet], tas.en, 5, 3, 5, md={"sample": "MnO"}), documents)
    path = export_run(documents, tmp_path / "scan.ill")
    lines = path.read_text().splitlines()
    assert {"STEPS: DQH= 0, DQK= 0, DQL= 0, DEN= -0.5", f"PARAM: KFIX= {tas.spectrometer.k_fixed}"} <= set(lines)
    # A reader that takes the last line for a footer must still get every row.
    assert len(np.genfromtxt(path, skip_header=lines.index("DATA_:") + 2, skip_footer=1)) == 5
    assert (read_header(path).sample, set(read_scans(path)["field"])) == ("MnO", {2.5})


def test_a_users_text_stays_text(phonon_run, tmp_path):
    title = "=1+1\rDATA_:\n1 2"
    run = [("start", {**phonon_run.start, "title": title, "sample": "-Mn, O"}), *phonon_run[1:]]
    with open(export_run(run, tmp_path / "run.csv"), newline="") as file:
        rows = list(csv.DictReader(file))
    assert {(row["title"], row["sample"]) for row in rows} == {("'=1+1\nDATA_:\n1 2", "'-Mn, O")}
    assert float(rows[0]["a4"]) < 0  # a number, and so unguarded
    assert len(read_scans(tmp_path / "run.csv")) == 45
    assert read_header(export_run(run, tmp_path / "run.ill")).title == "=1+1 DATA_: 1 2"


@given(st.text("'=+-@ \ta1", max_size=5))
def test_guarded_text_is_no_formula_and_comes_back(text):
    assert not guarded(text).lstrip().startswith(tuple("=+-@"))
    assert unguarded(guarded(text)) == text


def test_unusable_readings_are_left_out_aloud_and_no_file_is_replaced_unasked(phonon_run, tmp_path):
    bad = phonon_run.events()[2]
    run = [(name, {**d, "data": {**d["data"], "counts": None}} if d is bad else d) for name, d in phonon_run]
    with pytest.warns(ScanWarning, match="point 3: left out, for counts is None"):
        path = export_run(run, tmp_path / "run.ill")
    with pytest.raises(FileExistsError):
        export_run(phonon_run, path)
    assert len(read_scans(path)) == 44
    assert len(read_scans(export_run(phonon_run, path, overwrite=True))) == 45
    with pytest.raises(ValueError, match="does not tell the format"):
        export_run(phonon_run, tmp_path / "run.docx")


def test_a_run_with_faults_is_exported_mapped_and_drawn_without_them(RE, documents, instrument, tmp_path):
    tas, detector = instrument
    tas.a4.inject("fail", after=1)
    detector.drop_beam(130, after=250)
    RE(qe_map([detector], tas, **SLICE, max_points=6, agent="random"))
    with pytest.warns(ScanWarning, match="left out, for no beam"):
        table = read_scans(export_run(documents, tmp_path / "run.ill"))
    np.testing.assert_allclose(values(table), sound(documents)[FIELDS], rtol=0, atol=1e-9)
    for stated in ({}, {"en": SLICE["en"], "origin": SLICE["origin"], "direction": SLICE["direction"]}):
        assert list(fit_map(documents, **stated).agent.observations.counts) == table["counts"].tolist()
    # The failed move took a decision, and made no row.
    marked = plot_run(documents, n=1, figure=Figure()).axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(marked, documents.table()[["target_q", "target_en"]][1:2])


def test_a_scans_channels_stay_apart(RE, documents, instrument, tmp_path):
    tas, detector = instrument
    flipper = SynSignal(itertools.cycle([1, 0]).__next__, name="flipper")
    RE(bp.scan([detector, tas, flipper], tas.en, 3, 5, 4))
    assert read_scans(export_run(documents, tmp_path / "run.csv"), channel="all")["channel"].tolist() == [*"0101"]
    with pytest.raises(ValueError, match="only CSV keeps apart"):
        export_run(documents, tmp_path / "run.ill")
