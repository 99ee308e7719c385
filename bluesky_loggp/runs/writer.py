"""Write documents to a catalog promptly, without making the RunEngine wait for each.

Tiled takes over 100 ms for a write, be it of one row or many, and its own batches wait for 10,000 rows,
all of which a crash loses. So a thread writes whatever has come, after a short wait for more.
"""

import logging
import threading
import time
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from bluesky_tiled_plugins.writing.tiled_writer import RunNormalizer, _RunWriter
from event_model import RunRouter
from tiled.client.utils import ClientError

from . import disk, layout, packing, values
from .rescue import CatalogError, Rescue

logger = logging.getLogger(__name__)

_GATHER_SECONDS = 0.4  # since the last write began, so that a count of a minute is written at once
_MOST_LAG_SECONDS = 0.8  # behind by more, the RunEngine waits, which also leaves the processor to the writing
_PATIENCE_SECONDS = 300.0
_FIRST_STREAMS = {layout.EARLIER: 0, layout.PRIMARY: 1}  # what a crash in mid-write should leave
_UNKNOWN_FORMAT = "application/octet-stream"  # Tiled takes such a file at first, and fails when the run ends
_AWAITED = ("start", "event", "event_page", "stop")  # an error at any other would cost the count that follows it


class _FlushingRunWriter(_RunWriter):
    def __init__(self, client: Any) -> None:
        super().__init__(client, max_array_size=0)  # SQLite tables take no arrays, so all are stored beside them
        self.unregistered: list[packing.Named] = []  # references to files in a format that Tiled cannot read
        self._unknown_formats: set[str] = set()

    def stream_datum(self, doc: Any) -> None:
        resource = doc["stream_resource"]
        if resource not in self._unknown_formats and not self._register(resource, doc["descriptor"]):
            self._unknown_formats.add(resource)
            self.unregistered.append(("stream_resource", self._stream_resource_cache[resource]))
        if resource in self._unknown_formats:
            self.unregistered.append(("stream_datum", doc))
        else:
            super().stream_datum(doc)

    def _register(self, resource: str, descriptor: str) -> bool:
        if self._stream_resource_cache[resource]["mimetype"] == _UNKNOWN_FORMAT:
            return False
        try:
            self.get_sres_node(resource, descriptor)
        except ClientError as error:
            if error.response.status_code == HTTPStatus.UNSUPPORTED_MEDIA_TYPE:
                return False
            raise
        return True

    def flush(self) -> None:
        for stream in sorted(self._internal_data_cache, key=lambda stream: _FIRST_STREAMS.get(stream, 2)):
            self._flush_stream(stream)

    def _flush_stream(self, stream: str) -> None:
        if rows := self._internal_data_cache.get(stream):
            self._write_internal_data(rows, desc_node=self._desc_nodes[stream])
            rows.clear()

    def _write_internal_data(self, data_cache: list[dict[str, Any]], desc_node: Any) -> None:
        if desc_node.item["id"] != packing.OVERFLOW:
            self._flush_stream(packing.OVERFLOW)  # no row may be read without the values that complete it
        # Tiled's writer has one data key for a name, though two streams may hold different things under it.
        self.data_keys = dict(desc_node.metadata["data_keys"])
        super()._write_internal_data(data_cache, desc_node)

    def _internal_dims(self, desc_name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
        # Tiled names a dimension by its size, and xarray wants no name twice in a square image.
        dims = super()._internal_dims(desc_name, shape)
        return tuple(f"{dim}_{axis}" if dims.index(dim) < axis else dim for axis, dim in enumerate(dims))


class _Unwritten(NamedTuple):
    arrival: float
    name: str
    document: Any


class CatalogWriter:
    """A RunEngine callback. A start or a stop is on disk when the call returns; an event, within 2 s.

    Parameters
    ----------
    client
        Tiled's client of the catalog.
    location
        The catalog's folder as a Path, or its URL as text.
    """

    def __init__(self, client: Any, location: str | Path) -> None:
        self._client = client.include_data_sources()
        self._location = location
        self._folder = location if isinstance(location, Path) else None
        self._router = RunRouter([self._new_run])
        self._runs: dict[str, _FlushingRunWriter] = {}
        self._changed = threading.Condition()
        self._unwritten: list[_Unwritten] = []
        self._written_at = 0.0
        self._failure: Exception | None = None
        self._rescues: dict[str, Rescue] = {}  # by the uids of the open runs, their descriptors and their resources
        self._kept_as_text: set[str] = set()

    def __call__(self, name: str, document: Any) -> None:
        try:
            copy = values.snapshot(document, _refuse if name == "start" else self._as_text)
        except TypeError as error:
            raise CatalogError(self._problem(error), name, document) from None
        rescue = self._rescue_for(name, copy)
        if rescue is None:  # its run was refused, or began before the catalog was opened
            return
        rescue.keep(name, copy)
        failure = self._write(name, copy)
        try:
            if failure is not None:
                self._report(failure, rescue, name, document)
            elif name in _AWAITED and not rescue.tried:
                self._limit_memory(rescue)
        finally:
            if name == "stop" or (name == "start" and failure is not None):
                rescue.close()
                self._rescues = {uid: other for uid, other in self._rescues.items() if other is not rescue}

    def _as_text(self, value: Any, place: str) -> str:
        """Once the beam is in use, an object that is not data must not end the run."""
        if place not in self._kept_as_text:
            self._kept_as_text.add(place)
            logger.warning(
                "%s is of type %s, which is not data. The catalog keeps its text", place, type(value).__name__
            )
        return repr(value)

    def _rescue_for(self, name: str, document: Any) -> Rescue | None:
        if name == "start":
            self._rescues[document["uid"]] = Rescue(document["uid"], self._folder)
            return self._rescues[document["uid"]]
        parent = document.get("run_start") or document.get("descriptor") or document.get("resource")
        # Older devices do not say to which run a resource belongs.
        rescue = self._rescues.get(parent) if parent else next(reversed(self._rescues.values()), None)
        if rescue is not None and name in ("descriptor", "resource"):
            self._rescues[document["uid"]] = rescue
        return rescue

    def _limit_memory(self, rescue: Rescue) -> None:
        with self._changed:
            if self._failure is None:
                rescue.limit_memory(len(self._unwritten))

    def _problem(self, failure: Exception) -> str:
        cause = str(failure).rstrip(". ")
        if getattr(getattr(failure, "response", None), "status_code", None) == HTTPStatus.INTERNAL_SERVER_ERROR:
            cause = f"Tiled answered {failure.response.text:.300}"  # type: ignore[attr-defined]
        if disk.is_full(self._folder, failure):
            cause = f"the disk is full ({cause}). Make room on it"
        return f"the catalog in {self._location} could not be written: {cause}"

    def _report(self, failure: Exception, rescue: Rescue, name: str, document: Any) -> None:
        problem = self._problem(failure)
        if rescue.tried:
            logger.debug(problem)  # the run is already ending, and other callbacks should hear of its end
            return
        # The failure may be that of any run that is open. One that is only starting has nothing to keep.
        begun = [other for other in dict.fromkeys(self._rescues.values()) if name != "start" or other is not rescue]
        advice = [other.save() for other in begun if not other.tried]
        raise CatalogError(". ".join([problem, *advice]), name, document) from failure

    def _write(self, name: str, document: Any) -> Exception | None:
        with self._changed:
            if not self._unwritten:
                threading.Thread(target=self._work, name="catalog-writer", daemon=True).start()
            self._unwritten.append(_Unwritten(time.monotonic(), name, document))
            self._changed.notify_all()
            if name not in _AWAITED:
                return None
            if not self._changed.wait_for(self._caught_up, max(_PATIENCE_SECONDS - self._lag(), 0)):
                return TimeoutError(f"it has not answered for {self._lag():.0f} s")
            failure = self._failure
            self._failure = None
            return failure

    def _caught_up(self) -> bool:
        return not self._urgent() and self._lag() < _MOST_LAG_SECONDS

    def _lag(self) -> float:
        return time.monotonic() - self._unwritten[0].arrival if self._unwritten else 0.0

    def _urgent(self) -> bool:
        return bool(self._unwritten) and self._unwritten[-1].name in ("start", "stop")

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(self._urgent, timeout=self._written_at + _GATHER_SECONDS - time.monotonic())
                batch = list(self._unwritten)
                self._written_at = time.monotonic()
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
        writer = _FlushingRunWriter(self._client)
        normalizer = RunNormalizer()
        normalizer.subscribe(writer)
        packer = packing.Packer()

        def store(name: str, document: Any) -> None:
            for packed in packer(name, document):
                normalizer(*packed)
            while writer.unregistered and name != "stop":
                for packed in packer.set_aside(*writer.unregistered.pop(0)):
                    normalizer(*packed)

        self._runs[start["uid"]] = writer
        return [store], []


def _refuse(value: Any, place: str) -> NoReturn:
    raise TypeError(f"md{place:.200} is of type {type(value).__name__}, which is not data. Give numbers, text or lists")
