"""Earlier measurements, as points for an agent on a slice."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import checks
from ..agents import MAX_POINTS, SliceSpace
from ..checks import Array
from ..scans.reading import shortened
from ..space.search_space import near_a_channel
from ..space.slice_space import ExtraAxis
from ..tas import Slice
from . import exposure
from .sources import Gathered, gather

Tolerance = float | Sequence[float] | None

Q_TOLERANCE = 0.02  # 1/Angstrom
ENERGY_TOLERANCE = 0.1  # meV
_EXTRA_TOLERANCE = 0.01  # of an extra axis's range
_OTHER_LATTICE = 0.03


@dataclass(frozen=True)
class EarlierPoints:
    points: list[dict[str, float]]  # for `ingest`
    summary: str  # what was used, what was left out, and why

    def __repr__(self) -> str:
        return self.summary


def earlier_points(
    sources: Any,
    space: SliceSpace,
    *,
    catalog: Any = None,
    tolerance: Tolerance = None,
    monitor_rate: float | None = None,
) -> EarlierPoints:
    """The points of `sources` that lie on the slice of `space`.

    Parameters
    ----------
    sources : list
        Scan files, folders and globs; runs, or their uids; and DataFrames.
    catalog : optional
        Where uids are looked up.
    tolerance : float or (float, float), optional
        How far a point may lie from the slice: in 1/Angstrom (0.02), or in that and in meV (0.1).
    monitor_rate : float, optional
        Monitor counts a second in the run to come, where that is known.
    """
    if not isinstance(space, SliceSpace):
        raise ValueError(f"earlier scans are placed by h, k, l and E, so space must be a SliceSpace, not {space!r:.80}")
    reach = tolerances(tolerance)
    if monitor_rate is not None:
        checks.positive("monitor_rate", monitor_rate)
    to_q = space.spectrometer.orientation.matrix
    return on_slice(gather(sources, catalog), space.slice, to_q, reach, space.extra_axes, monitor_rate)


def tolerances(tolerance: Tolerance) -> tuple[float, float]:
    if np.iterable(tolerance) and not isinstance(tolerance, str):
        in_q, in_energy = checks.vector("the tolerance (1/Angstrom, meV)", tolerance, 2)
        return checks.positive("the tolerance in Q", in_q), checks.positive("the tolerance in energy", in_energy)
    return Q_TOLERANCE if tolerance is None else checks.positive("the tolerance", tolerance), ENERGY_TOLERANCE


def on_slice(
    gathered: Gathered,
    cut: Slice,
    to_q: Array,
    reach: tuple[float, float],
    extra_axes: Sequence[ExtraAxis] = (),
    monitor_rate: float | None = None,
) -> EarlierPoints:
    """`to_q` takes (h, k, l) to 1/Angstrom."""
    notes: list[str] = []
    table = exposure.without_dead_monitors(gathered.table, notes)
    x, reasons = _place(table, cut, to_q, reach, extra_axes)
    reasons["had no beam: the monitor is zero"] = table["monitor"].to_numpy() == 0
    kept, left_out = np.ones(len(table), dtype=bool), []
    for reason, rows in reasons.items():
        if count := (kept & rows).sum():
            left_out.append(f"Left out: {count} that {reason}")
        kept &= ~rows
    parts = [kept]
    if extra_axes and (channels := extra_axes[-1].channels):  # the map keeps those apart itself
        nearest = np.abs(x[:, -1:] - np.array(channels)).argmin(axis=1)
        parts = [kept & (nearest == number) for number in range(len(channels))]
    kept = np.any([_one_channel(table, part, left_out) for part in parts], axis=0)
    if kept.sum() > MAX_POINTS:
        raise ValueError(f"{kept.sum()} points lie on the slice, and an agent holds at most {MAX_POINTS}. Give fewer")

    used = exposure.reconcile(table[kept], monitor_rate, notes)
    names = [*cut.bounds, *(axis.name for axis in extra_axes), "counts", "monitor", "count_time"]
    rows = np.column_stack([x[kept], used[names[-3:]].to_numpy(float)]).tolist()
    points = [{name: value for name, value in zip(names, row, strict=True) if not math.isnan(value)} for row in rows]
    notes += _differences(used, gathered, to_q, extra_axes)
    files = table["file"].nunique()
    first = f"Using {len(used)} of {len(table)} points, from {used['file'].nunique()} of {files} source"
    lines = [first + "s" * (files != 1), *left_out, *notes, *shortened(gathered.notes).splitlines()]
    return EarlierPoints(points, "\n  ".join(lines))


def _place(
    table: pd.DataFrame, cut: Slice, to_q: Array, reach: tuple[float, float], extra_axes: Sequence[ExtraAxis]
) -> tuple[Array, dict[str, Any]]:
    """Each point's coordinates, and for each reason to leave points out, the points."""
    hkle = table[["h", "k", "l", "en"]].to_numpy(float)
    x = cut.project(hkle, to_q)

    def far_from(coordinates: Array) -> tuple[Any, Any]:
        offsets = hkle - cut.points(coordinates)
        return np.linalg.norm(offsets[:, :3] @ to_q.T, axis=1) > reach[0], np.abs(offsets[:, 3]) > reach[1]

    low, high = np.reshape(list(cut.bounds.values()), (-1, 2)).T
    off_q, off_energy = far_from(x)
    reasons = {
        f"lie more than {reach[0]:g} 1/Angstrom off the slice": off_q,
        f"lie more than {reach[1]:g} meV off its energy": off_energy,
        "lie beyond its ends": np.logical_or(*far_from(np.clip(x, low, high))),
    }
    for axis in extra_axes:
        values = _extra_values(table, axis)
        margin = _EXTRA_TOLERANCE * (axis.high - axis.low)
        reasons[f"have no value of {axis.name}"] = np.isnan(values)
        reasons[f"lie beyond the range of {axis.name}"] = (values < axis.low - margin) | (values > axis.high + margin)
        if axis.channels:
            reasons[f"lie between the channels of {axis.name}"] = ~near_a_channel(values, axis.channels)
        x = np.column_stack([x, values])
    return x, reasons


