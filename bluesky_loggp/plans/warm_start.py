"""The earlier measurements that `qe_map` is given."""

import os
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..agents import Optimizer, SliceSpace
from ..runs import RunRecord, rescue
from ..runs.earlier import Tolerance, earlier_points, tolerances
from ..runs.finding import Catalogs
from ..runs.selection import PointSelection
from ..runs.sources import as_list


class Sources:
    def __init__(self, earlier: Any, tolerance: Tolerance, where: str | None = None) -> None:
        tolerances(tolerance)
        PointSelection.parse(where)
        self._sources = [] if earlier is None else as_list(earlier)
        if where is not None and not self._sources:
            raise ValueError("earlier_where selects among earlier measurements, and earlier names none")
        self._tolerance = tolerance
        self._where = where
        self.names = [_name(source) for source in self._sources]

    def to_dict(self) -> dict[str, Any]:
        """For the start document. The points themselves are stored as events."""
        selection = {} if self._where is None else {"earlier_where": self._where}
        return {"earlier": self.names, "earlier_tolerance": np.asarray(self._tolerance).tolist(), **selection}

    @staticmethod
    def stored_in(record: RunRecord) -> dict[str, Any]:
        arguments = record.start.get("plan_args", {})
        return {
            "earlier": list(arguments.get("earlier", [])),
            "earlier_tolerance": arguments.get("earlier_tolerance"),
            **{name: arguments[name] for name in ("earlier_where",) if arguments.get(name)},
        }

    def feed(self, agent: Optimizer, space: SliceSpace, catalog: Any, monitor_rate: float | None) -> str:
        """Returns what to tell the user."""
        sources = [list(rescue.read_documents(s)) if rescue.names_a_file(s) else s for s in self._sources]
        found = earlier_points(
            sources,
            space,
            catalog=Catalogs(catalog),
            tolerance=self._tolerance,
            monitor_rate=monitor_rate,
            where=self._where,
        )
        agent.ingest(found.points)
        return f"Earlier measurements: {found.summary}"

    def check_resumed(self, parent: RunRecord) -> None:
        """The same command may be given again with `resume`, but its points must not count twice."""
        if self.names and self.names != (before := self.stored_in(parent)["earlier"]):
            raise ValueError(
                f"run {parent.start['uid'][:8]} began with earlier={before}, and a resumed run takes no other. "
                "To add measurements, start a new run, and give that run among earlier"
            )
        if self.names and self._where != (selected := self.stored_in(parent).get("earlier_where")):
            raise ValueError(
                f"run {parent.start['uid'][:8]} began with earlier_where={selected!r}, and a resumed run keeps the "
                "points that it began with. For another selection, start a new run"
            )


def _name(source: Any) -> str:
    if isinstance(source, str | os.PathLike | Integral):
        return str(source)
    if isinstance(source, pd.DataFrame):
        return f"a table of {len(source)} rows"
    start = source[0][1] if isinstance(source, list) and source and isinstance(source[0], tuple | list) else None
    start = start or getattr(source, "start", None)
    uid = start.get("uid") if start is not None and hasattr(start, "get") else None
    return str(uid or f"a {type(source).__name__}")
