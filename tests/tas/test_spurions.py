"""Predicted spurions, against measured ones and against the rules worked out by hand."""

import re
from dataclasses import replace

import numpy as np
import pytest

from bluesky_loggp import Lattice, Optics, Orientation, Spectrometer
from bluesky_loggp.tas.space_groups import is_reflection
from bluesky_loggp.tas.spurion_sources import powder_lines
from bluesky_loggp.tas.spurions import predicted_spurions
from bluesky_loggp.tas.units import MEV_PER_K2
from tests.helpers import shared_physics

MNF2 = Orientation.from_vectors(Lattice(4.87, 4.87, 3.3), (1, 0, 0), (0, 0, 1))
THERMAL = Spectrometer(MNF2, senses=(1, 1, 1), optics=Optics((40, 40, 40, 80)))


def at_angles(spectrometer, en, a3, a4):
    angles = spectrometer.angles([1, 0, 1, en])
    angles[:, 2:4] = a3, a4
    return spectrometer.points(angles)


def names_at(spectrometer, point):
    return [one.name for one in predicted_spurions(spectrometer, point) if one.distances[0] < 0.3]


def currat_axe(spectrometer, hkl, en, arm):
    """The point whose A3 and A4 are those of the Bragg peak, at the wave number of this arm."""
    k = dict(zip(("ki", "kf"), spectrometer.wave_numbers(np.array([en])), strict=True))[arm].item()
    return at_angles(spectrometer, en, *replace(spectrometer, k_fixed=k).angles([*hkl, 0])[0, 2:4])


def test_the_currat_axe_peaks_that_were_measured_on_mnf2_are_met():
    for check in shared_physics("spurions_and_monitor")["currat_axe"]["checks"]:
        k_fixed = np.sqrt(check["ef"] / MEV_PER_K2)
        spectrometer = replace(THERMAL, k_fixed=k_fixed, optics=Optics())
        en = check["ei"] - check["ef"]
        peak = "({} 0 {})".format(*check["bragg_hl"])
        for kind, crystal in (("A", "analyser"), ("M", "monochromator")):
            h, l = check[kind]["predicted_hl"]
            assert f"Currat-Axe peak of {peak} through the {crystal}" in names_at(spectrometer, [h, 0, l, en])
            beside = [[h, 0, -l, en], [h + 0.15, 0, l, en], [h, 0, l + 0.15, en]]
            assert not spectrometer.spurions(beside)["currat_axe"].any()
        h, l = check["A"]["measured_centroid_hl"]
        assert spectrometer.spurions([h, 0, l, en])["currat_axe"].all()


@pytest.mark.parametrize("settings", [{}, {"fixed": "ki", "k_fixed": 3.5}, {"senses": (-1, -1, 1), "a3_sense": -1}])
@pytest.mark.parametrize(("arm", "crystal"), [("ki", "analyser"), ("kf", "monochromator")])
def test_a_currat_axe_peak_has_the_angles_of_its_bragg_peak(settings, arm, crystal):
    spectrometer = replace(THERMAL, a3_zero=31, **settings)
    point = currat_axe(spectrometer, (2, 0, 1), 6.0, arm)
    assert f"Currat-Axe peak of (2 0 1) through the {crystal}" in names_at(spectrometer, point)


def test_an_absent_reflection_gives_none_unless_it_is_magnetic():
    point = currat_axe(THERMAL, (1, 0, 0), 5.0, "ki")
    nuclear = replace(THERMAL, space_group="P42/mnm")
    ordered = replace(nuclear, propagation_vectors=[(0, 0, 0)])
    assert [one.spurions(point)["currat_axe"].item() for one in (THERMAL, nuclear, ordered)] == [True, False, True]
    satellite = currat_axe(THERMAL, (2, 0, -0.3), 5.0, "ki")
    assert not THERMAL.spurions(satellite)["currat_axe"].item()
    assert replace(THERMAL, propagation_vectors=[(0, 0, 0.3)]).spurions(satellite)["currat_axe"].item()


@pytest.mark.parametrize(
    ("group", "present", "absent"),
    [
        ("Fm-3m", [(1, 1, 1), (2, 0, 0)], [(1, 0, 0), (1, 1, 0)]),
        ("Fd-3m", [(1, 1, 1), (4, 0, 0), (2, 2, 0)], [(2, 0, 0), (4, 2, 0)]),
        ("P63/mmc", [(0, 0, 2), (1, 0, 1)], [(0, 0, 1), (1, 1, 1), (2, -1, 3)]),
        ("R-3", [(0, 0, 3), (1, 0, 1)], [(0, 0, 1), (1, 0, 0)]),
    ],
)
def test_absences_are_those_of_the_tables(group, present, absent):
    assert all(is_reflection(group, np.array(hkl)) for hkl in present)
    assert not any(is_reflection(group, np.array(hkl)) for hkl in absent)


