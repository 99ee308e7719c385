"""An experiment's overview, as a record and as text."""

import os
import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from ..checks import Array
from ..runs.earlier import Tolerance
from ..scans import Header
from ..scans.reading import shortened
from ..tas.cuts import Cut

_RUN = re.compile(r"run ([0-9a-f]{8})")
_NUMBERED = re.compile(r"(.*?)(\d+)(\D*)")
_MOST_PATHS = 5  # in a command; with more, it names only the files that it needs
_MOST_SHOWN = 12  # files, or stretches of their numbers


@dataclass(frozen=True)
class Measurement:
    """The points of one slice that were counted under one set of conditions.

    Attributes
    ----------
    number : int
        That of the slice, from 1, as in the figure.
    slice : Slice or QPath
        Where the points lie.
    conditions : tuple of str
        Such as "1.5 K" and "dc = 460".
    files : tuple of str
        The files and runs that have points here.
    scans, points : int
        How many there are. A scan where two slices cross is counted in both.
    hours : float
        The counting time, without the moves. It is NaN if no point records one.
    keywords : dict or None
        With these, `fit_map` maps just these points. None if they lie at one place, and make no map.
    """

    number: int
    slice: Cut
    conditions: tuple[str, ...]
    files: tuple[str, ...]
    scans: int
    points: int
    hours: float
    keywords: Mapping[str, Any] | None

    @classmethod
    def of(
        cls, table: pd.DataFrame, number: int, cut: Cut, labels: Sequence[str], keywords: Mapping[str, Any] | None
    ) -> Self:
        """Describe some points.

        Parameters
        ----------
        table : pandas.DataFrame
            The points.
        number, cut, labels, keywords
            As the attributes `number`, `slice`, `conditions` and `keywords`.

        Returns
        -------
        Measurement
        """
        given = None if keywords is None else {name: value for name, value in keywords.items() if value is not None}
        files = tuple(table["file"].unique())
        return cls(int(number), cut, tuple(labels), files, table["scan"].nunique(), len(table), _hours(table), given)


