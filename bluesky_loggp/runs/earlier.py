"""Earlier measurements, as points for an agent on a slice or a path."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import checks
from ..agents import MAX_POINTS, SliceSpace
from ..checks import Array, Mask
from ..scans.joining import ALL
from ..scans.reading import shortened
from ..scans.scan import POSITION
from ..space.search_space import near_a_channel
from ..space.slice_space import ExtraAxis
from ..tas import QPath
from ..tas.cuts import Cut
from . import conditions, exposure
from .passages import further_passages, recorded_q
from .points import condition_of
from .selection import PointSelection
from .sources import Gathered, gather

Tolerance = float | Sequence[float] | None
Reach = tuple[float, float]  # how far a point may lie from a slice, in 1/Angstrom and in meV

Q_TOLERANCE = 0.02  # 1/Angstrom
ENERGY_TOLERANCE = 0.1  # meV
_EXTRA_TOLERANCE = 0.01  # of an extra axis's range
_OTHER_LATTICE = 0.03


@dataclass(frozen=True)
class EarlierPoints:
    """The earlier points that lie on a slice.

    Attributes
    ----------
    points : list of dict
        The points, as an agent's `ingest` takes them.
    summary : str
        What was used and what was left out, in a line for each cause, and which conditions are mixed.
    notes : tuple of str
        Each row and file that was left out in reading, and each assumption.
    mixed : tuple of str
        The conditions that differ among the points, such as "temperature".
    monitor_rate, temperature : float
        The monitor's counts in a second of the points' typical beam, and their temperature in K. Each is NaN unless
        it is one value for all.
    copies : int
        How many of the points repeat another, where a path passes the same Q again. Only `fit_map` makes any.
    """

    points: list[dict[str, float]]
    summary: str
    notes: tuple[str, ...] = ()
    mixed: tuple[str, ...] = ()
    monitor_rate: float = math.nan
    temperature: float = math.nan
    copies: int = 0

    def __repr__(self) -> str:
        return self.summary


def earlier_points(
    sources: Any,
    space: SliceSpace,
    *,
    catalog: Any = None,
    tolerance: Tolerance = None,
    monitor_rate: float | None = None,
    where: str | None = None,
) -> EarlierPoints:
    """Choose the points of `sources` that lie on the slice or the path of `space`.

    Each count is used once. Where a path passes its Q twice, it goes to the leg on which it was counted, if it is of a
    run along that path, and otherwise to the first.

    Parameters
    ----------
    sources : list
        Scan files, folders and globs; runs, or their uids; and DataFrames. A resumed run brings its parents.
    space : SliceSpace
        The space of the agent that is to take the points.
    catalog : optional
        Where uids are looked up.
    tolerance : float or (float, float), optional
        How far a point may lie from the slice: in 1/Angstrom (0.02), or in that and in meV (0.1).
    monitor_rate : float, optional
        Monitor counts a second in the run to come, where that is known.
    where : str, optional
        A selection among the points, such as "temperature < 2".

    Returns
    -------
    EarlierPoints
    """
    if not isinstance(space, SliceSpace):
        raise ValueError(f"earlier scans are placed by h, k, l and E, so space must be a SliceSpace, not {space!r:.80}")
    reach = tolerances(tolerance)
    selection = PointSelection.parse(where)
    if monitor_rate is not None:
        checks.positive("monitor_rate", monitor_rate)
    spectrometer = space.spectrometer
    usable = Usable.of(gather(sources, catalog, channel=channels_for(selection)), selection)
    arm = (spectrometer.fixed, spectrometer.k_fixed)
    return on_slice(usable, space.slice, spectrometer.orientation.matrix, reach, space.extra_axes, monitor_rate, arm)


def tolerances(tolerance: Tolerance) -> Reach:
    if np.iterable(tolerance) and not isinstance(tolerance, str):
        in_q, in_energy = checks.vector("the tolerance (1/Angstrom, meV)", tolerance, 2)
        return checks.positive("the tolerance in Q", in_q), checks.positive("the tolerance in energy", in_energy)
    return Q_TOLERANCE if tolerance is None else checks.positive("the tolerance", tolerance), ENERGY_TOLERANCE


def channels_for(selection: PointSelection | None) -> str | None:
    """To choose among polarisation channels, all must be read."""
    return ALL if selection is not None and "channel" in selection.names else None


@dataclass(frozen=True)
class Usable:
    """The gathered points, and which of them a map on any slice could take."""

    gathered: Gathered
    reasons: dict[str, Mask]  # to leave points out, each with the points
    by_clock: Mask  # the monitor was dead

    @classmethod
    def of(cls, gathered: Gathered, selection: PointSelection | None = None) -> "Usable":
        table = gathered.table
        dark, by_clock = exposure.find_beam(table)
        reasons = {"had no beam: the monitor is zero, as behind a closed shutter": dark}
        if selection is not None and len(table):
            reasons[f'lack a value that "{selection.text}" needs'] = selection.undecided(table)
            reasons[f'are not selected by "{selection.text}"'] = ~selection.holds(table)
        aligning = table["alignment"].to_numpy(bool)
        others = ~np.any([aligning, *reasons.values()], axis=0)
        if others.any() and (selection is None or "alignment" not in selection.names):
            reasons['are of alignment scans, which the selection "alignment == 1" takes'] = aligning
        return cls(gathered, reasons, by_clock)

    @property
    def kept(self) -> Mask:
        return np.asarray(~np.any(list(self.reasons.values()), axis=0))


def on_slice(
    usable: Usable,
    cut: Cut,
    to_q: Array,
    reach: Reach,
    extra_axes: Sequence[ExtraAxis] = (),
    monitor_rate: float | None = None,
    arm: tuple[str, float] | None = None,
    *,
    every_passage: bool = False,
) -> EarlierPoints:
    """`to_q` takes (h, k, l) to 1/Angstrom. `arm` is which wave number is fixed in the run to come, and its value.

    With `every_passage`, a point that does not know its leg is given wherever a path passes it. That suits a map, and
    no fit of a model, which would count it twice.
    """
    gathered = usable.gathered
    table = gathered.table.assign(monitor=gathered.table["monitor"].mask(usable.by_clock))
    hkle = table[list(POSITION)].to_numpy(float)
    x, reasons = place(hkle, cut, to_q, reach)
    knows_leg = np.zeros(len(table), dtype=bool)
    if isinstance(cut, QPath):
        q = recorded_q(table, cut, to_q, reach[0])
        knows_leg = np.isfinite(q)
        x[knows_leg] = cut.project(hkle[knows_leg], to_q, near=q[knows_leg, None])
    for axis in extra_axes:
        values = _extra_values(table, axis)
        reasons |= _off_axis(values, axis)
        x = np.column_stack([x, values])
    kept = np.ones(len(table), dtype=bool)
    left_out = []
    for reason, rows in {**usable.reasons, **reasons}.items():
        if count := (kept & rows).sum():
            left_out.append(f"Left out: {count} that {reason}")
        kept &= ~rows
    parts = [kept]
    if extra_axes and (channels := extra_axes[-1].channels):  # the map keeps those apart itself
        nearest = np.abs(x[:, -1:] - np.array(channels)).argmin(axis=1)
        parts = [kept & (nearest == number) for number in range(len(channels))]
    kept = np.any([_one_channel(table, part, left_out) for part in parts], axis=0)
    if kept.sum() > MAX_POINTS:
        raise ValueError(
            f"{kept.sum()} points lie on the slice, and an agent holds at most {MAX_POINTS}. Give fewer, or a selection"
        )

    notes = []
    if (by_clock := kept & usable.by_clock).any():
        example = table["file"][by_clock].iloc[0]
        notes.append(f"{by_clock.sum()} points, as in {example}, go by the clock: the monitor was dead")
    used = exposure.reconcile(table[kept], monitor_rate, notes)
    measured = ["counts", "monitor", "count_time"]
    names = [*cut.bounds, *(axis.name for axis in extra_axes), *measured]
    rows = np.column_stack([x[kept], used[measured].to_numpy(float)])
    if isinstance(cut, QPath):
        free = ~knows_leg[kept]
        again, q = further_passages(hkle[kept][free], rows[free, 0], cut, to_q, reach[0])
        if every_passage:
            rows = np.vstack([rows, np.column_stack([q, rows[free][again, 1:]])])
        if len(again):
            fate = "are shown at each passage" if every_passage else "are used once"
            notes.append(f"{len(set(again))} points lie where the path passes more than once, and {fate}")
    points = [{name: v for name, v in zip(names, row, strict=True) if not math.isnan(v)} for row in rows.tolist()]

    axes = {name for axis in extra_axes for name in (axis.name, condition_of(axis))}
    found = [c for c in conditions.find(used, gathered.surroundings) if c.name not in axes]
    notes += conditions.summary(used, table, found)
    notes += _differences(used, gathered, to_q, arm)
    files = table["file"].nunique()
    first = f"Using {len(used)} of {len(table)} points, from {used['file'].nunique()} of {files} source"
    lines = [first + "s" * (files != 1), *left_out, *notes, *shortened(gathered.notes).splitlines()]
    mixed = tuple(c.name for c in found if c.mixed)
    rate = exposure.typical_monitor_rate(table[kept].assign(count_time=used["count_time"]))
    copies = len(points) - len(used)
    return EarlierPoints(points, "\n  ".join(lines), tuple(gathered.notes), mixed, rate, one_temperature(used), copies)


def one_temperature(table: pd.DataFrame) -> float:
    """That of all the points, in K; NaN if they have none, or several."""
    values = table["temperature"].to_numpy(float) if "temperature" in table else np.empty(0)
    condition = conditions.describe("temperature", values)
    return math.nan if condition is None or condition.mixed else float(np.nanmedian(values))


def place(hkle: Array, cut: Cut, to_q: Array, reach: Reach) -> tuple[Array, dict[str, Mask]]:
    """Each point's coordinates on the slice, and for each reason that points are not on it, the points."""
    in_q, in_energy = reach
    x = cut.project(hkle, to_q)

    def far_from(coordinates: Array) -> tuple[Mask, Mask]:
        offsets = hkle - cut.points(coordinates)
        return np.linalg.norm(offsets[:, :3] @ to_q.T, axis=1) > in_q, np.abs(offsets[:, 3]) > in_energy

    low, high = np.reshape(list(cut.bounds.values()), (-1, 2)).T
    off_q, off_energy = far_from(x)
    return x, {
        f"lie more than {in_q:g} 1/Angstrom off the {'path' if isinstance(cut, QPath) else 'slice'}": off_q,
        f"lie more than {in_energy:g} meV off its energy": off_energy,
        "lie beyond its ends": np.logical_or(*far_from(np.clip(x, low, high))),
    }