def test_a_bragg_peak_is_no_spurion_and_its_second_order_is():
    found = THERMAL.spurions([[2, 0, 0, 0], [1.5, 0, 0.5, 0], [1.5, 0, 0.5, 3]])
    assert not found["currat_axe"].any()
    assert found["higher_order"].tolist() == [False, True, False]
    assert "order 2 of (2 0 0)" in names_at(replace(THERMAL, space_group=136), [1, 0, 0, 0])


def test_the_higher_orders_that_nicos_lists_are_met():
    for setting, lines in shared_physics("spurions_and_monitor")["higher_order"]["checks_by_running_nicos"].items():
        spectrometer = replace(THERMAL, k_fixed=float(setting[3:]), max_order=5)
        for line in lines:
            en, m, n = re.search(r"transfer +(\S+) meV for (\d) ki = (\d) kf", line).groups()
            name = "ki = 2 kf" if int(n) == 2 * int(m) else f"{m} ki = {n} kf"
            assert f"higher order {name}" in names_at(spectrometer, at_angles(spectrometer, float(en), 0, 50))


@pytest.mark.parametrize(("fixed", "en"), [("kf", 1.25 * 14.7), ("kf", 3 * 14.7), ("ki", 5 / 9 * 14.7)])
def test_a_graphite_filter_stops_the_higher_orders(fixed, en):
    spectrometer = replace(THERMAL, fixed=fixed)
    points = [at_angles(spectrometer, transfer, 0, 50)[0] for transfer in (en, 0.7 * en)]
    assert spectrometer.spurions(points)["higher_order"].tolist() == [True, False]
    assert not replace(spectrometer, filters="PG").spurions(points)["higher_order"].any()


def test_beryllium_stops_what_is_too_fast_and_a_selector_all_but_ki():
    cold = replace(THERMAL, k_fixed=1.5)
    points = np.vstack([currat_axe(cold, (1, 0, 0), 2.0, arm) for arm in ("ki", "kf")])
    found = [replace(cold, filters=names).spurions(points)["currat_axe"].tolist() for names in ([], "Be", "selector")]
    assert found == [[True, True], [False, True], [True, False]]


def test_the_powder_lines_that_nicos_lists_are_met():
    reference = shared_physics("spurions_and_monitor")["powder"]
    ours = powder_lines(THERMAL.powders)
    for name, spacing in reference["d_A"].items():
        assert ours[f"{name[:2]} ({name[3:].replace(',', ' ')})"] == pytest.approx(spacing, rel=5e-4)
    for setting, lines in reference["checks_by_running_nicos"].items():
        spectrometer = replace(THERMAL, k_fixed=float(setting.partition("=")[2]))
        for name, a4 in re.findall(r"(\w\w \S+) at +(\S+) deg", " ".join(lines)):
            line = f"{name[:2]} ({name[3:].replace(',', ' ')})"
            assert line in " ".join(names_at(spectrometer, at_angles(spectrometer, 0, 10, float(a4))))


@pytest.mark.parametrize("sense", [1, -1])
def test_a_powder_of_ones_own_has_a_line_at_ki_and_one_at_kf(sense):
    spectrometer = replace(THERMAL, senses=(1, sense, 1), powders={"ice": [3.9]})
    for arm, k in zip(("ki", "kf"), spectrometer.wave_numbers(np.array([8.0])), strict=True):
        a4 = sense * 2 * np.degrees(np.arcsin(np.pi / 3.9 / k.item()))
        assert names_at(spectrometer, at_angles(spectrometer, 8, 17, a4)) == [f"powder line ice (d = 3.9) at {arm}"]


def test_a_line_is_as_wide_as_the_collimation_makes_it():
    """For a small angle, the two collimators beside the sample add in quadrature."""
    for width in (10, 30):
        optics = Optics((6000, width, width, 6000), monochromator_mosaic=1, analyser_mosaic=600)
        spectrometer = replace(THERMAL, dm=1.2, optics=optics, powders={"wide": [20.0]})
        centre = 2 * np.degrees(np.arcsin(np.pi / 20 / 2.662))
        half_width = np.hypot(width, width) / 60 / 2
        [line, *_] = predicted_spurions(spectrometer, at_angles(spectrometer, 0, 0, centre + half_width))
        assert np.exp(-0.5 * line.distances.item() ** 2) == pytest.approx(0.5, abs=0.02)


def test_points_without_angles_touch_none():
    found = THERMAL.spurions([[30, 0, 0, 5], [1, 1, 0, 5], [np.nan] * 4])
    assert list(found) == ["currat_axe", "higher_order", "powder"]
    assert not np.any(list(found.values()))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"filters": ["lead"]}, "a filter must be one of"),
        ({"powders": ["Fe"]}, "a powder without d-spacings must be one of 'Al', 'Cu'"),
        ({"powders": {"ice": [-1]}}, "a d-spacing of ice"),
        ({"powders": {"ice": [1.0] * 201}}, "at most 200 lines"),
        ({"space_group": "m-3m"}, "space_group must be"),
        ({"space_group": "Q5"}, "neither a space group"),
        ({"propagation_vectors": (0, 0, 0.5)}, "a list such as"),
        ({"max_order": 6}, "max_order"),
    ],
)
def test_wrong_sources_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        replace(THERMAL, **settings)
