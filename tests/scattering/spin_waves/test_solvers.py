"""Each way of finding the modes, against the moments' equation of motion."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bluesky_loggp import SpinWaves
from bluesky_loggp.scattering.spin_waves import solvers
from tests.scattering.spin_waves.magnets import POINTS, X, Z, in_plane, site
from tests.scattering.spin_waves.precession import assert_responds_alike, repeated

TRICLINIC = (3.1, 4.2, 5.0, 82, 97, 105)
ORIGIN = (0, 0, 0)
METHODS = ("_oscillators", "_two_sites", "_split", "_real", "_general")


@pytest.fixture
def used(monkeypatch):
    """The names of the methods that have been called."""
    names = set()
    for name in METHODS:
        method = getattr(solvers, name)

        def noted(*arguments, name=name, method=method):
            names.add(name)
            return method(*arguments)

        monkeypatch.setattr(solvers, name, noted)
    return names


def as_model(positions, directions, spins, bonds, axis=None, g=None, **settings):
    """With a parameter of 1 for each bond, and an anisotropy D."""
    g = np.broadcast_to(2.0 if g is None else g, len(positions))
    sites = [site(*row[:3], g=row[3]) for row in zip(positions, directions, spins, g, strict=True)]
    exchanges = {f"J{number}": {"bond": bond[:3], "matrix": bond[3]} for number, bond in enumerate(bonds)}
    return SpinWaves(TRICLINIC, sites, exchanges, axis and {"D": axis}, **settings), dict.fromkeys(exchanges, 1.0)


def own_terms(count, strength, axis):
    return [(number, number, ORIGIN, strength * np.outer(axis, axis)) for number in range(count)]


def random_bonds(rng, signs, matrix):
    """None of them frustrates the collinear order that has these signs."""
    pairs = [(first, second) for first in range(len(signs)) for second in range(first, len(signs))]
    cells = [(1, 0, 0), (0, 1, 0), (1, 0, -1)]
    return [(i, j, cell, -signs[i] * signs[j] * rng.uniform(0.2, 1) * matrix()) for i, j in pairs for cell in cells]


@pytest.mark.parametrize(
    ("signs", "method"),
    [([1], "_oscillators"), ([1, -1], "_two_sites"), ([1, 1], "_two_sites"), ([1, -1, 1], "_split")],
)
def test_collinear_order_with_unlike_sites_a_hard_axis_and_a_field(signs, method, used):
    rng = np.random.default_rng(len(signs))
    positions = rng.random((len(signs), 3))
    spins = rng.uniform(0.5, 2.5, len(signs))
    g = rng.uniform(1.8, 2.4, len(signs))
    directions = np.outer(signs, Z)
    bonds = random_bonds(rng, signs, lambda: np.diag([0.8, 0.9, 1.0]))
    model, values = as_model(positions, directions, spins, bonds, X, g, fields={"B": Z})
    bonds += own_terms(len(signs), 0.3, X)
    moments = directions * spins[:, None]
    assert_responds_alike(
        model, values | {"D": 0.3, "B": 2.0}, positions, moments, bonds, [0, 0, 2.0], points=POINTS[:3], g=g
    )
    assert used == {method}


@pytest.mark.parametrize(("sign", "g"), [(1, 2.0), (-1, 2.0), (-1, (2.0, 2.5))])
def test_two_sites_that_are_alike(sign, g, used):
    positions = [ORIGIN, (0.5, 0, 0)]
    bonds = [(0, 1, cell, -sign * np.eye(3)) for cell in (ORIGIN, (-1, 0, 0))]
    bonds += [(number, number, (0, 1, 0), -0.3 * np.eye(3)) for number in (0, 1)]
    moments = np.outer([1, sign], Z)
    model, values = as_model(positions, moments, [1, 1], bonds, X, g)
    assert_responds_alike(
        model, values | {"D": 0.2}, positions, moments, bonds + own_terms(2, 0.2, X), points=POINTS[:3], g=g
    )
    assert used == {"_oscillators"}


@pytest.mark.parametrize(("count", "method"), [(1, "_general"), (2, "_general"), (4, "_general"), (2, "_real")])
def test_any_matrices_about_the_state_to_which_the_spins_relax(count, method, used):
    rng = np.random.default_rng(count)
    signs = [1, -1, 1, -1][:count]
    positions = rng.random((count, 3))
    bonds = random_bonds(rng, signs, lambda: np.eye(3) + rng.normal(0, 0.1, (3, 3)))
    if method == "_real":  # each site is a centre of inversion
        positions = [ORIGIN, (0.5, 0, 0)]
        bonds = [(i, j, cell, (matrix + matrix.T) / 2) for i, j, cell, matrix in bonds]
        bonds += [(i, j, (-1 - a, -b, -c), matrix) for i, j, (a, b, c), matrix in bonds if i != j]
    spins = rng.uniform(1, 2, count)
    model, values = as_model(positions, np.outer(signs, Z), spins, bonds, Z, fields={"B": (0.6, 0.8, 0)}, relax=True)
    values |= {"D": -0.5, "B": 9.0}
    moments = model.ground_state(**values).directions * spins[:, None]
    bonds += own_terms(count, -0.5, Z)
    assert_responds_alike(model, values, positions, moments, bonds, [5.4, 7.2, 0], points=POINTS[:3])
    assert used == {method}


@pytest.mark.parametrize(
    ("count", "field", "hard_axis"),
    [(5, 0.0, Z), (5, 3.0, Z), (2, 0.0, Z), (2, 3.0, Z), (3, 0.0, X), (2, 0.0, (0, 0.6, 0.8))],
    ids=["helix", "cone", "half turn", "canted half turn", "distorted", "tilted anisotropy"],
)
def test_a_spiral_of_two_sites_is_its_whole_magnetic_cell(count, field, hard_axis):
    # Each bond favours its own angle about z, so that the spiral is the ground state.
    pitch = 360 / count
    twist = 20 if count > 2 else 0

    def favouring(degrees, strength):
        return -strength * Rotation.from_euler("z", -degrees, degrees=True).as_matrix()

    positions = [(0.1, 0.2, 0), (0.45, 0.5, 0.3)]
    bonds = [(0, 1, ORIGIN, favouring(twist, 1)), (1, 0, (1, 0, 0), favouring(pitch - twist, 0.7))]
    bonds += [(0, 0, (1, 1, 0), favouring(pitch, 0.4)), (0, 1, (0, 0, -1), favouring(twist, 0.2))]
    settings = {"k": (1 / count, 0, 0), "normal": Z, "fields": {"B": Z}, "relax": True}
    model, values = as_model(positions, [X, in_plane(twist)], [1, 1.5], bonds, hard_axis, **settings)
    values |= {"D": 0.2, "B": field}
    directions = model.ground_state(**values).directions
    moments = directions * np.resize([1, 1.5], len(directions))[:, None]
    turn = Rotation.from_euler("z", pitch, degrees=True).as_matrix()
    positions, turned, bonds = repeated(positions, moments[:2], bonds + own_terms(2, 0.2, hard_axis), count, turn)
    assert len(moments) == (2 if hard_axis == Z else 2 * count)
    moments = turned if hard_axis == Z else moments
    assert_responds_alike(
        model, values, positions, moments, bonds, [0, 0, field], points=POINTS[:2], cells=(count, 1, 1)
    )


def test_a_layered_antiferromagnet_in_the_turning_frame(used):
    rng = np.random.default_rng(0)
    positions = [(0.1, 0.2, 0), (0.45, 0.5, 0.3)]
    cells = [(0, 1, ORIGIN), (0, 1, (0, -1, 0)), (0, 1, (-1, 0, 0)), (0, 0, (1, 0, 1)), (1, 1, (0, 1, 0))]
    bonds = [(*bond, (1 if bond[2][0] else -1) * rng.uniform(0.2, 1) * np.eye(3)) for bond in cells]
    model, values = as_model(positions, [X, X], [1, 2], bonds, Z, k=(0.5, 0, 0))
    whole = repeated(positions, [X, (2, 0, 0)], bonds + own_terms(2, 0.2, Z), 2, -np.eye(3))
    assert_responds_alike(model, values | {"D": 0.2}, *whole, points=POINTS[:3], cells=(2, 1, 1))
    assert used == {"_two_sites"}
