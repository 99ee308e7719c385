import re

import numpy as np
import pytest

from bluesky_loggp import read_scans
from bluesky_loggp.scans import ScanError, ScanWarning
from tests.scans.files import POINTS, saved, spice, table, values

CLEAN = table()
HEAD, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAME = {
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "# " + CLEAN.replace(",", "   ").replace("en", "E (meV)"),
    "decimal commas": GERMAN,
    "grouped with points": GERMAN.replace("120000", "120.000").replace("1204", "1.204"),
    "grouped with commas": CLEAN.replace("120000", '"120,000"').replace("1204", '"1,204"'),
    "grouped with spaces": GERMAN.replace("120000", "120\u202f000").replace("-", "\u2212"),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "titles and empty rows": f'sep=,\n"h, k, l and E of MnO, 4 K",,\n,,,\n\n{HEAD}\n\n{BODY},,,,,,\n',
    "numbers in a title": f"lattice,4,5,6,90,90,90\n{CLEAN}",
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "the usual names": table(names="QH, Qk, ql, E, CNTS, Mon, TI"),
    "units": table(names="H (r.l.u.),K [rlu],L / rlu,\u0394E_meV,Detector,Monitor (counts),t (s)"),
    "a row of units": f"{HEAD}\nrlu,rlu,rlu,meV,,,s\n{BODY}",
    "names again": f"{CLEAN}{HEAD}\n# the end\n",
    "remarks": CLEAN.replace("count_time", "count_time,remark").replace("31.2", '31.2,"two,\nlines"'),
    "a hash in a remark": CLEAN.replace("count_time", "count_time,remark").replace("31.2", '31.2,"scan\n#2"'),
    "a comment mark in a cell of its own": "#\t" + CLEAN.replace(",", "\t"),
    "a hash over the rows' numbers": table([(n, *p, "") for n, p in enumerate(POINTS, 1)], f"#,{HEAD},remark"),
    "SPICE through a spreadsheet": "".join(",".join(line.split()) + "\n" for line in spice().splitlines()),
    "names again among much text": "".join(
        table([(*p, *"abcdefgh") for p in part], HEAD + ",x" * 8) for part in (POINTS[:2], POINTS[2:])
    ),
    "wide brackets": CLEAN.replace("en", "E\uff08meV\uff09"),
    "no last line end": CLEAN.rstrip(),
    "minutes": table([(*p[:6], p[6] / 60) for p in POINTS], "h,k,l,E,counts,monitor,time (min)"),
    "ei and ef": table([(*p[:3], p[3] + 5, 5, *p[4:]) for p in POINTS], "h,k,l,Ei,Ef,counts,monitor,time"),
    "a rate beside the counts": table([(*p, 0.1) for p in POINTS], f"{HEAD},counts/monitor"),
    "a catalog's table": table(
        [(*p, "2024-01-01 10:00") for p in POINTS], "tas_h,tas_k,tas_l,tas_en,s_counts,s_monitor,s_elapsed,time"
    ),
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_tables_as_people_save_them_give_the_same_points(text, tmp_path):
    np.testing.assert_allclose(values(read_scans(saved(tmp_path, text))), POINTS)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            table(names="a,b,c,d,Z\u00e4hler 2,f,g"),
            {"columns": dict(zip(HEAD.split(","), [*"abcd", "z\u00e4hler 2", *"fg"], strict=True))},
        ),
        (table(names="h,k,l,E,N,mon,time"), {"columns": {"N": "counts"}}),
        (BODY, {"columns": {name: number for number, name in enumerate(HEAD.split(","), 1)}}),
        (table([(p[0], *p[2:]) for p in POINTS], "h,l,E,counts,mon,time"), {"constants": {"k": 0}}),
    ],
)
def test_a_mapping_gives_the_same_points(text, options, tmp_path):
    np.testing.assert_allclose(values(read_scans(saved(tmp_path, text, encoding="cp1252"), **options)), POINTS)


