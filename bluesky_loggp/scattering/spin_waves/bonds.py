"""Bonds between sites: their shells of equal length, and the bonds that symmetry makes of one."""

import itertools
from typing import NamedTuple

import numpy as np

from ...checks import Array
from .cell import MagneticCell

MAX_LENGTH = 30.0  # Angstrom
MAX_SHELL = 30
_SAME_LENGTH = 0.01  # Angstrom
_MAX_PAIRS = 2_000_000  # that a search for neighbours looks at
_ROUNDED_AXIS = 2e-3  # by which a stated direction may miss the one that symmetry demands


class Bond(NamedTuple):
    """From site `first` to site `second` in the cell that is so far away. A site's own term is a bond to itself."""

    first: int
    second: int
    cell: tuple[float, ...]

    @classmethod
    def of(cls, first: int, second: int, cell: Array) -> "Bond":
        return cls(int(first), int(second), tuple((np.round(cell, 12) + 0.0).tolist()))

    def __str__(self) -> str:
        return f"[{self.first}, {self.second}, [{', '.join(f'{step:.4g}' for step in self.cell)}]]"

    def reverse(self) -> "Bond":
        return Bond(self.second, self.first, tuple(0.0 - step for step in self.cell))

    def is_forward(self) -> bool:
        """Whether this is the way round in which it is listed."""
        return self.first < self.second or (self.first == self.second and self.cell >= (0, 0, 0))

    def length(self, cell: MagneticCell) -> float:
        offset = cell.positions[self.second] + self.cell - cell.positions[self.first]
        return float(np.linalg.norm(offset @ cell.vectors))


class Shell(NamedTuple):
    length: float
    bonds: list[Bond]


def shells_within(cell: MagneticCell, reach: float) -> list[Shell]:
    """Each bond up to `reach` Angstrom once, the shortest first. No shell is cut in two."""
    searched = reach + 2 * _SAME_LENGTH
    to_primitive = np.linalg.inv(cell.primitive)
    offsets = cell.positions[None, :, :] - cell.positions[:, None, :]
    nearest = -np.rint(offsets @ to_primitive) @ cell.primitive
    steps = np.ceil(searched * np.linalg.norm(np.linalg.inv(cell.primitive @ cell.vectors), axis=0) + 0.5)
    if np.prod(2 * steps + 1) * len(cell.sites) ** 2 > _MAX_PAIRS:
        raise ValueError(f"this cell has too many bonds within {reach:.3g} Angstrom. Is its lattice in Angstrom?")
    grid = np.array(list(itertools.product(*(range(-int(step), int(step) + 1) for step in steps)))) @ cell.primitive
    lengths = np.linalg.norm(((offsets + nearest)[:, :, None, :] + grid) @ cell.vectors, axis=3)
    found = np.argwhere((lengths > 0) & (lengths <= searched))
    shells: list[Shell] = []
    for first, second, step in found[np.argsort(lengths[tuple(found.T)], kind="stable")].tolist():
        bond = Bond.of(first, second, nearest[first, second] + grid[step])
        if not bond.is_forward():
            continue
        if not shells or lengths[first, second, step] > shells[-1].length + _SAME_LENGTH:
            shells.append(Shell(float(lengths[first, second, step]), []))
        shells[-1].bonds.append(bond)
    return [Shell(length, sorted(bonds, key=_simplest_first)) for length, bonds in shells if length <= reach]


def nearest_shells(cell: MagneticCell, count: int, among: set[tuple[int, int]] | None = None) -> list[Shell]:
    """The first `count` shells, of the bonds between these pairs of sites or between all."""
    reach = 4.0
    while True:
        shells = only_between(shells_within(cell, reach), among)
        if len(shells) >= count or reach >= MAX_LENGTH:
            return shells[:count]
        reach = min(1.4 * reach, MAX_LENGTH)


def only_between(shells: list[Shell], pairs: set[tuple[int, int]] | None) -> list[Shell]:
    if pairs is None:
        return shells
    kept = [Shell(length, [bond for bond in bonds if bond[:2] in pairs]) for length, bonds in shells]
    return [shell for shell in kept if shell.bonds]


def orbit(cell: MagneticCell, bond: Bond, matrix: Array, what: str) -> dict[Bond, Array]:
    """Every bond that the space group makes of this one, with its matrix of exchange.

    Spins are axial vectors, but a matrix joins two of them, so it turns as any tensor does. A bond that is turned
    round has the transposed matrix, which reverses a Dzyaloshinskii-Moriya vector.
    """
    cells = cell.operations.rotations @ bond.cell + cell.shifts[:, bond.second] - cell.shifts[:, bond.first]
    found: dict[Bond, list[Array]] = {}
    for images, translation, rotation in zip(cell.images, cells, cell.rotations, strict=True):
        exact = np.rint(translation @ np.linalg.inv(cell.primitive)) @ cell.primitive
        image = Bond.of(images[bond.first], images[bond.second], exact)
        turned = rotation @ matrix @ rotation.T
        if image.is_forward():
            found.setdefault(image, []).append(turned)
        else:
            found.setdefault(image.reverse(), []).append(turned.T)
    matrices = {image: np.mean(found[image], axis=0) for image in sorted(found, key=_simplest_first)}
    allowed = matrices[bond] if bond.is_forward() else matrices[bond.reverse()].T
    if np.abs(allowed - matrix).max() > _ROUNDED_AXIS * np.abs(matrix).max():
        raise ValueError(f"the space group forbids {what}. {_allowed_part(matrix, allowed)}")
    return matrices


def classes(cell: MagneticCell, bonds: list[Bond]) -> list[list[Bond]]:
    """The bonds, in groups that the space group makes alike."""
    groups: list[list[Bond]] = []
    left = dict.fromkeys(bonds)
    while left:
        groups.append(list(orbit(cell, next(iter(left)), np.eye(3), "")))
        for bond in groups[-1]:
            left.pop(bond, None)
    return groups


def cross_matrix(vector: Array) -> Array:
    """`cross_matrix(n) @ s` is n x s."""
    return np.asarray(np.cross(np.eye(3), vector))


def dm_vector(matrix: Array) -> Array:
    """The D for which the antisymmetric part of S.matrix.S' is D.(S x S')."""
    return np.asarray((matrix - matrix.T)[[1, 2, 0], [2, 0, 1]] / 2)


def _allowed_part(matrix: Array, allowed: Array) -> str:
    if not np.allclose(matrix, -matrix.T):
        return f"Of its Cartesian matrix, the part that it allows is {(allowed.round(4) + 0.0).tolist()}"
    vector = dm_vector(allowed)
    if np.abs(vector).max() < _ROUNDED_AXIS:
        return "It allows no part of this vector there, and none at all on a bond that has a centre of inversion"
    return f"The part of this vector that it allows is {(vector.round(4) + 0.0).tolist()}, in Cartesian axes"


def _simplest_first(bond: Bond) -> tuple[float, ...]:
    return (bond.first, bond.second, sum(map(abs, bond.cell)), *(-step for step in bond.cell))
