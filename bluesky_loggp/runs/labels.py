"""What the headers and the order of the rows say of each point: its scan, its crystal, and if it was for alignment."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..checks import Array, Mask
from ..scans import Header
from ..scans.environment import kind_of
from ..scans.scan import POSITION
from ..tas.units import MEV_PER_K2

_SAME_CELL = 0.03
_INELASTIC = 0.5  # meV
_MOVED = 0.01  # r.l.u., or ten times as many meV
_STEPS_Q_OR_E = ("q", "qm", "ei", "ef", "ki", "kf")
_BRAGG_SECONDS = 10.0  # a point, in a scan that looks for a Bragg peak
_BRAGG_REACH = 0.2  # r.l.u., or ten times as many meV
_SHORTEST_SCAN = 4  # points


def labelled(table: pd.DataFrame, headers: Mapping[str, Header]) -> pd.DataFrame:
    """With the columns `scan`, `crystal` and `alignment`, and `ki` where there is `kf`.

    A user's own `scan` column is kept as `scan_2`.
    """
    table = table.rename(columns={"scan": "scan_2"})
    labels = {
        "scan": _scan_numbers(table, headers),
        "crystal": _crystal_numbers(table["file"], headers),
        "alignment": _is_alignment(table, headers),
    }
    if "kf" in table:
        squared = table["kf"] ** 2 + table["en"] / MEV_PER_K2
        labels["ki"] = np.sqrt(squared.where(squared > 0))
    return table.assign(**labels)


def _scan_numbers(table: pd.DataFrame, headers: Mapping[str, Header]) -> NDArray[np.intp]:
    """An instrument's file is one scan. A plain table may hold many, each a straight line of points."""
    numbers = np.zeros(len(table), dtype=np.intp)
    hkle = table[list(POSITION)].to_numpy(float) * [1, 1, 1, 0.1]
    count = 0
    for file, rows in table.groupby("file", sort=False).indices.items():
        is_table = file not in headers or headers[file].format == "table"
        numbers[rows] = count + 1 + (_straight_lines(hkle[rows]) if is_table else 0)
        count = numbers[rows[-1]]
    return numbers


def _straight_lines(points: Array) -> NDArray[np.intp]:
    """The number of each point's line, from 0. Scattered points are all one."""
    steps = np.diff(points, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    moving = np.flatnonzero(lengths > 1e-3)
    directions = steps[moving] / lengths[moving, None]
    goes_on = (directions[1:] * directions[:-1]).sum(axis=1) > 0.95
    # The jump from one scan to the next goes on from neither.
    jumps = moving[~np.append(goes_on, False) & ~np.append(False, goes_on)] if len(moving) else moving
    begins = np.zeros(len(points), dtype=np.intp)
    begins[jumps + 1] = 1
    return np.cumsum(begins) if _SHORTEST_SCAN * (len(jumps) + 1) <= len(points) else 0 * begins


def _crystal_numbers(files: pd.Series, headers: Mapping[str, Header]) -> NDArray[np.intp]:
    """From 1, for each sample's name and cell. Points of a source that states no cell go with the first."""
    crystals: list[tuple[str, Array]] = []
    numbers: dict[tuple[str, tuple[float, ...]], int] = {}
    of_files = {}
    for file in files.unique():
        header = headers.get(file)
        if header is None or not header.lattice:
            of_files[file] = 1
            continue
        key = ("".join(header.sample.lower().split()), tuple(header.lattice))
        if key not in numbers:
            name, cell = key
            alike = (
                number
                for number, (its_name, its_cell) in enumerate(crystals, 1)
                if (name == its_name or not name or not its_name) and np.allclose(cell, its_cell, rtol=_SAME_CELL)
            )
            numbers[key] = next(alike, len(crystals) + 1)
            if numbers[key] > len(crystals):
                crystals.append((name, np.array(cell)))
        of_files[file] = numbers[key]
    return np.asarray(files.map(of_files), dtype=np.intp)


def _is_alignment(table: pd.DataFrame, headers: Mapping[str, Header]) -> Mask:
    """Scans of a motor are, unless they move Q off the elastic line, as rocking through an excitation does."""
    aligning = table["h"].isna().to_numpy(copy=True)
    hkle = table[list(POSITION)].to_numpy(float)
    for file, rows in table.groupby("file", sort=False).indices.items():
        scanned = headers[file].scanned if file in headers else ""
        if scanned and scanned not in (*POSITION, *_STEPS_Q_OR_E) and kind_of(scanned) == "instrument":
            moved = (np.ptp(hkle[rows], axis=0) * [1, 1, 1, 0.1] > _MOVED).any()
            aligning[rows] = not (moved and abs(np.median(hkle[rows, 3])) > _INELASTIC)
    return aligning | _look_for_bragg_peaks(table, headers, ~aligning)


def _look_for_bragg_peaks(table: pd.DataFrame, headers: Mapping[str, Header], among: Mask) -> Mask:
    """Short, quick scans in Q or E through a Bragg position, unless others around it make them part of a mesh."""
    hkle = table[list(POSITION)].to_numpy(float)
    seconds = table["count_time"].to_numpy(float)
    peaks = hkle[:, :3].round()
    offsets = np.abs(hkle - np.column_stack([peaks, np.zeros(len(hkle))])) * [1, 1, 1, 0.1]
    distances = offsets.max(axis=1)
    through: list[NDArray[np.intp]] = []
    meshes = set()
    for file, rows in table.groupby("file", sort=False).indices.items():
        header = headers.get(file)
        if header is None or header.format == "table" or header.scanned not in POSITION or not among[rows].all():
            continue
        if distances[rows].max() < _BRAGG_REACH and seconds[rows].max() <= _BRAGG_SECONDS:
            if distances[rows].min() < _MOVED:
                through.append(rows)
            else:
                meshes.add(tuple(peaks[rows[0]]))
    found = np.zeros(len(table), dtype=bool)
    for rows in through:
        found[rows] = tuple(peaks[rows[0]]) not in meshes
    return found
