"""What real folders hold: rows that instruments write when things go wrong, other formats, and the same scan twice."""

import json

import h5py
import numpy as np
import pytest

from bluesky_loggp import Optics, read_header, read_scans
from bluesky_loggp.scans import ScanError, ScanWarning, headers_of
from bluesky_loggp.scans.notes import summarise
from bluesky_loggp.scans.spreadsheet import write_csv
from tests.helpers import SHARED
from tests.scans import files
from tests.scans.files import POINTS, TEXT_FORMATS, saved, values

FAILING = SHARED / "failing"
CASES = json.loads((FAILING / "cases.json").read_text()) if FAILING.is_dir() else {}
READ = [name for name, case in CASES.items() if case["call"].startswith("read_scans") and "rows" in case["right"]]
INSTRUMENTS = [form for form in TEXT_FORMATS if form != "table"]
OTHERS = [(2.0, *point[1:]) for point in POINTS]


@pytest.mark.skipif(not CASES, reason="../shared/failing is absent")
@pytest.mark.parametrize("name", READ or ["absent"])
def test_the_files_that_once_failed_give_the_known_answers(name):
    table, right = read_scans(FAILING / name, warn=False), CASES[name]["right"]
    assert [len(table), *values(table)[:, 4:].sum(axis=0)] == [
        right[k] for k in ("rows", "counts", "monitor", "seconds")
    ]
    assert values(table)[0, :4].tolist() == right["first"]


@pytest.mark.parametrize("form", INSTRUMENTS)
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ((np.nan, np.nan, np.nan, 0, 900, 120000, 6), "has no value"),
        ((1.25, 0, -0.5, 5, -700, 120000, 6), "is negative"),
        ((1.25, 0, -0.5, 5, 2**32 - 700, 120000, 6), "has overflowed"),
        ((-200, -200, -200, 0, 9, 120000, 6), "no real position"),
        ((2e31, 0, -3e15, 0, 9, 120000, 6), "no real position"),
    ],
)
def test_a_row_that_cannot_be_a_measurement_is_left_out_aloud(form, row, cause, tmp_path):
    with pytest.warns(ScanWarning, match=rf"line \d+: left out, for .*{cause}"):
        table = read_scans(saved(tmp_path, TEXT_FORMATS[form]([*POINTS[:2], row, *POINTS[2:]])))
    np.testing.assert_allclose(values(table), POINTS)


@pytest.mark.parametrize("lost", [3, 6])
def test_a_polarised_point_that_was_stopped_is_left_out(lost, tmp_path):
    rows = [(*point, *point[4:]) for point in POINTS]
    names = "h k l e detector_1 monitor_1 time_1 detector_2 monitor_2 time_2"
    with pytest.warns(ScanWarning, match="line 19: left out, for the scan was stopped"):
        table = read_scans(saved(tmp_path, files.spice([*rows, rows[0][:-lost]], names)), channel=2)
    np.testing.assert_allclose(values(table), POINTS)


def test_nothing_in_a_folder_stops_it_and_each_cause_has_one_line(tmp_path):
    saved(tmp_path, files.spice(), "good")
    for number in range(30):
        points = [(3 + number, *point[1:]) for point in POINTS]
        saved(tmp_path, files.spice([*points, (1, 0, 0, 5, 0, 0, 0), (1, 0, 0, 6, 0, 0, 0)]), f"stopped{number}")
    saved(tmp_path, files.spice([(-200, -200, -200, *point[3:]) for point in POINTS[1:]] + POINTS[:1]), "unaligned")
    saved(tmp_path, files.table(OTHERS).replace("1204", "12o4"), "typo.csv")
    saved(tmp_path, files.spice()[:200], "cut")
    saved(tmp_path, files.ill() + files.ill(), "joined")
    saved(tmp_path, files.nxtas(tmp_path / "broken").read_bytes()[:3000], "broken")
    saved(tmp_path, bytes(range(256)) * 9, "picture")
    (tmp_path / "link").symlink_to(tmp_path / "gone")
    with pytest.warns(ScanWarning) as caught:
        table = read_scans(tmp_path)
    assert len(table) == 31 * 5 + 4
    lines = str(caught[0].message).splitlines()
    assert len(table.attrs["notes"]) == 36
    assert len(lines) == 7
    assert "60 rows in 30 files (stopped0, stopped1, stopped2, ...): left out, for it has no counting time" in lines


def test_notes_that_differ_in_their_numbers_say_that_one_is_an_example():
    notes = [f"a, line {n}: left out, for counts is '{n}x', which is not a number" for n in (3, 4)]
    assert summarise(notes) == ["2 rows in a, such as a, line 3: left out, for counts is '3x', which is not a number"]


@pytest.mark.parametrize("below", ["Datafiles", "rawdata", "exp812/Datafiles", "data"])
def test_an_experiments_folder_finds_its_data(below, tmp_path):
    (tmp_path / below).mkdir(parents=True)
    (tmp_path / "processed").mkdir()
    saved(tmp_path / below, files.spice())
    saved(tmp_path / "processed", files.table(OTHERS))
    np.testing.assert_allclose(values(read_scans(tmp_path)), POINTS)


