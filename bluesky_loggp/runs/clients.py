"""Tiled's clients and databroker's Broker, extended to give back what `packing` stored.

They need databroker 2, and take seconds to import.
"""

import functools
import logging
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from bluesky_tiled_plugins import CatalogOfBlueskyRuns
from bluesky_tiled_plugins.clients.bluesky_event_stream import (
    DATAVALUES,
    BlueskyEventStream,
    BlueskyEventStreamV2SQL,
    BlueskyEventStreamV3,
)
from bluesky_tiled_plugins.clients.bluesky_run import BlueskyRun, BlueskyRunV2, BlueskyRunV2SQL, BlueskyRunV3
from bluesky_tiled_plugins.clients.document import Descriptor, Event, Start, Stop
from databroker.v1 import Broker, Header
from tiled.utils import DictView, OneShotCachedMap

from . import layout, packing, rescue, values

logger = logging.getLogger(__name__)

_DOCUMENT_TYPES = {"start": Start, "descriptor": Descriptor, "event": Event, "stop": Stop}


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


def _overflow_of(run: Any) -> list[str]:
    try:
        table = run.base[packing.OVERFLOW].base["internal"]
    except KeyError:
        return []
    return list(table.read(["json"])["json"])


class WholeStream(BlueskyEventStreamV3):
    """A stream whose `read` also gives the readings that fit no column."""

    @functools.cached_property
    def descriptors(self) -> list[Mapping[str, Any]]:
        return [packing.unpack_descriptor(descriptor) for descriptor in super().descriptors]

    def read(self, variables: Iterable[Any] = (DATAVALUES,), dim0: str | None = None) -> xr.Dataset:
        note = packing.descriptor_note(self.metadata)
        if note is None:
            return super().read(variables, dim0)
        dim = dim0 or "time"
        data_keys = {**self.metadata["data_keys"], **note["data_keys"]}
        wanted = set(variables)
        if DATAVALUES in wanted:
            wanted = (wanted - {DATAVALUES}) | {"time", *data_keys}
        labels = {name: _label(name, data_keys) for name in data_keys}
        names = [name for name in data_keys if name in wanted or labels[name] in wanted]
        arrays = [name for name in names if _is_inner_array(self.metadata["data_keys"].get(name, {}))]
        dataset = super().read({*(wanted - set(arrays)), "seq_num", "time"}, dim0)
        if "seq_num" not in dataset:  # it has no rows
            return dataset
        for name in arrays:
            array = self.base[name]
            # Arrays are written first, so a run that is going on, or was killed, may have more of them than rows.
            _, *inner_dims = array.dims
            dataset[name] = (dim, *inner_dims), array.read()[: dataset.sizes[dim]]
        # Read last, because it is written first.
        overflow = packing.index_overflow(_overflow_of(self.parent))
        events = zip(dataset["seq_num"].values.tolist(), dataset["time"].values.tolist(), strict=True)
        rows = [overflow.get((self.item["id"], *event), {}).get("data", {}) for event in events]
        for name in names:
            cells = dataset[name].values if labels[name] == name and name in dataset else None
            if cells is not None and name in note["booleans"] and cells.dtype != bool:
                cells = cells.astype(str) == "True"  # Tiled's client makes text of a column of booleans with gaps
            integers = name in note["integers"]
            if any(name in row for row in rows):
                dataset[labels[name]] = dim, _merged_column(name, cells, rows, integers)
            elif cells is not None and integers:
                dataset[name] = dataset[name].dims, _as_integers(cells)
        return dataset if "seq_num" in wanted and "seq_num" not in data_keys else dataset.drop_vars("seq_num")


def _label(name: str, data_keys: Mapping[str, Any]) -> str:
    """A table has a `time` and a `seq_num` of its own, so a field of such a name gets an underscore."""
    if name in ("time", "seq_num"):
        while name in data_keys:
            name += "_"
    return name


def _is_inner_array(data_key: Mapping[str, Any]) -> bool:
    return data_key.get("dtype") == "array" and "external" not in data_key


def _as_integers(cells: np.ndarray) -> np.ndarray:
    """The same numbers as integers, if all of them are."""
    if np.all(np.abs(cells) <= values.LARGEST_EXACT) and np.all(cells == np.round(cells)):
        return cells.astype(np.int64)
    return cells


def _merged_column(name: str, cells: np.ndarray | None, rows: list[Mapping[str, Any]], integers: bool) -> np.ndarray:
    merged = np.empty(len(rows), dtype=object)
    for index, row in enumerate(rows):
        if isinstance(row.get(name), str):  # pandas takes no text that is not valid Unicode
            merged[index] = row[name].encode(errors="backslashreplace").decode()
        elif name in row:
            merged[index] = _as_array(row[name])
        elif cells is not None and cells.ndim > 1:
            merged[index] = _as_integers(cells[index]) if integers else cells[index]
        elif cells is not None:
            merged[index] = packing.restore_cell(cells.item(index), integers)
    if all(type(value) is bool for value in merged):
        return merged.astype(bool)
    if all(type(value) is int and -(2**63) <= value < 2**63 for value in merged):
        return merged.astype(np.int64)
    if all(value is None or _is_float(value) for value in merged):
        return merged.astype(float)
    return merged


def _is_float(value: Any) -> bool:
    return type(value) is float or (type(value) is int and abs(value) <= values.LARGEST_EXACT)


def _as_array(value: Any) -> Any:
    """A list as an array, if that changes none of its items."""
    if not isinstance(value, list):
        return value
    try:
        array = np.array(value)
    except (ValueError, TypeError):
        return value
    return array if array.dtype.kind in "biufU" and values.dumps(array) == values.dumps(value) else value


class WholeStreamV2(BlueskyEventStreamV2SQL):
    """The same through databroker's older interface."""

    stream: WholeStream

    def __getitem__(self, key: str) -> Any:
        return super().__getitem__(key) if key.partition("/")[0] in self else self.stream[key]

    @property
    def descriptors(self) -> list[Mapping[str, Any]]:
        return self.stream.descriptors

    def read(self, variables: Iterable[str] | None = None, dim0: str | None = None) -> xr.Dataset:
        return self.stream.read(variables or (DATAVALUES,), dim0)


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
        for name, document in packing.unpack(stored, () if has_ended else _overflow_of(self)):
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
            yield from stream.read([field])[_label(field, stream.descriptors[0]["data_keys"])].values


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


_TEXT_FIELDS = ("kind", "message", "fault", "phase")


def _expected_fields(header: Header, stream: str) -> list[str]:
    """The fields that a stream of the plan would have, had it a row."""
    axes = (layout.read_description(header.start) or {}).get("axes", [])
    targets = [f"target_{axis}" for axis in axes]
    count = [*axes, *targets, "counts", "monitor", "count_time"]
    streams = {
        layout.PRIMARY: [*count, "beam_time", "fault", "decision"] if axes else [],
        layout.DECISIONS: [*axes, "count_time", "move_time", "beam_time", "phase"],
        layout.EARLIER: [*count, "batch"],
        layout.FAULTS: ["kind", "message", *targets, "beam_time", "avoided", "after"],
    }
    if stream not in streams:  # a misspelt "faults" must not pass for a clean night
        raise KeyError(f"run {header.uid[:8]} has no stream {stream!r}. It has {', '.join(header.stream_names)}")
    return streams[stream]
