"""Write documents to a catalog promptly, without making the RunEngine wait for each.

Tiled takes over 100 ms for a write, be it of one row or many, and its own batches wait for 10,000 rows,
all of which a crash loses. So a thread writes whatever has come, after a short wait for more.
"""

import copy
import logging
import threading
import time
from collections.abc import Callable
from typing import Any

from bluesky_tiled_plugins.writing.tiled_writer import RunNormalizer, _RunWriter
from event_model import RunRouter

from . import finding, layout
from .rescue import CatalogError, Rescue

logger = logging.getLogger(__name__)

_GATHER_SECONDS = 0.4  # since the last write began, so that a count of a minute is written at once
_MOST_LAG_SECONDS = 0.8  # behind by more, the RunEngine waits, which also leaves the processor to the writing
_PATIENCE_SECONDS = 300.0
_FIRST_STREAMS = {layout.EARLIER: 0, layout.PRIMARY: 1}  # what a crash in mid-write should leave


class _FlushingRunWriter(_RunWriter):
    def flush(self) -> None:
        for stream, rows in sorted(self._internal_data_cache.items(), key=lambda item: _FIRST_STREAMS.get(item[0], 2)):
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
        self._written_at = 0.0
        self._failure: Exception | None = None
        self._rescue: Rescue | None = None
        finding.register(self, client)

    def __call__(self, name: str, document: Any) -> None:
        if name == "start" and layout.KEY in document:
            self._rescue = Rescue(document["uid"])
        rescue = self._rescue
        if rescue is not None:
            rescue.keep(name, document)
            if name == "stop" and document["run_start"] == rescue.uid:
                self._rescue = None
        failure = self._write(name, document)
        if failure is None:
            return
        problem = f"the catalog in {self._location} could not be written: {failure}"
        if rescue is None or name == "start":
            self._rescue = None
            raise CatalogError(problem, name, document) from failure
        if not rescue.tried:
            raise CatalogError(f"{problem}. {rescue.save()}", name, document) from failure
        logger.debug(problem)  # the run is already ending, and other callbacks should hear of its end

    def _write(self, name: str, document: Any) -> Exception | None:
        with self._changed:
            if not self._unwritten:
                threading.Thread(target=self._work, name="catalog-writer", daemon=True).start()
            self._unwritten.append((time.monotonic(), name, copy.deepcopy(document)))
            self._changed.notify_all()
            if name == "descriptor":  # an error now would cost the event that follows, which is counted already
                return None
            if not self._changed.wait_for(self._caught_up, max(_PATIENCE_SECONDS - self._lag(), 0)):
                return TimeoutError(f"it has not answered for {self._lag():.0f} s")
            failure, self._failure = self._failure, None
            return failure

    def _caught_up(self) -> bool:
        return not self._urgent() and self._lag() < _MOST_LAG_SECONDS

    def _lag(self) -> float:
        return time.monotonic() - self._unwritten[0][0] if self._unwritten else 0.0

    def _urgent(self) -> bool:
        return bool(self._unwritten) and self._unwritten[-1][1] in ("start", "stop")

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(self._urgent, timeout=self._written_at + _GATHER_SECONDS - time.monotonic())
                batch, self._written_at = list(self._unwritten), time.monotonic()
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
