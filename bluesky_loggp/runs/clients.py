"""Tiled's clients and databroker's Broker, extended to give back what `packing` stored.

They need databroker 2, and take seconds to import.
"""

import functools
import logging
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd
from bluesky_tiled_plugins import CatalogOfBlueskyRuns
from bluesky_tiled_plugins.clients.bluesky_event_stream import (
    BlueskyEventStream,
)
from bluesky_tiled_plugins.clients.bluesky_run import BlueskyRun, BlueskyRunV2, BlueskyRunV2SQL, BlueskyRunV3
from bluesky_tiled_plugins.clients.document import Descriptor, Event, Start, Stop
from databroker.v1 import Broker, Header
from tiled.utils import DictView, OneShotCachedMap

from . import layout, packing, rescue
from .streams import WholeStream, WholeStreamV2, column_label, overflow_of

logger = logging.getLogger(__name__)

_DOCUMENT_TYPES = {"start": Start, "descriptor": Descriptor, "event": Event, "stop": Stop}
_TEXT_FIELDS = ("kind", "message", "fault", "phase", "request", "budget")


def broker_for(client: Any) -> "WholeBroker":
    """Wrap Tiled's client of a catalog of runs.

    Parameters
    ----------
    client
        A `CatalogOfBlueskyRuns`.

    Returns
    -------
    databroker.Broker
        Its runs give every field back under its own name.
    """
    return WholeBroker(_recast(client, WholeCatalog, _run_v2))


def _recast(client: Any, kind: type, make_run: Any) -> Any:
    """The same node as a `kind`, below which runs are made by `make_run`."""
    # copy.copy would share the entries, and so change every client in the process.
    known = client.structure_clients
    makers = OneShotCachedMap({name: functools.partial(known.__getitem__, name) for name in known})
    makers.set("BlueskyRun", lambda: make_run)
    makers.set("BlueskyEventStream", lambda: _stream)
    return kind(client.context, item=client.item, structure_clients=makers)


# A server may also hold runs in MongoDB's layout, which are never packed.
def _run_v3(context: Any, *, item: Any, **keywords: Any) -> Any:
    return (WholeRunV3 if BlueskyRun._is_sql(item) else BlueskyRun)(context, item=item, **keywords)


def _run_v2(context: Any, *, item: Any, **keywords: Any) -> Any:
    return (WholeRunV2 if BlueskyRun._is_sql(item) else BlueskyRunV2)(context, item=item, **keywords)


def _stream(context: Any, *, item: Any, **keywords: Any) -> Any:
    return (WholeStream if BlueskyEventStream._is_sql(item) else BlueskyEventStream)(context, item=item, **keywords)


class _WholeRun(BlueskyRun):
    """What the two interfaces to a run share."""

    @property
    def metadata(self) -> Mapping[str, Any]:
        stored = self.item["attributes"]["metadata"]
        unpacked = {key: packing.unpack_metadata(stored[key]) for key in ("start", "stop") if stored.get(key)}
        return DictView({**stored, **unpacked})

    @functools.cached_property
    def _stream_keys(self) -> dict[str, str]:
        keys = {}
        for key in super()._stream_names:
            if packing.is_renamed(key):
                keys[packing.unpack_descriptor({"name": key, **self.base[key].metadata})["name"]] = key
            elif key != packing.OVERFLOW:
                keys[key] = key
        return keys

    @property
    def _stream_names(self) -> list[str]:
        return sorted(self._stream_keys)

    def _key(self, name: Any) -> Any:
        if isinstance(name, str) and packing.stored_stream_name(name) != name:
            return self._stream_keys.get(name, name)
        return name

    def documents(self, fill: bool = False) -> Iterator[tuple[str, Any]]:
        stored = list(super().documents(fill=fill))
        has_ended = any(name == "stop" and document for name, document in stored)
        for name, document in packing.unpack(stored, () if has_ended else overflow_of(self)):
            yield name, _DOCUMENT_TYPES[name](document) if name in _DOCUMENT_TYPES else document

    @property
    def v1(self) -> Header:
        return WholeHeader(self, broker_for(self.parent))

    @property
    def v2(self) -> "WholeRunV2":
        return _recast(self, WholeRunV2, _run_v2)

    @property
    def v3(self) -> "WholeRunV3":
        return _recast(self, WholeRunV3, _run_v3)


class WholeRunV3(_WholeRun, BlueskyRunV3):
    """A run, as ``catalog.v3[uid]`` gives it."""

    def __getitem__(self, name: Any) -> Any:
        return super().__getitem__(self._key(name))


