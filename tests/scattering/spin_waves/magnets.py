"""Magnets that several tests use, and what compares their spectra."""

import numpy as np

from bluesky_loggp import SpinWaves

X, Y, Z = (1, 0, 0), (0, 1, 0), (0, 0, 1)
CHAIN = (3, 8, 9, 90, 90, 90)
RUTILE = (4.873, 4.873, 3.31, 90, 90, 90)
MNF2 = {"J1": -0.06, "J2": 0.3, "D": -0.02}
POINTS = np.random.default_rng(0).uniform(-1.5, 1.5, (12, 3))


def site(position=(0, 0, 0), direction=Z, spin=1.0, **more):
    return {"position": position, "spin": spin, "direction": direction, **more}


def rutile(ion=None, **settings):
    sites = [site(spin=2.5, ion=ion), site((0.5, 0.5, 0.5), (0, 0, -1), 2.5, ion=ion)]
    return SpinWaves(RUTILE, sites, **{"exchanges": {"J1": 3.3, "J2": 3.82}, "anisotropies": {"D": Z}} | settings)


def kagome():
    """In the order whose cell is root 3 by root 3."""
    sites = [site((0.5, 0, 0), Y), site((0, 0.5, 0), Y), site((0.5, 0.5, 0), (-1, -1, 0))]
    settings = {"k": (-1 / 3, -1 / 3, 0), "normal": Z, "space_group": "P-3", "frame": "lattice"}
    return SpinWaves((6, 6, 40, 90, 90, 120), sites, {"J": {"shell": 1}}, **settings)


def kagome_out_of_plane(hkl):
    """The energy and the Szz of its dispersive band. The stiffnesses within and across the plane commute."""
    h, k, _ = hkl
    both, second, first = 2 * np.cos(np.pi * np.array([h + k, k, h]))
    values, vectors = np.linalg.eigh([[0, both, second], [both, 0, first], [second, first, 0]])
    within = 2 - values[1:] / 2
    across = 2 + values[1:]
    return np.sqrt(within * across)[0], np.sqrt(within / across) @ vectors[:, 1:].sum(axis=0) ** 2 / 2


def in_plane(degrees):
    return (np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0)


def broadened(energies, weights, top=None):
    """A spectrum at each point, which does not depend on how modes are counted or degenerate ones divide."""
    top = top or energies.max()
    grid = np.linspace(0, top, 40)
    return (weights[..., None] * np.exp(-(((energies[..., None] - grid) / (top / 30)) ** 2))).sum(axis=-2)


def assert_same_spectra(found, expected, tolerance=1e-6):
    top = expected[0].max()
    wanted = broadened(*expected, top)
    assert wanted.max() > 1e-3
    np.testing.assert_allclose(broadened(*found, top), wanted, atol=tolerance * wanted.max())
