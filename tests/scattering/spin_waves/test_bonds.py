"""Stating sites and bonds, what symmetry makes of them, and what is refused."""

import copy
import sys

import numpy as np
import pytest

from bluesky_loggp import SpinWaves
from bluesky_loggp.scattering.spin_waves.symmetry import as_triplet, parse_triplet
from bluesky_loggp.tas.space_groups import operations_on_positions
from tests.scattering.spin_waves.magnets import CHAIN, MNF2, POINTS, RUTILE, X, Y, Z, assert_same_spectra, rutile, site

CORNERS = np.array([(0, 0, 0), (0, 1, 1), (1, 0, 1), (1, 1, 0)]) / 4
ALL_OUT = CORNERS - CORNERS.mean(axis=0)


def pyrochlore(**terms):
    sites = [site(*pair) for pair in zip(CORNERS, ALL_OUT, strict=True)]
    return SpinWaves((10, 10, 10, 90, 90, 90), sites, space_group="Fd-3m:2", **terms)


def test_lengths_shells_and_named_bonds_agree():
    expected = rutile().modes(POINTS, **MNF2)
    by_symmetry = {"J1": {"bond": (1, 1, (0, 0, -1))}, "J2": {"bond": (1, 0, (1, 0, 1))}}
    for model in (
        rutile(exchanges={"J1": {"shell": 1}, "J2": {"length": (3.5, 4)}}),
        rutile(exchanges={"J1": 3.31, "J2": {"shell": 1, "between": [0, 1]}}),
        rutile(exchanges=by_symmetry, space_group="P4_2/mnm"),
        rutile(exchanges=by_symmetry, space_group=list(map(as_triplet, *operations_on_positions(136)))),
    ):
        assert_same_spectra(model.modes(POINTS, **MNF2), expected, 1e-12)


def test_the_tables():
    model = rutile(space_group=136)
    assert str(model).splitlines()[-4:] == [
        "term  type        length  neighbours  first bond         axis (xyz)",
        "J1    heisenberg  3.310   2           [0, 0, [0, 0, 1]]",
        "J2    heisenberg  3.823   8           [0, 1, [0, 0, 0]]",
        "D     anisotropy                                         (0, 0, 1)",
    ]
    assert len(model.bonds().splitlines()) == 1 + 2 + 8 + 2
    # The two diagonals of the base differ, since fluorine lies on one of them.
    rows = [line.split()[:3] for line in model.neighbours(8).splitlines()]
    assert [row[1:] for row in rows if row[1] == "6.891"] == [["6.891", "2"]] * 2


def test_dm_vectors_of_a_pyrochlore_follow_moriyas_rules():
    model = pyrochlore(exchanges={"DM": {"bond": (0, 3, (0, 0, 0)), "type": "dm", "axis": (1, -1, 0)}})
    [term] = model._terms
    assert len(term.matrices) == 12
    for (first, second, cell), matrix in term.matrices.items():
        # In either tetrahedron: across the bond, and across the line from its middle to the centre.
        along = CORNERS[second] + cell - CORNERS[first]
        outwards = (ALL_OUT[first] + ALL_OUT[second]) * (-1 if any(cell) else 1)
        vector = np.cross(outwards, along)
        ones, others = np.random.default_rng(0).normal(size=(2, 3))
        assert ones @ matrix @ others == pytest.approx(vector @ np.cross(ones, others) / np.linalg.norm(vector))


def test_local_axes_follow_from_one_site():
    by_symmetry = pyrochlore(exchanges={"J": {"shell": 1}}, anisotropies={"D": {"axis": (1, 1, 1), "site": 0}})
    each = {f"D{number}": {"axis": axis, "sites": [number]} for number, axis in enumerate(ALL_OUT)}
    expected = pyrochlore(exchanges={"J": {"shell": 1}}, anisotropies=each).modes(
        POINTS, J=1, **dict.fromkeys(each, -1)
    )
    assert_same_spectra(by_symmetry.modes(POINTS, J=1, D=-1), expected)


def test_rounded_positions_are_made_symmetric_and_a_rhombohedral_cell_is_recognised():
    def honeycomb(third, **settings):
        sites = [site((third, 1 - third, 0)), site((1 - third, third, 0))]
        return SpinWaves((5, 5, 9, 90, 90, 120), sites, {"J": {"shell": 1}}, **settings).modes(POINTS, J=-1)

    assert_same_spectra(honeycomb(0.333, space_group="P6/mmm"), honeycomb(1 / 3), 1e-10)
    sites = [site((0.353,) * 3), site((0.647,) * 3)]
    model = SpinWaves((5.45,) * 3 + (55.13,) * 3, sites, {"J": {"bond": (0, 1, (-1, 0, 0))}}, space_group=148)
    assert len(model.bonds().splitlines()) == 1 + 3


def test_indices_may_refer_to_a_smaller_cell():
    short = SpinWaves((3, 3, 9, 90, 90, 90), [site()], {"J": 3}, k=(0.5, 0.5, 0))
    sites = [site(), site((0.5, 0.5, 0), (0, 0, -1))]
    whole = SpinWaves((18**0.5, 18**0.5, 9, 90, 90, 90), sites, {"J": 3}, supercell=[(1, 1, 0), (-1, 1, 0), Z])
    energies, weights = whole.modes(POINTS, J=1)
    assert_same_spectra((energies, weights / 2), short.modes(POINTS, J=1))
    assert whole.lattice.a == pytest.approx(3)