@dataclass(frozen=True, repr=False)
class Overview:
    """What an experiment measured. Its text is what `bluesky-loggp overview` prints.

    Attributes
    ----------
    measurements : tuple of Measurement
        Each slice under each condition, the slice with the most points first.
    points : pandas.DataFrame
        Every count once, with the columns of `read_scans`, `alignment`, `crystal`, and the number of its `slice`, or 0.
    headers : dict of str to Header
        Those of the files and runs.
    metrics : dict of int to ndarray
        For each crystal, the matrix that takes (h, k, l) to 1/Angstrom.
    left_out : tuple of str
        A line for each reason why points that were read are not listed.
    notes : tuple of str
        Each row and file that was left out in reading, and each assumption.
    paths : tuple of str
        The files, folders and globs that were given, for the commands.
    run_names : dict of str to str
        For each run, its uid or its rescued file, for the commands.
    tolerance : float or (float, float) or None
        As it was given.
    flags : tuple of str
        Further options that the commands need, such as the catalog's folder.
    """

    measurements: tuple[Measurement, ...]
    points: pd.DataFrame
    headers: Mapping[str, Header]
    metrics: Mapping[int, Array]
    left_out: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    paths: tuple[str, ...] = ()
    run_names: Mapping[str, str] = field(default_factory=dict)
    tolerance: Tolerance = None
    flags: tuple[str, ...] = ()

    def __repr__(self) -> str:
        points = self.points
        lines = [f"{_plural(points['file'].nunique(), 'file or run', 'files or runs')}: {_amount(points)}"]
        if len(self.metrics) > 1:
            lines += [f"Crystal {number}: {self.crystal(number)}" for number in sorted(self.metrics)]
        elif self.metrics and (crystal := self.crystal(next(iter(self.metrics)))):
            lines.append(f"Crystal: {crystal}")
        for number in dict.fromkeys(measurement.number for measurement in self.measurements):
            lines += ["", *self._slice_lines([m for m in self.measurements if m.number == number])]
        aligning = points[points["alignment"]]
        if len(aligning):
            lines += ["", f"Alignment: {_amount(aligning)}"]
            motors = aligning["file"].map(lambda file: self.headers[file].scanned if file in self.headers else "")
            for motor, part in aligning.groupby(motors, sort=False):
                lines.append(f"  {motor or 'other'}: {_amount(part)} ({_names(part['file'].unique())})")
        if len(rest := points[~points["alignment"] & (points["slice"] == 0)]):
            lines += ["", f"On no listed slice: {_amount(rest)} ({_names(rest['file'].unique())})"]
        if said := [*self.left_out, *shortened(self.notes).splitlines()]:
            lines += ["", "Left out or assumed:", *(f"  {line}" for line in said)]
        return "\n".join(lines)

    def crystal(self, number: int) -> str:
        """Name a crystal and its cell.

        Parameters
        ----------
        number : int
            As in the column `crystal`.

        Returns
        -------
        str
            Empty if no header says anything of it.
        """
        files = self.points["file"][self.points["crystal"] == number].value_counts().index
        headers = [self.headers[file] for file in files if file in self.headers]
        sample = next((header.sample for header in headers if header.sample), "")
        cell = next((" ".join(f"{value:.4g}" for value in header.lattice) for header in headers if header.lattice), "")
        return ", ".join(filter(None, [sample, cell and f"cell {cell}"]))

    def command(self, measurement: Measurement) -> str | None:
        """Give the command that maps a measurement.

        Parameters
        ----------
        measurement : Measurement
            One of `measurements`.

        Returns
        -------
        str or None
            Quoted for a POSIX shell. None if the points make no map, or came from no file or run.
        """
        if measurement.keywords is None:
            return None
        keywords = dict(measurement.keywords)
        sources = self._sources(measurement)
        if not sources:
            return None
        if (sources != list(self.paths) or self.run_names) and "where" in keywords:
            # With only its own sources, the crystals are numbered anew and a column that they all lack is unknown.
            tests = keywords.pop("where").split(" and ")
            if tests := [test for test in tests if not re.fullmatch(r"crystal == \d+|\w+ is missing", test)]:
                keywords["where"] = " and ".join(tests)
        if self.tolerance is not None and keywords:
            keywords["tolerance"] = np.ravel(self.tolerance)[0]
        words = ["bluesky-loggp", "map", *(f".{os.sep}{s}" if s.startswith("-") else s for s in sources), *self.flags]
        if len(sources) > 1 and any(map(os.path.isfile, self.paths)):
            words.append("--skip-bad")
        for name, value in keywords.items():
            words += [f"--{name}", *([value] if isinstance(value, str) else map(_number, np.ravel(value)))]
        return shlex.join(words)

    def _sources(self, measurement: Measurement) -> list[str]:
        runs = [self.run_names.get(match[0], match[1]) for match in map(_RUN.fullmatch, measurement.files) if match]
        files = [file for file in measurement.files if not _RUN.fullmatch(file)]
        if files and not self.paths:
            return []
        return list(dict.fromkeys([*(self.paths if files and len(self.paths) <= _MOST_PATHS else files), *runs]))

    def _slice_lines(self, measurements: list[Measurement]) -> list[str]:
        widest = max(measurements, key=lambda measurement: measurement.points)
        lines = [f"Slice {widest.number}: {widest.slice}"]
        for measurement in measurements:
            amount = _counted(measurement.scans, measurement.points, measurement.hours)
            state = ", ".join(measurement.conditions)
            lines.append(f"  {state}{': ' * bool(state)}{amount} ({_names(measurement.files)})")
            if command := self.command(measurement):
                lines.append(f"    {command}")
        return lines


def _number(value: float) -> str:
    """Without an exponent, which would make a negative number look like an option."""
    return np.format_float_positional(float(value) + 0.0, trim="-")


def _hours(table: pd.DataFrame) -> float:
    return float(table["count_time"].sum(min_count=1)) / 3600


def _plural(count: int, one: str, many: str = "") -> str:
    return f"{count} {one if count == 1 else many or one + 's'}"


def _amount(table: pd.DataFrame) -> str:
    return _counted(table["scan"].nunique(), len(table), _hours(table))


def _counted(scans: int, points: int, hours: float) -> str:
    time = "no times" if np.isnan(hours) else f"{hours:.2f} h"
    return f"{_plural(scans, 'scan')}, {_plural(points, 'point')}, {time}"


def _names(files: Iterable[str]) -> str:
    """Files that differ only in a number go by it, as in "scans 24-40, 47"."""
    names = [os.path.basename(file) for file in files]
    parts = [_NUMBERED.fullmatch(os.path.splitext(name)[0]) for name in names]
    numbered = [part for part, name in zip(parts, names, strict=True) if part and not _RUN.fullmatch(name)]
    if len(names) < 2 or len(numbered) < len(names) or len({(part[1], part[3]) for part in numbered}) > 1:
        return ", ".join(names[:4]) + ", ..." * (len(names) > 4)
    stretches: list[list[int]] = []
    for number in sorted({int(part[2]) for part in numbered}):
        if stretches and stretches[-1][-1] == number - 1:
            stretches[-1].append(number)
        else:
            stretches.append([number])
    shown = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in stretches[:_MOST_SHOWN]]
    return f"numbers {', '.join(shown)}" + ", ..." * (len(stretches) > _MOST_SHOWN)
