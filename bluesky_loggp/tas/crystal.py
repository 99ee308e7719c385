"""A crystal's lattice, and how it is mounted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from .. import checks
from ..checks import Array

_PULL = 1e-5  # towards the stated lattice, which holds only what the reflections leave open


@dataclass(frozen=True)
class Lattice:
    """A crystal's unit cell.

    Parameters
    ----------
    a, b, c : float
        The edges, in Angstrom.
    alpha, beta, gamma : float
        The angles, in degrees; by default 90.
    """

    a: float
    b: float
    c: float
    alpha: float = 90.0
    beta: float = 90.0
    gamma: float = 90.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            checks.positive(f"the lattice's {name}", value)
        angles = (self.alpha, self.beta, self.gamma)
        if max(angles) >= 180 or np.linalg.det(self._cosines()) < 1e-9:
            raise ValueError(f"no unit cell has the angles {angles}")

    def _cosines(self) -> Array:
        alpha, beta, gamma = np.cos(np.radians([self.alpha, self.beta, self.gamma]))
        return np.array([[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])

    @property
    def b_matrix(self) -> Array:
        """Takes (h, k, l) to Q in 1/Angstrom, 2 pi included, with a* along x and b* in the x-y plane."""
        edges = np.array([self.a, self.b, self.c])
        metric = self._cosines() * np.outer(edges, edges)
        return 2 * np.pi * np.linalg.cholesky(np.linalg.inv(metric)).T


class Orientation:
    """A mounted crystal.

    Parameters
    ----------
    matrix : array (3, 3)
        It takes (h, k, l) to Q in 1/Angstrom on the sample table, with z up.
    """

    def __init__(self, matrix: ArrayLike) -> None:
        self.matrix = _regular_matrix("the orientation matrix", matrix)
        self._inverse = np.linalg.inv(self.matrix)

    def __repr__(self) -> str:
        return f"Orientation({self.matrix.round(6).tolist()})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Orientation) and np.array_equal(self.matrix, other.matrix)

    @classmethod
    def from_vectors(cls, lattice: Lattice | ArrayLike, u: ArrayLike, v: ArrayLike) -> Self:
        """From two reflections that span the scattering plane.

        Parameters
        ----------
        lattice : Lattice or (a, b, c, alpha, beta, gamma)
        u : (h, k, l)
            It lies along the table's x.
        v : (h, k, l)
            It lies in the scattering plane, counter-clockwise of `u` from above.

        Returns
        -------
        Orientation
        """
        b = _as_lattice(lattice).b_matrix
        first = b @ checks.vector("u", u, 3)
        second = b @ checks.vector("v", v, 3)
        normal = np.cross(first, second)
        if np.linalg.norm(normal) <= 1e-9 * np.linalg.norm(first) * np.linalg.norm(second):
            raise ValueError(f"u = {u!r} and v = {v!r} span no scattering plane: they are parallel, or one is zero")
        return cls(_frame(first, normal) @ b)

    @classmethod
    def from_ub(cls, ub: ArrayLike, *, plane_normal: ArrayLike = (0, 0, 1), includes_two_pi: bool = False) -> Self:
        """From a UB matrix whose z is up.

        Parameters
        ----------
        ub : array (3, 3)
        plane_normal : (x, y, z)
            In the UB's frame, the direction that the goniometer's arcs have made vertical, by tilting about x and
            then about y.
        includes_two_pi : bool
            Whether the matrix gives Q, and not Q over 2 pi.

        Returns
        -------
        Orientation
        """
        normal = np.array(checks.vector("plane_normal", plane_normal, 3))
        if np.hypot(normal[1], normal[2]) <= 1e-9 * np.linalg.norm(normal):
            raise ValueError(f"plane_normal must not be zero or lie along x, as {plane_normal!r} does")
        scale = 1.0 if includes_two_pi else 2 * np.pi
        return cls(scale * _frame(np.array([1.0, 0.0, 0.0]), normal) @ _regular_matrix("the UB matrix", ub))

    @classmethod
    def from_reflections(
        cls, lattice: Lattice | ArrayLike, hkl: ArrayLike, q: ArrayLike, *, refine: bool | Sequence[str] = False
    ) -> Self:
        """The best fit to two or more measured reflections. `align` takes their angles instead.

        Parameters
        ----------
        lattice : Lattice or (a, b, c, alpha, beta, gamma)
        hkl, q : arrays (n, 3)
            The indices of each, and its measured Q on the sample table in 1/Angstrom.
        refine : bool or list of str
            True also fits the lattice, and keeps its system: what is equal stays so, as do angles of 90 and 120
            degrees. Names, such as ["a", "c"], free just those. What the reflections cannot tell stays as it is.

        Returns
        -------
        Orientation
        """
        lattice = _as_lattice(lattice)
        indices = np.array(hkl, dtype=float)
        measured = np.array(q, dtype=float)
        if indices.ndim != 2 or indices.shape[1] != 3 or indices.shape != measured.shape:
            raise ValueError("hkl and q must each have a row of three numbers for every reflection")
        for name, rows in (("indices", indices), ("measured directions", measured)):
            if not np.isfinite(rows).all() or not rows.any(axis=1).all() or are_parallel(rows):
                raise ValueError(f"the reflections' {name} must be finite and not zero, and not all parallel")
        lengths = np.linalg.norm(measured, axis=1, keepdims=True)

        def mounted(b: Array) -> Array:
            turn, _ = Rotation.align_vectors(measured / lengths, indices @ b.T / lengths)
            return np.asarray(turn.as_matrix() @ b)

        return cls(_best_matrix(lattice, indices, measured, refine, mounted))

    def turned_onto(self, hkl: Array, q: Array, *, refine: bool | Sequence[str] = False) -> "Orientation":
        """This one, turned by the least that brings parallel reflections onto their measured Q.

        Parameters
        ----------
        hkl, q, refine
            As for `from_reflections`.

        Returns
        -------
        Orientation
        """
        lattice = self.lattice
        rotation = self.matrix @ np.linalg.inv(lattice.b_matrix)
        signs = np.sign(hkl @ hkl[0])
        direction = signs @ (q / np.linalg.norm(q, axis=1, keepdims=True))

        def mounted(b: Array) -> Array:
            turn, _ = Rotation.align_vectors(direction, rotation @ b @ hkl[0])
            return np.asarray(turn.as_matrix() @ rotation @ b)

        return Orientation(_best_matrix(lattice, hkl, q, refine, mounted))

    @property
    def lattice(self) -> Lattice:
        metric = (2 * np.pi) ** 2 * self._inverse @ self._inverse.T
        edges = np.sqrt(np.diag(metric))
        cosines = (metric / np.outer(edges, edges))[[1, 0, 0], [2, 2, 1]]
        return Lattice(*edges.tolist(), *np.degrees(np.arccos(cosines)).tolist())

    def to_q(self, hkl: ArrayLike) -> Array:
        """Rows of Q on the sample table, in 1/Angstrom, for rows of (h, k, l)."""
        return np.asarray(hkl, dtype=float) @ self.matrix.T

    def to_hkl(self, q: ArrayLike) -> Array:
        """The inverse of `to_q`."""
        return np.asarray(q, dtype=float) @ self._inverse.T


def are_parallel(rows: ArrayLike) -> bool:
    """Whether these vectors all lie on one line, and so span no plane."""
    return bool(np.linalg.matrix_rank(np.asarray(rows, dtype=float), rtol=1e-3) < 2)


def _best_matrix(
    lattice: Lattice, hkl: Array, q: Array, refine: bool | Sequence[str], mounted: Callable[[Array], Array]
) -> Array:
    """`mounted` turns a B matrix onto the reflections. What `refine` frees of the lattice is fitted."""
    stated = np.array(list(vars(lattice).values()))
    free = _free_parameters(lattice, refine)
    lengths = np.linalg.norm(q, axis=1, keepdims=True)

    def matrix(strains: Array) -> Array:
        return mounted(Lattice(*(stated * np.exp(strains @ free))).b_matrix)

    def misses(strains: Array) -> Array:
        return np.append((hkl @ matrix(strains).T - q) / lengths, _PULL * strains)

    start = np.zeros(len(free))
    return matrix(least_squares(misses, start, bounds=(-0.1, 0.1), gtol=1e-14).x if len(free) else start)


def _as_lattice(lattice: Lattice | ArrayLike) -> Lattice:
    if isinstance(lattice, Lattice):
        return lattice
    return Lattice(*checks.vector("the lattice (a, b, c, alpha, beta, gamma)", lattice, 6))


def _free_parameters(lattice: Lattice, refine: bool | Sequence[str]) -> Array:
    """A row for each number that is fitted, with ones for the lattice's parameters that follow it."""
    names = list(vars(lattice))
    if not isinstance(refine, bool):
        if not isinstance(refine, list | tuple):
            raise ValueError(f"refine must be True, False, or a list of names such as ['a', 'c'], not {refine!r}")
        return np.eye(6)[sorted({names.index(checks.one_of("a name in refine", name, names)) for name in refine})]
    values = np.round(list(vars(lattice).values()), 6)
    is_angle = np.arange(6) >= 3
    alike = (values[:, None] == values) & (is_angle[:, None] == is_angle)
    return np.unique(alike[refine & ~(is_angle & np.isin(values, (90, 120)))], axis=0).astype(float)


def _frame(forward: Array, up: Array) -> Array:
    """Rows x, y, z of the right-handed frame with z along `up` and x as near `forward` as can be."""
    z = up / np.linalg.norm(up)
    y = np.cross(z, forward)
    y /= np.linalg.norm(y)
    return np.array([np.cross(y, z), y, z])


def _regular_matrix(name: str, value: ArrayLike) -> Array:
    matrix = np.array(value, dtype=float)
    if matrix.shape != (3, 3) or not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be 3 x 3 finite numbers, not {value!r}")
    if np.linalg.matrix_rank(matrix) < 3:
        raise ValueError(f"{name} is singular: {matrix.tolist()}")
    return matrix
