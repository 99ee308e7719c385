"""Popovici's method and the widths, against other programs and closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from bluesky_loggp import Lattice, Optics, Orientation, Spectrometer
from bluesky_loggp.tas.units import FWHM_PER_SIGMA, MEV_PER_K2
from tests.helpers import shared_physics

SIZES = {
    "distances": (400, 200, 120, 80),
    "source": (6, 12),
    "monochromator": (15, 14, 0.2),
    "sample": (1, 2, 1),
    "analyser": (12, 10, 0.2),
    "detector": (2.5, 5),
}
UNIT_CRYSTAL = Orientation.from_vectors(Lattice(*[2 * np.pi] * 3), (1, 0, 0), (0, 1, 0))
OPEN = (600,) * 4


def covariance_of(case, **geometry):
    p = case["parameters"]
    optics = Optics(p["hcol"], p["vcol"], p["mono_mosaic"], p["ana_mosaic"], p["sample_mosaic"], **geometry)
    k_fixed = np.sqrt(p["e_fixed"] / MEV_PER_K2)
    spectrometer = Spectrometer(UNIT_CRYSTAL, fixed=p["fixed"], k_fixed=k_fixed, senses=p["senses"], optics=optics)
    return np.linalg.inv(spectrometer.resolution([p["q"], 0, 0, p["en"]])[0])


def difference(covariance, other):
    deviations = np.sqrt(other.diagonal())
    return np.abs((covariance - other) / np.outer(deviations, deviations)).max()


def from_others(case):
    return [np.linalg.inv(r["matrix"]) for name, r in case["results"].items() if name != "takin_eckold_sobolev"]


def test_inelastic_cooper_nathans_matrices_of_other_programs_are_met():
    cases = shared_physics("cooper_nathans_inelastic")["cases"]
    assert max(difference(covariance_of(case), other) for case in cases for other in from_others(case)) < 1e-3


def test_popovici_matrices_of_other_programs_are_met():
    for case in shared_physics("popovici")["cases"]:
        ours = covariance_of(case, **SIZES, radii=list(case["parameters"]["radii_cm"].values()))
        for other in from_others(case):
            assert difference(ours, other) < 1e-3, case["parameters"]
            assert difference(np.linalg.inv(ours), np.linalg.inv(other)) < 1e-3, case["parameters"]


def test_optimal_radii_are_those_of_the_reference():
    cases = [case for case in shared_physics("popovici")["cases"] if case["parameters"]["focusing"] == "double"]
    assert len(cases) == 6
    for case in cases:  # whose radii are rounded to a millimetre
        assert difference(covariance_of(case, **SIZES, radii=["optimal"] * 4), from_others(case)[0]) < 5e-3


@pytest.mark.parametrize("senses", [(1, -1, 1), (-1, -1, 1), (1, 1, -1)])
def test_with_huge_parts_popovici_is_cooper_nathans(senses):
    plain = Spectrometer(UNIT_CRYSTAL, senses=senses, optics=Optics((40, 30, 50, 80), (100, 120, 150, 200), 25, 35, 10))
    huge = {name: [1e3] * len(size) for name, size in SIZES.items()} | {"distances": SIZES["distances"]}
    sized = replace(plain, optics=replace(plain.optics, **huge))
    covariances = [np.linalg.inv(one.resolution([2, 1, 0, 7])[0]) for one in (sized, plain)]
    assert difference(*covariances) < 1e-3


def test_optimal_vertical_focusing_lets_the_whole_height_of_the_crystals_through():
    """With a tiny source and detector, Q up is then spread by the crystals' heights alone."""
    sizes = SIZES | {"source": (6, 0.01), "sample": (1, 0.01, 1), "detector": (2.5, 0.01)}
    optics = Optics(OPEN, [1e5] * 4, **sizes, radii=(None, "optimal", None, "optimal"))
    spectrometer = Spectrometer(UNIT_CRYSTAL, optics=optics)
    ki, kf = spectrometer.wave_numbers(np.array([5.0]))
    expected = FWHM_PER_SIGMA * np.hypot(ki * 14 / 200, kf * 10 / 120) / np.sqrt(12)
    np.testing.assert_allclose(spectrometer.widths([2, 0, 0, 5])["bragg_up"], expected, rtol=1e-3)


def test_the_widths_are_those_of_scans_through_the_resolution():
    spectrometer = Spectrometer(UNIT_CRYSTAL, optics=Optics(OPEN, OPEN, **SIZES, radii=["optimal"] * 4))
    point = [2, 0, 0, 5]
    widths = spectrometer.widths(point)
    matrix = spectrometer.resolution(point)[0]
    for name, step in zip(("bragg_along", "bragg_across", "bragg_up", "bragg_en"), np.eye(4), strict=True):
        half = step * widths[name] / 2
        assert np.exp(-0.5 * half @ matrix @ half) == pytest.approx(0.5)
    # A flat mode sums over Q: the Schur complement.
    curvature = matrix[3, 3] - matrix[3, :3] @ np.linalg.solve(matrix[:3, :3], matrix[:3, 3])
    assert np.exp(-0.5 * curvature * (widths["vanadium"] / 2) ** 2) == pytest.approx(0.5)


def test_a_point_without_angles_has_no_widths_and_spoils_no_other():
    spectrometer = Spectrometer(UNIT_CRYSTAL, optics=Optics(**SIZES))
    assert np.isnan(spectrometer.widths([[2, 0, 0, 5], [20, 0, 0, 5]])["vanadium"]).tolist() == [False, True]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"distances": (1, 2, 3, 4)}, "Give source, monochromator, sample, analyser, detector too"),
        ({"radii": (None,) * 4}, "Give distances, source"),
        (SIZES | {"sample": (1, 2)}, "the size of the sample must be 3"),
        (SIZES | {"distances": (400, 0, 120, 80)}, "distances must be above zero"),
        (SIZES | {"radii": "optimal"}, "radii must be four"),
        (SIZES | {"radii": (None, "best", None, None)}, "radii must be four"),
        (SIZES | {"radii": (None, -3, None, None)}, "a radius must be above zero"),
    ],
)
def test_optics_that_are_incomplete_or_wrong_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        Optics(**given)


def test_only_stated_optics_that_suit_the_method_are_reliable():
    assert Optics((48, 40, 40, 120)).reliable
    assert Optics(OPEN, **SIZES).reliable
    assert not Optics().reliable
    assert not Optics((48, 600, 80, 600)).reliable
    assert "many times too wide" in Spectrometer(UNIT_CRYSTAL, optics=Optics(OPEN)).describe()
