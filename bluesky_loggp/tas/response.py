"""How the counts for a monitor depend on the energy transfer, where the sample scatters alike."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from .. import checks
from ..checks import Array

MAX_ROWS = 1000  # of a monitor's table

MonitorTable = tuple[tuple[float, ...], ...]


def analyser_efficiency(kf: Array, spacing: float, reference: float) -> Array:
    """kf^3 cot(theta), the volume that the analyser accepts, over its value at the wave number `reference`."""

    def volume(k: Any) -> Any:
        return k**3 * np.sqrt(np.maximum((k * spacing / np.pi) ** 2 - 1, 0))

    return np.asarray(volume(kf) / (volume(reference) or reference**3))


def checked_monitor_table(given: Any) -> MonitorTable:
    """Rows of (ki, factor) by rising ki."""
    rows = list(given.items()) if isinstance(given, Mapping) else given
    if not isinstance(rows, list | tuple | np.ndarray) or len(rows) == 1 or len(rows) > MAX_ROWS:
        raise ValueError(f"monitor_orders must be 2 to {MAX_ROWS} pairs of ki and a factor, not {given!r:.80}")
    pairs = sorted(checks.vector("each (ki, factor) of monitor_orders", row, 2) for row in rows)
    if len({ki for ki, _ in pairs}) < len(pairs):
        raise ValueError("monitor_orders has one ki twice")
    return tuple(tuple(checks.positive("each number of monitor_orders", value) for value in pair) for pair in pairs)


def monitor_excess(table: MonitorTable, ki: Array) -> Array:
    """The factor by which the monitor reads too high, by a cubic spline. Beyond the table it is that of its end."""
    if not table:
        return np.ones_like(ki)
    known, factors = np.transpose(table)
    # Between uneven rows a spline can swing far out.
    return np.asarray(
        CubicSpline(known, factors)(ki.clip(known[0], known[-1])).clip(0.9 * factors.min(), factors.max())
    )