def is_temperature(axis: ExtraAxis) -> bool:
    return axis.unit == "K" or (not axis.unit and "temp" in axis.name.lower())


def _extra_values(table: pd.DataFrame, axis: ExtraAxis) -> Array:
    values = pd.to_numeric(table.get(axis.name, pd.Series(np.nan, table.index)), errors="coerce")
    return np.asarray(values.fillna(table["temperature"]) if is_temperature(axis) else values, dtype=float)


def _one_channel(table: pd.DataFrame, kept: Any, left_out: list[str]) -> Any:
    """The channel with the most points. Channel 1 of one set of commands is not channel 1 of another."""
    channels = table[kept].groupby(["channel", "polarisation"], sort=False).indices
    if len(channels) < 2:
        return kept
    names = {
        (channel, commands): (f"channel {channel}" if channel else "no channel")
        + (f" ({commands:.60})" * bool(commands))
        for channel, commands in channels
    }
    chosen = max(channels, key=lambda key: len(channels[key]))
    for key, rows in channels.items():
        if key != chosen:
            left_out.append(f"Left out: {len(rows)} of {names[key]}, which is not mixed with {names[chosen]}")
    return np.isin(np.arange(len(table)), np.flatnonzero(kept)[channels[chosen]])


def _differences(used: pd.DataFrame, gathered: Gathered, to_q: Array, extra_axes: Sequence[ExtraAxis]) -> list[str]:
    """What may make these points other than those of the run to come. Only the user can tell if it does."""
    notes = []
    low, high = used["temperature"].min(), used["temperature"].max()
    if math.isfinite(low) and not any(map(is_temperature, extra_axes)):
        mixed = high - low > max(1.0, 0.1 * high)
        notes.append(f"Temperatures from {low:.4g} to {high:.4g} K are MIXED" if mixed else f"Counted at {high:.3g} K")
    edges = 2 * np.pi * np.linalg.norm(np.linalg.inv(to_q), axis=1)
    for file in used["file"].unique():
        lattice = gathered.headers[file].lattice if file in gathered.headers else None
        if lattice and not np.allclose(lattice[:3], edges, rtol=_OTHER_LATTICE):
            theirs, ours = (", ".join(f"{edge:.4g}" for edge in cell[:3]) for cell in (lattice, edges))
            return [*notes, f"{file} has the cell edges {theirs}, and this crystal {ours}. Is it the same?"]
    return notes
