import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from bluesky_loggp.tas import Lattice, Optics, Orientation, Slice, Spectrometer, UnreachableError
from bluesky_loggp.tas.units import FWHM_PER_SIGMA, MEV_PER_K2
from sim_devices import default_spectrometer

CUBIC = Orientation.from_vectors(Lattice(4, 4, 4), (1, 0, 0), (0, 1, 0))
signs = st.sampled_from([1, -1])


def test_elastic_scattering_obeys_braggs_law():
    a1, a2, a3, a4, a5, a6 = Spectrometer(CUBIC, k_fixed=2.662, senses=(-1, 1, -1)).angles([2, 0, 0, 0])[0]
    wavelength = 2 * np.pi / 2.662
    assert a4 == pytest.approx(2 * np.degrees(np.arcsin(wavelength / (2 * 2.0))))
    assert a2 == a6 == 2 * a1 == 2 * a5 == pytest.approx(-2 * np.degrees(np.arcsin(wavelength / (2 * 3.35416))))
    assert a3 == pytest.approx(a4 / 2 - 90)


def test_a_triclinic_reciprocal_lattice_is_dual_to_its_cell():
    cell = np.array([[5.0, 0.3, 0.1], [1.0, 6.0, -0.4], [-2.0, 1.5, 7.0]])
    edges = np.linalg.norm(cell, axis=1)
    angles = [np.degrees(np.arccos(cell[i] @ cell[j] / edges[i] / edges[j])) for i, j in ((1, 2), (0, 2), (0, 1))]
    b, dual = Lattice(*edges, *angles).b_matrix, 2 * np.pi * np.linalg.inv(cell)
    np.testing.assert_allclose(b.T @ b, dual.T @ dual, atol=1e-12)


@given(
    cell=st.tuples(*[st.floats(3, 12)] * 3, *[st.floats(70, 115)] * 3),
    fixed=st.sampled_from(["ki", "kf"]),
    senses=st.tuples(signs, signs, signs),
    a3=st.tuples(st.floats(-360, 360), signs),
    where=st.tuples(st.floats(0.3, 1.5), st.floats(-1, 1), st.floats(-4, 10)),
)
def test_angles_lead_back_to_the_point(cell, fixed, senses, a3, where):
    u, v = np.array([1, 1, 0]), np.array([0, -1, 2])
    orientation = Orientation.from_vectors(cell, u, v)
    spectrometer = Spectrometer(orientation, fixed=fixed, k_fixed=3.0, senses=senses, a3_zero=a3[0], a3_sense=a3[1])
    point = [*(where[0] * u + where[1] * v), where[2]]
    assume(spectrometer.reachable(point)[0])
    angles = spectrometer.angles(point)
    np.testing.assert_allclose(spectrometer.points(angles)[0], point, atol=1e-8)
    assert tuple(np.sign(angles[0, [1, 3, 5]])) == senses
    assert angles[0, 1 if fixed == "ki" else 5] == spectrometer.angles([*point[:3], 0])[0, 1 if fixed == "ki" else 5]


def test_zero_and_sense_of_the_sample_rotation():
    plain = Spectrometer(CUBIC).angles([1, 1, 0, 3])[0, 2]
    assert Spectrometer(CUBIC, a3_zero=20, a3_sense=-1).angles([1, 1, 0, 3])[0, 2] == pytest.approx(20 - plain)
    assert Spectrometer(CUBIC, limits={"a3": (200, 400)}).angles([1, 1, 0, 3])[0, 2] == pytest.approx(plain + 360)


def test_a_ub_matrix_and_two_vectors_say_the_same():
    mounted = Orientation.from_vectors((5, 5, 13, 90, 90, 120), (1, 1, 0), (0, 0, 1))
    np.testing.assert_allclose(Orientation.from_ub(mounted.matrix / (2 * np.pi)).matrix, mounted.matrix)
    np.testing.assert_allclose(Orientation.from_ub(mounted.matrix, includes_two_pi=True).matrix, mounted.matrix)


@pytest.mark.parametrize(
    ("point", "cause"),
    [
        ((1, 0, 3, 2), "out of the scattering plane"),
        ((9, 9, 9, 2), "triangle does not close"),
        ((0, 0, 0, 0), "triangle does not close"),
        ((1, 1, 3, -14), "monochromator cannot reflect"),
        ((0, 0, 5, 2), "a4 would be at -130.* outside its limits"),
        ((1, 1, np.nan, 2), "not a finite number"),
    ],
)
def test_an_unreachable_point_is_given_its_cause(point, cause):
    assert not default_spectrometer().reachable(point)[0]
    with pytest.raises(UnreachableError, match=cause):
        default_spectrometer().check(point)


