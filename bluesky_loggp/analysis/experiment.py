"""What an experiment measured: each slice under each condition, and how to map it."""

import itertools
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..agents import MAX_POINTS
from ..checks import Array, Mask
from ..runs import conditions
from ..runs.earlier import Reach, Tolerance, Usable, lie_on, tolerances
from ..runs.points import Record
from ..runs.rescue import names_a_file
from ..runs.selection import PointSelection, quoted
from ..runs.sources import Gathered, as_list, as_record, gather, is_file, runs_in
from ..scans.joining import ALL
from ..scans.scan import POSITION
from ..tas import QPath, Slice
from .choosing import NO_LATTICE, metric
from .listing import Measurement, Overview
from .slicing import find_slice, find_slices

MAX_SLICES = 60  # of one crystal
MAX_MEASUREMENTS = 300


def overview(sources: Any, *, catalog: Any = None, tolerance: Tolerance = None, where: str | None = None) -> Overview:
    """List what an experiment's folder or a catalog holds.

    Nothing in a source stops this: a file or run that cannot be read is left out, with a note.

    Parameters
    ----------
    sources : path, catalog or list
        Whatever `fit_map` takes, or a catalog for all its runs.
    catalog : optional
        Where uids are looked up.
    tolerance : float or (float, float), optional
        How far a point may lie from a slice: in 1/Angstrom (0.02), or in that and in meV (0.1).
    where : str, optional
        A selection among the points, such as "temperature < 2".

    Returns
    -------
    Overview
        Print it for the list, and give it to `plot_coverage` for the figure.
    """
    reach = tolerances(tolerance)
    selection = PointSelection.parse(where)
    notes: list[str] = []
    given: list[Any] = []
    for source in [sources] if _is_catalog(sources) else as_list(sources):
        given += runs_in(source, notes) if _is_catalog(source) else [source]
    if not given:
        raise ValueError("the catalog holds no runs" + "".join(f". {note}" for note in notes))
    paths = tuple(os.fspath(source) for source in given if is_file(source))
    records: dict[str, Record] = {}
    run_names: dict[str, str] = {}
    for index, source in enumerate(given):
        if not is_file(source) and not isinstance(source, pd.DataFrame):
            record = given[index] = as_record(source, catalog)
            records[record.name] = record
            run_names[record.name] = os.fspath(source) if names_a_file(source) else record.start["uid"][:8]
            if parent := (record.description or {}).get("parent"):  # whose points come with this run
                run_names.setdefault(f"run {parent['uid'][:8]}", run_names[record.name])
    gathered = gather(given, catalog, channel=ALL, motors=True, skip_bad=True)
    gathered.notes[:0] = notes
    found = _Survey(Usable.of(gathered, selection), reach, selection, records).run()
    return replace(found, paths=paths, run_names=run_names, tolerance=tolerance)


def _is_catalog(source: Any) -> bool:
    return hasattr(source, "v2") and not hasattr(source, "documents")


@dataclass(frozen=True)
class _Subset:
    """Points under one set of conditions. `table` keeps the index of the whole."""

    table: pd.DataFrame
    tests: tuple[str, ...] = ()  # that select them
    labels: tuple[str, ...] = ()
    done: frozenset[str] = field(default_factory=frozenset)  # the conditions that were looked at
    axis: str | None = None

    def narrowed(self, rows: Mask, name: str, test: str, label: str) -> "_Subset":
        return _Subset(self.table[rows], (*self.tests, test), (*self.labels, label), self.done | {name}, self.axis)


