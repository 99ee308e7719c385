import json

import h5py
import numpy as np
import pandas as pd
import pytest

from bluesky_loggp import Optics, read_header, read_scans
from bluesky_loggp.scans import MAX_BYTES, ScanError, ScanWarning, headers_of
from tests.scans import files
from tests.scans.files import POINTS, REAL, TEXT_FORMATS, needs_real, saved, values

EXPECTED = json.loads((REAL / "expected.json").read_text()) if REAL.is_dir() else {"absent": None}


@needs_real
@pytest.mark.parametrize("name", EXPECTED)
def test_real_files_give_the_known_answers(name):
    table, expected = read_scans(REAL / name, warn=False), EXPECTED[name]
    assert len(table) == expected["rows"]
    for column in ("counts", "monitor", "count_time"):
        assert table[column].sum() == pytest.approx(expected[column], rel=1e-9)
    assert values(table)[0, :4].tolist() == expected["first_hkl_en"]


@needs_real
@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("spice/CG4C_exp0424_scan0042.dat", "m2 s1 s2 a2"),
        ("spice/HB1_exp0815_scan0004.dat", "m2 s1 s2 a2"),
        ("spice/HB1_exp0970_scan0020.dat", "m2 s1 s2 a2"),
        ("taipan/TAIPAN_exp1240_scan79819.dat", "m2 s1 s2 a2"),
        ("ill/scan.dat", "A2 A3 A4 A6"),
        ("ill/test.dat", "A2 A3 A4 A6"),
    ],
)
def test_a_real_header_gives_a_spectrometer_that_meets_every_recorded_angle(name, columns):
    table, lines = read_scans(REAL / name, warn=False), (REAL / name).read_text().split("\n")
    names = lines[table["line"][0] - 2].replace("#Columns", "").replace("#", "").split()
    recorded = [[float(lines[n - 1].split()[names.index(c)]) for c in columns.split()] for n in table["line"]]
    angles = read_header(REAL / name).spectrometer(optics=Optics()).angles(values(table)[:, :4])[:, [1, 2, 3, 5]]
    assert np.abs((angles - recorded + 180) % 360 - 180).max() < 0.06


@needs_real
def test_a_real_nicos_file_without_hkl_is_a_scan_of_its_motor():
    path = REAL / "nicos" / "p10394_00134304.dat"
    with pytest.warns(ScanWarning, match="it has no h, k, l and E, only the position of the motor sth_jvm2"):
        first = read_scans(path).iloc[0]
    assert first[["sth_jvm2", "counts", "temperature", "field"]].tolist() == [138.626, 497, 20.117, 1.0]
    table = read_scans(path, columns={"h": "sth_jvm2"}, constants={"k": 0, "l": 0, "en": 0})
    assert values(table)[0, 4:].tolist() == [497, 37856, 2]
    assert read_header(path).lattice[:3] == pytest.approx((5.2858, 5.6096, 7.6418), abs=1e-4)


@pytest.mark.parametrize("form", [*TEXT_FORMATS, "nxtas"])
def test_each_format_is_told_from_its_content(form, tmp_path):
    path = files.nxtas(tmp_path / "x.csv") if form == "nxtas" else saved(tmp_path, TEXT_FORMATS[form](), "x.h5")
    table = read_scans(path)
    np.testing.assert_allclose(values(table), POINTS)
    header = headers_of(table)[str(path)]
    assert (header.format, set(table["file"]), set(table["channel"])) == (form, {str(path)}, {""})
    if form != "table":
        assert set(table["temperature"]) == {4.2}
        assert header.lattice == (4, 5, 6, 90, 90, 90)
        assert np.linalg.norm(header.orientation().to_q([1, 0, 1])) == pytest.approx(
            np.hypot(np.pi / 2, np.pi / 3), 1e-5
        )


@pytest.mark.parametrize(
    ("form", "fixed", "k", "senses"),
    [("ill", "kf", 2.662, (-1, 1, -1)), ("nicos", "kf", 1.55, (-1, 1, -1)), ("icp", "ki", 2.6635, (1, -1, 1))],
)
def test_what_a_header_does_not_settle_is_assumed_aloud(form, fixed, k, senses, tmp_path):
    header = read_header(saved(tmp_path, TEXT_FORMATS[form]()))
    with pytest.warns(ScanWarning, match="a3_zero = 0"):
        spectrometer = header.spectrometer()
    assert (spectrometer.fixed, spectrometer.k_fixed, spectrometer.senses) == (fixed, pytest.approx(k, 1e-4), senses)
    assert header.spectrometer(a3_zero=5, senses=(1, 1, 1), optics=Optics(), limits={"a4": (0, 90)}).limits == {
        "a4": (0, 90)
    }


def test_a_header_that_is_not_enough_says_what_it_lacks(tmp_path):
    with pytest.raises(ScanError, match="neither a UB matrix"):
        read_header(saved(tmp_path, files.table())).spectrometer()
    with pytest.raises(ScanError, match="no fixed ki or kf"):
        read_header(saved(tmp_path, files.spice())).spectrometer()


