"""Where measured points belong on a path that passes some Q more than once."""

import numpy as np
import pandas as pd

from ..checks import Array, Indices
from ..scans.scan import POSITION
from ..tas import QPath

# Of the path's length. A map or a fit of peaks that met both copies of a count would take it for two.
_APART = 0.2


def recorded_q(table: pd.DataFrame, path: QPath, to_q: Array, reach: float) -> Array:
    """The `q` of the points that were counted along this very path, and so know their leg; NaN for the others."""
    if "q" not in table:
        return np.full(len(table), np.nan)
    q = pd.to_numeric(table["q"], errors="coerce").to_numpy(float)
    hkle = table[list(POSITION)].to_numpy(float)
    offsets = (path.points(np.column_stack([q, hkle[:, 3]])) - hkle)[:, :3]
    return np.where(np.linalg.norm(offsets @ to_q.T, axis=1) <= reach, q, np.nan)


def further_passages(hkle: Array, q: Array, path: QPath, to_q: Array, reach: float) -> tuple[Indices, Array]:
    """For points that have been placed at `q`, the rows of those that the path passes again, and its `q` there."""
    places, gaps = path.on_each_leg(hkle, to_q)
    rows = np.arange(len(hkle))
    taken = q[:, None]
    for legs in np.argsort(gaps, axis=1, kind="stable").T:
        near_a_copy = (np.abs(taken - places[rows, legs, None]) < _APART * path.distances[-1]).any(axis=1)
        passed = (gaps[rows, legs] <= reach) & ~near_a_copy
        taken = np.column_stack([taken, np.where(passed, places[rows, legs], np.nan)])
    again = np.isfinite(taken[:, 1:])
    return np.nonzero(again)[0], taken[:, 1:][again]
