"""A flat cut through (h, k, l, E), with coordinates of its own."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from .spectrometer import Spectrometer, UnreachableError

Extent = float | Sequence[float]


class Slice:
    """Q = origin + q * direction + q2 * direction2, at energy transfer `en`.

    Parameters
    ----------
    origin, direction, direction2 : (h, k, l)
        In r.l.u. Each direction goes with its coordinate.
    q, q2, en : (low, high) or float
        A range makes it an axis of the slice, and one number fixes it. `en` is in meV.
    """

    def __init__(
        self,
        origin: ArrayLike,
        direction: ArrayLike | None = None,
        q: Extent | None = None,
        *,
        en: Extent,
        direction2: ArrayLike | None = None,
        q2: Extent | None = None,
    ) -> None:
        self._stated: dict[str, Any] = {"origin": checks.vector("origin", origin, 3)}
        self.bounds: dict[str, tuple[float, float]] = {}
        self._anchor = np.array([*self._stated["origin"], 0.0])
        self._steps: dict[str, Array] = {}
        self._add_direction("q", q, "direction", direction)
        self._add_direction("q2", q2, "direction2", direction2)
        self._add("en", en, np.array([0.0, 0.0, 0.0, 1.0]))
        self.basis: Array = np.array(list(self._steps.values())).reshape(-1, 4)  # (h, k, l, en) per unit of each axis
        if len(self.basis) and np.linalg.matrix_rank(self.basis) < len(self.basis):
            raise ValueError(f"direction {direction!r} and direction2 {direction2!r} are parallel")

    def __str__(self) -> str:
        """Such as "Q = (q, q, 3), q from 0 to 2, and 2 to 12.4 meV"."""
        ranges = [f"{name} from {low:g} to {high:g}" for name, (low, high) in self.bounds.items() if name != "en"]
        energy = "and {:g} to {:g}".format(*self.bounds["en"]) if "en" in self.bounds else f"at {self._anchor[3]:g}"
        return ", ".join([f"Q = {self._indices()}", *ranges, f"{energy} meV"])

    def _add_direction(self, name: str, extent: Extent | None, label: str, hkl: ArrayLike | None) -> None:
        if (extent is None) != (hkl is None):
            raise ValueError(f"{name} and {label} go together: give both or neither")
        if extent is not None:
            self._stated[label] = checks.vector(label, hkl, 3)
            if not any(self._stated[label]):
                raise ValueError(f"{label} must not be (0, 0, 0)")
            self._add(name, extent, np.array([*self._stated[label], 0.0]))

    def _add(self, name: str, extent: Extent, step: Array) -> None:
        if checks.is_number(extent):
            self._stated[name] = checks.finite(name, extent)
            self._anchor += self._stated[name] * step
        else:
            self._stated[name] = self.bounds[name] = checks.interval(name, extent)
            self._steps[name] = step

    def points(self, coordinates: ArrayLike) -> Array:
        """Rows of (h, k, l, en) for rows of the slice's coordinates."""
        return self._anchor + np.atleast_2d(np.asarray(coordinates, dtype=float)) @ self.basis

    def coordinates(self, points: ArrayLike, spectrometer: Spectrometer) -> Array:
        """The coordinates of the slice's nearest places, by distance in 1/Angstrom."""
        return self.project(points, spectrometer.orientation.matrix)

    def project(self, points: ArrayLike, to_q: Array, near: ArrayLike | None = None) -> Array:
        """As `coordinates`, for any matrix that takes (h, k, l) to 1/Angstrom. Only a path needs `near`."""
        cartesian = np.eye(4)
        cartesian[:3, :3] = to_q.T
        offsets = np.atleast_2d(np.asarray(points, dtype=float)) - self._anchor
        return offsets @ cartesian @ np.linalg.pinv(self.basis @ cartesian)

    def jacobian(self, coordinates: ArrayLike) -> Array:
        """(n, d, 4): the change of (h, k, l, en) for a unit of each coordinate. It is the same everywhere."""
        rows = len(np.atleast_2d(np.asarray(coordinates)))
        return np.broadcast_to(self.basis, (rows, *self.basis.shape))

    def vertices(self) -> Array:
        """Rows of coordinates between which it is flat: the corners of its ranges."""
        return np.array(list(itertools.product(*self.bounds.values())))

    def check_in_plane(self, spectrometer: Spectrometer) -> None:
        if spectrometer.arcs is not None:  # their limits then say what is in reach
            return
        hkl = self.points(self.vertices())[:, :3]
        heights = np.abs(spectrometer.orientation.to_q(hkl)[:, 2])
        if heights.max() > spectrometer.plane_tolerance:
            corner = ", ".join(f"{index:.4g}" for index in hkl[heights.argmax()])
            raise UnreachableError(
                f"the slice leaves the scattering plane: its corner ({corner}) lies {heights.max():.3g} 1/Angstrom "
                "out of it. Check origin and direction against the crystal's orientation"
            )

    def label(self, name: str) -> str:
        """An axis label such as "q in (q, q, 3) (r.l.u.)"."""
        if name == "en":
            return "E (meV)"
        return f"{name} in {self._indices()} (r.l.u.)"

    def _indices(self) -> str:
        return f"({', '.join(self._index(i) for i in range(3))})"

    def _index(self, i: int) -> str:
        terms = [f"{self._anchor[i]:g}"] if self._anchor[i] else []
        for name, step in self._steps.items():
            if step[i]:
                terms.append({1: "+", -1: "-"}.get(step[i], f"{step[i]:+g}") + name)
        return "".join(terms).removeprefix("+") or "0"

    def to_dict(self) -> dict[str, Any]:
        return dict(self._stated)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        return cls(**stored)
