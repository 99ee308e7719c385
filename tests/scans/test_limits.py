"""Sizes past the limits, and what fuzzing the readers found."""

import contextlib
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bluesky_loggp import read_scans
from bluesky_loggp.scans import MAX_ROWS, ScanError, table
from tests.scans import files
from tests.scans.files import TEXT_FORMATS, saved

NAMES = "h,k,l,en,counts\n"
ROW = "1,0,0,2,13\n"


@pytest.mark.parametrize("parts", [1, 30])
def test_too_many_rows_are_refused_before_they_are_parsed(parts, tmp_path, monkeypatch):
    parsed = []
    read = table.read
    monkeypatch.setattr(table, "read", lambda text, *rest: parsed.append(len(text.lines)) or read(text, *rest))
    for number in range(parts):
        saved(tmp_path, NAMES + ROW * (MAX_ROWS // parts + 1), f"scan{number}")
    with pytest.raises(ScanError, match=f"at most {MAX_ROWS} are read"):
        read_scans(tmp_path)
    assert sum(parsed) < MAX_ROWS / 20


def test_a_long_log_book_or_one_oversized_file_does_not_stop_a_folder(tmp_path):
    saved(tmp_path, files.spice())
    saved(tmp_path, NAMES + ROW * (MAX_ROWS + 1), "huge")
    for name in ("log1", "log2"):
        saved(tmp_path, "12:00 a line\n" * 600_000, name)
    assert len(read_scans(tmp_path, warn=False)) == 5


def cpu_seconds(path):
    start = time.process_time()
    with contextlib.suppress(ScanError):
        read_scans(path, warn=False)
    return time.process_time() - start


@pytest.mark.parametrize(
    ("form", "after", "fill"),
    [
        ("ill", "PARAM: ", "A"),
        ("ill", "DATA_:\n", "\n"),
        ("spice", "# scan = 7\n# a", " "),
        ("icp", "Hfield\n", " "),
        ("ice", "#Lattice ", "1"),
        ("table", "\n", "\n"),
        ("table", "\n", "1"),
        ("table", "h,", ","),
    ],
)
def test_a_long_word_or_many_blank_lines_take_no_quadratic_time(form, after, fill, tmp_path):
    text = TEXT_FORMATS[form]().replace(after, f"{after}{fill * 90_000}x ", 1)
    # A quadratic pattern takes minutes, and a linear one a fraction of a second.
    assert cpu_seconds(saved(tmp_path, text)) < 5


def test_what_fuzzing_found(tmp_path):
    assert "kf" not in read_scans(saved(tmp_path, files.ill().replace("KFIX= 2.662", "KFIX= 1e200")))
    with pytest.raises(ScanError, match="the columns have no names"):
        read_scans(saved(tmp_path, files.nicos().replace("Scan data\n", "Scan data\n# \n# \n")))
    with pytest.raises(ScanError, match="columns, and the limit is 10000"):
        read_scans(saved(tmp_path, "," * 20_000 + files.table()))


def test_a_broken_heap_of_strings_is_refused_before_the_library_loops_in_it(tmp_path):
    data = files.nxtas(tmp_path / "scan").read_bytes()
    first = data.index(b"GCOL") + 16
    with pytest.raises(ScanError, match="a heap of strings is broken"):
        read_scans(saved(tmp_path, data[:first] + bytes(16) + data[first + 16 :]))


WORD = st.sampled_from(["nan", "inf", "-inf", "1e999", "-1e308", "N/A", "x", "#", "ef", "T", "B", "PAL", "line", ""])


@given(form=st.sampled_from(list(TEXT_FORMATS)), changes=st.lists(st.tuples(st.floats(0, 0.999), WORD), max_size=4))
def test_no_word_in_any_place_stops_a_folder(tmp_path_factory, form, changes):
    folder = tmp_path_factory.mktemp("fuzz")
    words = TEXT_FORMATS[form]().replace(",", " , ").split(" ")
    filled = [index for index, word in enumerate(words) if word]
    for where, word in changes:
        words[filled[int(where * len(filled))]] = word
    saved(folder, " ".join(words))
    good = saved(folder, files.spice([(3, *point[1:]) for point in files.POINTS]), "good")
    assert (read_scans(folder, warn=False)["file"] == str(good)).sum() == 5
