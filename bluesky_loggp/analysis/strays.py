"""Which points lie so far along an axis from the rest that a map over all of them would be mostly empty."""

import itertools

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..checks import Array, Mask

_STRAY_SCANS = 2  # at each end
_STRAY_SHARE = 0.04  # of the points, whatever their scans


def without_strays(values: Array, scans: NDArray[np.intp], least: float) -> Mask:
    """The points that are left when a stray scan or two is taken off each end. `least` is the smallest real step."""
    kept = _fewest_off(values, scans, least)
    if not kept.all():  # one stray may hide a nearer one
        kept[kept] = _fewest_off(values[kept], scans[kept], least)
    return kept


def _fewest_off(values: Array, scans: NDArray[np.intp], least: float) -> Mask:
    ordered = np.sort(values)
    by_scan = pd.Series(values).groupby(scans)
    lows = _low_ends(ordered, np.sort(by_scan.min().to_numpy()))
    highs = [-end for end in _low_ends(-ordered[::-1], np.sort(-by_scan.max().to_numpy()))]
    bodies = []
    for low, high in itertools.product(lows, highs):
        body = (values >= low - least / 2) & (values <= high + least / 2)
        if len(values) / 2 < body.sum() < len(values):
            inside = np.sort(values[body])
            held = len(np.unique(scans[body]))
            beyond = (low - values[~body & (values < low)], values[~body & (values > high)] - high)
            if all(_are_stray(distances, inside, held, least) for distances in beyond):
                bodies.append(body)
    return max(bodies, key=np.count_nonzero, default=np.ones(len(values), dtype=bool))


def _low_ends(ordered: Array, starts: Array) -> set[float]:
    """Where the body may begin: with one of the first three scans, or after the widest gap among the first points."""
    few = ordered[: int(_STRAY_SHARE * len(ordered)) + 1]
    after_gap = [few[np.diff(few).argmax() + 1]] if len(few) > 1 else []
    return {*starts[: _STRAY_SCANS + 1], *after_gap}


def _are_stray(distances: Array, inside: Array, scans: int, least: float) -> bool:
    """`distances` are from the end of the body, which holds the sorted values `inside`, of so many scans."""
    if not len(distances):
        return True
    share = len(distances) / (len(distances) + len(inside))
    if scans < 3 and share > _STRAY_SHARE:
        return False
    span = max(np.ptp(inside), least)
    gap = distances.min()
    apart = gap > max(2.5 * np.diff(inside).max(initial=0), 3 * least, span / 3 if share <= 0.2 else 2 * span)
    far_reaching = scans >= 8 and share <= 1 / 3 and distances.max() > span > 5 * least
    return bool(apart or far_reaching)
