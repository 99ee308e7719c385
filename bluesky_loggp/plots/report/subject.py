"""What one chapter of a report is about: a chain of runs, with the fits that its parts share."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ...analysis import FittedMap, fit_map
from ...analysis.precision import ErrorHistory, error_histories
from ...runs import layout
from ...runs.chains import Chain
from ...runs.points import Record
from ...runs.summary import RunSummary
from ..snapshot import Snapshot


@dataclass
class Subject:
    """`precision` and `model` are those of `write_report`."""

    chain: Chain
    precision: float | Mapping[str, float] | None = None
    model: Any = None

    @property
    def record(self) -> Record:
        """The last run, which holds all the points."""
        return self.chain.last

    @property
    def method(self) -> str | None:
        """The name of its agent."""
        description = self.record.description
        return description["agent"]["method"] if description else None

    @property
    def settings(self) -> Mapping[str, Any]:
        """Those of its agent, if that is one of ours."""
        return layout.known_settings(self.record.description)

    @functools.cached_property
    def summaries(self) -> list[RunSummary]:
        return [RunSummary.of(record) for record in self.chain.records]

    @property
    def points(self) -> int:
        """All that the last run holds and has not taken back."""
        return self.summaries[-1].points + self.summaries[-1].earlier_points

    @functools.cached_property
    def histories(self) -> list[ErrorHistory]:
        return error_histories(self.chain.records)

    @functools.cached_property
    def fitted(self) -> FittedMap:
        record = self.record
        if record.description is not None and not record.description["space"]:  # of an agent that has none
            return FittedMap(Snapshot.of(record).rate_map, None, record.name, "")  # type: ignore[arg-type]
        return fit_map(record)
