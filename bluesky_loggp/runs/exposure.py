"""One measure of exposure for points that were counted to different presets, or with different monitors.

An agent weighs a point by its monitor where it has one, and else by its seconds. That reconciles any presets of one
monitor. Counts of another monitor mean nothing to it, so they become seconds of that instrument's typical beam.
"""

import math

import numpy as np
import pandas as pd

from ..checks import Mask
from .sources import RUNS

_DEAD_MONITOR = 10.0  # a scan whose monitor never gets this far had none
_SAME_MONITOR = 1.5  # the factor within which two rates are taken to be of one monitor
_DARK_SHARE = 0.3  # of the count rate of the weakest scan that had beam
_FADED = 1e-3  # of the monitor's highest rate in the scan
_ASSUMED_SECONDS = 60.0


def find_beam(table: pd.DataFrame) -> tuple[Mask, Mask]:
    """Which points had no beam, and which had beam that the monitor did not see.

    A monitor that reads nothing through a whole scan was dead, or the shutter was closed. The detector tells which.
    """
    scans = table.groupby("file", sort=False)
    most = scans["monitor"].transform("max")
    silent = (most < _DEAD_MONITOR) & (table["count_time"].notna() | (most == 0))
    counts = scans["counts"].transform("sum")
    rates = counts / scans["count_time"].transform("sum")
    # Even with the shutter closed a detector sees a few counts, but far fewer than the weakest scan with beam.
    weakest = rates.where((most >= _DEAD_MONITOR) & (counts > 0)).groupby(table["instrument"]).transform("min")
    closed = silent & ((counts == 0) | (rates < _DARK_SHARE * weakest))
    flux = table["monitor"] / table["count_time"]
    faded = (table["monitor"] == 0) | (flux < _FADED * flux.groupby(table["file"]).transform("max"))
    return (closed | (faded & ~silent)).to_numpy(), (silent & ~closed).to_numpy()


def reconcile(table: pd.DataFrame, monitor_rate: float | None, notes: list[str]) -> pd.DataFrame:
    """`monitor` and `count_time` as an agent should have them. Both are NaN for a point that has neither.

    `monitor_rate` is that of the run to come, where it is known.
    """
    monitor = table["monitor"].to_numpy(copy=True)
    seconds = table["count_time"].to_numpy(copy=True)
    groups = table.groupby("instrument", sort=False).indices
    rates = {name: _median(monitor[rows] / seconds[rows]) for name, rows in groups.items()}
    reference = monitor_rate or rates.get(RUNS, math.nan)
    for name, rows in groups.items():
        rows = rows[np.isfinite(monitor[rows])]
        if not len(rows):
            continue
        rate = rates[name]
        low = monitor[rows].min()
        high = monitor[rows].max()
        span = f"{high:.6g}" if high < 1.01 * low else f"{low:.6g} to {high:.6g}"
        said = f"{len(rows)} points of {name or 'unnamed instruments'}, with a monitor of {span},"
        if math.isnan(rate):
            typical = _median(monitor[rows]) / _ASSUMED_SECONDS
            rate = next(r for r in (reference, *rates.values(), typical) if math.isfinite(r))
            notes.append(f"{said} have no times: the monitor is taken to be this one, at {rate:.6g} counts a second")
        elif 1 / _SAME_MONITOR < rate / reference < _SAME_MONITOR:
            notes.append(f"{said} are weighed by it")
        else:
            notes.append(f"{said} are weighed by it, as seconds of beam at its usual {rate:.6g} counts a second")
            seconds[rows] = monitor[rows] / rate
            monitor[rows] = np.nan
        seconds[rows] = np.where(np.isnan(seconds[rows]), monitor[rows] / rate, seconds[rows])
    if len(groups) > 1:
        notes.append("Sources of several instruments are joined second for second; their fluxes are not compared")
    if unknown := int(np.isnan(seconds).sum()):
        notes.append(f"{unknown} points have neither monitor nor time, and are taken to have had the usual count_time")
    return table.assign(monitor=monitor, count_time=seconds)


def typical_monitor_rate(table: pd.DataFrame) -> float:
    """The monitor's counts a second; NaN unless all the points have that one monitor."""
    one_monitor = table["monitor"].notna().all() and ("instrument" not in table or table["instrument"].nunique() == 1)
    return _median((table["monitor"] / table["count_time"]).to_numpy(float)) if one_monitor else math.nan


def _median(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else math.nan
