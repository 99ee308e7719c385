"""The energies and intensities that SpinW, pyspinw and Sunny give for six models."""

import numpy as np
import pytest

from bluesky_loggp import SpinWaves
from tests.helpers import shared_physics
from tests.scattering.spin_waves.magnets import X, Y, Z, in_plane, kagome, kagome_out_of_plane, site

ENERGY = 1e-4
INTENSITY = 1e-3


def reference(name, number=0):
    return [model for model in shared_physics("spin_waves")["models"] if model["name"].startswith(name)][number]


def weights_at(model, parameters, value, axes):
    """At each stated energy, summed over the axes. No other mode may have any."""
    spectra = [model.modes(value["hkl"], axis=axis, **parameters) for axis in axes]
    energies = spectra[0][0][0]
    weights = sum(weights[0] for _, weights in spectra)
    near = np.abs(energies - np.array(value["energy"])[:, None]) < ENERGY
    assert near.any(axis=1).all(), energies
    assert weights[~near.any(axis=0)].sum() < INTENSITY
    return near @ weights


def check(model, parameters, value, expected, axes=(None,)):
    np.testing.assert_allclose(weights_at(model, parameters, value, axes), expected, atol=INTENSITY)


def test_the_ferromagnetic_chain():
    known = reference("ferromagnetic chain")
    model = SpinWaves(known["lattice"], [site(direction=known["moment"], spin=known["S"])], {"J": {"shell": 1}})
    for value in known["values"]:
        check(model, {"J": known["J"]}, value, value["s_perp"])
    stored = known["stored_by_spinw"]
    for h, energy in zip(stored["h"], stored["energy"], strict=True):
        for axis, name in ((X, "Sxx"), (Y, "Syy"), (Z, "Szz")):
            check(model, {"J": known["J"]}, {"hkl": (h, 0, 0), "energy": [energy]}, [stored[name]], [axis])


def test_the_square_antiferromagnet():
    known = reference("square")
    exchanges = {f"J{shell}": {"shell": shell} for shell in (1, 2, 3)}
    model = SpinWaves(known["lattice"], [site(direction=known["moment"], spin=known["S"])], exchanges, k=known["k"])
    parameters = dict(zip(exchanges, known["J1_J2_J3"], strict=True))
    for value in known["values"]:
        # The source works in a doubled cell, which adds the dark mode of Q + (1/2, 0, 0).
        bright = np.array(value["s_perp"]) > 0
        check(
            model, parameters, value | {"energy": np.array(value["energy"])[bright]}, np.array(value["s_perp"])[bright]
        )
        folded, _ = model.modes(np.add(value["hkl"], (0.5, 0, 0)), **parameters)
        for dark in np.array(value["energy"])[~bright]:
            assert np.abs(folded - dark).min() < ENERGY


@pytest.mark.parametrize("number", [0, 1])
def test_the_triangular_antiferromagnet(number):
    known = reference("triangular", number)
    sites = [site(direction=X, spin=known["S"])]
    model = SpinWaves(known["lattice"], sites, {"J": 3.0}, {"D": Z}, k=known["k"], normal=known["plane_normal"])
    for value in known["values"]:
        check(model, {"J": known["J"], "D": known["D_Sz2"]}, value, value["s_perp"])


def test_the_kagome_antiferromagnet():
    """The stored intensities lie up to 23 % below the closed form, and so are held only to 30 % of themselves.

    Each mode is degenerate, and they come from SpinW's method for matrices that are not Hermitian, whose eigenvectors
    then need not be orthogonal. SpinW's own test lets a share of them differ.
    """
    known = reference("kagome")
    model = kagome()
    for value in known["values"]:
        for axes, stored in (([X, (1, 2, 0)], value["Sxx_plus_Syy"]), ([Z], value["Szz"])):
            weights = weights_at(model, {"J": known["J"]}, value, axes)
            np.testing.assert_allclose(weights, stored, rtol=0.3, atol=INTENSITY)
        assert weights.sum() == pytest.approx(kagome_out_of_plane(value["hkl"])[1])


def test_the_published_constants_of_nitio3_give_its_gap_and_its_flat_band():
    known = shared_physics("exchange_constants")["NiTiO3"]
    cell = known["rhombohedral"]
    sites = [site(cell["site"], (1, -1, 0)), site(np.subtract(1, cell["site"]), (-1, 1, 0))]
    exchanges = {
        name: {"bond": (i - 1, j - 1, step)} for name, (i, j, step) in known["bonds_in_sunny_notation"].items()
    }
    lattice = [cell["a"]] * 3 + [cell["alpha"]] * 3
    model = SpinWaves(lattice, sites, exchanges, {"D": (1, 1, 1)}, k=known["k"], space_group=148, frame="lattice")
    line = np.outer(np.linspace(1, 1.5, 6), (1, 1, 1))
    energies, _ = model.modes(line, **known["published"])
    assert energies[0, :2] == pytest.approx([0, 0.95], abs=0.05)
    np.testing.assert_allclose(energies[:, 2:], 3.7, atol=0.1)


def test_langasite():
    known = reference("langasite")
    x, _, z = known["site"]
    positions = [(x, 0, z), (0, x, z), (1 - x, 1 - x, z)]
    sites = [site(position, in_plane(-120 * number), known["S"]) for number, position in enumerate(positions)]
    named = {f"J{number}": bond for number, bond in enumerate(known["bonds_in_sunny_notation"])}
    exchanges = {name: {"bond": (first - 1, second - 1, cell)} for name, (_, first, second, cell) in named.items()}
    model = SpinWaves(known["lattice"], sites, exchanges, k=known["k"], normal=Z, space_group=known["spacegroup"])
    [value] = known["values"]
    for axis, expected in zip((X, Y, Z), np.transpose(value["Sxx_Syy_Szz"]), strict=True):
        check(model, {name: bond[0] for name, bond in named.items()}, value, expected, [axis])
