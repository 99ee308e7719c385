"""Coherent one-phonon scattering from a phonopy calculation."""

import copy
import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import constants

from .. import checks
from ..checks import Array
from ..gp.threads import one_blas_thread
from ..tas import Lattice
from ..tas.lineshapes import bose_occupation
from .dynamical_matrices import DynamicalMatrices, Matrices, is_cloud
from .phonopy_files import crystal_library, read_phonopy

MAX_ATOMS = 60  # of the primitive cell. The time for a Q goes as the cube of their number
_MAX_MESH_POINTS = 100_000
_MESH_SPACING = 0.2  # 1/Angstrom
_STABILITY_MESH = 6  # along each axis: it has the zone's centre, and the halves and thirds where most soft modes are
_ENTRIES_AT_ONCE = 10_000_000  # of matrices
_HALF_HBAR2_PER_AMU = constants.hbar**2 / (2 * constants.atomic_mass) / constants.e * 1e23  # meV Angstrom^2
_LOWEST_ENERGY = 0.01  # meV: below it, a mode is the translation of the whole crystal
_IMAGINARY = 0.3  # meV: less comes from the noise of any calculation's forces


class ImaginaryModesWarning(UserWarning):
    """The calculated crystal is not stable."""


class ImaginaryMode(NamedTuple):
    """The least stable mode that was found: where it is, and the size of its imaginary energy in meV."""

    hkl: tuple[float, ...]
    energy: float