def test_a_number_that_reads_two_ways_needs_the_decimal_mark(tmp_path):
    path = saved(tmp_path, "h;k;l;E;counts;monitor\n1;0;0;5;12;1.500\n")
    with pytest.raises(ScanError, match=r"line 2: monitor is '1.500', which reads two ways"):
        read_scans(path)
    assert [read_scans(path, decimal=mark)["monitor"][0] for mark in ".,"] == [1.5, 1500]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN[:-9], "line 6: the row has 6 values, and line 1 has 7 columns. Is the file cut off"),
        (CLEAN[:-3], "line 6: the file is cut off in count_time"),
        (CLEAN.replace("30.6", "30,6"), "line 2: the row has 8 values"),
        (GERMAN.replace("2,5", "2.5"), "line 3: '2.5' has another decimal mark than"),
        (GERMAN.replace("31,2", "31.200"), "line 3: count_time is '31.200', which reads two ways"),
        (CLEAN.replace("1204", "12o4"), "line 3: counts is '12o4', which is not a number"),
        (CLEAN.replace("1204", "1_204"), "line 3: counts is '1_204'"),
        (CLEAN.replace("1204", ""), "line 3: counts has no value"),
        (CLEAN.replace("1204", "inf"), "line 3: counts is not finite"),
        (CLEAN.replace("1204", "-3"), "line 3: counts is negative"),
        (CLEAN.replace("1204", '"1204'), "line 3: a quotation mark is not closed"),
        (CLEAN.replace("1.25,0.0,-0.5,2.5", "#REF!,0.0,-0.5,2.5"), "line 3: h is '#REF!'"),
        (CLEAN.replace("31.2", "1700000000"), "line 3: count_time is a date"),
        (table(names="h,k,l,en,counts,detector,time"), "line 1: 'counts' and 'detector' could each be counts"),
        (table(names="h,k,l,en,counts,monitor,T"), "line 1: 'T' could be time or temperature"),
        (table(names="h,k,l,E (K),counts,monitor,time"), "line 1: en is in 'K'"),
        (table(names="h,k,l,E,counts/s,monitor,time"), "line 1: counts is in 's'"),
        (table(names="Qx,Qy,Qz,E,counts,monitor,time"), "line 1: there is no column for h, k, l among"),
        (CLEAN + table(names="k,h,l,en,counts,monitor,time"), "line 7: a second table begins"),
        (f"# {CLEAN}# " + table(names="k,h,l,en,counts,monitor,time"), "line 7: a second table begins"),
        (f"#,{HEAD},error,remark\n" + BODY.replace("\n", ",1\n"), "line 1: the mark before the names could be"),
        (table(names="h,k,l,energy,transfer,counts,monitor,error").replace(",", " "), "line 2: the row has 7 values"),
        ("h\tk\tl\tE\tcounts\n1\t0\t0\t5\t1.204\n", "line 2: counts is '1.204', which reads two ways"),
        (BODY, "line 1: no line above these numbers names"),
        (HEAD, "it has no points"),
        ("\n", "it is empty"),
        (b"PK\x03\x04", "Save the sheet as CSV"),
        (CLEAN.encode("utf-16")[:-3], "line 6: it is not utf-16, or is cut off"),
    ],
    ids=lambda value: None if len(value) < 80 else "table",
)
def test_what_cannot_be_read_is_named_by_file_line_and_cause(text, cause, tmp_path):
    with pytest.raises(ScanError, match=f"my.csv.*{re.escape(cause)}"):
        read_scans(saved(tmp_path, text, "my.csv"))


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (CLEAN + "Total,,,,1342,600000,161.4\n", "line 7: left out, for it is no point"),
        (CLEAN.replace("\n1.25,0.0,-0.5,3.0", "\nafter the refill\n1.25,0.0,-0.5,3.0"), "line 4: left out"),
        (CLEAN + "# 1,0,0,9,5,100,1\n", "line 7: left out, for it is commented out"),
        ("1,0,0,9,5,100,1\n" + CLEAN, "line 1: left out, for it is above the names in line 2"),
        (CLEAN.replace("count_time", "Livetime"), "'Livetime' is not used"),
        (CLEAN.replace("120000", "N/A", 1), "line 2: monitor has no value"),
    ],
)
def test_what_is_passed_over_is_said(text, note, tmp_path):
    with pytest.warns(ScanWarning, match=note):
        assert read_scans(saved(tmp_path, text))["counts"].tolist() == [point[4] for point in POINTS]


def test_a_short_table_that_ends_in_a_short_value_may_be_cut_off(tmp_path):
    with pytest.warns(ScanWarning, match="line 3: the file ends in '1' with no line end"):
        read_scans(saved(tmp_path, "h,k,l,E,counts\n1,0,0,2,130\n1,0,0,3,1"))


@pytest.mark.parametrize(
    ("names", "first", "second", "channels"),
    [
        ("F1,F2", "0,1", "1,1", ["F1=0 F2=1", "F1=1 F2=1"]),
        ("Flipper 1", "off", "on", ["off", "on"]),
        ("pol,flipper", "x,0", "x,1", ["pol=x flipper=0", "pol=x flipper=1"]),
        ("mode", "NSF", "SF", ["NSF", "SF"]),
        ("state", "'+-", "--", ["+-", "--"]),
    ],
)
def test_channels_are_kept_apart_however_a_table_marks_them(names, first, second, channels, tmp_path):
    path = saved(tmp_path, table([(*p, state) for p in POINTS for state in (first, second)], f"{HEAD},{names}"))
    with pytest.warns(ScanWarning, match="5 points of channel .* are left out"):
        np.testing.assert_allclose(values(read_scans(path)), POINTS)
    assert read_scans(path, channel="all")["channel"].tolist() == channels * 5
    assert len(read_scans(path, columns={"channel": None})) == 10
