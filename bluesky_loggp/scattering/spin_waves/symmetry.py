"""A space group's operations on positions, from its symbol or from triplets such as "-y,x-y,z+1/3"."""

import re
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...checks import Array, Mask
from ...tas.space_groups import operations_on_positions
from . import stated

MAX_OPERATIONS = 1536
_STRAIN = 2e-3  # by which an operation may distort a cell whose edges were rounded
_SUMMAND = re.compile(r"([+-]?)(\d{1,9}/[1-9]\d{0,8}|\d{0,9}\.\d{1,20}|\d{1,9})?\*?([xyz]?)")


class SpaceGroup(NamedTuple):
    """Each takes the fractional position x to `rotation @ x + translation`."""

    rotations: Array
    translations: Array

    def centrings(self) -> Array:
        """The translations without a rotation, within the cell, and zero first."""
        pure = self.translations[(self.rotations == np.eye(3)).all(axis=(1, 2))]
        return within_cell(pure)

    def keep(self, centrings: Array) -> Mask:
        """Which of them turn each of these translations into one of them."""
        offsets = (centrings @ self.rotations.mT)[:, :, None] - centrings
        return np.asarray((np.abs(offsets - np.rint(offsets)).max(axis=3) < 1e-6).any(axis=2).all(axis=1))

    def cartesian(self, vectors: Array) -> Array:
        """The rotations in the frame in which the rows of `vectors` are a, b and c."""
        left, _, right = np.linalg.svd(_in_frame(self.rotations, vectors))
        return np.asarray(left @ right)


def within_cell(translations: Array) -> Array:
    """Zero, and then the distinct ones among them, with each coordinate from 0 to below 1."""
    nearest = [[float(Fraction(value).limit_denominator(48) % 1) for value in row] for row in translations.tolist()]
    return np.unique([[0.0, 0.0, 0.0], *nearest], axis=0)


def read_operations(space_group: object, vectors: Array) -> SpaceGroup:
    """From a symbol, a number or a list of triplets. None has only the identity."""
    if space_group is None:
        return SpaceGroup(np.eye(3)[None], np.zeros((1, 3)))
    if isinstance(space_group, str | int):
        operations = SpaceGroup(*operations_on_positions(space_group))
        is_rhombohedral = len(operations.centrings()) == 3 and ":" not in str(space_group)
        if is_rhombohedral and not _fits(operations, vectors):
            operations = SpaceGroup(*operations_on_positions(f"{space_group}:r"))
    else:
        parsed = [parse_triplet(one) for one in stated.listed("space_group", space_group, MAX_OPERATIONS)]
        operations = SpaceGroup(*map(np.array, zip(*parsed, strict=True)))
        _check_group(operations)
    if not _fits(operations, vectors):
        raise ValueError(
            f"the lattice lacks the symmetry of the space group {space_group!r:.80}. Check its edges and angles, and "
            "name the setting if it is not the standard one, as in 'Pbnm' or 'P 1 1 21/b'"
        )
    return operations


def parse_triplet(triplet: object) -> tuple[Array, Array]:
    """The rotation and the translation of "-y,x-y,z+1/3"."""
    refusal = ValueError(f"a symmetry operation is written as '-y,x-y,z+1/3', not as {triplet!r:.80}")
    parts = re.sub(r"\s", "", triplet).lower().split(",") if isinstance(triplet, str) else []
    if len(parts) != 3:
        raise refusal
    matrix = np.zeros((3, 4))
    for row, part in zip(matrix, parts, strict=True):
        for summand in re.split(r"(?<=.)(?=[+-])", part):
            found = _SUMMAND.fullmatch(summand)
            if found is None or not (found[2] or found[3]):
                raise refusal
            row["xyz".index(found[3]) if found[3] else 3] += float(Fraction(found[1] + (found[2] or "1")))
    if abs(abs(np.linalg.det(matrix[:, :3])) - 1) > 1e-9:
        raise refusal
    return matrix[:, :3], matrix[:, 3]


def as_triplet(rotation: Array, translation: Array) -> str:
    """The inverse of `parse_triplet`."""
    parts = []
    for row, shift in zip(np.rint(rotation).astype(int).tolist(), translation.tolist(), strict=True):
        summands = [
            f"{factor:+d}{axis}".replace("1" + axis, axis) for factor, axis in zip(row, "xyz", strict=True) if factor
        ]
        simple = Fraction(shift).limit_denominator(12)
        if abs(simple - shift) > 1e-4:
            summands.append(f"{shift % 1:+.6f}")
        elif simple % 1:
            summands.append(f"+{simple % 1}")
        parts.append("".join(summands).removeprefix("+"))
    return ",".join(parts)


def _in_frame(rotations: Array, vectors: Array) -> Array:
    return np.asarray(vectors.T @ rotations @ np.linalg.inv(vectors.T))


def _fits(operations: SpaceGroup, vectors: Array) -> bool:
    rotations = _in_frame(operations.rotations, vectors)
    return bool(np.abs(rotations @ rotations.mT - np.eye(3)).max() < _STRAIN)


def _check_group(operations: SpaceGroup) -> None:
    """Generators alone would complete only some of the bonds."""
    rotations = np.unique(operations.rotations + 0.0, axis=0)
    if len(rotations) <= 48:
        products = np.unique((rotations[:, None] @ rotations).reshape(-1, 3, 3) + 0.0, axis=0)
        if np.array_equal(products, rotations):
            return
    raise ValueError("the operations of space_group are no group. List them all, 'x,y,z' too, or give its symbol")
