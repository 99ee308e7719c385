"""All of (h, k, l, E) within a box, for points that share no slice."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array
from .slices import Slice
from .spectrometer import Spectrometer


class Volume(Slice):
    """The slice whose coordinates are h, k, l and en themselves, so that each point keeps its own place.

    Parameters
    ----------
    bounds : dict
        The (low, high) of h, k, l and en, in that order.
    """

    def __init__(self, bounds: dict[str, tuple[float, float]]) -> None:
        self.bounds = bounds
        self.basis = np.eye(4)

    def __str__(self) -> str:
        return ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in self.bounds.items())

    def points(self, coordinates: ArrayLike) -> Array:
        return np.atleast_2d(np.asarray(coordinates, dtype=float))

    def project(self, points: ArrayLike, to_q: Array, near: ArrayLike | None = None) -> Array:
        return self.points(points)

    def check_in_plane(self, spectrometer: Spectrometer) -> None:
        """Its corners may lie anywhere, since nothing is to move there."""

    def label(self, name: str) -> str:
        return "E (meV)" if name == "en" else f"{name} (r.l.u.)"

    def to_dict(self) -> dict[str, Any]:
        return dict(self.bounds)
