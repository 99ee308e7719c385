"""Which fields of a stream get a column in Tiled, and which of their values that column can hold.

A column has one type and, for arrays, one shape. Its name must suit SQL. `packing` keeps all that does not fit.
"""

import math
import re
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from .values import LARGEST_EXACT, is_storable_text

_NAME = re.compile(r"[A-Za-z](?:[\w :,#@&*<>^~|!?$°\[\]{}]|-(?!-))*")
_ARRAY_NAME = re.compile(r"[\w -]+")  # it also names a folder, and is part of a URL
_MOST_NAME_BYTES = 60  # SQL takes 63, and the column of a field's timestamps has "ts_" in front
_TILEDS_NAMES = {"time", "seq_num", "internal", "rowid"}
_MOST_COLUMNS = 500  # with their timestamps, they stay below the 1,024 at which Tiled splits a table
# SQLite's driver takes a column's type from its first 1,024 rows. If all of those are NaN, a later number makes the
# whole table unreadable.
_ROWS_THAT_SET_THE_TYPE = 1000


class Column(Protocol):
    """One field's place in Tiled."""

    dtype: str  # as in a data key
    integers: bool  # whether it holds as floats what began as integers

    def describe(self, data_key: Mapping[str, Any]) -> dict[str, Any]:
        """The field's data key, changed where it would mislead Tiled's writer."""

    def cell(self, value: Any) -> tuple[Any, bool]:
        """What to store for the next row, and whether Tiled will give `value` back from that."""


class _Scalars:
    dtype = ""
    integers = False

    def describe(self, data_key: Mapping[str, Any]) -> dict[str, Any]:
        if data_key.get("dtype") == "array":
            return {**data_key, "dtype": self.dtype, "shape": []}
        return dict(data_key)


class _Text(_Scalars):
    dtype = "string"

    def cell(self, value: Any) -> tuple[Any, bool]:
        return (value, True) if is_storable_text(value) else ("", False)


class _Booleans(_Scalars):
    dtype = "boolean"

    def cell(self, value: Any) -> tuple[Any, bool]:
        return (value, True) if isinstance(value, bool) else (None, False)


class _Numbers(_Scalars):
    """Floats, also for integers: a field that reads 4 may read 4.2 next."""

    dtype = "number"

    def __init__(self, first: Any, data_key: Mapping[str, Any]) -> None:
        self.integers = isinstance(first, int) or (first is None and data_key.get("dtype") == "integer")
        self._leading_nans = 0
        self._has_number = False

    def cell(self, value: Any) -> tuple[Any, bool]:
        if isinstance(value, float) or (isinstance(value, int) and abs(value) <= LARGEST_EXACT):
            number = float(value)
        else:
            number = math.nan
        if not self._has_number:
            if math.isnan(number) or self._leading_nans >= _ROWS_THAT_SET_THE_TYPE:
                self._leading_nans += 1
                return math.nan, isinstance(value, float) and math.isnan(value)
            self._has_number = True
        if isinstance(value, float):
            return number, not math.isinf(number)  # Tiled's documents have no infinity
        return number, type(value) is int and not math.isnan(number)


class _Arrays:
    dtype = "array"

    def __init__(self, first: np.ndarray, data_key: Mapping[str, Any]) -> None:
        self._shape = first.shape
        self._dtype = np.dtype(bool) if first.dtype.kind == "b" else _declared_dtype(data_key)
        self.integers = first.dtype.kind in "iu" and self._dtype.kind == "f"

    def describe(self, data_key: Mapping[str, Any]) -> dict[str, Any]:
        kept = {key: value for key, value in data_key.items() if key not in ("dtype_descr", "dtype_str")}
        return {**kept, "dtype": self.dtype, "shape": list(self._shape), "dtype_numpy": self._dtype.str}

    def cell(self, value: Any) -> tuple[Any, bool]:
        array = _numeric_array(value)
        if array is not None and array.shape == self._shape and (array.dtype == bool) == (self._dtype.kind == "b"):
            with np.errstate(invalid="ignore", over="ignore"):
                cast = array.astype(self._dtype)
            if np.array_equal(cast, array, equal_nan=True):
                return cast, not np.any(np.abs(array, dtype=float) > LARGEST_EXACT)
        return np.full(self._shape, math.nan if self._dtype.kind == "f" else 0, self._dtype), False


def _declared_dtype(data_key: Mapping[str, Any]) -> np.dtype[Any]:
    declared = data_key.get("dtype_numpy", data_key.get("dtype_str"))
    if isinstance(declared, str) and re.fullmatch(r"[<|]([iu][1248]|f[48])", declared):
        return np.dtype(declared)
    return np.dtype(float)


def _numeric_array(value: Any) -> np.ndarray | None:
    if not isinstance(value, list | np.ndarray):
        return None
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):  # rows of unequal length, or of unrelated types
        return None
    is_numeric = array.dtype.kind in "biuf" and array.itemsize <= 8
    return array if is_numeric and array.ndim and array.size else None


def choose_columns(data_keys: Mapping[str, Mapping[str, Any]], first: Mapping[str, Any]) -> dict[str, Column]:
    """Give a column to each field that can have one.

    Parameters
    ----------
    data_keys
        The descriptor's data keys, without those whose data are in a detector's own files.
    first
        The values of the stream's first event, or nothing if it has no event.

    Returns
    -------
    dict
        The columns, by the names of their fields.
    """
    chosen: dict[str, Column] = {}
    taken = set(_TILEDS_NAMES)
    # Where there is no room for all, or two names differ only in case, the plan's own fields come first.
    for name in sorted(data_keys, key=lambda name: (data_keys[name].get("source") != "bluesky-loggp", name.swapcase())):
        if name.lower() in taken or not _suits_sql(name) or len(chosen) == _MOST_COLUMNS:
            continue
        if (column := _column_for(name, data_keys[name], first.get(name))) is not None:
            chosen[name] = column
            taken.add(name.lower())
    return {name: chosen[name] for name in data_keys if name in chosen}


def _suits_sql(name: str) -> bool:
    if not (_NAME.fullmatch(name) and _NAME.fullmatch(name.lower())) or name.lower().startswith("ts_"):
        return False
    return max(len(name.encode()), len(name.lower().encode())) <= _MOST_NAME_BYTES


def _column_for(name: str, data_key: Mapping[str, Any], first: Any) -> Column | None:
    if isinstance(first, str) or (first is None and data_key.get("dtype") == "string"):
        return _Text()
    if isinstance(first, bool):
        return _Booleans()
    if isinstance(first, int | float) or (first is None and data_key.get("dtype") != "array"):
        return _Numbers(first, data_key)
    array = _numeric_array(first)
    if array is None or None in (data_key.get("shape") or ()) or not _ARRAY_NAME.fullmatch(name):
        return None
    return _Arrays(array, data_key)
