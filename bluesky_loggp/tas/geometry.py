"""What a map's own coordinates are in (h, k, l, E)."""

from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array
from .spectrometer import Spectrometer


@runtime_checkable
class Geometry(Protocol):
    """A surface in (h, k, l, en) with d coordinates of its own, such as a flat slice or a path."""

    def points(self, coordinates: ArrayLike, /) -> Array:
        """Rows of (h, k, l, en) for rows of coordinates."""

    def project(self, points: ArrayLike, to_q: Array, /) -> Array:
        """The coordinates nearest to rows of (h, k, l, en). The matrix `to_q` takes (h, k, l) to 1/Angstrom."""

    def jacobian(self, coordinates: ArrayLike, /) -> Array:
        """(n, d, 4): the change of (h, k, l, en) for a unit of each coordinate."""


def resolution_section(spectrometer: Spectrometer, geometry: Geometry, coordinates: ArrayLike) -> Array:
    """The section of the four-dimensional resolution ellipsoid with a geometry.

    Parameters
    ----------
    spectrometer : Spectrometer
    geometry : Geometry
    coordinates : array (n, d)

    Returns
    -------
    array (n, d, d)
        The matrices M of exp(-x M x / 2), in the geometry's coordinates.
    """
    covariances = spectrometer.hkle_covariance(spectrometer.angles(geometry.points(coordinates)))
    jacobian = geometry.jacobian(coordinates)
    return np.asarray(jacobian @ np.linalg.inv(covariances) @ jacobian.mT)