class _Survey:
    def __init__(
        self, usable: Usable, reach: Reach, selection: PointSelection | None, records: dict[str, Record]
    ) -> None:
        self._usable = usable
        self._gathered: Gathered = usable.gathered
        self._table = usable.gathered.table
        self._hkle = self._table[list(POSITION)].to_numpy(float)
        self._kept = usable.kept & ~np.isnan(self._hkle[:, 0])
        self._reach = reach
        self._selection = selection
        self._records = records
        self._measurements: list[Measurement] = []
        self._numbers = np.zeros(len(self._table), dtype=int)  # of each point's slice
        self._aligning = self._table["alignment"].to_numpy(bool)

    def run(self) -> Overview:
        table = self._table
        left_out = []
        counted = np.ones(len(table), dtype=bool)
        for reason, rows in self._usable.reasons.items():
            if "alignment scans" not in reason:
                if count := (counted & rows).sum():
                    left_out.append(f"{count} points that {reason}")
                counted &= ~rows
        wanted = self._selection is not None and "alignment" in self._selection.names
        free = self._kept & (wanted | ~self._aligning)
        metrics = {}
        crystals = table["crystal"][self._kept | (counted & ~np.isnan(self._hkle[:, 0]))].value_counts().index
        for crystal in map(int, crystals):
            to_q = metric(self._gathered, crystal)
            if to_q is None:
                self._gathered.notes.insert(0, NO_LATTICE)
            metrics[crystal] = np.eye(3) if to_q is None else to_q
            self._add_crystal(crystal, free & (table["crystal"] == crystal).to_numpy(), metrics[crystal], len(crystals))
        points = table.assign(slice=self._numbers, alignment=self._aligning & (self._numbers == 0))[counted]
        return Overview(
            tuple(self._measurements),
            points,
            self._gathered.headers,
            metrics,
            tuple(left_out),
            tuple(self._gathered.notes),
        )

    def _add_crystal(self, crystal: int, free: Mask, to_q: Array, crystals: int) -> None:
        table = self._table
        free = free & ~self._add_runs_with_own_axes(free)
        # A scan of temperature stands at one place, and says nothing of where the slices are.
        sweeps = np.zeros(len(table), dtype=bool)
        for rows in table[free].groupby("scan").groups.values():
            sweeps[rows] = len(rows) > 2 and (np.ptp(self._hkle[rows], axis=0) < [0.01, 0.01, 0.01, 0.05]).all()
        ours = _Subset(table[self._kept & (table["crystal"] == crystal).to_numpy()])
        if crystals > 1:
            ours = replace(ours, tests=(f"crystal == {crystal}",), labels=(f"crystal {crystal}",))
        for rows in (
            np.flatnonzero(free & ~sweeps),
            *_at_each_place(self._hkle, np.flatnonzero(sweeps), to_q, self._reach),
        ):
            slices = find_slices(self._hkle[rows], to_q, self._reach, table["scan"].to_numpy()[rows])
            for cut, taken in itertools.islice(slices, MAX_SLICES):
                if len(self._measurements) >= MAX_MEASUREMENTS:
                    return
                self._add_slice(cut, rows[taken], ours, to_q)

    def _add_runs_with_own_axes(self, free: Mask) -> Mask:
        """A run with further axes, or along a path, is mapped as it was measured."""
        taken = np.zeros(len(free), dtype=bool)
        for name, record in self._records.items():
            space = record.slice_space
            if (
                space is not None
                and (space.extra_axes or isinstance(space.slice, QPath))
                and (rows := free & (self._table["file"] == name).to_numpy()).any()
            ):
                number = self._numbers.max(initial=0) + 1
                if isinstance(space.slice, QPath):  # such as a run and the one that resumed it
                    alike = (m.number for m in self._measurements if m.slice.to_dict() == space.slice.to_dict())
                    number = next(alike, number)
                labels = tuple(f"{axis.name} from {axis.low:g} to {axis.high:g}" for axis in space.extra_axes)
                self._measurements.append(Measurement.of(self._table[rows], number, space.slice, labels, {}))
                self._numbers[rows] = number
                taken |= rows
        return taken

    def _add_slice(self, cut: Slice, own: Any, ours: _Subset, to_q: Array) -> None:
        """`own` are the rows that no earlier slice has. A scan where two slices cross is in the maps of both."""
        number = self._numbers.max(initial=0) + 1
        near = ours.table[lie_on(self._hkle[ours.table.index], cut, to_q, self._reach)]
        geometry = {name: value for name, value in cut.to_dict().items() if name.startswith(("origin", "direction"))}
        for group in self._groups(replace(ours, table=near), at_one_place=not cut.bounds):
            rows = np.intersect1d(group.table.index, own)
            if not len(rows) or len(self._measurements) >= MAX_MEASUREMENTS:
                continue
            tests = [f"({self._selection.text})"] if self._selection else []
            where = " and ".join([*tests, *group.tests]) or None
            # The ranges are those of this group's own scans, and its points are then counted as `fit_map` will.
            among = own if len(group.table) == len(near) else rows
            its = cut if among is own else self._fitted(among, geometry, to_q)
            selection = PointSelection.parse(where)
            selected = self._kept if selection is None else self._kept & selection.holds(self._table)
            selected = np.flatnonzero(selected)
            mapped = self._table.iloc[selected[lie_on(self._hkle[selected], its, to_q, self._reach)]]
            if len(mapped):
                keywords = {**its.to_dict(), "where": where, "axis": group.axis} if its.bounds or group.axis else None
                self._measurements.append(Measurement.of(mapped, number, its, group.labels, keywords))
                self._numbers[np.intersect1d(mapped.index, own)] = number

    def _fitted(self, rows: Any, geometry: dict[str, Any], to_q: Array) -> Slice:
        """With no scan taken for a stray, since the slice as a whole has been rid of those."""
        return find_slice(self._hkle[rows], to_q, self._reach, geometry, whole=True)

    def _groups(self, group: _Subset, at_one_place: bool) -> Iterator[_Subset]:
        """Split by each condition in turn that differs, until a map of the points would mix nothing."""
        table = group.table
        for name in ("instrument", "polarisation", "channel"):
            values = table[name].unique()
            if name not in group.done and (len(values) > 1 or (name == "channel" and values[0])):
                for value in values:
                    label = f"{name} {value:.40}" if value else f"no {name}"
                    part = group.narrowed((table[name] == value).to_numpy(), name, f"{name} == {quoted(value)}", label)
                    yield from self._groups(part, at_one_place)
                return
        found = [c for c in conditions.find(table, self._gathered.surroundings) if c.name not in group.done]
        mixed = sorted(
            (condition for condition in found if condition.mixed), key=lambda c: len(c.levels) * at_one_place
        )
        if mixed and group.axis is None and at_one_place and len(mixed) == 1:
            name = mixed[0].name
            label = conditions.label(name, conditions.Level(mixed[0].low, mixed[0].high, mixed[0].low, steady=False))
            part = replace(group, labels=(*group.labels, label), done=group.done | {name}, axis=name)
            yield from self._groups(part, at_one_place)
        elif mixed:
            for part in self._at_each_level(group, mixed[0]):
                yield from self._groups(part, at_one_place)
        else:
            labels = [conditions.label(c.name, c.levels[0]) for c in found if conditions.is_worth_naming(c)]
            yield from _within_the_limit(replace(group, labels=(*group.labels, *labels)))

    def _at_each_level(self, group: _Subset, condition: conditions.Condition) -> Iterator[_Subset]:
        name = condition.name
        values = group.table[name].to_numpy(float)
        for level in condition.levels:
            test = conditions.selecting(condition, level, group.table, self._table)
            part = group.narrowed(level.holds(values), name, test, conditions.label(name, level))
            yield part if level.steady or group.axis else replace(part, axis=name)
        if np.isnan(values).any():
            yield group.narrowed(np.isnan(values), name, f"{name} is missing", f"{name} not recorded")


def _at_each_place(hkle: Array, rows: Any, to_q: Array, reach: Reach) -> Iterator[Any]:
    """The rows, parted by where they were counted."""
    while len(rows):
        here = lie_on(hkle[rows], Slice(hkle[rows[0], :3], en=hkle[rows[0], 3]), to_q, (reach[0] / 2, reach[1] / 2))
        yield rows[here]
        rows = rows[~here]


def _within_the_limit(group: _Subset) -> Iterator[_Subset]:
    """A map holds only so many points, so more are parted at the median of what varies most."""
    table = group.table
    if len(table) <= MAX_POINTS:
        yield group
        return
    name = max(
        (*POSITION, "scan"), key=lambda name: min(table[name].round(1).nunique(), 2 if name == "scan" else np.inf)
    )
    values = table[name].to_numpy(float)
    middle = round(float(np.median(values)), 2) + 0.005
    middle = middle if (values > middle).any() else middle - 0.01
    if not (values > middle).any() or not (values < middle).any():
        yield group
        return
    for sign, rows in (("<", values < middle), (">=", values >= middle)):
        test = f"{name} {sign} {middle:.3f}"
        yield from _within_the_limit(group.narrowed(rows, name, test, test))
