"""Tell from the monitor whether a count had beam."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..agents import SearchSpace

_REMEMBERED, _NEIGHBOURS = 50, 5
_FEWEST_COUNTS = 25  # fewer, with nothing to compare them with, are taken for the monitor's dark counts


class BeamGauge:
    """The flux differs over a map and drifts over a night, so a count is held against recent ones nearby."""

    def __init__(self, names: Sequence[str], space: SearchSpace | None, least: float, stated: float | None) -> None:
        self._names, self._least, self._stated = names, least, stated
        self._scale = np.ones(len(names)) if space is None else space.span
        self._recent: deque[tuple[float, ...]] = deque(maxlen=_REMEMBERED)  # the target, then the rate

    @property
    def last_lit(self) -> dict[str, float] | None:
        """The last target that had beam."""
        return dict(zip(self._names, self._recent[-1][:-1], strict=True)) if self._recent else None

    def note(self, row: Mapping[str, Any]) -> None:
        """Take a count that had beam."""
        if math.isfinite(rate := _rate(row)):
            self._recent.append((*(row[f"target_{name}"] for name in self._names), rate))

    def share(self, row: Mapping[str, Any]) -> float:
        """The row's monitor rate over the usual one; NaN if either is unknown."""
        if not self._recent:
            return _rate(row) / (self._stated or math.nan)
        recent = np.array(self._recent)
        offsets = (recent[:, :-1] - [row[f"target_{name}"] for name in self._names]) / self._scale
        return _rate(row) / float(np.median(recent[np.argsort((offsets**2).sum(axis=1))[:_NEIGHBOURS], -1]))

    def darkness(self, row: Mapping[str, Any], share: float) -> str | None:
        """Why the row is taken to have had no beam, if it is."""
        monitor = row.get("monitor", math.nan)  # a call to a model has none
        if monitor == 0:
            return f"the monitor is {monitor}"
        if 0 < share < self._least:
            return f"the monitor is {monitor:g}, {100 * share:.2g} % of the usual"
        few = 0 < monitor < _FEWEST_COUNTS and monitor.is_integer() and _rate(row) < 1
        if few and self._least and math.isnan(share):
            return f"the monitor is only {monitor:g}"
        return None


def _rate(row: Mapping[str, Any]) -> float:
    monitor, seconds = (math.nan if row.get(key) is None else float(row[key]) for key in ("monitor", "count_time"))
    return monitor if math.isnan(seconds) else monitor / seconds if seconds > 0 else math.nan