def polarised(form, folder):
    """Two channels; the second has one count more."""
    second = [(*point[:4], point[4] + 1, *point[5:]) for point in POINTS]
    in_turn = [point for pair in zip(POINTS, second, strict=True) for point in pair]
    if form == "spice":
        names = "h k l e detector_1 monitor_1 time_1 detector_2 monitor_2 time_2"
        return saved(folder, files.spice([(*a, *b[4:]) for a, b in zip(POINTS, second, strict=True)], names)), "1", "2"
    if form == "ice":
        return saved(folder, files.ice(in_turn, "AD" * 5)), "A", "D"
    if form == "nicos":
        text = files.nicos(second=3).replace("det1\tdet2", "det_up\tdet_down").replace("\t3\t", "\t0\t")
        rows = [line.rsplit("\t", 2) for line in text.split("\n")]
        lines = ["\t".join([r[0], r[2], str(int(r[2]) + 1)] if r[-1].isdigit() else r) for r in rows]
        return saved(folder, "\n".join(lines)), "up", "down"
    labelled = [(*point, 1 + i % 2) for i, point in enumerate(in_turn)]
    if form == "table":
        return saved(folder, files.table(labelled, "h,k,l,E,counts,mon,time,PAL")), "1", "2"
    text = files.ill(labelled, f"QH QK QL EN CNTS M1 TI {form}")
    return saved(folder, text), *(("1", "2") if form == "PAL" else ("F1=1", "F1=2"))


@pytest.mark.parametrize("form", ["spice", "PAL", "F1", "ice", "nicos", "table"])
def test_one_channel_is_read_and_the_other_is_named(form, tmp_path):
    path, first, second = polarised(form, tmp_path)
    with pytest.warns(ScanWarning, match=f"channel {first} is read, and 5 points of channel {second} are left out"):
        np.testing.assert_allclose(values(read_scans(path)), POINTS)
    assert read_scans(path, channel=second)["counts"].tolist() == [point[4] + 1 for point in POINTS]
    assert read_scans(path, channel="all").groupby("channel")["counts"].sum().to_dict() == {first: 1342, second: 1347}
    with pytest.raises(ScanError, match=f"no channel 7: its channels are {first}, {second}"):
        read_scans(path, channel=7)


def test_an_aborted_point_is_left_out_aloud(tmp_path):
    path = saved(tmp_path, files.spice([*POINTS, (1, 0, 0, 5, 0, 0, 0)]))
    with pytest.warns(ScanWarning, match="line 19: left out, for it has no counting time"):
        np.testing.assert_allclose(values(read_scans(path)), POINTS)


@pytest.mark.parametrize("form", TEXT_FORMATS)
def test_a_row_that_is_commented_out_is_left_out_aloud_and_a_title_changes_nothing(form, tmp_path):
    lines = ["MnO, second day", *TEXT_FORMATS[form]().split("\n")]
    line = read_scans(saved(tmp_path, "\n".join(lines)))["line"][1]
    lines[line - 1] = "#" + lines[line - 1]
    with pytest.warns(ScanWarning, match=f"line {line}: left out, for it is commented out"):
        np.testing.assert_allclose(values(read_scans(saved(tmp_path, "\n".join(lines)))), [POINTS[0], *POINTS[2:]])


JOINED = {
    "spice": files.spice() + files.spice(names="e h k l detector monitor time"),
    "ice": files.ice() + files.ice().replace("QX QY QZ E", "E QX QY QZ"),
    "ill": files.ill() + files.ill(unit="THz"),
    "ill, names only": files.ill() + "PNT EN QH QK QL CNTS M1 TIME\n1 2 3 4 5 6 7 8\n",
    "icp": files.icp() + files.icp(base="TIME"),
    "nicos": files.nicos() + files.nicos(unit="THz"),
}


@pytest.mark.parametrize("text", JOINED.values(), ids=JOINED)
def test_files_that_were_joined_are_not_read_by_the_first_ones_header(text, tmp_path):
    with pytest.raises(ScanError, match=r"line \d+: a second (table|scan) begins"):
        read_scans(saved(tmp_path, text))


def test_ill_files_with_their_quirks(tmp_path):
    converted = files.ill(names="QH QK QL EN Detector Monitor1 Time")  # as from the ILL's NeXus files
    np.testing.assert_allclose(values(read_scans(saved(tmp_path, converted))), POINTS)
    text = files.ill().replace("        0.0000       -0.5000", "        0.0000-0.5000")
    text = text.replace("UN=meV", "UN=\0\0\0\0").replace("a scan", "\x85\xc5\x0c") + "Finished at 14-Jul-09 06:13:09\n"
    np.testing.assert_allclose(values(read_scans(saved(tmp_path, text, encoding="latin-1"))), POINTS)

    assert read_scans(saved(tmp_path, files.ill(unit="THz")))["en"][0] == pytest.approx(2 * 4.135668)
    with pytest.warns(ScanWarning, match="M1 has no value"):
        assert read_scans(saved(tmp_path, files.ill().replace("   120000.0000", "*" * 14, 1)))["monitor"].count() == 4
    with pytest.warns(ScanWarning, match="multi-detector"):
        assert len(read_scans(saved(tmp_path, files.ill() + "MULTI:\n1 2 3\n"))) == 5

    only_energy = [point[3:] for point in POINTS]
    with pytest.warns(ScanWarning, match="POSQE is used"):
        np.testing.assert_allclose(
            values(read_scans(saved(tmp_path, files.ill(only_energy, "EN CNTS M1 TIME")))), POINTS
        )
    with pytest.warns(ScanWarning, match="no h, k, l and E"):  # POSQE does not hold where an angle moves
        rocked = read_scans(saved(tmp_path, files.ill(only_energy, "A3 CNTS M1 TIME", steps="A3= 0.5")))
    assert rocked[["h", "k", "l", "en"]].isna().all(axis=None)


