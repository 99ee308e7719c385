"""What there is to draw of a run at one moment, or of a fitted map."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..agents import SearchSpace, make_agent
from ..agents.registry import RESERVED
from ..analysis import FittedMap
from ..analysis.masks import stored_mask
from ..checks import Array, Mask
from ..inference.rate_map import Predictor, RateMap
from ..inference.structure import stored_structure
from ..runs import RunRecord, layout
from ..storage import own_code


@dataclass(frozen=True)
class Snapshot:
    rate_map: Predictor  # holds the measurements, and makes the map
    next_point: Array | None
    title: str
    mask: Callable[[Array], Mask] | None = None
    doubt: str = ""  # what a panel must say even without the title

    def masked(self, x: Array) -> Mask:
        """Which rows of coordinates the user has masked."""
        return np.zeros(len(x), dtype=bool) if self.mask is None else self.mask(x)

    @classmethod
    def of_map(cls, fitted: FittedMap) -> "Snapshot":
        mixed = f"MIXED in {' and '.join(fitted.mixed)}" if fitted.mixed else ""
        return cls(fitted.intensity, None, fitted.title, fitted.masked, mixed)

    @classmethod
    def of(cls, record: RunRecord, n: int | None = None) -> "Snapshot":
        """After the first `n` points, or all. The agent is a new one: the run's own is busy on another thread."""
        description = record.description
        if description is None:
            raise ValueError(f"run {record.start.get('uid')} was made by neither qe_map nor adaptive_plan")
        names = description["axes"]
        points = [point for batch in record.batches(names, n) for point in batch]
        decisions = record.rows(layout.DECISIONS)

        if description["space"]:
            space = layout.read_space(description["space"])
        else:
            space = _space_around(names, [[row[name] for name in names] for row in [*points, *decisions]])
        method = description["agent"]["method"]
        settings = layout.known_settings(description)
        whole = method in RESERVED and not description["space"]["functions"]
        known = stored_structure(settings)
        lost = "kernel" if own_code(settings.get("kernel")) else None
        settings = {name: value for name, value in settings.items() if name != lost}
        whole = whole and not own_code(settings)  # the map needs no model of the user's
        rate_map: Predictor
        if whole:  # an agent may predict in a way of its own
            rate_map = agent = make_agent(method, space, **settings)
            agent.ingest(points)
        else:
            rate_map = RateMap.fit(space, points, **known)

        upcoming = record.upcoming(n)
        title = f"Scan {record.start.get('scan_id')} ({record.start['uid'][:8]}): {_amount(record, n, len(points))}"
        return cls(
            rate_map,
            None if upcoming is None else np.array([upcoming[name] for name in names]),
            title + (", mapped without the run's own kernel" if lost else ""),
            stored_mask(space, record.steered(n).added_to(settings)),
        )


def _amount(record: RunRecord, n: int | None, drawn: int) -> str:
    """Every point that is drawn is counted. The beam time of a resumed run includes that of its parents."""
    assert record.description is not None
    parent = record.description["parent"]
    rows = record.rows(layout.PRIMARY, n)
    own = sum(layout.fault(row, record.description["axes"], record.outputs) is None for row in rows)
    hours = (rows[-1] if rows else parent or {"beam_time": 0.0})["beam_time"] / 3600
    if parent:
        return f"{drawn} points in {hours:.2f} h, {drawn - own} of them from before it was resumed"
    if drawn > own:
        return f"{drawn} points, of which {drawn - own} are earlier ones and {own} took {hours:.2f} h"
    return f"{drawn} points in {hours:.2f} h"


def _space_around(names: list[str], coordinates: list[list[float]]) -> SearchSpace:
    x = np.array(coordinates or [[0.0] * len(names)])
    margin = np.where(np.ptp(x, axis=0) > 0, 0.0, 0.5)
    return SearchSpace(dict(zip(names, np.column_stack([x.min(0) - margin, x.max(0) + margin]), strict=True)))
