"""`Phonons` on rock salt that is held by springs, whose modes have a closed form."""

import sys

import numpy as np
import pytest
from phonopy import Phonopy, file_IO
from phonopy.structure.atoms import PhonopyAtoms
from scipy import constants
from scipy.stats import qmc

from bluesky_loggp import Phonons, qe_map
from bluesky_loggp.scattering.dynamical_matrices import DynamicalMatrices
from bluesky_loggp.scattering.phonons import ImaginaryModesWarning
from sim_devices import simulated_tas

EDGE = 5.6
MASSES = np.array([23.0, 35.5])
LENGTHS = np.array([3.63, 9.5792])  # fm, of Na and Cl
ALONG, ACROSS = 1.0, 0.15  # eV / Angstrom^2: each spring's stiffness along the bond, and across it
HBAR2_PER_AMU = constants.hbar**2 / constants.atomic_mass / constants.e * 1e23  # meV Angstrom^2
FACES = np.array([[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])
BOHR = constants.value("Bohr radius") * 1e10
RYDBERG = constants.value("Rydberg constant times hc in eV")
CHARGES = {"born": [np.eye(3) * 0.6, np.eye(3) * -0.6], "dielectric": np.eye(3) * 2.4, "factor": 14.4}
HKL = np.random.default_rng(0).uniform(-4, 4, (30, 3))
COARSE = (2, 2, 2)


def springs(second=(0.5, 0.5, 0.5), *, across=ACROSS, primitive=False, calculator=None):
    """Two face-centred lattices, with springs between neighbours. Phonopy is given the cube, or `primitive`."""
    length, energy = (BOHR, RYDBERG) if calculator == "qe" else (1, 1)
    sites = FACES[:1] if primitive else FACES
    cell = PhonopyAtoms(
        symbols=["Na"] * len(sites) + ["Cl"] * len(sites),
        masses=np.repeat(MASSES, len(sites)),
        cell=EDGE / length * (FACES[1:] if primitive else np.eye(3)),
        positions=EDGE / length * np.vstack([sites, sites + second]),
    )
    supercell = 2 * np.eye(3, dtype=int) if primitive else 1 - np.eye(3, dtype=int)  # of 16 atoms
    phonon = Phonopy(cell, supercell, "P" if primitive else "F", calculator=calculator)
    scaled = phonon.supercell.scaled_positions
    images = np.indices((3, 3, 3)).reshape(3, -1).T - 1
    bonds = ((scaled[None] - scaled[:, None])[:, :, None] + images) @ phonon.supercell.cell
    distances = np.linalg.norm(bonds, axis=3)
    is_bond = np.isclose(distances, distances[distances > 0].min())
    unit = bonds[is_bond] / distances[is_bond, None]
    stiffness = np.zeros((*is_bond.shape, 3, 3))
    stiffness[is_bond] = -(across * np.eye(3) + (ALONG - across) * unit[:, :, None] * unit[:, None, :])
    stiffness = stiffness.sum(axis=2)
    stiffness[np.diag_indices(len(scaled))] = -stiffness.sum(axis=1)
    phonon.force_constants = stiffness * length**2 / energy
    return phonon


def closed_form(hkl):
    """Motion along each edge of the cube is a diatomic chain. It gives energies, and weights without Debye-Waller."""
    cosines = np.cos(np.pi * hkl)
    between = -2 * (ACROSS * cosines.sum(axis=1, keepdims=True) + (ALONG - ACROSS) * cosines) / np.sqrt(MASSES.prod())
    first, second = (2 * ALONG + 4 * ACROSS) / MASSES
    split = np.hypot((first - second) / 2, between)
    energies = np.sqrt(1e3 * HBAR2_PER_AMU * ((first + second) / 2 + np.hstack([-split, split])))
    mixing = np.arctan2(between, (first - second) / 2) / 2
    sodium, chlorine = LENGTHS / np.sqrt(MASSES)
    acoustic = chlorine * np.cos(mixing) - sodium * np.sin(mixing)
    optic = sodium * np.cos(mixing) + chlorine * np.sin(mixing)
    q = 2 * np.pi / EDGE * hkl
    weights = HBAR2_PER_AMU / (2 * energies) * np.hstack([q * acoustic, q * optic]) ** 2 / 2
    order = energies.argsort(axis=1)
    return np.take_along_axis(energies, order, 1), np.take_along_axis(weights, order, 1)


@pytest.fixture(scope="module")
def salt():
    return springs()


@pytest.fixture(scope="module")
def phonons(salt):
    return Phonons(salt, mesh=COARSE)


@pytest.mark.parametrize(
    "given", [{}, {"primitive": True}, {"calculator": "qe"}], ids=["cube", "primitive cell", "Bohr and Rydberg"]
)
def test_the_modes_are_those_of_the_closed_form_in_the_indices_of_the_cube(given):
    phonons = Phonons(springs(**given), mesh=COARSE)
    assert list(vars(phonons.lattice).values()) == pytest.approx([EDGE] * 3 + [90] * 3)
    assert phonons.imaginary is None
    phonons._displacements *= 0
    energies, weights = phonons.modes(HKL)
    expected = closed_form(HKL)
    np.testing.assert_allclose(energies, expected[0], rtol=1e-5)
    np.testing.assert_allclose(weights, expected[1], rtol=1e-3, atol=1e-5)


def test_another_cell_gives_the_same_modes_at_the_same_q(salt, phonons):
    primitive = Phonons(springs(primitive=True), cell="unit", mesh=COARSE)
    assert primitive.lattice.alpha == pytest.approx(60)
    np.testing.assert_allclose(primitive.modes(HKL @ FACES[1:].T), phonons.modes(HKL), atol=1e-6)
    doubled = Phonons(salt, cell=np.diag([1, 1, 2]), mesh=COARSE)
    np.testing.assert_allclose(doubled.modes(HKL * [1, 1, 2]), phonons.modes(HKL), atol=1e-6)


def test_only_modes_that_move_along_q_scatter(phonons):
    energies, weights = phonons.modes([[2.3, 0, 0], [0.3, 2, 0], [0, 0, 0]])
    np.testing.assert_allclose(energies[0, :2], energies[0, 0])  # the two transverse acoustic branches
    assert weights[0, :2].sum() < 1e-12 < 1 < weights[0, 2]
    # With the same q across Q, (Q . e)^2 is 2^2 for a transverse mode and 0.3^2 for the longitudinal one.
    transverse = weights[1, :2].sum() * energies[1, 0]
    assert transverse / (weights[1, 2] * energies[1, 2]) == pytest.approx((2 / 0.3) ** 2, rel=0.1)
    assert not weights[2].any()


@pytest.fixture(scope="module")
def polar():
    """Zinc blende, which has no centre of inversion, and so shows a wrong sign of any phase."""
    phonon = springs(second=(0.25, 0.25, 0.25))
    phonon.nac_params = CHARGES
    return phonon


@pytest.mark.parametrize("mesh", [(4, 4, 4), (3, 3, 3)])
def test_the_weights_are_phonopys_own_with_its_debye_waller_factor(polar, mesh):
    phonons = Phonons(polar, mesh=mesh, scattering_lengths={"Na": -5.0}).at_temperature(300)
    energies, weights = phonons.modes(HKL)
    polar.run_mesh(mesh, is_mesh_symmetry=False, with_eigenvectors=True)
    lengths = {"Na": -5.0, "Cl": LENGTHS[1]}
    polar.run_dynamic_structure_factor(HKL @ polar.primitive_matrix, 300, scattering_lengths=lengths, freq_min=1e-3)
    theirs = polar.dynamic_structure_factor
    mev_per_thz = constants.h / constants.e * 1e15
    np.testing.assert_allclose(energies, theirs.frequencies * mev_per_thz, atol=1e-5)
    # Phonopy's is for the cell, has the Bose factor, and lacks a factor h in J THz.
    bose = 1 / -np.expm1(-energies * constants.e / 1e3 / (constants.k * 300))
    expected = theirs.dynamic_structure_factors * constants.h * 1e12 * 1e20 / bose / 2
    np.testing.assert_allclose(weights, expected, rtol=2e-3, atol=1e-6)
    assert (weights.sum(axis=1) < phonons.at_temperature(0).modes(HKL)[1].sum(axis=1)).all()


@pytest.mark.parametrize("centre", [(2, 2, 0.02), (2.5, 2.5, 0.5)], ids=["round a zone centre", "over two zones"])
def test_a_resolution_ellipsoid_needs_few_of_phonopys_matrices_and_loses_little(polar, monkeypatch, centre):
    phonons = Phonons(polar, mesh=COARSE)
    cloud = qmc.MultivariateNormalQMC(centre, np.diag([0.01, 0.03, 0.05]) ** 2, rng=0).random(2048)
    expected = phonons.modes(cloud[::10])
    asked = []
    exact = DynamicalMatrices.exact
    monkeypatch.setattr(DynamicalMatrices, "exact", lambda self, q: asked.append(len(q)) or exact(self, q))
    energies, weights = (part[::10] for part in phonons.modes(cloud))
    assert sum(asked) < 700
    np.testing.assert_allclose(energies**2, expected[0] ** 2, atol=0.1)
    np.testing.assert_allclose((weights * energies).sum(axis=1), np.prod(expected, axis=0).sum(axis=1), rtol=1e-6)


def test_a_fit_that_fails_its_check_is_not_used(phonons, monkeypatch):
    monkeypatch.setattr("bluesky_loggp.scattering.dynamical_matrices.TOLERANCE", 1e-12)
    cloud = 2.2 + np.random.default_rng(0).uniform(-0.2, 0.2, (1000, 3))
    np.testing.assert_allclose(phonons.modes(cloud)[0][:50], phonons.modes(cloud[:50])[0], atol=1e-9)


def test_imaginary_modes_are_reported_once_and_scatter_nothing():
    with pytest.warns(ImaginaryModesWarning, match=r"not stable.* meV at \(h, k, l\)") as caught:
        phonons = Phonons(springs(across=-0.05), mesh=COARSE)
    assert [warning.filename for warning in caught] == [__file__]
    assert "UNSTABLE" in repr(phonons)
    assert phonons.imaginary.energy > 5
    energies, weights = phonons.modes(np.add(phonons.imaginary.hkl, 2))
    assert energies[0, 0] == weights[0, 0] == 0
    assert weights[0, -1] > 0


def displaced(salt, **how):
    """With the forces of the springs on displaced atoms, and no force constants."""
    phonon = Phonopy(salt.unitcell, salt.supercell_matrix, salt.primitive_matrix)
    phonon.generate_displacements(**how)
    moves = [cell.positions - phonon.supercell.positions for cell in phonon.supercells_with_displacements]
    phonon.forces = -np.einsum("ijab,njb->nia", salt.force_constants, moves)
    return phonon


@pytest.mark.parametrize("kind", ["force constants", "forces", "random forces", "FORCE_SETS", "FORCE_CONSTANTS"])
def test_each_of_phonopys_files_gives_the_same_modes(salt, phonons, tmp_path, kind):
    path = tmp_path / "phonopy_params.yaml"
    if kind == "force constants":
        path = salt.save(path, {"force_constants": True}, compression="xz")
    elif kind.isupper():
        phonon = displaced(salt)
        phonon.save(path, {"force_sets": False})
        if kind == "FORCE_SETS":
            file_IO.write_FORCE_SETS(phonon.dataset, tmp_path / kind)
        else:
            file_IO.write_FORCE_CONSTANTS(salt.force_constants, tmp_path / kind)
    else:
        displaced(salt, **({"number_of_snapshots": 2, "random_seed": 0} if "random" in kind else {})).save(path)
    np.testing.assert_allclose(Phonons(path, mesh=COARSE).modes(HKL), phonons.modes(HKL), atol=1e-3)


def test_charges_are_taken_from_beside_the_file_and_never_from_the_current_folder(salt, tmp_path, monkeypatch):
    (tmp_path / "other").mkdir()
    (tmp_path / "BORN").write_text("14.4\n2.4 0 0 0 2.4 0 0 0 2.4\n1 0 0 0 1 0 0 0 1\n-1 0 0 0 -1 0 0 0 -1\n")
    monkeypatch.chdir(tmp_path)
    splits = []
    for folder in (tmp_path, tmp_path / "other"):
        displaced(salt).save(folder / "salt.yaml")
        *_, transverse, longitudinal = Phonons(folder / "salt.yaml", mesh=COARSE).modes([2.001, 0, 0])[0][0]
        splits.append(longitudinal**2 - transverse**2)
    # The ions' plasma frequency, screened.
    expected = 1e3 * HBAR2_PER_AMU * 14.4 * 4 * np.pi / (EDGE**3 / 4) / 2.4 * (1 / MASSES).sum()
    assert splits == pytest.approx([expected, 0], abs=0.1)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("unit_cell: !!python/object/apply:os.mkdir ['{folder}/made']", "not plain YAML"),
        ("a: &a [1, 1]\nb: [*a, *a]", "aliases"),
        ("[" * 1000, "nested too deeply"),
        ("Na Cl", "no file of phonopy's"),
        ("natom: 2", "lacks unit_cell"),
        ("unit_cell: 5", "no usable phonopy calculation"),
    ],
    ids=["code", "aliases", "nesting", "text", "no cell", "bad cell"],
)
def test_a_bad_file_is_refused_and_runs_no_code(tmp_path, text, words):
    (tmp_path / "bad.yaml").write_text(text.format(folder=tmp_path))
    with pytest.raises(ValueError, match=words):
        Phonons(tmp_path / "bad.yaml")
    assert not (tmp_path / "made").exists()


