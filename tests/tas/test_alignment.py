"""Arcs, and an orientation from measured reflections. The truth is a crystal that scipy turns."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from bluesky_loggp import Arcs, Lattice, Orientation, Spectrometer, align
from bluesky_loggp.tas import UnreachableError
from bluesky_loggp.tas.alignment import align_direction

HEXAGONAL = Lattice(4.1, 4.1, 6.7, gamma=120)
MOUNTED = Orientation.from_vectors(HEXAGONAL, (1, 0, 0), (0, 0, 1))
NOMINAL = Spectrometer(MOUNTED, a3_zero=12, a3_sense=-1)
TILTING = replace(NOMINAL, arcs=Arcs(), limits={"gl": (-10, 10), "gu": (-10, 10)})


def turned(spectrometer, degrees, lattice=HEXAGONAL):
    mounted = Orientation.from_vectors(lattice, (1, 0, 0), (0, 0, 1))
    turn = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    return replace(spectrometer, orientation=Orientation(turn @ mounted.matrix))


def found_on(spectrometer, *peaks):
    names = ("a3", "a4", *spectrometer.axes[6:])
    rows = (dict(zip(spectrometer.axes, spectrometer.angles([*hkl, 0])[0], strict=True)) for hkl in peaks)
    return [{"hkl": hkl, **{name: row[name] for name in names}} for hkl, row in zip(peaks, rows, strict=True)]


@given(st.floats(-0.2, 0.2), st.floats(-5, 5), st.floats(-5, 5), st.sampled_from([(1, 1), (-1, 1), (1, -1)]))
def test_the_angles_with_arcs_put_q_where_the_neutron_gives_it(k, lower, upper, senses):
    spectrometer = replace(NOMINAL, arcs=Arcs((lower, upper), senses))
    point = [1, k, 1.3, 4]
    angles = spectrometer.angles(point)
    _, _, a3, a4, _, _, *readings = angles[0]
    level, tilt = (Rotation.from_euler("XY", np.multiply(r, senses), degrees=True) for r in ((lower, upper), readings))
    table = Rotation.from_euler("z", -(a3 - 12), degrees=True)
    ki, kf = (k.item() for k in spectrometer.wave_numbers(np.array([4.0])))
    scattered = [ki - kf * np.cos(np.radians(a4)), -kf * np.sin(np.radians(a4)), 0]
    np.testing.assert_allclose((table * tilt * level.inv()).apply(MOUNTED.to_q(point[:3])), scattered, atol=1e-9)
    np.testing.assert_allclose(spectrometer.points(angles)[0], point, atol=1e-9)


def test_in_the_plane_the_arcs_stay_level_and_change_nothing():
    spectrometer = replace(NOMINAL, arcs=Arcs(level=(1.5, -2)))
    points = [[1, 0, 1, 3], [0, 0, 2, 0]]
    angles = spectrometer.angles(points)
    np.testing.assert_allclose(angles, np.c_[NOMINAL.angles(points), [[1.5, -2]] * 2], atol=1e-9)
    np.testing.assert_allclose(spectrometer.hkle_covariance(angles), NOMINAL.hkle_covariance(angles[:, :6]), atol=1e-12)


def test_arcs_reach_out_of_the_plane_as_far_as_their_limits():
    points = [[1, 0.1, 1, 3], [1, 0.6, 1, 3]]
    assert NOMINAL.reachable(points).tolist() == [False, False]
    assert TILTING.reachable(points).tolist() == [True, False]
    with pytest.raises(UnreachableError, match=r"gu would be at .* outside its limits of -10 to 10"):
        TILTING.check(points[1])
    slow = replace(TILTING, velocities={"gu": 0.1})
    assert slow.move_time([1, 0, 1, 3], points[0]) == pytest.approx(abs(slow.angles(points[0])[0, 7]) / 0.1)


@given(st.floats(-180, 180), st.sampled_from([0, 180]))
def test_two_reflections_give_the_mounting(about_z, upside_down):
    true = turned(NOMINAL, (upside_down, 0, about_z))
    aligned = align(NOMINAL, found_on(true, (1, 0, 0), (0, 0, 2)))
    np.testing.assert_allclose(aligned.orientation.matrix, true.orientation.matrix, atol=1e-8)


def test_the_lattice_is_refined_only_if_asked_and_keeps_its_system():
    true = turned(NOMINAL, (0, 0, 20), Lattice(4.128, 4.128, 6.652, gamma=120))
    reflections = found_on(true, (1, 0, 0), (0, 0, 2), (1, 0, 1))
    kept = align(NOMINAL, reflections)
    assert kept.orientation.lattice.a == pytest.approx(4.1)
    assert kept.strains[:2] == pytest.approx([4.1 / 4.128 - 1, 6.7 / 6.652 - 1])
    refined = align(NOMINAL, reflections, refine=True)
    np.testing.assert_allclose(refined.orientation.matrix, true.orientation.matrix, atol=1e-6)
    assert "Lattice: 4.128, 4.128, 6.652, 90, 90, 120" in repr(refined)
    only_c = align(NOMINAL, reflections[:2], refine=["c"]).orientation.lattice
    assert (only_c.a, only_c.c) == pytest.approx((4.1, 6.652), abs=1e-5)


def test_what_the_reflections_cannot_tell_stays_as_it_was():
    stated = turned(NOMINAL, (0, 0, 0), Lattice(5, 6, 7, beta=100))
    true = turned(NOMINAL, (0, 0, 5), Lattice(5.05, 6.2, 6.95, beta=100.6))
    found = align(stated, found_on(true, (2, 0, 0), (0, 0, 2)), refine=True).orientation.lattice
    assert list(vars(found).values()) == pytest.approx([5.05, 6, 6.95, 90, 100.6, 90], abs=1e-4)


def test_more_reflections_average_their_errors():
    rng = np.random.default_rng(0)
    true = turned(NOMINAL, (0, 0, 40))
    exact = found_on(true, *[(h, 0, l) for h in (-1, 1, 2) for l in (-2, -1, 1, 2)])
    misses = []
    for _ in range(30):
        noisy = [one | {"a3": one["a3"] + rng.normal(0, 0.1)} for one in exact]
        misses.append(align(NOMINAL, noisy).spectrometer.angles([1, 0, 0, 0]) - true.angles([1, 0, 0, 0]))
    assert np.std(np.array(misses)[:, 0, 2]) == pytest.approx(0.1 / np.sqrt(12), rel=0.35)


def test_with_arcs_the_plane_of_the_first_two_reflections_is_levelled():
    true = turned(TILTING, (2, -3, 25))
    aligned = align(TILTING, found_on(true, (1, 0, 0), (2, 0, 0), (0, 0, 2))).spectrometer
    points = [[1, 0, 1, 3], [-1, 0, 2, 0], [1, 0.1, 1, 3]]
    angles = aligned.angles(points)
    np.testing.assert_allclose(true.points(angles), points, atol=1e-8)
    np.testing.assert_allclose(angles[:2, 6:], [aligned.arcs.level] * 2, atol=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"hkl": (1, 0, 2)}, r"not of one crystal.* is off by"),
        ({"hkl": (0, 0, 3)}, r"\(0 0 3\) is off by .* or give refine=True"),
        ({"hkl": (2, 0, 0)}, "not all parallel"),
        ({"a4": 40}, "the sign of the sample's scattering sense"),
        ({"a3": np.nan}, "a reflection's a3"),
        ({"gl": 0}, "each reflection is a dict of hkl, a3, a4,"),
    ],
)
def test_reflections_that_do_not_fit_are_refused(change, message):
    first, second = found_on(NOMINAL, (1, 0, 0), (0, 0, 2))
    with pytest.raises(ValueError, match=message):
        align(NOMINAL, [first, second | change])


@given(st.floats(-170, 170))
def test_one_reflection_turns_the_crystal_about_the_vertical(about_z):
    true = turned(NOMINAL, (0, 0, about_z))
    aligned = align_direction(NOMINAL, found_on(true, (1, 0, 1)))
    np.testing.assert_allclose(aligned.orientation.matrix, true.orientation.matrix, atol=1e-8)


def test_parallel_reflections_refine_only_the_edge_that_they_measure():
    true = turned(NOMINAL, (0, 0, 3), Lattice(4.15, 4.15, 6.65, gamma=120))
    aligned = align_direction(NOMINAL, found_on(true, (0, 0, 2), (0, 0, -4)), refine=True)
    assert (aligned.orientation.lattice.a, aligned.orientation.lattice.c) == pytest.approx((4.1, 6.65), abs=1e-4)
    assert aligned.turns.max() < 1e-6
    with pytest.raises(ValueError, match="must be parallel"):
        align_direction(NOMINAL, found_on(true, (0, 0, 2), (1, 0, 0)))
