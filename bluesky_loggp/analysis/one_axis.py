"""A run, a file or a table as counts along one axis."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import checks
from ..checks import Array
from ..inference.goodness import GoodnessOfFit
from ..runs import conditions, exposure, layout, sources
from ..runs.finding import Catalogs
from ..runs.points import Record
from ..scans import Header, names, read_scans
from ..scans.environment import kind_of
from ..scans.errors import MultiAnalyserError, NotAScanError
from ..scans.joining import ALL
from ..scans.scan import COLUMNS, POSITION
from ..tas.corrections import RATE

ALIGNMENT_PLAN = "align_crystal"  # its own run holds the result, and other runs its scans

_SCALES = np.array([1.0, 1.0, 1.0, 0.1])  # a meV counts as a tenth of an r.l.u.
_STANDING = 0.003  # r.l.u., within which readbacks scatter
_OFF_LINE = 0.02  # r.l.u.
_NOISY_MONITOR = 0.02  # counts for each of the monitor's, from which its own noise adds 1 % to their error
_STEADY_P_VALUE = 1e-3
_UNITS = {"h": "r.l.u.", "k": "r.l.u.", "l": "r.l.u.", "en": "meV", "temperature": "K", "field": "T"}
_ANGLE = re.compile(r"(\w+_)?(a[1-6]|[ms][12]|s?g[lu]|s(th|tt)(_\w+)?|omega|psi|2?theta)")
_NOWHERE = dict.fromkeys(POSITION, 0.0)


@dataclass(frozen=True, eq=False)
class OneAxisScan:
    """The usable points of a scan, in rising order of `x`."""

    axis: str
    x: Array
    counts: Array
    exposures: Array  # a count over this is a rate in `unit`
    hkle: Array  # NaN where it is not known
    temperature: float  # NaN unless it is known, and one value
    label: str  # of the axis
    unit: str
    title: str
    notes: tuple[str, ...]


def read_one_axis(
    source: Any,
    *,
    axis: str | None = None,
    within: Any = None,
    monitor: float | None = None,
    channel: str | int | None = None,
    catalog: Any = None,
    first: int | None = None,
) -> OneAxisScan:
    """The arguments are those of `fit_peaks`. With `first`, only so many points are read."""
    if axis is not None and not isinstance(axis, str):
        raise ValueError(f"axis must be the name of a column, such as 'en' or 'tas_a3', not {axis!r:.80}")
    span = (-math.inf, math.inf) if within is None else checks.interval("within", within)
    per_monitor = None if monitor is None else checks.positive("monitor", monitor)
    catalogs = Catalogs(catalog)
    given = [_checked(each, axis, catalogs) for each in sources.as_list(source)]
    gathered = sources.gather(given, catalogs, motors=True)
    notes = gathered.notes
    table = _one_channel(gathered.table, channel, notes).iloc[:first]
    files = list(table["file"].unique()) or ["the scan"]
    name = files[0] + (f" and {len(files) - 1} more" if len(files) > 1 else "")
    axis = _axis_of(table, gathered.headers, axis, name)

    dark, by_clock = exposure.find_beam(table)
    if dark.all():
        notes.append(f"{name}: its monitor saw no beam, so its points go by the clock")
        by_clock = dark
    elif dark.any():
        notes.append(f"{name}: {dark.sum()} points had no beam, and are left out")
    table = table.assign(monitor=table["monitor"].mask(by_clock))[~dark | by_clock]
    x = pd.to_numeric(table[axis], errors="coerce")
    table = table[x.between(*span) & np.isfinite(x)].sort_values(axis, kind="stable")
    if table.empty:
        raise ValueError(f"{name} has no points" + ("" if within is None else f" with {axis} within {span}"))
    x = table[axis].to_numpy(float)
    hkle = table[list(POSITION)].to_numpy(float, copy=True)
    _check_one_line(table, x, hkle, axis, name)
    if not hkle[:, :3].any():  # the zeros stand for what the source does not say
        hkle[:, ~hkle.any(axis=0)] = np.nan

    if table["file"].nunique() > 1:
        mixed = [found for found in conditions.find(table, gathered.surroundings) if found.mixed]
        notes += [f"the scans are fitted as one. {found}" for found in mixed if found.name != axis]
    counts = table["counts"].to_numpy(float)
    if (counts % 1).any():
        notes.append(f"{name}: its counts are not whole numbers, and the errors hold only for raw counts")
    exposures, unit = _exposures(table, x, per_monitor, name)
    label, place = _describe(axis, x, hkle)
    title = ", ".join(filter(None, [os.path.basename(name), place]))
    temperature = conditions.describe("temperature", table["temperature"].to_numpy(float))
    kelvin = math.nan if temperature is None or temperature.mixed else float(table["temperature"].median())
    return OneAxisScan(axis, x, counts, exposures, hkle, kelvin, label, unit, title, tuple(notes))


def _checked(source: Any, axis: str | None, catalogs: Catalogs) -> Record | pd.DataFrame:
    """What `gather` takes. A table of one axis need not say where in Q and E it was counted."""
    if isinstance(source, pd.DataFrame):
        present = {names.hint(str(label)) for label in source}
        if "counts" not in present:
            raise ValueError(f"the table needs a column named counts. It has {list(source.columns)!s:.300}")
        return source.assign(**{name: value for name, value in _NOWHERE.items() if name not in present})
    if sources.is_file(source):
        return _read_file(source, axis)
    record = sources.as_record(source, catalogs)
    start = record.start
    if start.get("plan_name") == ALIGNMENT_PLAN:
        scans = ", ".join(uid[:8] for uid in start.get("scans", ()))
        raise ValueError(f"{record.name} holds the result of an alignment. Its scans are the runs {scans}")
    dimensions = len((start.get("hints") or {}).get("dimensions") or ())
    if dimensions > 1 and axis is None:
        remedy = "fit_map(run).dispersion() finds the peaks of a map" if record.description else "Fit one row of it"
        raise ValueError(f"{record.name} has {dimensions} axes, and peaks are fitted along one. {remedy}")
    if not record.count(layout.PRIMARY):
        raise ValueError(f"{record.name} has no points")
    if not start.get("motors"):
        raise ValueError(f"{record.name} moved nothing, so it is no scan. Its table() has the counts")
    return record


def _read_file(path: Any, axis: str | None) -> pd.DataFrame:
    options: dict[str, Any] = {"channel": ALL, "warn": False, "motors": True}
    try:
        table = read_scans(path, **options)
        if axis is None or axis in table:
            return table
    except MultiAnalyserError:
        raise
    except NotAScanError as error:
        if axis is None or axis in POSITION:
            try:
                return read_scans(path, constants=_NOWHERE, **options)
            except NotAScanError:
                where, cause = error.args
                remedy = "Name the scanned column with axis=, or give the table that read_scans makes with columns="
                raise NotAScanError(where, f"{cause.partition('. ')[0]}. {remedy}") from None
    # The readers keep no motor but the scanned one, so this one is read in the place of the energy.
    table = read_scans(path, columns={"h": None, "k": None, "l": None, "en": axis}, constants=_NOWHERE, **options)
    return table.assign(**{axis: table["en"], "en": 0.0})


def _one_channel(table: pd.DataFrame, channel: str | int | None, notes: list[str]) -> pd.DataFrame:
    present = list(table["channel"].unique())
    if channel is not None and str(channel) not in present:
        its = f"its channels are {', '.join(present)}" if any(present) else "it is not polarised"
        raise ValueError(f"the scan has no channel {channel}: {its}")
    if channel is None and len(present) > 1:
        notes.append(f"channel {present[0]} is fitted, and not {', '.join(present[1:])}. channel= takes another")
    return table[table["channel"].isin(present[:1] if channel is None else [str(channel)])]


def _axis_of(table: pd.DataFrame, headers: Mapping[str, Header], axis: str | None, name: str) -> str:
    if axis is not None:
        prefixed = [column for column in table if column.endswith(f"_{axis}") and not column.startswith("target_")]
        if axis not in table and len(prefixed) != 1:
            raise ValueError(f"{name} has no column {axis!r}. It has {', '.join(table.columns):.400}")
        return axis if axis in table else prefixed[0]
    stated = {headers[file].scanned for file in table["file"].unique() if file in headers} & set(table)
    if len(stated) > 1 and not stated <= set("hkl"):
        raise ValueError(f"these scans have different axes, {' and '.join(sorted(stated))}. Fit one at a time")
    if len(stated) == 1 and not stated <= set(POSITION):
        return str(stated.pop())
    # Of indices that change alike, the first. A file's own word would make that depend on its readbacks.
    spreads = np.nan_to_num((table[list(POSITION)].max() - table[list(POSITION)].min()).to_numpy(float)) * _SCALES
    if spreads.max() > _STANDING or stated:
        return POSITION[int(np.argmax(spreads >= 0.95 * spreads.max()))]
    others = table.drop(columns=[*(set(COLUMNS) - {"temperature"}), "scan"]).select_dtypes("number")
    moving = [column for column in others if others[column].nunique() > 1 and kind_of(column) != "bookkeeping"]
    if len(moving) != 1:
        choices = f"of {', '.join(moving):.200} " if moving else ""
        raise ValueError(f"which column {choices}was scanned in {name} cannot be told. Name it with axis=")
    return str(moving[0])


def _check_one_line(table: pd.DataFrame, x: Array, hkle: Array, axis: str, name: str) -> None:
    """Q and E must follow from the axis, or the points are those of a map, or of scans at several places."""
    several = axis in POSITION or table["file"].nunique() > 1 or (table["scan"].nunique() > 1 and np.ptp(x) > 0)
    if not several or not np.isfinite(hkle).all():
        return
    terms = np.vander((x - x.mean()) / (np.ptp(x) or 1.0), 2 if axis in POSITION else 5)
    places = hkle * _SCALES
    if np.abs(places - terms @ np.linalg.lstsq(terms, places)[0]).max() > _OFF_LINE:
        raise ValueError(
            f"the points of {name} do not lie on one line in Q and E. Fit one scan at a time, or let "
            "fit_map(...).dispersion() find the peaks of a map"
        )


def _exposures(table: pd.DataFrame, x: Array, per_monitor: float | None, name: str) -> tuple[Array, str]:
    """By the monitor, or else by the clock; and the unit of counts over those."""
    monitor = table["monitor"].to_numpy(float)
    seconds = table["count_time"].to_numpy(float)
    timed = bool((seconds > 0).all())
    if (monitor > 0).all():
        if timed and (table["counts"] > _NOISY_MONITOR * monitor).any():
            monitor = _without_noise(x, monitor, seconds)
        if timed and per_monitor is None:
            return monitor / np.median(monitor / seconds), RATE
        per_monitor = per_monitor or float(np.median(monitor))
        return monitor / per_monitor, f"counts / {per_monitor:g} monitor"
    if per_monitor is not None:
        raise ValueError(f"{name} has no monitor at some or all of its points. Leave monitor out, to go by the clock")
    if timed:
        return seconds, RATE
    if (monitor > 0).any() or (seconds > 0).any():
        raise ValueError(f"the points of {name} cannot be compared: some lack a monitor, and some a counting time")
    return np.ones(len(x)), "counts"


def _without_noise(x: Array, monitor: Array, seconds: Array) -> Array:
    """On a Bragg peak the monitor is noisier than the counts. If the beam was steady, the clock is the better one."""
    for terms in range(1, min(4, len(x) - 1)):
        design = np.vander((x - x.mean()) / (np.ptp(x) or 1.0), terms) * seconds[:, None]
        weights = seconds**-0.5
        smooth = design @ np.linalg.lstsq(design * weights[:, None], monitor * weights)[0]
        if smooth.min() > 0 and GoodnessOfFit.of_counts(monitor, smooth, terms).p_value > _STEADY_P_VALUE:
            return np.asarray(smooth)
    return monitor


def _describe(axis: str, x: Array, hkle: Array) -> tuple[str, str]:
    """The axis's label, and what stood still."""
    unit = _UNITS.get(axis) or ("degrees" if _ANGLE.fullmatch(axis) else "")
    name = "E" if axis == "en" else axis
    still = np.ptp(hkle, axis=0) * _SCALES < _OFF_LINE / 2
    typical = np.median(hkle, axis=0).round(3) + 0.0
    place = []
    if axis in POSITION[:3] and np.isfinite(hkle).all() and np.ptp(x) > 0:
        slopes, offsets = np.polyfit(x, hkle[:, :3], 1).round(2) + 0.0
        name = f"({', '.join(_index(axis, *each) for each in zip(slopes, offsets, strict=True))})"
    elif still[:3].all():
        place.append("Q = ({:g}, {:g}, {:g})".format(*typical[:3]))
    if still[3] and axis != "en":
        place.append(f"E = {round(typical[3], 2) + 0.0:g} meV")
    return f"{name} ({unit})" if unit else name, ", ".join(place)


def _index(axis: str, slope: float, offset: float) -> str:
    """Such as "1-h"."""
    if not slope:
        return f"{offset:g}"
    term = {1: "+", -1: "-"}.get(slope, f"{slope:+g}") + axis  # type: ignore[call-overload]
    return f"{offset:g}{term}" if offset else str(term).removeprefix("+")
