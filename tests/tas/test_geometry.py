import numpy as np

from bluesky_loggp.tas import Geometry, Slice
from bluesky_loggp.tas.geometry import resolution_section
from sim_devices import default_spectrometer

CUT = Slice((0, 0, 2.5), (1, 1, 0), (0, 1), en=(2, 12))
X = np.array([[0.3, 4.0], [0.8, 9.0]])


def test_a_slice_is_a_geometry():
    assert isinstance(CUT, Geometry)
    step = np.array([0.01, -0.2])
    np.testing.assert_allclose(step @ CUT.jacobian(X), CUT.points(X + step) - CUT.points(X))
    np.testing.assert_allclose(CUT.project(CUT.points(X), default_spectrometer().orientation.matrix), X)


def test_the_section_is_the_resolution_along_the_geometry():
    spectrometer = default_spectrometer()
    step = np.array([0.01, -0.2])
    offsets = CUT.points(X + step) - CUT.points(X)
    covariances = spectrometer.hkle_covariance(spectrometer.angles(CUT.points(X)))
    true = [
        offset @ np.linalg.solve(covariance, offset) for offset, covariance in zip(offsets, covariances, strict=True)
    ]
    np.testing.assert_allclose(step @ resolution_section(spectrometer, CUT, X) @ step, true)
