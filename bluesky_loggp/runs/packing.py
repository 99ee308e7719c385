"""Turn a run's documents into ones that Tiled stores unchanged, and those back into the run's own.

Whatever fits a column stays in it, where any of Tiled's clients finds it. Other readings go as JSON into a stream of
their own, and other metadata into a note in their document. docs/how-to/catalog.md describes the layout.
"""

import hashlib
import math
import re
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from event_model import unpack_event_page

from . import values
from .columns import Column, choose_columns

VERSION = 1
OVERFLOW = "loggp_overflow"  # the stream of the readings that fit no column
NOTE = "loggp_packing"  # a key of a start or a stop, and an object in a descriptor's configuration
_STREAM_NAME = re.compile(r"\w[\w .-]{0,99}", re.ASCII)
_RENAMED = "loggp_stream_"

Document = dict[str, Any]
Named = tuple[str, Document]


def stored_stream_name(name: str) -> str:
    """The key in Tiled of the stream `name`. It is part of a URL and of a path."""
    if _STREAM_NAME.fullmatch(name) and name != OVERFLOW and not name.startswith(_RENAMED):
        return name
    return _RENAMED + hashlib.sha256(values.dumps(name).encode()).hexdigest()[:16]


def is_renamed(key: str) -> bool:
    """Whether this key in Tiled stands for a stream of another name."""
    return key.startswith(_RENAMED)


class _StreamColumns:
    """The columns of one stream, which its first event decides."""

    def __init__(self, descriptor: Document, first: Mapping[str, Any]) -> None:
        data_keys = descriptor["data_keys"]
        self.key = stored_stream_name(descriptor["name"])
        self._external = {name for name, data_key in data_keys.items() if "external" in data_key}
        internal = {name: data_key for name, data_key in data_keys.items() if name not in self._external}
        self._columns: dict[str, Column] = choose_columns(internal, first)
        self._configured = set(_configuration(descriptor))
        self._rows = 0
        self._in_order = True

    def pack_descriptor(self, descriptor: Document) -> Document:
        data_keys = {}
        for name, data_key in descriptor["data_keys"].items():
            if name in self._columns:
                data_keys[name] = self._columns[name].describe(data_key)
            elif name in self._external:
                data_keys[name] = data_key
        objects = descriptor.get("object_keys", {})
        stored = {
            **descriptor,
            "name": self.key,
            "data_keys": data_keys,
            "object_keys": {owner: [name for name in names if name in data_keys] for owner, names in objects.items()},
            # Tiled cannot read a later descriptor that configures an object which the first did not.
            "configuration": {k: v for k, v in _configuration(descriptor).items() if k in self._configured},
        }
        stored = values.as_metadata(stored)
        note = {
            "version": VERSION,
            "integers": [name for name, column in self._columns.items() if column.integers],
            "booleans": [name for name, column in self._columns.items() if column.dtype == "boolean"],
            "data_keys": _changed(descriptor["data_keys"], stored["data_keys"]),
            "exact": {key: value for key, value in _changed(descriptor, stored).items() if key != "data_keys"},
        }
        stored["configuration"][NOTE] = {
            "data": {NOTE: values.dumps(note)},
            "timestamps": {NOTE: descriptor["time"]},
            "data_keys": {NOTE: _TEXT_KEY},
        }
        return dict(stored)

    def pack_event(self, event: Document) -> tuple[Document, Document]:
        """The event that Tiled stores, and the readings and timestamps that it lacks."""
        self._rows += 1
        # Tiled matches arrays to events by their order, which a plan that rewinds and repeats a seq_num upsets.
        self._in_order = self._in_order and event["seq_num"] == self._rows
        stored: Document = {**event, "time": float(event["time"]), "data": {}, "timestamps": {}, "filled": {}}
        overflow: Document = {"data": {}, "timestamps": {}}
        for name in dict.fromkeys([*self._columns, *event["data"]]):
            value = event["data"].get(name)
            timestamp = event["timestamps"].get(name)
            if name in self._columns:
                cell, is_exact = self._columns[name].cell(value)
                stored["data"][name] = cell
                if not is_exact or (isinstance(cell, np.ndarray) and not self._in_order):
                    overflow["data"][name] = value
                if isinstance(timestamp, int | float) and abs(timestamp) <= values.LARGEST_EXACT:
                    stored["timestamps"][name] = float(timestamp)
                else:
                    stored["timestamps"][name] = stored["time"]
                    overflow["timestamps"][name] = timestamp
            elif name in self._external and not event.get("filled", {}).get(name):
                stored["data"][name] = value
                stored["timestamps"][name] = timestamp
                stored["filled"][name] = False
            else:
                overflow["data"][name] = value
                overflow["timestamps"][name] = timestamp
        return stored, overflow


