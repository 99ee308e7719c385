"""A stated magnet as arrays, in the smallest cell in which its Hamiltonian repeats."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import constants

from ... import checks
from ...checks import Array, Indices
from . import stated
from .bonds import cross_matrix
from .cell import MAX_SITES, MagneticCell
from .terms import Term

MEV_PER_TESLA = constants.value("Bohr magneton in eV/T") * 1e3
_EXACT = 1e-9


class Order(NamedTuple):
    """The classical state of each set of parameters, or one that all share. Either may have one row or many."""

    directions: Array  # (sets, sites, 3), in the cell at the origin
    k: Array  # (sets, 3), in r.l.u.


@dataclass(frozen=True)
class Magnet:
    """Each bond is here in both directions, so that the energy is half the sum of S.matrix.S' over them.

    In the cell at the translation t, every spin is turned by 2 pi k.t about `normal`. Without one, k is zero.
    """

    spins: Array
    positions: Array
    directions: Array
    origins: Indices  # the stated site that each one is
    first: Indices
    second: Indices
    cells: Array
    matrices: Array
    terms: Indices  # the parameter that multiplies each bond
    zeeman: Array  # (parameters, sites, 3): the energy has -zeeman.S
    axes: Array  # the directions that the terms single out
    primitive: Array
    per_cell: float  # how many such cells make the stated one
    k: Array
    normal: Array | None = None

    @property
    def size(self) -> int:
        return len(self.spins)

    @property
    def offsets(self) -> Array:
        """From the first site of each bond to the second, in fractions of the stated cell."""
        return np.asarray(self.positions[self.second] + self.cells - self.positions[self.first])

    @property
    def stated_order(self) -> Order:
        return Order(self.directions[None], self.k[None])

    def turned_matrices(self, k: Array) -> Array:
        """(sets, bonds, 3, 3): what joins the two spins in the frame that turns with the spiral."""
        if self.normal is None:
            return self.matrices[None]
        return np.asarray(self.matrices @ rotations(self.normal, 2 * np.pi * k @ self.cells.T))

    def is_unchanged_by(self, turns: Array) -> bool:
        """Whether these rotations of all spins leave each term as it is."""
        turned = turns[:, None] @ self.matrices @ turns[:, None].mT
        return _is_same(turned, self.matrices) and _is_same(self.zeeman @ turns[:, None].mT, self.zeeman)


def read_k(given: object) -> Array:
    """A simple fraction that is rounded to three or more decimals, as 0.333 is, is taken as that fraction."""
    k = stated.numbers("k", (0, 0, 0) if given is None else checks.vector("k", given, 3))
    simple = [float(Fraction(part).limit_denominator(12)) for part in k.tolist()]
    is_rounded = np.any([[round(part, decimals) for part in simple] == k for decimals in range(3, 16)], axis=0)
    return np.where(is_rounded, simple, k)


def rotations(axis: Array, angles: Array | float) -> Array:
    """A matrix for each of the angles, which are in radians and counter-clockwise."""
    angles = np.asarray(angles)[..., None, None]
    along = np.outer(axis, axis)
    return np.asarray(along + np.cos(angles) * (np.eye(3) - along) + np.sin(angles) * cross_matrix(axis))


def is_reciprocal(k: Array, primitive: Array) -> bool:
    """Whether each row of k is a vector of the reciprocal lattice."""
    turns = k @ primitive.T
    return _is_same(turns, np.rint(turns))


def perpendicular(vectors: Array) -> Array:
    """Some unit vector at right angles to each."""
    across = np.cross(vectors, np.eye(3)[np.abs(vectors).argmin(axis=-1)])
    return np.asarray(across / np.linalg.norm(across, axis=-1, keepdims=True))


def planes(directions: Array, axes: Array) -> list[Array]:
    """Normals of planes in which these spins (..., sites, 3) may lie, as suggested by them and by the axes."""
    first = directions[..., 0, :]
    crossed = np.cross(first[..., None, :], directions)
    widest = np.linalg.norm(crossed, axis=-1).argmax(axis=-1)
    normals = [np.take_along_axis(crossed, widest[..., None, None], axis=-2)[..., 0, :]]
    normals += [normal for axis in axes for normal in (np.broadcast_to(axis, first.shape), np.cross(first, axis))]
    lengths = [np.linalg.norm(normal, axis=-1, keepdims=True) for normal in normals]
    usable = [(normal, length) for normal, length in zip(normals, lengths, strict=True) if length.max() > 1e-6]
    return [*(normal / np.maximum(length, 1e-300) for normal, length in usable), perpendicular(first)]


def build_magnet(cell: MagneticCell, terms: list[Term], k: Array, normal: Array | None, free_k: bool) -> Magnet:
    """In the frame that turns with the spins, if the Hamiltonian allows that, and else in a larger cell."""
    magnet = _periodic(cell, terms)
    if free_k:
        if normal is None or not magnet.is_unchanged_by(rotations(normal, np.ones(1))):
            raise ValueError("k can relax only in a spiral with a normal, about which every term is symmetric")
        return replace(magnet, k=k, normal=normal)
    if is_reciprocal(k, cell.primitive):
        return magnet
    if normal is not None:
        normals = [normal]
    elif is_reciprocal(2 * k, cell.primitive):  # half a turn about any normal of the spins reverses them
        normals = [one for one in planes(magnet.directions, magnet.axes) if _is_same(magnet.directions @ one, 0.0)]
    else:
        raise ValueError(f"k = {k.tolist()} is a spiral. Give the normal, the axis about which its spins turn")
    for one in normals:
        if magnet.is_unchanged_by(rotations(one, 2 * np.pi * cell.primitive @ k)):
            return replace(magnet, k=k, normal=one)
    return _supercell(magnet, k, normal)


def _periodic(cell: MagneticCell, terms: list[Term]) -> Magnet:
    directed = [
        (number, *one_way)
        for number, term in enumerate(terms)
        for bond, matrix in term.matrices.items()
        for one_way in ((bond, matrix), (bond.reverse(), matrix.T))
    ]
    moments = MEV_PER_TESLA * np.array([site.form_factor.g for site in cell.sites])
    fields = [term.axis if term.type == "field" and term.axis is not None else np.zeros(3) for term in terms]
    return Magnet(
        spins=np.array([site.spin for site in cell.sites]),
        positions=cell.positions,
        directions=np.array([site.direction for site in cell.sites]),
        origins=np.arange(len(cell.sites)),
        first=np.array([bond.first for _, bond, _ in directed], dtype=np.intp),
        second=np.array([bond.second for _, bond, _ in directed], dtype=np.intp),
        cells=np.array([bond.cell for _, bond, _ in directed]).reshape(-1, 3),
        matrices=np.array([matrix for _, _, matrix in directed]).reshape(-1, 3, 3),
        terms=np.array([number for number, _, _ in directed], dtype=np.intp),
        zeeman=np.array(fields)[:, None, :] * moments[:, None],
        axes=np.unique(np.reshape([term.axis for term in terms if term.axis is not None], (-1, 3)), axis=0),
        primitive=cell.primitive,
        per_cell=len(cell.centrings),
        k=np.zeros(3),
    )


def _supercell(magnet: Magnet, k: Array, normal: Array | None) -> Magnet:
    """A site for each phase of a commensurate k. Bonds keep their offsets, so no new lattice vectors are needed."""
    turns = magnet.primitive @ k
    fractions = [Fraction(turn).limit_denominator(MAX_SITES) for turn in turns.tolist()]
    phases = math.lcm(*(fraction.denominator for fraction in fractions))
    if phases * magnet.size > MAX_SITES or np.abs(turns - np.array(fractions, dtype=float)).max() > 1e-4:
        raise ValueError(
            "a term is not symmetric about the spiral's normal, so it would distort the spiral and mix its modes. "
            f"That needs a commensurate k, whose magnetic cell has at most {MAX_SITES} sites, and k is {k.tolist()}"
        )
    phase = np.arange(phases)[:, None]
    if normal is None:
        turned = np.array([magnet.directions, -magnet.directions])
    else:
        turned = magnet.directions @ rotations(normal, 2 * np.pi * phase[:, 0] / phases).mT
    steps = np.rint(phases * magnet.cells @ k).astype(np.intp)
    return replace(
        magnet,
        spins=np.tile(magnet.spins, phases),
        positions=np.tile(magnet.positions, (phases, 1)),
        directions=turned.reshape(-1, 3),
        origins=np.tile(magnet.origins, phases),
        first=(magnet.first + magnet.size * phase).ravel(),
        second=(magnet.second + magnet.size * ((phase + steps) % phases)).ravel(),
        cells=np.tile(magnet.cells, (phases, 1)),
        matrices=np.tile(magnet.matrices, (phases, 1, 1)),
        terms=np.tile(magnet.terms, phases),
        zeeman=np.tile(magnet.zeeman, (1, phases, 1)),
        per_cell=magnet.per_cell / phases,
    )


def _is_same(one: Array, other: Array | float) -> bool:
    return bool(np.all(np.abs(one - other) < _EXACT))
