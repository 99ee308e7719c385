"""Structures from CIFs and magnetic CIFs, which are written here."""

import numpy as np
import pytest

from bluesky_loggp import SpinWaves
from bluesky_loggp.scattering.spin_waves.symmetry import as_triplet
from bluesky_loggp.tas.space_groups import operations_on_positions
from tests.scattering.spin_waves.magnets import MNF2, POINTS, X, Z, assert_same_spectra, rutile, site

pytest.importorskip("gemmi")

TERMS = {"exchanges": {"J1": 3.3, "J2": 3.82}, "anisotropies": {"D": Z}}
UP_DOWN = [Z, (0, 0, -1)]


def cif(cell, symmetry, *atoms, moments=()):
    names = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
    lines = ["data_test", *(f"_cell_{name} {value}" for name, value in zip(names, cell.split(), strict=True)), symmetry]
    lines += ["loop_", "_atom_site_label", "_atom_site_type_symbol", *(f"_atom_site_fract_{x}" for x in "xyz"), *atoms]
    if moments:
        lines += ["loop_", "_atom_site_moment.label", *(f"_atom_site_moment.crystalaxis_{x}" for x in "xyz"), *moments]
    return "\n".join(lines) + "\n"


def magnetic(operations, centrings=("x,y,z,+1",)):
    loops = (("operation", operations), ("centering", centrings))
    return "\n".join(f"loop_\n_space_group_symop_magn_{name}.xyz\n" + "\n".join(rows) for name, rows in loops)


def fluoride(symmetry="_symmetry_space_group_name_H-M 'P 42/m n m'", **more):
    return cif("4.8730(2) 4.8730(2) 3.31 90 90 90", symmetry, "Mn1 Mn2+ 0 0 0", "F1 F1- 0.305(1) 0.305(1) 0", **more)


@pytest.fixture
def read(tmp_path):
    def read(text, *arguments, **settings):
        (tmp_path / "it.cif").write_text(text)
        return SpinWaves.from_cif(tmp_path / "it.cif", *arguments, **settings)

    return read


LISTED = "loop_\n_symmetry_equiv_pos_as_xyz\n" + "\n".join(map(as_triplet, *operations_on_positions(136)))


@pytest.mark.parametrize("text", [fluoride(), fluoride(LISTED), fluoride("_space_group_IT_number 136")], ids=range(3))
def test_a_plain_cif(read, text):
    model = read(text, {"Mn2+": 2.5}, UP_DOWN, **TERMS)
    assert_same_spectra(model.modes(POINTS, **MNF2), rutile("Mn2+").modes(POINTS, **MNF2), 1e-12)
    assert SpinWaves.from_dict(model.to_dict()).to_dict() == model.to_dict()


def test_a_magnetic_cif_gives_the_directions_and_the_parents_symmetry(read):
    # The operations that exchange the two sites reverse a moment along c, and the others keep it.
    operations = []
    for rotation, shift in zip(*operations_on_positions(136), strict=True):
        sign = np.linalg.det(rotation) * rotation[2, 2] * (-1 if shift.any() else 1)
        operations.append(f"{as_triplet(rotation, shift)},{round(sign):+d}")
    exchanges = {"J1": {"bond": (0, 0, Z)}, "J2": {"bond": (0, 1, (0, 0, 0))}}
    text = fluoride(magnetic(operations), moments=["Mn1 0 0 4.6(1)"])
    model = read(text, {"Mn1": 2.5}, exchanges=exchanges, anisotropies={"D": Z})
    assert_same_spectra(model.modes(POINTS, **MNF2), rutile().modes(POINTS, **MNF2), 1e-12)
    with pytest.raises(ValueError, match="breaks the magnetic symmetry"):
        read(fluoride(magnetic(operations), moments=["Mn1 3 0 3"]), {"Mn": 2.5}, **TERMS)