_TEXT_KEY = {"dtype": "string", "shape": [], "source": "bluesky-loggp"}


def _configuration(descriptor: Mapping[str, Any]) -> Mapping[str, Any]:
    return descriptor.get("configuration") or {}


def _changed(original: Mapping[str, Any], stored: Mapping[str, Any]) -> Document:
    return {k: v for k, v in original.items() if k not in stored or values.dumps(v) != values.dumps(stored[k])}


def _pack_metadata(document: Document) -> Document:
    stored = values.as_metadata(document)
    exact = _changed(document, stored)
    if NOTE in document:  # the user's own, or that of a run which is copied from another catalog
        exact[NOTE] = document[NOTE]
    if exact:
        added = [key for key in stored if key not in document]
        stored[NOTE] = values.dumps({"version": VERSION, "exact": exact, "added": added})
    return dict(stored)


class Packer:
    """Takes the documents of one run, each a `values.snapshot`, and gives those to store in their place."""

    def __init__(self) -> None:
        self._waiting: dict[str, Document] = {}  # descriptors, until the first event shows what the fields hold
        self._streams: dict[str, _StreamColumns] = {}  # by name
        self._stream_of: dict[str, _StreamColumns] = {}  # by the uid of a descriptor
        self._run_uid = ""
        self._overflow_uid = str(uuid.uuid4())
        self._overflow_rows = 0

    def __call__(self, name: str, document: Document) -> Iterator[Named]:
        if name == "start":
            self._run_uid = document["uid"]
            yield name, _pack_metadata(document)
        elif name == "descriptor":
            self._waiting[document["uid"]] = {"name": "primary", **document}
        elif name == "event_page":
            for event in unpack_event_page(document):  # type: ignore[arg-type]
                yield from self._event(dict(event))
        elif name == "event":
            yield from self._event(document)
        elif name == "stop":
            for uid in list(self._waiting):
                yield from self._describe(uid, {})
            yield name, _pack_metadata(document)
        else:
            yield from self._describe(document.get("descriptor", ""), {})
            yield name, document

    def set_aside(self, name: str, document: Document) -> Iterator[Named]:
        """The documents to store in the place of one that Tiled has refused."""
        yield from self._overflow(values.dumps({"name": name, "document": document}), time.time())

    def _describe(self, uid: str, first: Mapping[str, Any]) -> Iterator[Named]:
        if uid not in self._waiting:
            return
        name = self._waiting[uid]["name"]
        if name not in self._streams:
            self._streams[name] = _StreamColumns(self._waiting[uid], first)
        for descriptor in [other for other in self._waiting.values() if other["name"] == name]:
            del self._waiting[descriptor["uid"]]
            self._stream_of[descriptor["uid"]] = self._streams[name]
            yield "descriptor", self._streams[name].pack_descriptor(descriptor)

    def _event(self, event: Document) -> Iterator[Named]:
        yield from self._describe(event["descriptor"], event["data"])
        stream = self._stream_of[event["descriptor"]]
        stored, overflow = stream.pack_event(event)
        if overflow["data"] or overflow["timestamps"]:
            row = {"stream": stream.key, "seq_num": stored["seq_num"], "time": stored["time"], **overflow}
            yield from self._overflow(values.dumps(row), stored["time"])
        yield "event", stored

    def _overflow(self, text: str, when: float) -> Iterator[Named]:
        if not self._overflow_rows:
            descriptor = {"uid": self._overflow_uid, "run_start": self._run_uid, "name": OVERFLOW, "time": when}
            yield "descriptor", {**descriptor, "data_keys": {"json": _TEXT_KEY}}
        self._overflow_rows += 1
        event = {"uid": str(uuid.uuid4()), "descriptor": self._overflow_uid, "seq_num": self._overflow_rows}
        yield "event", {**event, "time": when, "data": {"json": text}, "timestamps": {"json": when}}


