"""A crystal's dynamical matrices at any Q, from phonopy; and quickly at the many Q of one resolution ellipsoid."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from ..checks import Array
from ..tas.units import MEV_PER_THZ

Matrices = NDArray[np.complex128]

_NEIGHBOURS = np.array(list(itertools.product((0, -1, 1), repeat=3)))

_FEWEST_INTERPOLATED = 1000  # Q of one call
_WIDEST_CLOUD = 0.6  # 1/Angstrom from its centre
_THINNEST_CLOUD = 1e-3  # of its length: the points of a line or a plane are worked out one by one
_DEGREE = 5
_POWERS = np.array([powers for powers in itertools.product(range(_DEGREE + 1), repeat=3) if sum(powers) <= _DEGREE])
_NODES = 96  # for 56 powers, and up to 6 terms of the dipoles
_CHECKS = 16
TOLERANCE = 0.05  # meV^2, of the squared energies at the checks


class DynamicalMatrices:
    """Those of a `Phonopy`, in meV^2. Wave vectors are rows in 1/Angstrom, 2 pi included, in the frame of its cell.

    They are in phonopy's convention: atom j, at r, moves by e_j exp(i q r) / sqrt(m_j).
    """

    def __init__(self, phonon: Any) -> None:
        from phonopy.interface.calculator import get_calculator_physical_units
        from phonopy.structure.cells import get_reduced_bases

        self.angstroms_per_unit = float(get_calculator_physical_units(phonon.calculator).distance_to_A)
        self.cell: Array = self.angstroms_per_unit * phonon.primitive.cell
        self.reciprocal: Array = 2 * np.pi * np.linalg.inv(self.cell).T
        self.positions: Array = phonon.primitive.scaled_positions @ self.cell
        self._shortest = get_reduced_bases(self.reciprocal)
        self._source = phonon.dynamical_matrix
        self._in_mev2 = (phonon.unit_conversion_factor * MEV_PER_THZ) ** 2
        self._dielectric = None if phonon.nac_params is None else np.array(phonon.nac_params["dielectric"])

    def zone_centres(self, q: Array) -> Array:
        """The nearest point of the reciprocal lattice to each."""
        guess = np.rint(q @ np.linalg.inv(self._shortest))
        steps = _NEIGHBOURS @ self._shortest
        nearest = ((steps**2).sum(axis=1) - 2 * (q - guess @ self._shortest) @ steps.T).argmin(axis=1)
        return np.asarray((guess + _NEIGHBOURS[nearest]) @ self._shortest)

    def exact(self, q: Array) -> Matrices:
        """`q` must lie in the first zone, for which phonopy's sums over dipoles are made."""
        from phonopy.phonon.qpoints import QpointsPhonon

        found = QpointsPhonon(q @ self.cell.T / (2 * np.pi), self._source, with_dynamical_matrices=True)
        return np.asarray(found.dynamical_matrices * self._in_mev2)

    def interpolated(self, q: Array) -> Matrices:
        """At `q` that lie close together in the first zone: a fit through a few, which is checked at others.

        The matrix is smooth but for the dipoles' term q q / (q epsilon q), and so is a polynomial plus that term.
        """
        if len(q) <= 2 * (_NODES + _CHECKS):
            return self.exact(q)
        offsets = q - q.mean(axis=0)
        along_axes = offsets @ np.linalg.eigh(offsets.T @ offsets)[1]
        terms = self._terms(q, along_axes / np.maximum(np.abs(along_axes).max(axis=0), 1e-12))
        nodes = _spanning_rows(terms)
        checked = np.setdiff1d(np.linspace(0, len(q) - 1, _CHECKS).astype(int), nodes)
        known = self.exact(q[np.r_[nodes, checked]])
        coefficients = np.linalg.lstsq(terms[nodes], known[: len(nodes)].reshape(len(nodes), -1).view(float))[0]
        matrices = (terms @ coefficients).view(complex).reshape(len(q), *known.shape[1:])
        if len(checked) and np.abs(np.linalg.eigvalsh(matrices[checked] - known[len(nodes) :])).max() <= TOLERANCE:
            return np.asarray(matrices)
        for half in np.array_split(np.argsort(along_axes[:, -1]), 2):
            rows = np.sort(half)
            matrices[rows] = self.interpolated(q[rows])
        return np.asarray(matrices)

    def _terms(self, q: Array, scaled: Array) -> Array:
        x, y, z = np.polynomial.chebyshev.chebvander(scaled.T, _DEGREE)
        terms = x[:, _POWERS[:, 0]] * y[:, _POWERS[:, 1]] * z[:, _POWERS[:, 2]]
        if self._dielectric is None:
            return np.asarray(terms)
        first, second = np.triu_indices(3)
        screened = np.maximum(((q @ self._dielectric) * q).sum(axis=1, keepdims=True), 1e-300)
        return np.hstack([terms, q[:, first] * q[:, second] / screened])


def is_cloud(q: Array) -> bool:
    """Whether these are many, and fill a small volume, as those of a convolution do."""
    if len(q) < _FEWEST_INTERPOLATED:
        return False
    offsets = q - q.mean(axis=0)
    widths = np.linalg.svd(offsets, compute_uv=False)
    return bool(np.linalg.norm(offsets, axis=1).max() < _WIDEST_CLOUD and widths[-1] > _THINNEST_CLOUD * widths[0])


def _spanning_rows(terms: Array) -> np.ndarray:
    """Pivoting finds the rows that fix a fit best, which lie mostly at the cloud's edge. Others fill its inside."""
    pivots = linalg.qr(terms.T, mode="r", pivoting=True, check_finite=False)[1][: terms.shape[1]]
    return np.union1d(pivots, np.linspace(1, len(terms) - 2, _NODES - len(pivots)).astype(int))
