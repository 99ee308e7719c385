"""Tiled's clients of a stream, extended to put the readings that fit no column back in their places."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from bluesky_tiled_plugins.clients.bluesky_event_stream import DATAVALUES, BlueskyEventStreamV2SQL, BlueskyEventStreamV3

from . import packing, values


def overflow_of(run: Any) -> list[str]:
    """The rows of a run's stream `packing.OVERFLOW`, as they are now."""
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
        labels = {name: column_label(name, data_keys) for name in data_keys}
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
        overflow = packing.index_overflow(overflow_of(self.parent))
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


def column_label(name: str, data_keys: Mapping[str, Any]) -> str:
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