class WholeRunV2(_WholeRun, BlueskyRunV2SQL):
    """A run, as ``catalog[uid].v2`` gives it."""

    def __getitem__(self, name: Any) -> Any:
        key = self._key(name)
        if not isinstance(key, str) or "/" in key:
            return super().__getitem__(key)
        stream = super(BlueskyRunV2SQL, self).__getitem__(key)
        older: WholeStreamV2 = WholeStreamV2.from_stream_client(stream)
        older.stream = stream
        return older


class WholeCatalog(CatalogOfBlueskyRuns):
    """Tiled's client of a catalog, whose other interfaces also give whole runs."""

    _v1: "WholeBroker | None"

    @property
    def v1(self) -> "WholeBroker":
        if self._v1 is None:
            self._v1 = WholeBroker(self)
        return self._v1

    @property
    def v2(self) -> "WholeCatalog":
        return _recast(self, WholeCatalog, _run_v2)

    @property
    def v3(self) -> "WholeCatalog":
        return _recast(self, WholeCatalog, _run_v3) if self.is_sql else super().v3


class WholeHeader(Header):
    """A run, as ``catalog[uid]`` gives it."""

    def data(self, field: str, stream_name: str = layout.PRIMARY, fill: bool = True) -> Iterator[Any]:
        stream = self.v2[stream_name]
        if packing.descriptor_note(stream.metadata) is None:
            yield from super().data(field, stream_name, fill)
        else:
            yield from stream.read([field])[column_label(field, stream.descriptors[0]["data_keys"])].values


class _Results:
    def __init__(self, found: Iterable[Header], broker: "WholeBroker") -> None:
        self._found = found
        self._broker = broker

    def __iter__(self) -> Iterator[Header]:
        return (WholeHeader(header.v2, self._broker) for header in self._found)


class WholeBroker(Broker):
    """A Broker that gives an empty table for a stream without rows, and warns of a run that it holds only in part."""

    def __getitem__(self, key: Any) -> Any:
        found = self.v2[key]
        return [WholeHeader(run, self) for run in found] if isinstance(found, list) else WholeHeader(found, self)

    def __call__(self, *arguments: Any, **keywords: Any) -> Iterable[Header]:
        return _Results(super().__call__(*arguments, **keywords), self)

    def get_documents(self, headers: Any, *arguments: Any, **keywords: Any) -> Iterator[tuple[str, Any]]:
        for header in _as_list(headers):
            _warn_if_rescued(header)
            yield from super().get_documents(header, *arguments, **keywords)

    def get_table(self, headers: Any, stream_name: str = layout.PRIMARY, *arguments: Any, **keywords: Any) -> Any:
        tables = []
        for header in _as_list(headers):
            _warn_if_rescued(header)
            if stream_name in header.stream_names:
                table = super().get_table(header, stream_name, *arguments, **keywords)
                tables.append(table if len(table) else _empty_table(sorted(header.fields(stream_name))))
            else:
                tables.append(_empty_table(_expected_fields(header, stream_name)))
        if not tables:
            return pd.DataFrame()
        with_rows = [table for table in tables if len(table)]
        return pd.concat(with_rows) if with_rows else tables[0]


def _as_list(headers: Any) -> Iterable[Header]:
    return [headers] if isinstance(headers, Header) else headers


def _warn_if_rescued(header: Header) -> None:
    if header.stop.get("exit_status") != "success" and (path := rescue.find(header.uid)):
        logger.warning("the catalog may hold only a part of run %s. All of it is in %s", header.uid[:8], path)


def _empty_table(fields: Iterable[str]) -> pd.DataFrame:
    columns = {name: pd.Series(dtype=str if name in _TEXT_FIELDS else float) for name in fields}
    table = pd.DataFrame({**columns, "time": pd.Series(dtype="datetime64[ns]")})
    return table.rename_axis("seq_num")


def _expected_fields(header: Header, stream: str) -> list[str]:
    """The fields that a stream of the plan would have, had it a row."""
    axes = (layout.read_description(header.start) or {}).get("axes", [])
    targets = [f"target_{axis}" for axis in axes]
    count = [*axes, *targets, "counts", "monitor", "count_time"]
    streams = {
        layout.PRIMARY: [*count, "beam_time", "fault", "decision"] if axes else [],
        layout.DECISIONS: [*axes, "count_time", "move_time", "beam_time", "excused_time", "phase"],
        layout.EARLIER: [*count, "batch"],
        layout.FAULTS: ["kind", "message", *targets, "beam_time", "avoided", "after"],
        layout.CHANGES: ["message", "request", "budget", "map", "after", "beam_time"],
    }
    if stream not in streams:  # a misspelt "faults" must not pass for a clean night
        raise KeyError(f"run {header.uid[:8]} has no stream {stream!r}. It has {', '.join(header.stream_names)}")
    return streams[stream]