def test_what_is_missing_is_named(salt, phonons, tmp_path, monkeypatch):
    bare = Phonopy(salt.unitcell, salt.supercell_matrix, salt.primitive_matrix)
    for given, options, words in [
        (bare, {}, "no force constants"),
        (bare.save(tmp_path / "bare.yaml"), {}, "neither force constants nor forces"),
        (5, {}, "a Phonopy object"),
        (salt, {"scattering_lengths": {"D": 6.67}}, "one of 'Na', 'Cl'"),
        (salt, {"cell": np.ones((3, 3))}, "span a cell"),
        (salt, {"mesh": (100, 100, 100)}, "points of mesh"),
    ]:
        with pytest.raises(ValueError, match=words):
            Phonons(given, **options)
    with pytest.raises(ValueError, match="three finite numbers"):
        phonons.modes([1, 2])
    for library in ("periodictable", "phonopy"):
        monkeypatch.setitem(sys.modules, library, None)
        with pytest.raises(ImportError, match=rf"need {library}.*bluesky-loggp\[crystal\]"):
            Phonons(salt)


def test_the_simulator_counts_the_phonon_at_its_energy_and_temperature(phonons, RE, documents):
    tas, detector = simulated_tas(phonons, temperature=300, background=0, elastic=0)
    hkl = np.array([[0.4, 0.4, 4.0]])
    energies, weights = phonons.at_temperature(300).modes(hkl)
    assert weights[0, :3].argmax() == 0
    en = energies[0, 0] + np.linspace(-2.5, 2.5, 15)
    points = np.column_stack([np.tile(hkl, (len(en), 1)), en])
    rates = detector.sample.rate(tas.spectrometer, tas.spectrometer.angles(points))
    assert en[rates.argmax()] == pytest.approx(energies[0, 0], abs=0.4)
    bose = 1 / -np.expm1(-energies[0, 0] / 25.85)
    assert np.trapezoid(rates, en) == pytest.approx(weights[0, 0] * bose, rel=0.12)
    assert phonons.modes(hkl)[1][0, 0] > 1.2 * weights[0, 0]  # so the sample's temperature was used

    RE(qe_map([detector], tas, origin=(0, 0, 4), direction=(1, 1, 0), q=(0, 1), en=(2, 15), max_points=3))
    assert documents.table().counts.sum() > 0