def lie_on(hkle: Array, cut: Cut, to_q: Array, reach: Reach) -> Mask:
    return np.asarray(~np.any(list(place(hkle, cut, to_q, reach)[1].values()), axis=0))


def _extra_values(table: pd.DataFrame, axis: ExtraAxis) -> Array:
    absent = pd.Series(np.nan, table.index)
    values = pd.to_numeric(table.get(axis.name, absent), errors="coerce")
    return np.asarray(values.fillna(pd.to_numeric(table.get(condition_of(axis), absent), errors="coerce")), dtype=float)


def _off_axis(values: Array, axis: ExtraAxis) -> dict[str, Mask]:
    margin = _EXTRA_TOLERANCE * (axis.high - axis.low)
    reasons = {
        f"have no value of {axis.name}": np.isnan(values),
        f"lie beyond the range of {axis.name}": (values < axis.low - margin) | (values > axis.high + margin),
    }
    if axis.channels:
        reasons[f"lie between the channels of {axis.name}"] = ~near_a_channel(values, axis.channels)
    return reasons


def _one_channel(table: pd.DataFrame, kept: Mask, left_out: list[str]) -> Mask:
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


def _differences(used: pd.DataFrame, gathered: Gathered, to_q: Array, arm: tuple[str, float] | None) -> list[str]:
    """What may make these points other than those of the run to come. Only the user can tell if it does."""
    notes = []
    if arm is not None and (name := arm[0]) in used:
        values = used[name].dropna().to_numpy(float)
        if others := int((~conditions.equal(name, values, arm[1])).sum()):
            notes.append(f"{others} points were counted at another {name} than this run's {arm[1]:.4g} 1/Angstrom")
    headers = [gathered.headers[file] for file in used["file"].unique() if file in gathered.headers]
    if len(collimations := {header.collimation for header in headers if header.collimation}) > 1:
        named = sorted("-".join(f"{width:g}" for width in widths) for widths in collimations)
        notes.append(f"The scans have different collimations: {', '.join(named):.200}")
    edges = 2 * np.pi * np.linalg.norm(np.linalg.inv(to_q), axis=1)
    for header in headers:
        if header.lattice and not np.allclose(header.lattice[:3], edges, rtol=_OTHER_LATTICE):
            theirs, ours = (", ".join(f"{edge:.4g}" for edge in cell[:3]) for cell in (header.lattice, edges))
            return [*notes, f"{header.file} has the cell edges {theirs}, and this crystal {ours}. Is it the same?"]
    if used["crystal"].nunique() > 1:
        notes.append('The scans name different samples. A selection keeps them apart, such as "crystal == 1"')
    return notes
