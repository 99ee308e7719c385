import json

import numpy as np
import pytest

from bluesky_loggp import Lattice
from bluesky_loggp.agents import SliceSpace
from bluesky_loggp.tas import Geometry, QPath, Slice
from bluesky_loggp.tas.cuts import stated_cut
from bluesky_loggp.tas.indices import written
from sim_devices import default_spectrometer

HEXAGONAL = Lattice(5, 5, 14, gamma=120)
TO_Q = HEXAGONAL.b_matrix
GMKG = [(1, 0, 0), (1.5, 0, 0), (4 / 3, 1 / 3, 0), (1, 0, 0)]


def closed(en=(0, 10)):
    return QPath(GMKG, ["G", "M", "K", "G"], en=en, lattice=HEXAGONAL)


def test_the_legs_have_the_lengths_of_the_hexagonal_zone():
    path = closed()
    assert isinstance(path, Geometry)
    np.testing.assert_allclose(np.diff(path.distances), 2 * np.pi / 5 * np.array([3**-0.5, 1 / 3, 2 / 3]))
    np.testing.assert_allclose(path.points([[q, 4] for q in path.distances]), [(*hkl, 4) for hkl in GMKG], atol=1e-12)
    assert str(path) == "Q from G (1, 0, 0) by M (1.5, 0, 0), K (4/3, 1/3, 0) to G (1, 0, 0), and 0 to 10 meV"
    assert path.distances_of("G").tolist() == [0, path.bounds["q"][1]]


@pytest.mark.parametrize("seed", range(5))
def test_any_point_goes_to_the_nearest_place_and_the_jacobian_is_the_derivative(seed):
    rng = np.random.default_rng(seed)
    path = QPath(rng.uniform(-2, 2, (seed + 2, 3)), en=(0, 10), lattice=HEXAGONAL)
    end = path.distances[-1]
    x = rng.uniform(0, [end, 10], (50, 2))
    np.testing.assert_allclose(path.project(path.points(x), TO_Q), x, atol=1e-8)
    for axis, step in enumerate(1e-7 * np.eye(2)):
        slopes = (path.points(x + step) - path.points(x)) / 1e-7
        np.testing.assert_allclose(path.jacobian(x)[:, axis], slopes, atol=1e-5)

    anywhere = rng.uniform(-2, 2, (50, 4))
    dense = path.points([[q, 0] for q in np.r_[np.linspace(0, end, 4000), path.distances]])
    least = np.linalg.norm((anywhere[:, None] - dense)[..., :3] @ TO_Q.T, axis=2).min(axis=1)
    found = path.points(path.project(anywhere, TO_Q).clip([0, -9], [end, 9]))
    np.testing.assert_allclose(np.linalg.norm((anywhere - found)[:, :3] @ TO_Q.T, axis=1), least, atol=1e-3)


@pytest.mark.parametrize(
    "corners",
    [GMKG, [(1, 0, 0), (1.5, 0, 0), (1, 0, 0)], [(1, 0, 0), (2, 1, 0), (2, 0, 0), (1, 1, 0)]],
    ids=["closed", "retraced", "crossing"],
)
def test_a_readback_stays_on_the_leg_of_its_target(corners):
    path = QPath(corners, en=5.0, lattice=HEXAGONAL)
    ends = path.distances
    targets = np.r_[np.linspace(0, ends[-1], 500), ends, (ends[1:] + ends[:-1]) / 2][:, None]
    read = path.points(targets) + np.random.default_rng(0).uniform(-0.002, 0.002, (len(targets), 4))
    assert np.abs(path.project(read, TO_Q, near=targets) - targets).max() < 0.01
    assert np.abs(path.project(read, TO_Q) - targets).max() > 0.5  # which is what Q alone would give
    assert np.isnan(path.project([np.nan] * 4, TO_Q, near=[0.1])).all()


def test_the_resolution_on_each_leg_is_that_of_the_slice_along_it():
    spectrometer = default_spectrometer()
    space = SliceSpace(spectrometer, QPath([(1, 1, 3), (1.5, 1.5, 3), (1.5, 1.5, 3.5)], en=(2, 12)))
    for start, corner, direction in zip(
        space.slice.distances, space.slice.corners, [(1, 1, 0), (0, 0, 1)], strict=False
    ):
        unit = np.array(direction) / np.linalg.norm(direction) * 6.3 / (2 * np.pi)
        line = SliceSpace(spectrometer, Slice(corner, unit, (0, 1), en=(2, 12)))
        expected = line.resolution(np.array([[0.2, 6.0]]))
        np.testing.assert_allclose(space.resolution(np.array([[start + 0.2, 6.0]])), expected, rtol=1e-6)


def test_a_stored_path_keeps_its_own_lattice():
    stored = json.loads(json.dumps(closed().stored()))
    again = stated_cut(stored).in_crystal(np.eye(3))
    assert (again.distances.tolist(), again.labels) == (closed().distances.tolist(), closed().labels)
    assert set(closed().to_dict()) == {"path", "path_labels", "en"}


def test_indices_are_written_as_decimals_or_thirds():
    assert written([-0.0, 0.3333, 0.333, -5 / 6, 1e-17, 0.0625]) == "(0, 1/3, 0.333, -5/6, 0, 0.0625)"
