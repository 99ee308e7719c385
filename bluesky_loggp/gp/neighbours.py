"""Counts beside their neighbours: how steep the map is at each, and how to make do with fewer."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtrc

from .. import poisson
from ..checks import Array, Indices
from .counts import CountData, on_grain

_SHORTEST_STEP = 0.005  # of the unit cube: counts nearer than this are repeats, and show no slope
_SIGNIFICANT = 2.0  # standard deviations of a difference, which are taken for noise
_AGREEMENT = 0.01  # the least chance of the differences among repeats, by Poisson's law
_MERGED_AT_ONCE = 0.2  # of the points, so that a round merges only the flattest


def nearest(x: Array, places: Array, most: int | None = None) -> tuple[Array, Indices]:
    """The distances and the rows of those of `x` that surround each of `places`: by default 2 d + 2 of them."""
    count = min(2 * x.shape[1] + 2 if most is None else most, len(x))
    distances, rows = KDTree(x).query(places, np.arange(count) + 1)
    return distances, rows


def squared_slopes(data: CountData) -> Array:
    """Of the log rate at each count, from what differs significantly between it and most of its neighbours."""
    distances, rows = nearest(data.x, data.x, 2 * data.x.shape[1] + 3)
    log_rate = np.log((data.counts + 0.5) / data.exposures)
    variance = 1 / (data.counts + 0.5)
    noise = np.sqrt(variance[:, None] + variance[rows])
    rise = np.maximum(np.abs(log_rate[:, None] - log_rate[rows]) - _SIGNIFICANT * noise, 0)
    return np.asarray(np.median(rise**2 / (distances**2 + _SHORTEST_STEP**2), axis=1))


def pooled(data: CountData, most: int) -> CountData:
    """At most `most` points, in an order that does not depend on theirs.

    Neighbours are summed where the map is flattest, so that a grid keeps its fineness wherever there is signal.
    """
    data = replace(data, x=on_grain(data.x))
    data = data.take(np.lexsort([data.counts, data.exposures, *data.x.T]))
    data = _summed(data, _agreeing_repeats(data) if len(data) <= most else _number_rows(data.x))
    while len(data) > most:
        pairs = min(len(data) - most, int(np.ceil(_MERGED_AT_ONCE * len(data))))
        data = _summed(data, _flattest_pairs(data, pairs))
    return data


def _agreeing_repeats(data: CountData) -> Indices:
    """A number for each point, which counts at one place share if they agree. Those that do not tell of scatter."""
    numbers = _number_rows(data.x)
    rates = np.bincount(numbers, data.counts) / np.bincount(numbers, data.exposures)
    deviances = np.bincount(numbers, poisson.deviance(data.counts, rates[numbers] * data.exposures))
    agree = chdtrc(np.maximum(np.bincount(numbers) - 1, 1), deviances) > _AGREEMENT
    return _number_rows(np.column_stack([np.where(agree[numbers], -1, np.arange(len(data))), numbers]))


def _flattest_pairs(data: CountData, wanted: int) -> Indices:
    """A number for each point, which up to `wanted` pairs of neighbours share."""
    distances, rows = nearest(data.x, data.x, 2 * data.x.shape[1] + 3)
    rate = data.counts[rows].sum(axis=1) / data.exposures[rows].sum(axis=1)
    unevenness = 1 + poisson.deviance(data.counts[rows], rate[:, None] * data.exposures[rows]).mean(axis=1)
    losses = distances[:, 1:] ** 2 * (unevenness[:, None] + unevenness[rows[:, 1:]])
    first, column = np.unravel_index(np.argsort(losses, axis=None, kind="stable")[: 8 * wanted], losses.shape)
    numbers = np.arange(len(data))
    paired: set[int] = set()
    for one, other in zip(first.tolist(), rows[first, column + 1].tolist(), strict=True):
        if len(paired) < 2 * wanted and one != other and not {one, other} & paired:
            numbers[other] = one
            paired |= {one, other}
    return np.unique(numbers, return_inverse=True)[1]


def _summed(data: CountData, numbers: Indices) -> CountData:
    exposures = np.bincount(numbers, data.exposures).astype(float)
    centres = np.column_stack([np.bincount(numbers, data.exposures * column) / exposures for column in data.x.T])
    counts = np.bincount(numbers, data.counts).astype(float)
    return replace(data, x=on_grain(centres), counts=counts, exposures=exposures)


def spread_rows(data: CountData, most: int) -> Indices:
    """At most `most` rows from all over: the longest count in each cell of the finest grid that allows."""
    side = 2.0 * most
    while (cells := _number_rows(np.round(data.x * side))).max() >= most:
        side /= 1.1
    order = np.argsort(-data.exposures, kind="stable")
    return order[np.unique(cells[order], return_index=True)[1]]


def neighbourhoods(x: Array, size: int) -> list[Indices]:
    """Rows of `x` in groups of at most `size`, cut across the longest extent."""

    def split(rows: Indices, parts: int) -> list[Indices]:
        if parts == 1:
            return [rows]
        rows = rows[np.argsort(x[rows, x[rows].std(axis=0).argmax()], kind="stable")]
        cut = len(rows) * (parts // 2) // parts
        return split(rows[:cut], parts // 2) + split(rows[cut:], parts - parts // 2)

    return split(np.arange(len(x)), -(-len(x) // size))


def _number_rows(rows: Array) -> Indices:
    """Equal rows get equal numbers, counted from 0 in sorted order. Many times faster than np.unique by rows."""
    order = np.lexsort(rows.T)
    numbers = np.empty(len(rows), dtype=np.intp)
    numbers[order] = np.r_[0, np.cumsum(np.diff(rows[order], axis=0).any(axis=1))]
    return numbers