@pytest.mark.parametrize("labels", [True, False], ids=["labels", "older"])
def test_the_ills_nexus_gives_every_point_and_the_header(labels, tmp_path):
    path = files.ill_nexus(tmp_path / "000007.nxs", labels=labels)
    table, header = read_scans(path), read_header(path)
    np.testing.assert_allclose(values(table), POINTS, rtol=1e-6)
    assert table.loc[0, ["temperature", "field", "kf"]].tolist() == pytest.approx([4.2, 2.5, 2.662])
    assert (header.instrument, header.senses, header.dm, header.u) == ("IN99", (-1, 1, -1), 3.355, (1, 0, 0))
    assert header.lattice == (4, 5, 6, 90, 90, 90)


def test_the_ills_nexus_with_channels_and_with_one_scanned_variable(tmp_path):
    path = files.ill_nexus(tmp_path / "a", POINTS[:4], channels=2)
    assert read_scans(path, channel=2)["counts"].tolist() == [1204, 86]
    rows = [point[3:] for point in POINTS]
    warming = read_scans(files.ill_nexus(tmp_path / "b", rows, "TT Detector Monitor1 Time"), warn=False)
    assert warming[["h", "en", "temperature"]].iloc[-1].tolist() == [1.25, 4, 4]
    rocked = read_scans(files.ill_nexus(tmp_path / "c", rows, "A3 Detector Monitor1 Time"), warn=False)
    assert rocked["h"].isna().all()


def test_a_scan_in_two_formats_is_read_once(tmp_path):
    rounded = [(*point[:6], round(point[6] + 0.004, 3)) for point in POINTS]
    files.ill_nexus(tmp_path / "000007.nxs", rounded)
    text = saved(tmp_path, files.ill(), "000007")
    files.ill_nexus(tmp_path / "000008.nxs", OTHERS)
    with pytest.warns(ScanWarning, match="000007.nxs: left out, for it has the same 5 points as"):
        table = read_scans(tmp_path)
    assert table["file"].unique().tolist() == [str(text), str(tmp_path / "000008.nxs")]
    with open(tmp_path / "all.csv", "w") as file:
        write_csv(table, file)
    assert read_scans(tmp_path, warn=False)["file"].tolist() == table["file"].tolist()


def multi_analyser(kind, folder):
    rocking = files.ill([point[3:] for point in POINTS], "A3 CNTS M1 TIME", steps="DA3= 0.5")
    if kind == "MultiFLEXX":
        return saved(folder, rocking + "flat: 1 2 3\n endflat\n", kind)
    if kind == "FlatCone":
        return saved(folder, rocking + "MULTI:\n1 2 3\n", kind)
    if kind == "FlatCone in Q":
        return saved(folder, files.ill().replace("TITLE", "TYPE_: flatcone\nTITLE"), kind)
    if kind == "FlatCone's NeXus":
        return files.ill_nexus(folder / kind, pixels=31)
    path = files.nxtas(folder / kind)
    with h5py.File(path, "r+") as file:
        del file["entry/tas/tube/data"]
        file.create_dataset("entry/tas/tube/counts", (5, 104, 4096), int, chunks=True)
    return path


@pytest.mark.parametrize("kind", ["MultiFLEXX", "FlatCone", "FlatCone in Q", "FlatCone's NeXus", "images"])
def test_multi_analyser_files_are_named_as_such(kind, tmp_path):
    with pytest.raises(ScanError, match=r"multi-analyser data, which are not read$"):
        read_scans(multi_analyser(kind, tmp_path))
    saved(tmp_path, files.spice())
    with pytest.warns(ScanWarning, match="the file is left out: it holds multi-analyser"):
        assert len(read_scans(tmp_path)) == 5


def test_an_angle_scan_at_bt7_is_placed_by_its_other_columns(tmp_path):
    rows = "".join(
        f"N/A N/A N/A N/A {30 + p[3]} {' '.join(map(str, p[:3]))} {5 + p[3]} 5 {p[4]} {p[5]} {p[6]}\n" for p in POINTS
    )
    path = saved(tmp_path, f"#ICE 0.4\n#Scan 1 A3\n#Columns QX QY QZ E A3 H K L Ei Ef Detector Monitor Time\n{rows}")
    table = read_scans(path)
    np.testing.assert_allclose(values(table), POINTS)
    assert (read_header(path).scanned, table["a3"][0]) == ("a3", 32)


def test_sika_has_names_of_its_own(tmp_path):
    text = files.spice([(*p, 9, 1.8, 3) for p in POINTS], "h k l e count beamMon time tc1a tc2a magneta")
    table = read_scans(saved(tmp_path, text.replace(" temp sample\n", " i1l i1r\n")))
    np.testing.assert_allclose(values(table), POINTS)
    assert table.loc[0, ["temperature", "tc1a", "field"]].tolist() == [1.8, 9, 3]