def test_icp_counted_on_time_has_no_monitor_and_its_flippers_are_a_channel(tmp_path):
    table = read_scans(saved(tmp_path, files.icp(base="TIME", comment="a scan   F1: ON  F2: OFF")))
    assert table["monitor"].isna().all()
    assert (table["count_time"][0], table["channel"][0]) == (pytest.approx(30.6), "F1=ON F2=OFF")
    with pytest.raises(ScanError, match="line 1: a scan of type 'I' steps motors"):
        read_scans(saved(tmp_path, files.icp().replace("'Q'", "'I'")))


def test_nicos_converts_terahertz_and_says_which_counter_it_took(tmp_path):
    path = saved(tmp_path, files.nicos(unit="THz", second=2))
    with pytest.warns(ScanWarning, match="counts are from det2, which counted more than det1"):
        assert values(read_scans(path))[0, 3:5] == pytest.approx((2 * 4.135668, 17))
    no_units = saved(tmp_path, files.nicos().replace("cts", "-"), "bare")
    np.testing.assert_allclose(values(read_scans(no_units)), POINTS)
    assert set(read_scans(path, columns={"counts": "det1"}, warn=False)["counts"]) == {2}


@pytest.mark.parametrize("diagonal", [(1, 1, 1), 2 * np.pi / np.array([4, 5, 6])], ids=["U", "2 pi UB"])
def test_nxtas_orientation_in_any_convention_and_several_entries(diagonal, tmp_path):
    path = files.nxtas(tmp_path / "scan", matrix=np.diag(diagonal), entries=("a", "b"))
    np.testing.assert_allclose(values(read_scans(path)), POINTS * 2)
    np.testing.assert_allclose(read_header(path).ub, np.diag([1 / 4, 1 / 5, 1 / 6]).ravel(), atol=1e-12)


@pytest.mark.parametrize(
    ("dataset", "cause"),
    [
        ({"data": [1.0, 2.0]}, "crystal/qh: it must have one number for each point"),
        ({"shape": (10**9,), "dtype": float, "chunks": (10,)}, "crystal/qh: it has 1000000000 values"),
        (None, "no column for h"),
    ],
)
def test_nxtas_faults_name_the_dataset(dataset, cause, tmp_path):
    path = files.nxtas(tmp_path / "scan")
    with h5py.File(path, "r+") as file:
        del file["entry/crystal/qh"]
        if dataset:
            file.create_dataset("entry/crystal/qh", **dataset)
        else:
            file["entry/crystal/qh"] = h5py.ExternalLink(files.nxtas(tmp_path / "other"), "entry/crystal/qh")
    with pytest.raises(ScanError, match=cause):
        read_scans(path)
    with pytest.raises(ScanError, match="damaged or cut off"):
        read_scans(saved(tmp_path, path.read_bytes()[:3000], "cut"))


def test_folders_and_globs_give_each_scan_once_and_name_what_is_no_scan(tmp_path):
    folder = tmp_path / "exp [1]"
    folder.mkdir()
    paths = [str(saved(folder, files.spice(), f"scan{number}.dat")) for number in (9, 10)]
    notes = saved(folder, "Monday: aligned the crystal\n", "log.txt")
    with pytest.warns(ScanWarning, match="log.txt, line 1: the file is left out"):
        table = read_scans([folder, paths[1]])
    assert table["file"].unique().tolist() == paths
    pd.testing.assert_frame_equal(read_scans(f"{tmp_path}/**/*.dat"), table)
    assert json.loads(json.dumps(table.attrs))["headers"][paths[0]]["sample"] == "MnO"  # as to_parquet stores them
    with pytest.raises(ScanError, match="no scan format"):
        read_scans([paths[0], notes])
    with pytest.raises(FileNotFoundError, match="no file matches"):
        read_scans(tmp_path / "*.scn")

    cut = saved(folder, files.ill([(2, *point[1:]) for point in POINTS])[:-30], "cut")
    with pytest.raises(ScanError, match="cut, line 22: the row has 6 values"):
        read_scans([cut, *paths])
    assert len(read_scans([cut, *paths], skip_bad=True, warn=False)) == 10
    with pytest.warns(ScanWarning, match="cut, line 22: left out, for the row has 6 values"):
        assert len(read_scans(folder)) == 14


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ScanError, match="the limit is 50 MiB"):
        read_scans(tmp_path / "huge")