def _read_note(text: str) -> Document:
    note: Document = values.loads(text)
    if note["version"] > VERSION:
        raise ValueError("this run was stored by a newer bluesky-loggp than this one. Upgrade bluesky-loggp")
    return note


def descriptor_note(descriptor: Mapping[str, Any]) -> Document | None:
    """What `Packer` noted in a stored descriptor; None if another writer stored it."""
    part = _configuration(descriptor).get(NOTE)
    return None if part is None else _read_note(part["data"][NOTE])


def unpack_metadata(stored: Mapping[str, Any]) -> Mapping[str, Any]:
    """A start or a stop as the RunEngine gave it."""
    if not str(stored.get(NOTE)).startswith('{"version": '):
        return stored
    note = _read_note(stored[NOTE])
    kept = {key: value for key, value in stored.items() if key != NOTE and key not in note["added"]}
    return {**kept, **note["exact"]}


def unpack_descriptor(stored: Mapping[str, Any]) -> Mapping[str, Any]:
    """A descriptor as the RunEngine gave it."""
    note = descriptor_note(stored)
    if note is None:
        return stored
    configuration = {name: part for name, part in stored["configuration"].items() if name != NOTE}
    data_keys = {**stored["data_keys"], **note["data_keys"]}
    return {**stored, "configuration": configuration, "data_keys": data_keys, **note["exact"]}


def index_overflow(texts: Iterable[str]) -> dict[tuple[str, int, float], Document]:
    """The rows of the stream `OVERFLOW`, by the stream's key, the seq_num and the time of their events."""
    return {(row["stream"], row["seq_num"], row["time"]): row for row in map(values.loads, texts) if "data" in row}


def restore_cell(cell: Any, integers: bool) -> Any:
    """A value from its column. NaN comes as None, and a true None is in the overflow."""
    if cell is None:
        return math.nan
    if isinstance(cell, list):
        return [restore_cell(item, integers) for item in cell]
    if integers and isinstance(cell, float) and cell.is_integer() and abs(cell) <= values.LARGEST_EXACT:
        return int(cell)
    return cell


def unpack(
    documents: Iterable[tuple[str, Mapping[str, Any]]], more_overflow: Iterable[str] = ()
) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """Give a run's own documents from the stored ones. Those of any other writer pass unchanged.

    Parameters
    ----------
    documents
        The (name, document) pairs of one run.
    more_overflow
        Rows of the stream `OVERFLOW` that were read after the documents, from a run that is still being written.

    Yields
    ------
    tuple
        A name and a document.
    """
    documents = list(documents)
    descriptors = {document["uid"]: document for name, document in documents if name == "descriptor"}
    notes = {uid: descriptor_note(descriptor) for uid, descriptor in descriptors.items()}
    hidden = {uid for uid, descriptor in descriptors.items() if descriptor.get("name") == OVERFLOW}
    if not any(notes.values()):
        hidden = set()
    texts = [event["data"]["json"] for name, event in documents if name == "event" and event["descriptor"] in hidden]
    overflow = index_overflow([*texts, *more_overflow])
    given = set(hidden)
    set_aside = [(row["name"], row["document"]) for row in map(values.loads, texts) if "document" in row]
    for name, document in sorted([*documents, *set_aside], key=lambda item: item[0] == "stop"):
        uid = document["uid"] if name == "descriptor" else document.get("descriptor")
        if name in ("start", "stop"):
            yield name, document and unpack_metadata(document)
            continue
        # Tiled sorts by time, which puts an event from a device whose clock is behind before its descriptor.
        if uid in descriptors and uid not in given:
            given.add(uid)
            yield "descriptor", unpack_descriptor(descriptors[uid])
        if name == "descriptor" or uid in hidden:
            continue
        if name == "event" and (note := notes.get(uid)):
            row = overflow.get((descriptors[uid]["name"], document["seq_num"], document["time"]), {})
            data = {key: restore_cell(cell, key in note["integers"]) for key, cell in document["data"].items()}
            timestamps = {**document["timestamps"], **row.get("timestamps", {})}
            document = {**document, "data": {**data, **row.get("data", {})}, "timestamps": timestamps}
        yield name, document