def nicos_scan_of(device, unit):
    header = files.nicos().partition("### Scan data")[0].replace("#  mono_d", "#  ana_scatteringsense : -1\n#  mono_d")
    rows = "".join(f"{en}\t;\t{seconds}\t{monitor}\t{counts}\n" for *_, en, counts, monitor, seconds in POINTS)
    return (
        f"{header}#  tas_collimation : 40 open 30 60 100 6000 150 150\n#  B_value : 500 mT\n"
        "#  tas_value : [1.2500, 0.0000, -0.5000, 1.0000] rlu rlu rlu THz\n"
        f"### Scan data\n# {device}\t;\ttimer\tmon1\tdet1\n# {unit}\t;\ts\tcts\tcts\n{rows}"
    )


def test_a_nicos_scan_of_one_axis_takes_the_rest_from_the_instruments_value(tmp_path):
    path = saved(tmp_path, nicos_scan_of("E", "meV"))
    np.testing.assert_allclose(values(read_scans(path)), POINTS)
    header = read_header(path)
    assert header.senses == (-1, 1, -1)
    assert (header.collimation, header.vertical_collimation) == ((40, 600, 30, 60), (100, 600, 150, 150))
    along_l = read_scans(saved(tmp_path, nicos_scan_of("l", "rlu")))
    assert along_l.loc[0, ["h", "l", "en", "field"]].tolist() == pytest.approx([1.25, 2, 4.135668, 0.5])
    warming = read_scans(saved(tmp_path, nicos_scan_of("T", "K")))
    assert warming.loc[4, ["l", "temperature"]].tolist() == [-0.5, 4]


def test_a_second_thermometer_beats_the_headers_and_a_sample_may_turn_on_a3p(tmp_path):
    plain = read_header(saved(tmp_path, files.ill())).spectrometer(a3_zero=25, optics=Optics())
    angles = plain.angles([point[:4] for point in POINTS])[:, 2]
    rows = [(*point, 9 - point[3], 5, angle) for point, angle in zip(POINTS, angles, strict=True)]
    path = saved(tmp_path, files.ill(rows, "QH QK QL EN CNTS M1 TIME TT2 A3 A3P"))
    assert read_scans(path)["temperature"].tolist() == [7, 6.5, 6, 5.5, 5]
    assert read_header(path).spectrometer(optics=Optics()).a3_zero == pytest.approx(25, abs=1e-3)


ROCKING = [point[3:] for point in POINTS]
MOTOR_SCANS = {
    "ill": (files.ill(ROCKING, "A3 CNTS M1 TIME", steps="DA3= 0.5"), "a3"),
    "ill, a slit": (files.ill(ROCKING, "D1T CNTS M1 TIME", steps="D1T= 0.5"), "d1t"),
    "spice": (files.spice([(*p, -200, -200, -200, 0) for p in ROCKING], "s1 detector monitor time h k l e"), "s1"),
    "nicos": (nicos_scan_of("sth", "deg"), "sth"),
    "ice": (
        "#ICE 0.4\n#Columns QX QY QZ E A4 Detector Monitor Time\n"
        + "".join(4 * " N/A" + files.block([point]) for point in ROCKING),
        "a4",
    ),
    "icp": (
        files.icp().replace("'Q'", "'I'").partition(" Q(x)")[0].replace("Hfield", "Mot:")
        + "  A3  COUNTS  MONITOR\n"
        + files.block(point[:3] for point in ROCKING),
        "a3",
    ),
    "table": (files.table(ROCKING, "Omega (deg),counts,monitor,time"), "omega"),
}


@pytest.mark.parametrize(("text", "motor"), MOTOR_SCANS.values(), ids=MOTOR_SCANS)
def test_a_scan_of_a_motor_keeps_it_and_joins_other_scans_only_on_request(text, motor, tmp_path):
    path = saved(tmp_path, text, "align")
    alone = read_scans(path, motors=True)
    assert headers_of(alone)[str(path)].scanned == motor
    np.testing.assert_allclose(alone[[motor, "counts", "monitor"]], np.array(ROCKING)[:, :3])
    assert alone[["h", "k", "l", "en"]].isna().all(axis=None)
    saved(tmp_path, files.spice(OTHERS))
    with pytest.warns(ScanWarning, match="align: the file is left out: it has no h, k, l and E"):
        assert len(read_scans(tmp_path)) == 5
    assert len(read_scans(tmp_path, motors=True)) == 10


def test_each_point_keeps_its_surroundings_and_kf_but_no_motor(tmp_path):
    names = "h k l e detector monitor time ei bbl mfocus dc persistent_field mag_e squeeze"
    table = read_scans(saved(tmp_path, files.spice([(*p, 14.7, 3, 9, 460, 7, 0, 1.5) for p in POINTS], names)))
    assert table.iloc[0, 11:].to_dict() == pytest.approx({"kf": 2.4757, "field": 7, "dc": 460, "squeeze": 1.5}, 1e-4)
    own = files.table([(*p, 300, 2, 0.1) for p in POINTS], "h,k,l,E,counts,mon,time,B (mT),Pressure (kbar),error")
    assert read_scans(saved(tmp_path, own)).iloc[0, 11:].to_dict() == {"field": 0.3, "pressure": 2}
    assert "field" not in read_scans(saved(tmp_path, files.ill().replace("TT= 4.2", "MF=-999.99")))
