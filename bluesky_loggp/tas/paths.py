"""A path of straight legs through (h, k, l), against energy."""

import copy
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, Indices
from .crystal import Lattice, Orientation
from .indices import written
from .slices import Extent
from .spectrometer import Spectrometer, UnreachableError

MAX_CORNERS = 20
MAX_LABEL = 20  # characters
_SHORTEST_LEG = 1e-3  # r.l.u.
_TIE = 1e-9  # 1/Angstrom, for rounding


class QPath:
    """Straight legs from corner to corner. The axis `q` is the distance from the first corner, in 1/Angstrom.

    Parameters
    ----------
    corners : list of (h, k, l)
        In r.l.u. The path may close, cross itself or turn back.
    labels : list of str, optional
        A name for each corner, such as "M".
    en : (low, high) or float
        In meV. A range makes it the second axis.
    lattice : Lattice, optional
        The one in which the legs are measured. A `SliceSpace` gives its spectrometer's to a path that has none; until
        then, `q` is in r.l.u.

    Attributes
    ----------
    corners : array (n, 3)
    labels : tuple of str or None
    distances : array (n,)
        The `q` of each corner.
    bounds : dict
        The range of each axis.
    """

    def __init__(
        self, corners: ArrayLike, labels: Sequence[str] | None = None, *, en: Extent, lattice: Lattice | None = None
    ) -> None:
        self.corners = _checked_corners(corners)
        self.labels = None if labels is None else _checked_labels(labels, len(self.corners))
        self._en = checks.finite("en", en) if checks.is_number(en) else checks.interval("en", en)
        if lattice is not None and not isinstance(lattice, Lattice):
            raise ValueError(f"lattice must be a Lattice, not {lattice!r:.80}")
        self._measure(lattice)

    def _measure(self, lattice: Lattice | None) -> None:
        self.lattice = lattice
        legs = np.diff(self.corners, axis=0)
        lengths = np.linalg.norm(legs if lattice is None else legs @ lattice.b_matrix.T, axis=1)
        # Rounded, so that a stored run has the same axis on every processor.
        self.distances: Array = np.r_[0.0, lengths.cumsum()].round(9)
        self._steps = legs / np.diff(self.distances)[:, None]  # (h, k, l) for a unit of q, on each leg
        self.bounds: dict[str, tuple[float, float]] = {"q": (0.0, float(self.distances[-1]))}
        if isinstance(self._en, tuple):
            self.bounds["en"] = self._en

    def in_crystal(self, to_q: Array) -> Self:
        """With its legs measured by `to_q`, which takes (h, k, l) to 1/Angstrom. One that has a lattice keeps it."""
        if self.lattice is not None:
            return self
        measured = copy.copy(self)
        measured._measure(Orientation(to_q).lattice)
        return measured

    def __str__(self) -> str:
        """Such as "Q from G (1, 1, 3) by X (1.5, 1.5, 3) to R (1.5, 1.5, 3.5), and 2 to 12 meV"."""
        first, *between, last = map(self.corner_name, range(len(self.corners)))
        way = f" by {', '.join(between)}" if between else ""
        energy = "and {:g} to {:g}".format(*self._en) if isinstance(self._en, tuple) else f"at {self._en:g}"
        return f"Q from {first}{way} to {last}, {energy} meV"

    def corner_name(self, number: int) -> str:
        """Its label, if it has one, and its indices."""
        label = self.labels[number] if self.labels else ""
        return f"{label} {written(self.corners[number])}".strip()

    def leg_name(self, number: int) -> str:
        """Such as "M to K", or the indices of corners that have no label."""
        labels = self.labels or [""] * len(self.corners)
        return " to ".join(labels[end] or written(self.corners[end]) for end in (number, number + 1))

    def distances_of(self, label: str) -> Array:
        """The `q` of every corner that has this label."""
        if not self.labels:
            raise ValueError(f"this path's corners have no labels, so {label!r} names none. Give path_labels")
        checks.one_of("a corner's label", label, list(dict.fromkeys(self.labels)))
        return self.distances[[own == label for own in self.labels]]

    def legs(self, q: ArrayLike) -> Indices:
        """The number of the leg on which each `q` lies. A corner belongs to the leg that it begins."""
        return np.searchsorted(self.distances[1:-1], np.asarray(q, dtype=float), side="right")

    def points(self, coordinates: ArrayLike) -> Array:
        """Rows of (h, k, l, en) for rows of coordinates. Beyond its ends, the first and the last leg go on."""
        x = np.atleast_2d(np.asarray(coordinates, dtype=float))
        legs = self.legs(x[:, 0])
        hkl = self.corners[legs] + (x[:, 0] - self.distances[legs])[:, None] * self._steps[legs]
        return np.column_stack([hkl, x[:, 1] if isinstance(self._en, tuple) else np.full(len(x), self._en)])

    def coordinates(self, points: ArrayLike, spectrometer: Spectrometer) -> Array:
        """The coordinates of the path's nearest places, by distance in 1/Angstrom."""
        return self.project(points, spectrometer.orientation.matrix)

    def project(self, points: ArrayLike, to_q: Array, near: ArrayLike | None = None) -> Array:
        """As `coordinates`, for any matrix that takes (h, k, l) to 1/Angstrom.

        Where the path passes one Q twice, Q does not tell the leg. Each point stays on the leg of its row of
        coordinates in `near`; without those, it takes the first of the legs that are nearest.
        """
        hkle = np.atleast_2d(np.asarray(points, dtype=float))
        q, gaps = self.on_each_leg(hkle, to_q)
        if near is None:
            legs = (gaps <= gaps.min(axis=1, keepdims=True) + _TIE).argmax(axis=1)
        else:
            legs = self.legs(np.atleast_2d(np.asarray(near, dtype=float))[:, 0])
        return np.column_stack([q[np.arange(len(q)), legs], hkle[:, 3]])[:, : len(self.bounds)]

    def on_each_leg(self, hkle: Array, to_q: Array) -> tuple[Array, Array]:
        """Two arrays (n, legs): the `q` of each leg's nearest place, and its distance in 1/Angstrom.

        A `q` stops at the corners between legs. It may pass the ends of the path, as on a slice.
        """
        q = np.empty((len(hkle), len(self._steps)))
        gaps = np.empty_like(q)
        for leg, (start, end) in enumerate(itertools.pairwise(self.distances)):
            offsets = (hkle[:, :3] - self.corners[leg]) @ to_q.T
            step = to_q @ self._steps[leg]
            along = offsets @ step / (step @ step)
            gaps[:, leg] = np.linalg.norm(offsets - np.outer(along.clip(0, end - start), step), axis=1)
            q[:, leg] = start + along
        corners = self.distances[1:-1]
        return q.clip(np.r_[-np.inf, corners], np.r_[corners, np.inf]), gaps

    def jacobian(self, coordinates: ArrayLike) -> Array:
        """(n, d, 4): the change of (h, k, l, en) for a unit of each coordinate. It jumps at the corners."""
        x = np.atleast_2d(np.asarray(coordinates, dtype=float))
        jacobian = np.zeros((len(x), len(self.bounds), 4))
        jacobian[:, 0, :3] = self._steps[self.legs(x[:, 0])]
        jacobian[:, 1:, 3] = 1.0
        return jacobian

    def vertices(self) -> Array:
        """Rows of coordinates between which it is flat: each corner, at each end of the range of energy."""
        return np.array(list(itertools.product(self.distances, *list(self.bounds.values())[1:])))

    def check_in_plane(self, spectrometer: Spectrometer) -> None:
        """Raise `UnreachableError` if a corner lies out of the scattering plane."""
        if spectrometer.arcs is not None:  # their limits then say what is in reach
            return
        heights = np.abs(spectrometer.orientation.to_q(self.corners)[:, 2])
        if heights.max() > spectrometer.plane_tolerance:
            raise UnreachableError(
                f"the path leaves the scattering plane: its corner {self.corner_name(int(heights.argmax()))} lies "
                f"{heights.max():.3g} 1/Angstrom out of it. Check the corners against the crystal's orientation"
            )

    def label(self, name: str) -> str:
        """The label of an axis whose ticks are numbers."""
        return "E (meV)" if name == "en" else f"q along the path ({'1/Å' if self.lattice else 'r.l.u.'})"

    def to_dict(self) -> dict[str, Any]:
        """The keywords with which `qe_map` and `fit_map` take this path."""
        labels = {} if self.labels is None else {"path_labels": list(self.labels)}
        return {"path": self.corners.tolist(), **labels, "en": self._en}

    def stored(self) -> dict[str, Any]:
        """With the lattice too, so that `q` keeps its meaning when the crystal is aligned again."""
        return self.to_dict() | ({} if self.lattice is None else {"path_lattice": list(astuple(self.lattice))})

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """From what `to_dict` or `stored` gave."""
        cell = stored.get("path_lattice")
        lattice = None if cell is None else Lattice(*cell)
        return cls(stored["path"], stored.get("path_labels"), en=stored["en"], lattice=lattice)