class Phonons:
    """A phonopy calculation as a sample for the simulator. It needs the extra `crystal`.

    Parameters
    ----------
    calculation : path or phonopy.Phonopy
        A file such as phonopy_params.yaml, with force constants or forces. If it lacks those, or Born charges, they
        are taken from phonopy's usual files beside it. No code in the file is run.
    temperature : float
        In K, for the Debye-Waller factor. The simulator uses that of its sample instead.
    cell : "conventional", "unit" or array (3, 3)
        The cell to which h, k and l refer. "unit" is phonopy's unit cell. So is "conventional", unless that is a
        primitive cell of a centred lattice, for which it is the standard one. An array has a row for each of a, b and
        c, in terms of the unit cell's.
    scattering_lengths : dict, optional
        In fm, by element, such as ``{"H": 6.67}`` for deuterium. By default they are those of the natural elements.
        The masses are always the calculation's.
    mesh : (int, int, int), optional
        The points along each axis of the primitive zone, over which the Debye-Waller factor is summed.

    Attributes
    ----------
    lattice : Lattice
        The cell to which h, k and l refer.
    """

    def __init__(
        self,
        calculation: str | os.PathLike[str] | Any,
        *,
        temperature: float = 0.0,
        cell: str | ArrayLike = "conventional",
        scattering_lengths: Mapping[str, float] | None = None,
        mesh: Sequence[int] | None = None,
    ) -> None:
        self.temperature = checks.non_negative("temperature", temperature)
        phonon = _checked_calculation(calculation)
        self._symbols = [symbol.rstrip("0123456789") for symbol in phonon.primitive.symbols]
        self._masses = np.array(phonon.primitive.masses)
        self._lengths = _scattering_lengths(self._symbols, scattering_lengths)
        self._matrices = DynamicalMatrices(phonon)
        edges = self._matrices.angstroms_per_unit * _indexed_cell(phonon, cell)
        self.lattice = _lattice(edges)
        self._to_q = 2 * np.pi * np.linalg.inv(edges).T
        self._reported: list[ImaginaryMode] = []  # shared with the copies at other temperatures
        with one_blas_thread():
            q, squares = self._survey(self._checked_mesh(mesh))
        self._report_imaginary(q, squares)
        self._displacements = self._mean_square_displacements()

    def __repr__(self) -> str:
        formula = " ".join(f"{symbol}{self._symbols.count(symbol)}" for symbol in dict.fromkeys(self._symbols))
        cell = ", ".join(f"{value:.4g}" for value in vars(self.lattice).values())
        stability = "" if self.imaginary is None else f", UNSTABLE by {self.imaginary.energy:.3g}i meV"
        return f"<Phonons of {formula} in the cell ({cell}), up to {self._top:.3g} meV{stability}>"

    @property
    def imaginary(self) -> ImaginaryMode | None:
        """The mode of which an `ImaginaryModesWarning` has told; None while none has been met."""
        return next(iter(self._reported), None)

    def at_temperature(self, temperature: float) -> Self:
        """The same phonons, with the Debye-Waller factor of another temperature.

        Parameters
        ----------
        temperature : float
            In K.

        Returns
        -------
        Phonons
        """
        other = copy.copy(self)
        other.temperature = checks.non_negative("temperature", temperature)
        other._displacements = other._mean_square_displacements()
        return other

    def modes(self, hkl: ArrayLike) -> tuple[Array, Array]:
        """The energy of each branch, and how strongly it scatters.

        Parameters
        ----------
        hkl : array of shape (n, 3)
            In r.l.u. of `lattice`.

        Returns
        -------
        energies : array of shape (n, modes)
            In meV, from the lowest up. An imaginary mode has 0 here, and no weight.
        weights : array of shape (n, modes)
            The area of each peak of S(Q, E), in fm^2 for an atom, without the Bose factor. Summed over the N atoms of
            the primitive cell, it is ``hbar^2 / (2 E N) |sum b exp(-W) (Q . e) exp(-i G r) / sqrt(m)|^2``.
        """
        rows = np.atleast_2d(np.asarray(hkl, dtype=float))
        if rows.ndim != 2 or rows.shape[1] != 3 or not np.isfinite(rows).all():
            raise ValueError(f"hkl must be rows of three finite numbers, not {hkl!r:.80}")
        q = rows @ self._to_q
        centres = self._matrices.zone_centres(q)
        squares = np.empty((len(q), 3 * len(self._masses)))
        strengths = np.empty_like(squares)
        with one_blas_thread():
            for part, matrices in self._matrices_in_parts(q, centres):
                squares[part], vectors = np.linalg.eigh(matrices)
                amplitudes = self._couplings(q[part], centres[part])[:, None, :] @ vectors
                strengths[part] = np.abs(amplitudes[:, 0]) ** 2
        self._report_imaginary(q, squares)
        energies = np.sqrt(np.maximum(squares, 0))
        return energies, _HALF_HBAR2_PER_AMU * strengths * _inverse(energies) / len(self._masses)

    def _matrices_in_parts(self, q: Array, centres: Array) -> Iterator[tuple[np.ndarray, Matrices]]:
        groups = [np.arange(len(q))]
        find = self._matrices.exact
        if is_cloud(q):
            zones = np.unique(centres.round(6), axis=0, return_inverse=True)[1].ravel()
            groups = [np.flatnonzero(zones == zone) for zone in range(zones.max() + 1)]
            find = self._matrices.interpolated
        most = _ENTRIES_AT_ONCE // (3 * len(self._masses)) ** 2
        for group in groups:
            for start in range(0, len(group), most):
                part = group[start : start + most]
                yield part, find(q[part] - centres[part])

    def _couplings(self, q: Array, centres: Array) -> Matrices:
        """What each component of an eigenvector adds to the structure factor."""
        debye_waller = np.exp(-0.5 * (q[:, :, None] * q[:, None, :]).reshape(-1, 9) @ self._displacements.T)
        phases = np.exp(-1j * centres @ self._matrices.positions.T)
        atoms = self._lengths / np.sqrt(self._masses) * debye_waller * phases
        return np.asarray((atoms[:, :, None] * q[:, None, :]).reshape(len(q), -1))

    def _checked_mesh(self, mesh: Sequence[int] | None) -> list[int]:
        if mesh is None:
            lengths = np.linalg.norm(self._matrices.reciprocal, axis=1)
            return [2 * math.ceil(length / _MESH_SPACING / 2) for length in lengths]
        sides = [checks.whole("each number of mesh", side, 1) for side in checks.vector("mesh", mesh, 3)]
        checks.whole("the number of points of mesh", math.prod(sides), high=_MAX_MESH_POINTS)
        return sides

    def _survey(self, mesh: Sequence[int]) -> tuple[Array, Array]:
        """Keep the modes of the mesh, and give all q with their squared energies. -q has the modes of q."""
        cells = np.indices(mesh).reshape(3, -1).T
        shifted = ((cells + 0.5) / mesh - 0.5)[: (len(cells) + 1) // 2]
        special = np.indices([_STABILITY_MESH // 2 + 1, _STABILITY_MESH, _STABILITY_MESH]).reshape(3, -1).T
        q = np.vstack([shifted, special / _STABILITY_MESH]) @ self._matrices.reciprocal
        q -= self._matrices.zone_centres(q)
        atoms = len(self._masses)
        squares = np.empty((len(q), 3 * atoms))
        shapes = np.empty((len(q), 3 * atoms, atoms * 9))
        for part, matrices in self._matrices_in_parts(q, np.zeros_like(q)):
            squares[part], vectors = np.linalg.eigh(matrices)
            vectors = vectors.mT.reshape(len(part), 3 * atoms, atoms, 3)
            shapes[part] = (vectors[..., :, None] * vectors[..., None, :].conj()).real.reshape(len(part), 3 * atoms, -1)
        self._top = math.sqrt(max(squares.max(), 0))

        shares = np.full(len(shifted), 2 / len(cells))
        shares[-1] /= 1 + len(cells) % 2  # the centre of an odd mesh is its own image
        self._mesh_energies = np.sqrt(np.maximum(squares[: len(shifted)], 0)).ravel()
        self._mesh_shapes = (shares[:, None, None] * shapes[: len(shifted)]).reshape(len(self._mesh_energies), -1)
        return q, squares

    def _mean_square_displacements(self) -> Array:
        """<u u> of each atom, in Angstrom^2, as a row of nine: the mean of hbar^2 (2 n + 1) e e* / (2 m E)."""
        energies = self._mesh_energies
        occupied = bose_occupation(np.maximum(energies, _LOWEST_ENERGY), self.temperature) if self.temperature else 0
        summed = (_HALF_HBAR2_PER_AMU * (2 * occupied + 1) * _inverse(energies)) @ self._mesh_shapes
        return np.asarray(summed.reshape(-1, 9) / self._masses[:, None])

    def _report_imaginary(self, q: Array, squares: Array) -> None:
        if not len(q) or squares.min() > -(_IMAGINARY**2) or self._reported:
            return
        hkl = np.linalg.solve(self._to_q.T, q[squares[:, 0].argmin()]).round(3) + 0.0
        mode = ImaginaryMode(tuple(hkl.tolist()), math.sqrt(-squares.min()))
        self._reported.append(mode)
        warnings.warn(
            f"the calculated crystal is not stable: it has imaginary modes, of up to {mode.energy:.3g}i meV "
            f"at (h, k, l) = {mode.hkl}. They scatter nothing here, and are missing from the Debye-Waller "
            "factor. Relax the structure, enlarge the supercell, or use force constants for a finite temperature",
            ImaginaryModesWarning,
            stacklevel=3,
        )


def _inverse(energies: Array) -> Array:
    return np.where(energies > _LOWEST_ENERGY, 1 / np.maximum(energies, _LOWEST_ENERGY), 0.0)


def _checked_calculation(calculation: Any) -> Any:
    phonon = read_phonopy(calculation) if isinstance(calculation, str | os.PathLike) else calculation
    if not isinstance(phonon, crystal_library("phonopy").Phonopy):
        raise ValueError(f"give the path of a phonopy yaml file, or a Phonopy object, not {calculation!r:.80}")
    if phonon.force_constants is None:
        raise ValueError("this Phonopy has no force constants. Call its produce_force_constants() first")
    if not np.isfinite(phonon.force_constants).all():
        raise ValueError("some of the force constants are NaN or infinite")
    if len(phonon.primitive) > MAX_ATOMS:
        raise ValueError(f"the primitive cell may have at most {MAX_ATOMS} atoms, and has {len(phonon.primitive)}")
    return phonon


def _scattering_lengths(symbols: Sequence[str], given: Mapping[str, float] | None) -> Array:
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"scattering_lengths must be such as {{'H': 6.67}}, not {given!r:.80}")
    lengths = {}
    for symbol, length in (given or {}).items():
        checks.one_of("an element in scattering_lengths", symbol, list(dict.fromkeys(symbols)))
        lengths[symbol] = checks.finite(f"the scattering length of {symbol}", length)
    for symbol in set(symbols) - set(lengths):
        element = getattr(crystal_library("periodictable").elements, symbol, None)
        if element is None or element.neutron.b_c is None:
            raise ValueError(f"{symbol} has no known scattering length. Give it in fm, as scattering_lengths")
        lengths[symbol] = element.neutron.b_c
    return np.array([lengths[symbol] for symbol in symbols])


def _indexed_cell(phonon: Any, cell: str | ArrayLike) -> Array:
    """Rows of a, b and c, in the calculation's frame and its unit of length."""
    unit = np.array(phonon.unitcell.cell)
    if not isinstance(cell, str):
        rows = np.asarray(cell, dtype=float)
        if rows.shape != (3, 3) or not np.isfinite(rows).all() or abs(np.linalg.det(rows)) < 1e-6:
            raise ValueError(f"cell must be a name, or three rows that span a cell, not {cell!r:.80}")
        return np.asarray(rows @ unit)
    symmetry = phonon.primitive_symmetry.dataset
    if checks.one_of("cell", cell, ("conventional", "unit")) == "unit" or symmetry is None:
        return unit
    standard = np.linalg.inv(symmetry.transformation_matrix).T @ phonon.primitive.cell
    # A cell of the full size keeps its own axes, which may be those of another setting of the space group.
    return np.asarray(standard) if abs(np.linalg.det(standard)) > 1.1 * abs(np.linalg.det(unit)) else unit


def _lattice(edges: Array) -> Lattice:
    lengths = np.linalg.norm(edges, axis=1)
    a, b, c = edges / lengths[:, None]
    angles = np.degrees(np.arccos([b @ c, a @ c, a @ b]))
    return Lattice(*np.r_[lengths, angles].round(8).tolist())
