"""Write documents to a catalog promptly, without making the RunEngine wait for each.

Tiled takes over 100 ms for a write, be it of one row or many, and its own batches wait for 10,000 rows,
all of which a crash loses. So a thread writes whatever has come, after a short wait for more.
"""

import copy
import threading
import time
from collections.abc import Callable
from typing import Any

from bluesky_tiled_plugins.writing.tiled_writer import RunNormalizer, _RunWriter
from event_model import RunRouter

from .layout import PRIMARY

_GATHER_SECONDS = 0.4
_MOST_LAG_SECONDS = 0.8  # behind by more, the RunEngine waits, which also leaves the processor to the writing


class _FlushingRunWriter(_RunWriter):
    def flush(self) -> None:
        for stream, rows in sorted(self._internal_data_cache.items(), key=lambda item: item[0] != PRIMARY):
            if rows:
                self._write_internal_data(rows, desc_node=self._desc_nodes[stream])
                rows.clear()


class CatalogWriter:
    """A RunEngine callback. A start or a stop is on disk when the call returns; an event, within 2 s."""

    def __init__(self, client: Any, location: str) -> None:
        self._client, self._location = client.include_data_sources(), location
        self._router = RunRouter([self._new_run])
        self._runs: dict[str, _FlushingRunWriter] = {}
        self._changed = threading.Condition()
        self._unwritten: list[tuple[float, str, Any]] = []  # with their times of arrival
        self._failure: Exception | None = None

    def __call__(self, name: str, document: Any) -> None:
        with self._changed:
            if not self._unwritten:
                threading.Thread(target=self._work, name="catalog-writer", daemon=True).start()
            self._unwritten.append((time.monotonic(), name, copy.deepcopy(document)))
            self._changed.notify_all()
            self._changed.wait_for(lambda: not self._urgent() and self._lag() < _MOST_LAG_SECONDS)
            failure, self._failure = self._failure, None
        if failure is not None:
            raise OSError(f"the catalog in {self._location} could not be written: {failure}") from failure

    def _lag(self) -> float:
        return time.monotonic() - self._unwritten[0][0] if self._unwritten else 0.0

    def _urgent(self) -> bool:
        return bool(self._unwritten) and self._unwritten[-1][1] in ("start", "stop")

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(self._urgent, timeout=_GATHER_SECONDS - self._lag())
                batch = list(self._unwritten)
            # One document's failure must not cost the others. Rows that fail stay, for the next flush to try.
            for _, name, document in batch:
                self._attempt(self._route, name, document)
            for run in self._runs.values():
                self._attempt(run.flush)
            with self._changed:
                del self._unwritten[: len(batch)]
                self._changed.notify_all()
                if not self._unwritten:
                    return

    def _attempt(self, action: Callable[..., None], *arguments: Any) -> None:
        try:
            action(*arguments)
        except Exception as error:
            with self._changed:
                self._failure = self._failure or error

    def _route(self, name: str, document: Any) -> None:
        if name == "stop":
            self._runs.pop(document["run_start"], None)  # the stop flushes it
        self._router(name, document)

    def _new_run(self, name: str, start: Any) -> tuple[list[Any], list[Any]]:
        # SQLite tables take no arrays, so those of any size are stored beside them.
        writer = self._runs[start["uid"]] = _FlushingRunWriter(self._client, max_array_size=0)
        normalizer = RunNormalizer()
        normalizer.subscribe(writer)
        return [normalizer], []
