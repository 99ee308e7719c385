"""A group of operations x -> A x + t on the unit cube: finitely many A, and a lattice of translations."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..checks import Array, Mask

Operation = tuple[Array, Array]

MAX_ORDER = 96
MAX_PERIODS = 3
_SAME = 1e-6
_SHORTEST_PERIOD = 1e-2
_OFF_CENTRE = 0.01 * np.sqrt([2, 0.3, 0.07, 0.011, 0.13, 0.17, 0.019, 0.023])  # so that no round number is on a seam


class Group:
    """All that `generators` give when they are applied one after another."""

    def __init__(self, generators: Sequence[Operation], dimension: int) -> None:
        self._cosets, translations = _close(generators, dimension)
        # Every A keeps this metric, though the axes are oblique or of unequal ranges.
        self._whitening = np.linalg.cholesky(np.mean([a.T @ a for a, _ in self._cosets], axis=0))
        lattice = _lattice([t @ self._whitening for t in translations]).reshape(-1, dimension)
        if len(lattice) > MAX_PERIODS:
            raise ValueError(f"a symmetry repeats along at most {MAX_PERIODS} directions, not {len(lattice)}")
        self._periods = lattice @ np.linalg.inv(self._whitening)
        self._to_cells = self._whitening @ np.linalg.pinv(lattice)
        self._home = 0.5 - _OFF_CENTRE[:dimension]
        changes = [np.abs(np.column_stack([a - np.eye(dimension), t])).sum(axis=1) for a, t in generators]
        self.moved: Mask = np.sum([np.zeros(dimension), *changes], axis=0) > _SAME  # of the axes

    @property
    def terms(self) -> int:
        """How many images `weighted_images` gives."""
        return len(self._cosets) << len(self._periods)

    def _in_home_cell(self, x: Array, corner: float) -> list[tuple[Array, Array]]:
        """An image for each A, and its place in periods from home, which is from `corner` to `corner` + 1."""
        found = []
        for matrix, shift in self._cosets:
            image = x @ matrix.T + shift
            place = (image - self._home) @ self._to_cells
            cells = np.floor(place - corner)
            found.append((image - cells @ self._periods, place - cells))
        return found

    def _steps(self, choices: Sequence[int]) -> list[Array]:
        return [np.array(step, dtype=float) for step in itertools.product(choices, repeat=len(self._periods))]

    def images(self, x: Array) -> Array:
        """(m, ..., d): all of a finite group's; with periods, those in and round the cell at the cube's centre."""
        steps = self._steps((0, -1, 1))
        return np.array([image + step @ self._periods for image, _ in self._in_home_cell(x, -0.5) for step in steps])

    def weighted_images(self, x: Array) -> list[tuple[Array, Array]]:
        """Images, with weights whose squares sum to 1. The weighted sum of any function over them is invariant.

        A sum over a point and its two neighbouring images (Eq. 24) is periodic only near the centre. Here a window two
        periods wide, which stays in place, weighs all the endless images, and so the sum is periodic everywhere.
        """
        return [
            (image + step @ self._periods, np.cos(np.pi / 2 * (place + step)).prod(axis=-1) / len(self._cosets) ** 0.5)
            for image, place in self._in_home_cell(x, 0.0)
            for step in self._steps((0, -1))
        ]

    def remoteness(self, x: Array) -> Array:
        """From home, a place near the cube's centre."""
        return np.asarray(np.linalg.norm((x - self._home) @ self._whitening, axis=-1))

    def fold(self, x: Array) -> Array:
        """The one image of each point that lies nearest to home."""
        images = self.images(x)
        return np.take_along_axis(images, self.remoteness(images).argmin(axis=0)[None, ..., None], axis=0)[0]


def _close(generators: Sequence[Operation], dimension: int) -> tuple[list[Operation], list[Array]]:
    """An operation for each matrix, and translations that span all the group's (Schreier's lemma)."""
    cosets: list[Operation] = [(np.eye(dimension), np.zeros(dimension))]
    translations = []
    for matrix, shift in cosets:  # which grows meanwhile
        for next_matrix, next_shift in generators:
            product = next_matrix @ matrix, next_matrix @ shift + next_shift
            same = np.abs(np.array([a for a, _ in cosets]) - product[0]).max(axis=(1, 2)) < _SAME
            if same.any():
                translations.append(np.linalg.solve(product[0], product[1] - cosets[same.argmax()][1]))
            elif len(cosets) == MAX_ORDER:
                raise ValueError(
                    f"the operations form no group: applied one after another, they give over {MAX_ORDER} different "
                    "turns and reflections. Check their angles and matrices"
                )
            else:
                cosets.append(product)
    return cosets, translations


def _lattice(vectors: list[Array]) -> Array:
    """A short basis of all whole multiples of `vectors`, by Euclid's algorithm."""
    basis: list[Array] = []
    while vectors:
        vector = vectors.pop()
        if basis:
            vector = vector - np.round(vector @ np.linalg.pinv(basis)) @ basis
        length = np.linalg.norm(vector)
        if length < _SAME:
            continue
        if length < _SHORTEST_PERIOD:
            raise ValueError(
                f"the operations form no group that a map can show: together they repeat within {_SHORTEST_PERIOD:.0%} "
                "of its range. Periods and the gaps between mirrors must be simple multiples of each other, to all "
                "digits, and only 2-, 3-, 4- and 6-fold rotations go with a period or a second centre"
            )
        # Longer ones are reduced again by this one. So is the longest, if this one depends on the others.
        basis.sort(key=np.linalg.norm)
        while basis and (np.linalg.norm(basis[-1]) > length + _SAME or _dependent([*basis, vector])):
            vectors.append(basis.pop())
        basis.append(vector)
    return np.array(basis)


def _dependent(vectors: list[Array]) -> bool:
    return bool(np.linalg.matrix_rank(np.array(vectors), tol=_SAME) < len(vectors))