def _checked_corners(given: Any) -> Array:
    listed = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)
    if not listed or len(given) < 2:
        example = "[(1, 1, 3), (1.5, 1.5, 3), (1.5, 1.5, 3.5)]"
        raise ValueError(f"path must be a list of two or more corners (h, k, l), such as {example}, not {given!r:.80}")
    if len(given) > MAX_CORNERS:
        raise ValueError(f"a path has at most {MAX_CORNERS} corners, and this has {len(given)}. Map it in parts")
    corners = np.array([checks.vector(f"corner {n} of path, an (h, k, l),", one, 3) for n, one in enumerate(given, 1)])
    for number, length in enumerate(np.linalg.norm(np.diff(corners, axis=0), axis=1), 1):
        if length < _SHORTEST_LEG:
            raise ValueError(
                f"corners {number} and {number + 1} of path are both {written(corners[number])}, so the leg between "
                "them has no length. Leave one out"
            )
    return corners


def _checked_labels(given: Any, corners: int) -> tuple[str, ...]:
    if not isinstance(given, list | tuple) or len(given) != corners:
        raise ValueError(f"path_labels must be a list with a name for each of the {corners} corners, not {given!r:.80}")
    for label in given:
        if not isinstance(label, str) or len(label) > MAX_LABEL or not label.isprintable():
            raise ValueError(f"each of path_labels must be one line of up to {MAX_LABEL} characters, not {label!r:.80}")
    return tuple(given)
