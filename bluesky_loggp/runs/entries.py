"""What a catalog says of each run without reading its events: its start and stop documents."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from . import layout
from .summary import Ending

_PAGE = 300  # runs: the most that a Tiled server gives for one request


@dataclass(frozen=True)
class RunEntry:
    """One run of a catalog. `stop` is empty if it has not ended."""

    start: Mapping[str, Any]
    stop: Mapping[str, Any]

    @classmethod
    def of(cls, run: Any) -> "RunEntry":
        """From a run of databroker's, in either of its interfaces."""
        metadata = run.metadata if hasattr(run, "metadata") else {"start": run.start, "stop": run.stop}
        return cls(metadata.get("start") or {}, metadata.get("stop") or {})

    @property
    def uid(self) -> str:
        return str(self.start["uid"])

    @property
    def ending(self) -> Ending:
        return Ending.of(self.start, self.stop)

    @property
    def description(self) -> Mapping[str, Any]:
        """This package's part of the start document as it is stored, whatever its version; empty for another plan."""
        stored = self.start.get(layout.KEY)
        return stored if isinstance(stored, Mapping) else {}

    @property
    def counts(self) -> int | None:
        """The rows of its primary stream. Only the stop document knows."""
        events = self.stop.get("num_events")
        return int(events.get(layout.PRIMARY, 0)) if isinstance(events, Mapping) else None

    @property
    def parent(self) -> str | None:
        """The uid of the run that it resumes."""
        parent = self.description.get("parent")
        return str(parent["uid"]) if parent else None

    @property
    def night(self) -> Mapping[str, Any]:
        """Its place in a night of several maps; empty if it has none."""
        return self.description.get("night") or {}


def entries_in(catalog: Any, last: int | None = None) -> list[RunEntry]:
    """The runs of a catalog, or its `last` few, the oldest first."""
    runs = catalog.v2.values()
    if hasattr(runs, "page_size"):  # Tiled's, which gives them in the order of their arrival
        runs = runs.page_size(_PAGE if last is None else min(last, _PAGE))
        runs = runs if last is None else runs.tail(last)
    return _by_time(runs)[-(last or 0) :]


def entries_with(catalog: Any, key: str, value: str) -> list[RunEntry]:
    """The runs whose start document has that value under a dotted key, the oldest first."""
    return _by_time(catalog.v1(**{key: value}))


def _by_time(runs: Iterable[Any]) -> list[RunEntry]:
    found = (RunEntry.of(run) for run in runs)
    return sorted((entry for entry in found if "uid" in entry.start), key=lambda entry: entry.start.get("time", 0))
