import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bluesky_loggp import read_scans
from bluesky_loggp.scans import ScanError
from tests.scans.files import POINTS, TEXT_FORMATS, saved, table, values

INDEX = st.integers(-90_000, 90_000).map(lambda n: n / 1e4)
SECONDS = st.integers(1, 10**5).map(lambda n: round(n * 0.06, 2))
POINT = st.tuples(INDEX, INDEX, INDEX, INDEX, st.integers(0, 10**7), st.just(250_000), SECONDS)
SCAN = st.lists(POINT, min_size=1, max_size=6)
ENCODING = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
LINE_END = st.sampled_from(["\n", "\r\n", "\r"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@given(form=st.sampled_from(list(TEXT_FORMATS)), points=SCAN, encoding=ENCODING, end=LINE_END)
def test_any_points_come_back_in_any_format_encoding_and_line_end(folder, form, points, encoding, end):
    text = TEXT_FORMATS[form](points)
    read = read_scans(saved(folder, text.replace("\n", end), encoding=encoding))
    np.testing.assert_allclose(values(read), points)
    assert all(str(int(count)) in text.split("\n")[int(line) - 1] for count, line in read[["counts", "line"]].values)


@given(
    points=SCAN,
    order=st.permutations(range(7)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    title=st.text(st.characters(codec="utf-8", exclude_categories=["Cc"]), max_size=30),
)
def test_a_tables_layout_does_not_change_its_points(folder, points, order, marks, case, title):
    names = ["qh", "k", "l", "e", "cnts", "mon", "time"]
    text = table([[point[i] for i in order] for point in points], case(",".join(names[i] for i in order)))
    text = f"{title}\n\n" + text.translate(str.maketrans(",.", marks))
    np.testing.assert_allclose(values(read_scans(saved(folder, text))), points)


@pytest.mark.parametrize("form", TEXT_FORMATS)
def test_a_file_cut_anywhere_in_its_last_row_is_refused_or_right(form, folder):
    text = TEXT_FORMATS[form]()
    last = read_scans(saved(folder, text))["line"].max()
    begin, end = (len("\n".join(text.split("\n")[:lines])) for lines in (last - 1, last))
    refusals = []
    for length in range(begin + 1, end + 1):
        try:
            read = values(read_scans(saved(folder, text[:length])))
        except ScanError as error:
            refusals.append(str(error))
        else:
            np.testing.assert_allclose(read, POINTS[: len(read)])
            assert len(read) == 5 or not text[begin:length].strip()
    assert refusals
    assert all(f"line {last}:" in refusal for refusal in refusals)


@pytest.mark.parametrize("form", TEXT_FORMATS)
@given(where=st.floats(0, 1), length=st.integers(0, 30), junk=st.binary(max_size=4))
def test_damage_gives_finite_points_or_an_error_that_names_the_file(folder, form, where, length, junk):
    data = TEXT_FORMATS[form]().encode()
    at = int(where * len(data))
    path = saved(folder, data[:at] + junk + data[at + length :])
    try:
        outcome = np.isfinite(values(read_scans(path, warn=False))[:, :5]).all()
    except ScanError as error:
        outcome = str(path) in str(error)
    assert outcome