def test_a_magnetic_supercell_with_centrings_that_keep_and_reverse_the_moments(read):
    centrings = ["x,y,z,+1", "x+1/2,y+1/2,z,+1", "x+1/2,y,z,-1", "x,y+1/2,z,-1"]
    text = cif("6 6 9 90 90 90", magnetic(["x,y,z,+1"], centrings), "Cu Cu 0 0 0", moments=["Cu 1 1 0"])
    model = read(text, {"Cu": 0.5}, exchanges={"J": {"bond": (0, 1, (0, 0, 0))}}, supercell=(2, 2, 1))
    parent = SpinWaves((3, 3, 9, 90, 90, 90), [site(direction=(1, 1, 0), spin=0.5)], {"J": 3}, k=(0.5, 0.5, 0))
    energies, weights = model.modes(POINTS, J=1)
    assert energies.shape[1] == 2
    assert_same_spectra((energies, weights / 4), parent.modes(POINTS, J=1))


def test_moments_are_along_unit_vectors_of_the_axes(read):
    text = cif("3 5 9 90 90 120", magnetic(["x,y,z,+1"]), "Fe Fe 0 0 0", moments=["Fe 2 2 0"])
    for frame in ("cartesian", "lattice"):
        state = read(text, {"Fe": 2}, exchanges={"J": 3}, frame=frame).ground_state(J=-1)
        assert state.directions[0] == pytest.approx([0.5, 0.75**0.5, 0])


def test_a_centred_cell_keeps_its_primitive_sites_and_each_atom_its_spin(read):
    atoms = ["Ni1 Ni 0 0 0.353", "Co1 Co 0 0 0.5", "O1 O 0.32 0.02 0.246"]
    text = cif("5.03 5.03 13.8 90 90 120", "_space_group_name_H-M_alt 'R -3 :H'", *atoms)
    spins = {"Ni2+": 1, "Co1": {"spin": 1.5, "g": 2.3}}
    model = read(text, spins, {"Ni2+": [X, Z], "Co1": X}, exchanges={"J": {"shell": 1, "between": ["Ni1", "Ni1"]}})
    assert model.to_dict()["sites"] == [
        {"label": "Ni1", "position": [0, 0, 0.353], "direction": [1, 0, 0], "ion": "Ni2+", "spin": 1},
        {"label": "Ni1", "position": [0, 0, 0.647], "direction": [0, 0, 1], "ion": "Ni2+", "spin": 1},
        {"label": "Co1", "position": [0, 0, 0.5], "direction": [1, 0, 0], "spin": 1.5, "g": 2.3},
    ]
    assert "2.954   3" in str(model)


@pytest.mark.parametrize(
    ("text", "spins", "directions", "message"),
    [
        (fluoride(), {"Mn": 2.5}, None, r"these 2 sites, in this order: Mn1 at \[0.0, 0.0, 0.0\]; Mn1 at \[0.5"),
        (fluoride(moments=["Mn1 0 0 5"]), {"Mn": 2.5}, None, "does not give every spin a direction"),
        (fluoride(), {"Mn": 2.5}, [Z] * 3, "3 directions for these 2 sites"),
        (fluoride(), {"Fe": 2.5}, Z, "no such atom. It has Mn1, F1"),
        (fluoride(moments=["F1 0 0 1"]), {"Mn": 2.5}, Z, "F1 has a moment"),
        (fluoride(""), {"Mn": 2.5}, Z, "states no symmetry"),
        (fluoride("_space_group_name_H-M_alt P4/nmm"), {"Mn": 2.5}, Z, "two origins"),
        (fluoride("_cell_wave_vector_x 0.1"), {"Mn": 2.5}, Z, "modulated"),
        (fluoride().replace("3.31", "?"), {"Mn": 2.5}, Z, "length_c must be a number"),
        (fluoride() + fluoride().replace("data_test", "data_other"), {"Mn": 2.5}, Z, "one structure"),
        ("<html>", {"Mn": 2.5}, Z, "no CIF"),
    ],
    ids=range(11),
)
def test_what_is_refused(read, text, spins, directions, message):
    with pytest.raises(ValueError, match=message):
        read(text, spins, directions, **TERMS)