def test_a_move_takes_as_long_as_its_slowest_axis():
    spectrometer = Spectrometer(CUBIC, velocities={"a3": 2.0, "a4": 0.1}, settle_time=1.5)
    seconds = spectrometer.move_time([2, 0, 0, 0], [[0, 2, 0, 0], [1, 0, 0, 0], [9, 0, 0, 0]])
    a4 = 2 * np.degrees(np.arcsin(np.pi / 2.662 / np.array([2.0, 4.0])))
    np.testing.assert_allclose(seconds, [90 / 2.0 + 1.5, (a4[0] - a4[1]) / 0.1 + 1.5, np.inf])


def test_inelastic_resolution_agrees_with_rays_traced_through_the_instrument():
    spectrometer = default_spectrometer()
    optics, angles = spectrometer.optics, spectrometer.angles([0.7, 0.7, 3, 9])
    _, a2, a3, a4, _, a6 = np.radians(angles[0])
    rng, sigma = np.random.default_rng(0), np.radians(1 / 60) / FWHM_PER_SIGMA

    def arm(two_theta, widths, mosaic):
        """Rays before and after a crystal, kept if one of its mosaic blocks reflects the one into the other."""
        before, after = rng.normal(0, np.multiply(widths, sigma), (600_000, 2)).T
        kept = rng.random(len(before)) < np.exp(-0.5 * ((before + after) / 2 / (mosaic * sigma)) ** 2)
        k = np.pi / spectrometer.dm / np.abs(np.sin((two_theta + after - before) / 2))
        return [column[kept][:100_000] for column in (k, before, after)]

    ki, _, towards_sample = arm(a2, optics.horizontal[:2], optics.monochromator_mosaic)
    kf, from_sample, _ = arm(a6, optics.horizontal[2:], optics.analyser_mosaic)
    turn = a3 + rng.normal(0, optics.sample_mosaic * sigma, len(ki))
    q = (ki * np.exp(1j * towards_sample) - kf * np.exp(1j * (a4 + from_sample))) * np.exp(-1j * turn)
    traced = np.cov([q.real, q.imag, MEV_PER_K2 * (ki**2 - kf**2)])

    to_table = np.zeros((3, 4))
    to_table[:2, :3], to_table[2, 3] = spectrometer.orientation.matrix[:2], 1
    ours = to_table @ spectrometer.hkle_covariance(angles)[0] @ to_table.T
    scale = np.sqrt(np.outer(traced.diagonal(), traced.diagonal()))
    np.testing.assert_allclose(ours / scale, traced / scale, atol=0.02)


def test_it_survives_json():
    spectrometer = default_spectrometer()
    assert Spectrometer.from_dict(json.loads(json.dumps(spectrometer.to_dict()))) == spectrometer


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Lattice(4, -4, 4), "lattice's b must be above zero"),
        (lambda: Lattice(4, 4, 4, 20, 30, 100), "no unit cell"),
        (lambda: Orientation.from_vectors(Lattice(4, 4, 4), (1, 1, 0), (2, 2, 0)), "parallel"),
        (lambda: Orientation.from_ub(np.ones((3, 3))), "singular"),
        (lambda: Optics(horizontal=(40, 40, 0, 40)), "horizontal collimation must be above zero"),
        (lambda: Spectrometer(CUBIC, senses=(1, 0, 1)), "each sense"),
        (lambda: Spectrometer(CUBIC, fixed="ef"), "fixed must be one of"),
        (lambda: Spectrometer(CUBIC, k_fixed=0.5), "reflects nothing"),
        (lambda: Spectrometer(CUBIC, limits={"a7": (0, 1)}), "a7"),
        (lambda: replace(default_spectrometer(), velocities={"a3": 0}), "velocity of a3"),
        (lambda: Slice((0, 0, 3), (1, 1, 0), (0, 1), en=2, direction2=(2, 2, 0), q2=(0, 1)), "parallel"),
        (lambda: Slice((0, 0, 3), (0, 0, 0), (0, 1), en=2), r"must not be \(0, 0, 0\)"),
        (lambda: Slice((0, 0, 3), None, (0, 1), en=2), "go together"),
    ],
)
def test_bad_settings_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_a_slice_has_coordinates_and_labels():
    cut = Slice((0, 0, 3), (1, 1, 0), (0, 2), en=5, direction2=(-0.5, -0.5, -1), q2=(0, 1))
    np.testing.assert_allclose(cut.points([1, 1]), [[0.5, 0.5, 2, 5]])
    np.testing.assert_allclose(cut.coordinates([0.5, 0.5, 2, 5.1], default_spectrometer()), [[1, 1]])
    assert cut.label("q") == "q in (q-0.5q2, q-0.5q2, 3-q2) (r.l.u.)"


def test_a_point_beside_a_slice_is_projected_at_right_angles_in_a_hexagonal_lattice():
    spectrometer = Spectrometer(Orientation.from_vectors((5, 5, 9, 90, 90, 120), (1, 0, 0), (0, 1, 0)))
    line = Slice((0, 0, 0), (1, 0, 0), (0, 2), en=0)
    np.testing.assert_allclose(line.coordinates([1 - 0.1, 0.2, 0, 0], spectrometer), [[1.0]])