def test_triplets():
    rotation, translation = parse_triplet(" 1/2-Y, x-y , +z+0.25")
    assert (rotation.tolist(), translation.tolist()) == ([[0, -1, 0], [1, -1, 0], [0, 0, 1]], [0.5, 0, 0.25])
    assert as_triplet(rotation, translation) == "-y+1/2,x-y,z+1/4"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"exchanges": {"J": 3.55}}, r"no bond has the length .* The shortest have 3\.310, 3\.823"),
        ({"lattice": (3, 3.04, 9, 90, 90, 90), "sites": [site()], "exchanges": {"J": 3.02}}, "may mean 3.000, 3.040"),
        ({"exchanges": {"J": {"shell": 1, "length": 3}}}, "exactly one of"),
        ({"exchanges": {"J": {"shell": 1, "type": "xy"}}}, "takes an axis"),
        ({"exchanges": {"J": {"shell": 2, "type": "dm", "axis": Z}}}, "no symmetry relates"),
        ({"exchanges": {"J": {"shell": 1, "type": "dm", "axis": Z}}, "space_group": 136}, "centre of inversion"),
        (
            {"exchanges": {"J": {"shell": 2, "type": "dm", "axis": X}}, "space_group": 136},
            r"allows is \[0.5, -0.5, 0.0",
        ),
        ({"exchanges": {"J": {"bond": (1, 2, X)}}}, "counts from 0"),
        ({"exchanges": {"J": {"bond": (0, 0, (0.5, 0, 0))}}}, "translation of the lattice"),
        ({"exchanges": {"J": {"bonds": [(0, 0, X), (0, 0, (-1, 0, 0))], "type": "dm", "axis": Z}}}, "twice"),
        ({"exchanges": {"J": 300}}, "shorter than 30"),
        ({"exchanges": {"width": 3.3}}, "another meaning"),
        ({"anisotropies": {"j": Z}}, "name of its own"),
        ({"anisotropies": {"D": {"axis": X, "site": 0}}, "space_group": 136}, "forbids the anisotropy D on site 0"),
        ({"anisotropies": {"D": {"axis": X, "sites": ["Fe"]}}}, "must be one of"),
        ({"exchanges": None}, "no terms"),
        ({"sites": [site(), site((1, 0, 0))]}, "one place"),
        ({"sites": [site()], "space_group": 136}, r"takes site 0 to \[0.5, 0.5, 0.5\]"),
        ({"sites": [site(direction=(0, 0, 0))]}, "must not be zero"),
        ({"sites": [site((2.4, 2.4, 1.6))]}, "not in Angstrom"),
        ({"sites": [{"position": (0, 0, 0), "spin": 1}]}, "lacks its direction"),
        ({"sites": [site(moment=Z)]}, "'moment', which is none of"),
        ({"sites": [site()] * 65}, "1 to 64"),
        ({"space_group": "Fm-3m"}, "lacks the symmetry"),
        ({"space_group": ["x,y,z", "-y,x,z"]}, "no group"),
        ({"k": (0.1, 0, 0)}, "Give the normal"),
        ({"k": (0.1234, 0, 0), "normal": X, "anisotropies": {"D": Y}}, "needs a commensurate k"),
        ({"relax": "k"}, "only in a spiral"),
        ({"domains": "symmetry"}, "need a space_group"),
        ({"centring": [(1 / 3, 0, 0)]}, "every translation"),
    ],
)
def test_what_is_refused(changes, message):
    stated = {"lattice": RUTILE, "sites": [site(), site((0.5, 0.5, 0.5))], "exchanges": {"J": 3.3}}
    with pytest.raises(ValueError, match=message):
        SpinWaves(**stated | changes)


def test_an_unknown_ion_is_told_the_known_ones():
    pytest.importorskip("periodictable")
    with pytest.raises(ValueError, match=r"Mn7\+. There is Mn0\+, Mn1\+, Mn2\+"):
        SpinWaves(CHAIN, [site(ion="Mn7+")], {"J": 3})


def test_any_entry_spoilt_gives_a_model_or_a_value_error():
    stored = SpinWaves(
        CHAIN,
        [site(direction=X, g=2, label="A")],
        {"J": {"shell": 1, "between": ["A"]}, "K": {"bond": (0, 0, Y), "type": "zz", "axis": Z}},
        {"D": {"axis": Z, "sites": [0]}},
        {"B": Z},
        k=(0.5, 0, 0),
        normal=Z,
        space_group=["x,y,z"],
        centring=[(0, 0, 0)],
        supercell=(1, 1, 1),
        domains=[{"axis": Z, "angle": 90, "share": 1, "inverted": False}],
        relax=True,
        frame="lattice",
    ).to_dict()

    def places(value, path=()):
        items = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
        return [path] * bool(path) + [deeper for key, item in items for deeper in places(item, (*path, key))]

    refused = 0
    for *parents, last in places(stored):
        for wrong in (None, "x", -1e300, float("nan"), [], [[1], 2], {"a": 1}):
            spoilt = holder = copy.deepcopy(stored)
            for key in parents:
                holder = holder[key]
            holder[last] = wrong
            try:
                SpinWaves.from_dict(spoilt)
            except ValueError:
                refused += 1
    assert refused > 400


def test_a_model_without_an_ion_needs_no_crystal_library(monkeypatch):
    monkeypatch.setitem(sys.modules, "periodictable", None)
    monkeypatch.setitem(sys.modules, "gemmi", None)
    assert rutile().stable(**MNF2)
    with pytest.raises(ImportError, match=r"needs periodictable.*bluesky-loggp\[crystal\]"):
        rutile("Mn2+")
    with pytest.raises(ImportError, match=r"needs gemmi.*bluesky-loggp\[crystal\]"):
        SpinWaves.from_cif("any.cif", {"Mn": 2.5})
