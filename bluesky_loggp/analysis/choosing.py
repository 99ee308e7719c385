"""From gathered points to those of one map: its crystal, its slice, its axes, and what it leaves undrawn."""

import itertools
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..agents import SearchSpace
from ..checks import Array
from ..runs import conditions
from ..runs.earlier import EarlierPoints, Reach, Usable, lie_on, on_slice
from ..runs.selection import PointSelection, column_named
from ..runs.sources import Gathered
from ..scans import Header
from ..scans.reading import shortened
from ..scans.scan import POSITION, QUANTITIES
from ..space.measured_space import MeasuredSpace
from ..space.slice_space import ExtraAxis
from ..tas import Lattice, Spectrometer
from ..tas.cuts import Cut
from .instrument import checked_spectrometer, header_spectrometer
from .slicing import find_path, find_slice, find_slices

NO_LATTICE = "No source gives a lattice, so 1 r.l.u. is taken as 1/Angstrom"
_OTHERS_NAMED = 8  # slices


@dataclass(frozen=True)
class ChosenPoints:
    found: EarlierPoints
    slice: Cut
    space: SearchSpace
    title: str
    headers: list[Header]  # those of the files that were used come first


def choose_points(
    gathered: Gathered,
    reach: Reach,
    stated: Mapping[str, Any],
    selection: PointSelection | None,
    axis: str | None,
    spectrometer: Spectrometer | None = None,
) -> ChosenPoints:
    """The points of the slice or path that is `stated`, or that holds the most. `axis` is a condition to add to it.

    Without a `spectrometer`, the space has that of the headers.
    """
    if not len(gathered.table):
        raise ValueError("there are no points to fit. " + shortened(gathered.notes))
    usable = Usable.of(gathered, selection)
    table = gathered.table[usable.kept]
    if not len(table):
        raise ValueError(why_none(usable))
    to_q = metric(gathered, int(table["crystal"].mode()[0]))
    if to_q is None and isinstance(spectrometer, Spectrometer):
        to_q = spectrometer.orientation.matrix
    if to_q is None:
        gathered.notes.insert(0, NO_LATTICE)
        to_q = np.eye(3)
    hkle = table[list(POSITION)].to_numpy(float)
    scans = table["scan"].to_numpy()
    cut: Cut = (find_path if "path" in stated else find_slice)(hkle, to_q, reach, stated, scans)
    on = lie_on(hkle, cut, to_q, reach)
    extra = [condition_axis(table[on], axis)] if axis is not None and on.any() else []
    if not cut.bounds and axis is None:
        where = ", ".join(f"{value:g}" for value in cut.points([])[0])
        varied = [c.name for c in conditions.find(table[on], gathered.surroundings) if c.mixed]
        remedy = f". They differ in {varied[0]}, which may be made an axis" if varied else ""
        raise ValueError(f"the points all lie at (h, k, l, en) = ({where}), so they make no map{remedy}")
    found = on_slice(usable, cut, to_q, reach, extra, every_passage=True)
    if not found.points:
        raise ValueError(f"no point lies on the slice {cut}. {found.summary}")

    summary = "\n  ".join([found.summary, *_undrawn(hkle[~on], scans[~on], to_q, reach)])
    used = [gathered.headers[file] for file in table["file"][on].unique() if file in gathered.headers]
    sample = next((f"{header.sample}: " for header in used if header.sample), "")
    title = f"{sample}{len(found.points) - found.copies} points on {cut}"
    title += "".join(f", against {axis.name}" for axis in extra)
    title += f". MIXED in {' and '.join(found.mixed)}" if found.mixed else ""
    headers = list({header.file: header for header in (*used, *gathered.headers.values())}.values())
    measured = cut.points(cut.project(hkle[on], to_q))
    if spectrometer is not None:
        spectrometer = checked_spectrometer(spectrometer, measured)
    elif not {"ki", "kf"} & {*found.mixed, *(axis.name for axis in extra)}:
        spectrometer = header_spectrometer(used, measured)
    return ChosenPoints(replace(found, summary=summary), cut, measured_space(cut, extra, spectrometer), title, headers)


def metric(gathered: Gathered, crystal: int) -> Array | None:
    """The matrix that takes (h, k, l) to 1/Angstrom, by the cell that most of this crystal's points have."""
    files = gathered.table["file"][gathered.table["crystal"] == crystal].value_counts(sort=False)
    weights: Counter[Any] = Counter()
    headers: dict[Any, Header] = {}
    for file, size in files.items():
        if (header := gathered.headers.get(file)) is not None:
            weights[cell := header.lattice or header.ub] += size
            headers.setdefault(cell, header)
    for header in (headers[cell] for cell, _ in weights.most_common()):
        try:
            return Lattice(*header.lattice).b_matrix if header.lattice else header.orientation().matrix
        except ValueError:
            continue
    return None


def why_none(usable: Usable) -> str:
    table = usable.gathered.table
    causes = [f"{rows.sum()} {reason}" for reason, rows in usable.reasons.items() if rows.any()]
    found = conditions.find(table, usable.gathered.surroundings)
    spans = [str(c).replace(" are MIXED", "") if c.mixed else conditions.label(c.name, c.levels[0]) for c in found]
    return f"none of the {len(table)} points is left: {'; '.join(causes)}" + f". They have: {'; '.join(spans)}" * bool(
        spans
    )


def condition_axis(table: pd.DataFrame, name: str) -> ExtraAxis:
    if not isinstance(name, str):
        raise ValueError(f"axis must name one condition, such as 'temperature', not {name!r:.80}")
    name = column_named(table, name)
    if table[name].dtype.kind not in "fiu" or name in ("q", "q2") or name in set(QUANTITIES) - {"temperature"}:
        raise ValueError(f"axis must be a condition that has numbers, such as temperature or field, not {name}")
    condition = conditions.describe(name, table[name].to_numpy(float))
    if condition is None or not condition.mixed:
        state = (
            "have no record of it" if condition is None else f"are all at {conditions.label(name, condition.levels[0])}"
        )
        raise ValueError(f"{name} cannot be an axis: the points on the slice {state}")
    return ExtraAxis(name, condition.low, condition.high, unit=conditions.UNITS.get(name, ""))


def measured_space(cut: Cut, extra: list[ExtraAxis], spectrometer: Spectrometer | None) -> SearchSpace:
    own = {axis.name: (axis.low, axis.high) for axis in extra}
    labels = {axis.name: f"{axis.name} ({axis.unit})" if axis.unit else axis.name for axis in extra}
    # Against a condition alone, energy comes second, as it does in a dispersion.
    bounds = {**own, **cut.bounds} if list(cut.bounds) == ["en"] else {**cut.bounds, **own}
    return MeasuredSpace(bounds, {**{name: cut.label(name) for name in cut.bounds}, **labels}, cut, spectrometer)


def _undrawn(hkle: Array, scans: Any, to_q: Array, reach: Reach) -> list[str]:
    lines = []
    named = 0
    for cut, taken in itertools.islice(find_slices(hkle, to_q, reach, scans, leftover=True), _OTHERS_NAMED):
        lines.append(f"Not drawn: {taken.sum()} points on {cut}")
        named += taken.sum()
    if lines and named < len(hkle):
        lines.append(f"Not drawn: {len(hkle) - named} more points. `bluesky-loggp overview` lists every slice")
    return lines
