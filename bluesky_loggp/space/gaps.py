"""Where measurements are furthest apart."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..checks import Array, Mask

_SAME_PLACE = 1e-6  # on each axis of the unit cube: far below any motor's step, far above rounding
_TIE = 1e-7  # of the best merit: what rounding may change between a live agent and a rebuilt one
_LEAST_ROOM = 0.02  # of each range, so that a place on a face can be chosen at all


def first_best(merits: Array) -> int:
    """The row of the highest merit. Equals go by their order and not by their last digits."""
    return int(np.argmax(merits >= merits.max() - _TIE * abs(merits.max())))


def untaken(places: Array, taken: Array) -> Mask:
    """Which `places` are none of those `taken`. Both are rows of the unit cube."""
    return np.asarray((cdist(places, taken, "chebyshev") > _SAME_PLACE).all(axis=1))


def widest_gap(places: Array, taken: Array, allowed: Mask | None = None, costs: Array | None = None) -> int:
    """The place that lies furthest from all that are taken.

    Parameters
    ----------
    places, taken : arrays of shape (n, d) and (m, d)
        Rows of the unit cube. `taken` may be empty.
    allowed : bool array of shape (n,), optional
        Which places may be chosen; by default all. At least one must be.
    costs : array of shape (n,), optional
        With these, the gap is the volume that a place fills for each unit of its cost. Half of the volume round a
        place on a face lies outside, so the very first is the most central.

    Returns
    -------
    int
        A row of `places`.
    """
    if allowed is None:
        allowed = np.ones(len(places), dtype=bool)
    distances = KDTree(taken).query(places)[0]  # infinite if none is taken
    if costs is None:
        return int(np.where(allowed, distances, -1).argmax())
    to_faces = np.minimum(places - places.min(axis=0), places.max(axis=0) - places)
    room = 2 * np.where(np.ptp(places, axis=0) > 0, to_faces, 1).min(axis=1) + _LEAST_ROOM
    if not len(taken):
        distances = room
    volumes = (distances * np.minimum(distances, room)) ** (places.shape[1] / 2)
    return first_best(np.where(allowed, volumes / costs, -1))
