"""Which points are the same count, come by another way: in a copy, another format, or a table made from the scans.

Two true counts may agree by chance, in their place, their preset and their few neutrons. So points are only taken for
the same where their sources agree at the other places that they share, and in enough of them to rule chance out.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..checks import Array, Mask
from .environment import kind_of
from .scan import POSITION

Numbers = NDArray[np.intp]

_ROUNDING = {"h": 6e-4, "k": 6e-4, "l": 6e-4, "en": 6e-3}  # of a format that prints few decimals
_AGREEING = 0.9  # of the points at shared places
_UNLIKELY = 12.0  # minus the logarithm of the chance that true repeats agree so well
_UNLIKELY_WHOLE = 4.0  # where all of one source is in the other
_UNLIKELY_STRETCH = 20.0  # where the sources disagree elsewhere
_SAME_EXPOSURE = 2.0  # what it adds if monitor and time both agree, since only one of them was preset
_CROWD = 300  # points that agree in everything; more say nothing of their sources


def find_repeats(table: pd.DataFrame, sources: Numbers, conditions: Sequence[str] = ()) -> Numbers:
    """For each row, the row of the count that it repeats, or -1.

    `sources` numbers each row's source, and the lowest number keeps a count. Points that differ in one of the columns
    `conditions` are never the same. Nor are two points of one source.
    """
    originals = np.full(len(table), -1, dtype=np.intp)
    rows_of = pd.Series(sources).groupby(sources).indices
    if len(rows_of) < 2:
        return originals
    points = _Points(table, conditions)
    _mark_copies(points, rows_of, originals)
    rest = np.flatnonzero(originals < 0)
    places = np.zeros(len(table), dtype=np.intp)
    for name, values in zip(POSITION, points.position.T, strict=True):
        places[rest] = _split(places[rest], np.nan_to_num(values[rest]), _ROUNDING[name])
    keys = np.full(len(table), -1, dtype=np.intp)
    keys[rest] = _split(places[rest], points.counts[rest], 1e-3)
    if np.isfinite(points.monitor[rest]).all():
        keys[rest] = _split(keys[rest], points.monitor[rest], 0.6)

    new, old = _pairs(rest, keys[rest], sources[rest])
    agreeing = points.agree(new, old)
    pairs = pd.DataFrame({"new": new[agreeing], "old": old[agreeing]})
    stems = {source: _stem(table["file"].iat[rows[0]]) for source, rows in rows_of.items()}
    for source, of_source in pairs.groupby(sources[pairs["new"]]):
        rows = rows_of[source]
        known_copy = False
        for other, mine, theirs in _matches(of_source, sources, originals):
            whole = len(mine) in (len(rows), len(rows_of[other]))
            evidence = points.evidence(mine, theirs)
            if whole and (known_copy or evidence >= _UNLIKELY_WHOLE or stems[source] == stems[other]):
                same = np.ones(len(mine), dtype=bool)
            elif evidence < _UNLIKELY:
                continue
            elif len(mine) >= _AGREEING * _shared(places[rows], places[rows_of[other]]):
                same = np.ones(len(mine), dtype=bool)
            else:
                same = _in_long_stretches(points, mine, theirs)
            originals[mine[same]] = theirs[same]
            known_copy |= bool(same.any())
    return originals


def source_numbers(files: pd.Series, formats: Mapping[str, str]) -> Numbers:
    """A number for each row's file, lowest for those that say most: an instrument's text, NeXus, then tables."""
    ranks = {"ill-nexus": 1, "nxtas": 1, "table": 2}
    sizes = files.value_counts(sort=False)
    order = sorted(sizes.index, key=lambda file: (ranks.get(formats.get(file, "table"), 0), -sizes[file]))
    return np.asarray(files.map({file: number for number, file in enumerate(order)}), dtype=np.intp)


def comparable(table: pd.DataFrame, surroundings: Iterable[str]) -> list[str]:
    """The columns in which two records of one count must agree. Formats differ in their further thermometers."""
    return ["temperature", *(name for name in surroundings if name in table and kind_of(name) != "thermometer")]


def notes_on(table: pd.DataFrame, originals: Numbers) -> list[str]:
    """A note for each source that repeats others."""
    files = table["file"].to_numpy()
    repeated = np.flatnonzero(originals >= 0)
    sizes = table["file"].value_counts()
    notes = []
    for file, rows in pd.Series(repeated).groupby(files[repeated], sort=False):
        others = list(dict.fromkeys(files[originals[rows]]))
        named = others[0] + f" and {len(others) - 1} more" * (len(others) > 1)
        part = "left out" if len(rows) == sizes[file] or file in others else "a part is left out"
        notes.append(f"{file}: {part}, for it has the same {len(rows)} points as {named}")
    return notes


class _Points:
    def __init__(self, table: pd.DataFrame, conditions: Sequence[str]) -> None:
        self.position = table[list(POSITION)].to_numpy(float)
        self.counts = table["counts"].to_numpy(float)
        self.monitor = table["monitor"].to_numpy(float)
        self.seconds = table["count_time"].to_numpy(float)
        self.conditions = table[list(conditions)].to_numpy(float)
        self.channels = pd.factorize(table["channel"].mask(table["channel"] == ""))[0]

    def fingerprint(self, rows: Numbers) -> bytes:
        columns = [self.position, self.counts, self.monitor, self.seconds, self.conditions, self.channels]
        return np.nan_to_num(np.column_stack([column[rows] for column in columns]), nan=-1.0).tobytes()

    def agree(self, new: Numbers, old: Numbers) -> Mask:
        """In all that both of them record."""
        differ = np.abs(self.monitor[new] - self.monitor[old]) > 0.6 + 1e-6 * self.monitor[old]
        differ |= np.abs(self.seconds[new] - self.seconds[old]) > 0.011
        differ |= np.isnan(self.position[new, 0]) != np.isnan(self.position[old, 0])
        differ |= (self.channels[new] != self.channels[old]) & (np.minimum(self.channels[new], self.channels[old]) >= 0)
        # A header has the value at the start, and a column has that at the point.
        for values in self.conditions.T:
            differ |= np.abs(values[new] - values[old]) > 0.011 + 0.01 * np.abs(values[old])
        return np.asarray(~differ)

    def evidence(self, new: Numbers, old: Numbers) -> float:
        """Two Poisson counts of mean n agree with a chance of about 1 / sqrt(4 pi n)."""
        both = np.minimum(self.monitor[new], self.monitor[old]) > 0
        both &= np.isfinite(self.seconds[new] + self.seconds[old])
        varies = both.any() and (np.ptp(self.monitor[new][both]) > 0 or np.ptp(self.seconds[new][both]) > 0)
        of_counts = 0.5 * np.log1p(4 * math.pi * self.counts[new]).sum()
        return float(of_counts + varies * _SAME_EXPOSURE * both.sum())


def _mark_copies(points: _Points, rows_of: dict[int, Numbers], originals: Numbers) -> None:
    seen: dict[bytes, Numbers] = {}
    for _, rows in sorted(rows_of.items()):
        first = seen.setdefault(points.fingerprint(rows), rows)
        if first is not rows:
            originals[rows] = first


def _split(groups: Numbers, values: Array, gap: float) -> Numbers:
    """Finer groups, parted wherever the sorted values have a gap. Rounding would part neighbours at its edges."""
    order = np.lexsort((values, groups))
    begins = (np.diff(groups[order]) != 0) | (np.diff(values[order]) > gap)
    finer = np.zeros(len(groups), dtype=np.intp)
    finer[order[1:]] = np.cumsum(begins)
    return finer


def _pairs(rows: Numbers, keys: Numbers, sources: Numbers) -> tuple[Numbers, Numbers]:
    """Each row with each row of an earlier source that has its key."""
    sizes = np.bincount(keys)[keys]
    shared = pd.DataFrame({"row": rows, "key": keys, "source": sources})[(sizes > 1) & (sizes <= _CROWD)]
    joined = shared.merge(shared, on="key", suffixes=("", "_old"))
    joined = joined[joined["source_old"] < joined["source"]]
    return joined["row"].to_numpy(), joined["row_old"].to_numpy()


def _matches(pairs: pd.DataFrame, sources: Numbers, originals: Numbers) -> Iterator[tuple[int, Numbers, Numbers]]:
    """For each earlier source, rows of this one and their partners, each used once. The best match comes first."""
    new = pairs["new"].to_numpy()
    old = pairs["old"].to_numpy()
    usable = originals[old] < 0
    new = new[usable]
    old = old[usable]
    others, sizes = np.unique(sources[old], return_counts=True)
    lengths = np.bincount(sources)
    for other, size in sorted(zip(others, sizes, strict=True), key=lambda item: -item[1]):
        # Most pairs of scans at one place share a count or two by chance.
        if 2 * size < min(lengths[other], lengths[sources[new[0]]], 12):
            continue
        partners: dict[int, int] = {}
        taken = set()
        chosen = (sources[old] == other) & (originals[new] < 0)
        for mine, theirs in sorted(zip(new[chosen].tolist(), old[chosen].tolist(), strict=True)):
            if mine not in partners and theirs not in taken:
                partners[mine] = theirs
                taken.add(theirs)
        if partners:
            yield other, np.array(list(partners)), np.array(list(partners.values()))


def _in_long_stretches(points: _Points, mine: Numbers, theirs: Numbers) -> Mask:
    """Two tables may share some scans, and each have other scans of the same places. The shared ones run in step."""
    same = np.zeros(len(mine), dtype=bool)
    breaks = np.flatnonzero((np.diff(mine) != 1) | (np.diff(theirs) != 1)) + 1
    for stretch in np.split(np.arange(len(mine)), breaks):
        same[stretch] = len(stretch) > 3 and points.evidence(mine[stretch], theirs[stretch]) >= _UNLIKELY_STRETCH
    return same


def _shared(places: Numbers, other_places: Numbers) -> int:
    """How many points the two sources could have in common."""
    mine, my_counts = np.unique(places, return_counts=True)
    theirs, their_counts = np.unique(other_places, return_counts=True)
    _, i, j = np.intersect1d(mine, theirs, assume_unique=True, return_indices=True)
    return int(np.minimum(my_counts[i], their_counts[j]).sum())


def _stem(file: str) -> str:
    """The ILL gives a scan's text and its NeXus file one number."""
    return str(file).replace("\\", "/").rpartition("/")[2].partition(".")[0].lstrip("0")
