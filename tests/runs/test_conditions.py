"""Conditions, selections, and counts that arrive twice."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bluesky_loggp import earlier_points, read_scans
from bluesky_loggp.agents import SliceSpace
from bluesky_loggp.runs import conditions
from bluesky_loggp.runs.selection import PointSelection, quoted
from bluesky_loggp.runs.sources import gather
from bluesky_loggp.space.slice_space import ExtraAxis
from bluesky_loggp.tas import Lattice, Orientation, Slice, Spectrometer
from tests.scans import files
from tests.scans.experiment import Experiment

SPECTROMETER = Spectrometer(Orientation.from_vectors(Lattice(4, 5, 6), (1, 0, 0), (0, 0, 1)))
SPACE = SliceSpace(SPECTROMETER, Slice((0, 0, 0), (1, 0, 0), (0.5, 2), en=(0, 8)))
TABLE = pd.DataFrame(
    {
        "temperature": [1.49, 1.52, 50, np.nan],
        "field": [0, 7.998, 8, -1],
        "channel": ["SF", "it's", "2", ""],
        "file": ["a/x.dat", "a/y.dat", "b/xx.dat", "b/z"],
    }
)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("temperature < 2", [0, 1]),
        ("T<2 AND field=8", [1]),
        ("temperature == 1.5", [0, 1]),
        ("temperature != 1.5", [2]),
        ("not temperature < 2", [2]),
        ("temperature is missing or field > 7.999", [2, 3]),
        ("-2 < field <= 0", [0, 3]),
        ("2 > temperature", [0, 1]),
        ("field in (0, -1) and temperature is not missing", [0]),
        ("field not in [8]", [0, 3]),
        ("field == 0 or field == 8 and temperature > 2", [0, 2]),
        ("(field == 0 or field == 8) and temperature > 2", [2]),
        ("channel == 'it''s' or channel == 2", [1, 2]),
        ('file == "x.dat"', [0]),
    ],
)
def test_a_selection_takes_what_it_says(text, rows):
    assert np.flatnonzero(PointSelection.parse(text).holds(TABLE)).tolist() == rows


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("temperature < 2 K", "has 'K' where 'and' or 'or' should be"),
        ("temperature <", "ends where a number"),
        ("(field > 1", r"where '\)' should be"),
        ("print('x')", "where one of < <="),
        ("field.max() > 1", "where one of < <="),
        ("presure > 1", "the points have no 'presure'. They have temperature, field"),
        ("channel < 1", "holds text"),
        ("field == 'high'", "holds numbers"),
        ("(" * 500, "nested at most"),
        ("", "must be text"),
    ],
)
def test_a_bad_selection_is_named(text, cause):
    with pytest.raises(ValueError, match=cause):
        PointSelection.parse(text).holds(TABLE)


@given(st.text("a'\"() \n\\", max_size=6))
def test_any_text_can_be_selected(text):
    table = pd.DataFrame({"channel": [text, text + "x"]})
    assert PointSelection.parse(f"channel == {quoted(text)}").holds(table).tolist() == [True, False]


@given(name=st.sampled_from(["temperature", "field", "dc"]), seed=st.integers(0, 999))
def test_each_level_has_a_selection_that_takes_it_alone(name, seed):
    rng = np.random.default_rng(seed)
    held = np.repeat(rng.choice([0.05, 1.5, 1.6, 4, 100, 108, 300], 4), 6) * rng.normal(1, 0.002, 24)
    table = pd.DataFrame({name: np.append(held, np.linspace(*rng.uniform(1, 300, 2), rng.integers(0, 60)))})
    condition = conditions.describe(name, table[name].to_numpy())
    taken = [
        PointSelection.parse(conditions.selecting(condition, level, table, table)).holds(table)
        for level in condition.levels
    ]
    assert (np.sum(taken, axis=0) == 1).all()


def test_eighteen_voltages_are_named_and_one_can_be_chosen(tmp_path):
    made = Experiment(tmp_path)
    voltages = [0, 5, 10, *range(40, 461, 30)]
    for volts in voltages:
        made.scan(1.2, 0, 0, dc=volts)
    found = earlier_points(tmp_path, SPACE)
    assert (found.mixed, len(found.points)) == (("dc",), 18 * 11)
    assert f"dc from 0 to 460 are MIXED (18 values: {', '.join(map(str, voltages))})" in found.summary
    one = earlier_points(tmp_path, SPACE, where="dc == 5")
    assert (one.mixed, len(one.points)) == ((), 11)
    assert 'Left out: 187 that are not selected by "dc == 5"' in one.summary


def frame(h=1.0, en=(2, 3, 4, 5), counts=None, **more):
    counts = np.random.default_rng(int(1000 * h)).poisson(50, len(en)) if counts is None else counts
    return pd.DataFrame({"h": h, "k": 0, "l": 0, "en": en, "counts": counts, "count_time": 60, **more})


@pytest.mark.parametrize(
    ("first", "second", "mixed"),
    [
        ({"temperature": 1.5}, {"temperature": 1.62}, ()),
        ({"temperature": 0.05}, {"temperature": 0.8}, ("temperature",)),
        ({"temperature": 100}, {"temperature": 108}, ("temperature",)),
        ({"B (T)": 0}, {"B (mT)": 3}, ()),
        ({"MAG": 0}, {"MF": 8}, ("field",)),
        ({"Ef": 4.8}, {"Ef": 5.0}, ("kf",)),
        ({"Ei": 14.7}, {"Ei": 14.7}, ()),  # kf then follows the energy
        ({"Ei": 14.7}, {"Ei": 30.5}, ("ki",)),
        ({"squeeze": 1}, {"squeeze": 2}, ("squeeze",)),
        ({"wobble": [1, 2, 3, 4]}, {"wobble": [5, 6, 7, 8]}, ()),
        ({"slit_top": 10}, {"slit_top": 20}, ()),
        ({"temperature": 4.0, "vti": 2}, {"temperature": 4.0, "vti": 80}, ("vti",)),
    ],
)
def test_what_differs_between_scans_is_found(first, second, mixed):
    assert earlier_points([frame(1.0, **first), frame(1.1, **second)], SPACE).mixed == mixed


def test_a_motor_that_follows_the_energy_is_no_condition():
    scans = [frame(en=[en] * 4, bend=2 * en).assign(h=[1, 1.1, 1.2, 1.3]) for en in (2, 4)]
    assert earlier_points(scans, SPACE).mixed == ()


def test_a_field_axis_takes_the_field_and_another_kf_is_pointed_out():
    space = SliceSpace(SPECTROMETER, SPACE.slice, [ExtraAxis("magnet", 0, 10, unit="T")])
    found = earlier_points([frame(1.0, MAG=0, Ef=5), frame(1.1, MAG=8, Ef=5)], space)
    assert (found.mixed, [point["magnet"] for point in found.points]) == ((), 4 * [0] + 4 * [8])
    assert "8 points were counted at another kf than this run's 2.662" in found.summary


@pytest.mark.parametrize(
    ("counts", "monitor", "used"),
    [
        ((0, 0, 0, 0), 0, 4),
        ((1, 0, 2, 0), (0, 3, 1, 0), 4),
        ((40, 55, 61, 48), 0, 8),
        ((40, 55, 1, 0), (6e4, 6e4, 2, 0), 6),
    ],
    ids=["closed", "closed, with dark counts", "a dead monitor", "closed in mid-scan"],
)
def test_a_closed_shutter_gives_no_zeros(counts, monitor, used):
    assert (
        len(earlier_points([frame(1.0, monitor=6e4), frame(1.1, counts=counts, monitor=monitor)], SPACE).points) == used
    )


def test_a_count_is_used_once_in_whatever_table_it_comes(tmp_path):
    made = Experiment(tmp_path)
    made.line()
    made.line()  # true repeats
    table = read_scans(tmp_path)
    bare = table[["h", "k", "l", "en", "counts", "monitor"]].round(3)
    bare.attrs = {}
    shuffled = bare.sample(frac=1, random_state=0)
    for sources in ([tmp_path, table], [shuffled, tmp_path], [tmp_path, bare[5:30]], [bare[:60], bare[30:]]):
        assert sorted(gather(sources).table["counts"]) == sorted(table["counts"])


def test_true_repeats_that_agree_by_chance_are_kept():
    rng = np.random.default_rng(0)
    scans = [frame(en=np.arange(25), counts=rng.poisson(0.7, 25), monitor=1e4) for _ in range(40)]
    assert len(gather(scans).table) == 40 * 25
    assert len(gather([frame(dc=0), frame(dc=100)]).table) == 8


@files.needs_real
def test_the_real_scans_and_the_table_made_from_them_give_each_point_once():
    gathered = gather([files.REAL.parent / "maps" / "nitio3_ctax_00l.csv", files.REAL / "nitio3_00l"])
    assert len(gathered.table) == 926
    assert not any(condition.mixed for condition in conditions.find(gathered.table, gathered.surroundings))
