"""Against recorded motor angles and other programs' resolution matrices."""

import numpy as np
import pytest

from bluesky_loggp.tas import Optics, Orientation, Spectrometer
from bluesky_loggp.tas.units import MEV_PER_K2
from tests.helpers import shared_json


def worst_errors(data, orientation, **sample_rotation):
    spectrometer = Spectrometer(
        orientation,
        fixed=data["fixed"],
        k_fixed=np.sqrt(data["fixed_energy_meV"] / MEV_PER_K2),
        dm=data["dm"],
        da=data["da"],
        senses=[sense or 1 for sense in data["signs_of_recorded_a2_a4_a6"]],
        **sample_rotation,
    )
    angles = spectrometer.angles([[row[key] for key in ("h", "k", "l", "en")] for row in data["rows"]])
    errors = {}
    for axis in ("a2", "a3", "a4", "a6"):
        if data["rows"][0].get(axis) is not None:
            difference = angles[:, int(axis[1]) - 1] - [row[axis] for row in data["rows"]]
            errors[axis] = np.abs((difference + 180) % 360 - 180).max()
    return errors


@pytest.mark.parametrize("data", shared_json("kinematics"))
def test_recorded_angles_are_met_from_two_vectors(data):
    fit = data["check"]["sample_rotation"]["fits"][0]
    # Where a file's v lies clockwise of u, -v is the one that lies counter-clockwise.
    orientation = Orientation.from_vectors(data["lattice"], data["u"], -fit["s"] * fit["t"] * np.array(data["v"]))
    errors = worst_errors(data, orientation, a3_zero=fit["offset_deg"], a3_sense=fit["s"])
    assert {"a3", "a4"} <= set(errors)
    assert np.max(list(errors.values())) < 0.03, errors


@pytest.mark.parametrize("data", [p for p in shared_json("kinematics") if p.marks or "ub" in p.values[0]])
def test_recorded_angles_are_met_from_a_spice_ub_with_nothing_fitted(data):
    errors = worst_errors(data, Orientation.from_ub(data["ub"], plane_normal=data["plane_normal"]), a3_zero=-90)
    assert np.max(list(errors.values())) < 0.03, errors


@pytest.mark.parametrize("data", shared_json("resolution"))
def test_resolution_matrices_of_other_programs_are_met(data):
    p = data["parameters"]
    optics = Optics(
        p["hcol_arcmin"], p["vcol_arcmin"], p["mono_mosaic_arcmin"], p["ana_mosaic_arcmin"], p["sample_mosaic_arcmin"]
    )
    spectrometer = Spectrometer(
        Orientation.from_vectors(p["lattice"], p["hkl"], np.cross(p["hkl"], (1, -1, 3))),
        k_fixed=np.sqrt(p["ef_meV"] / MEV_PER_K2),
        dm=p["dm"],
        da=p["da"],
        senses=p["senses"],
        optics=optics,
    )
    np.testing.assert_allclose(spectrometer.resolution([*p["hkl"], p["en"]])[0], data["matrix"], rtol=1e-3, atol=1e-6)
