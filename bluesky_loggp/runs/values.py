"""Any value of a document as JSON text, and back, with nothing lost."""

import base64
import dataclasses
import datetime
import enum
import io
import json
import numbers
import os
import re
import uuid
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

LARGEST_EXACT = 2**53 - 1  # a float holds every integer up to this, and Tiled clips metadata to it
_TAG = "$loggp"  # marks what JSON has no type for
_DEEPEST = 40
_MOST_DECIMAL_BITS = 2000  # Python refuses to print a very long integer in decimal
_UNSTORABLE_CHARACTERS = re.compile("[\0\ud800-\udfff]")


def snapshot(value: Any, unknown: Callable[[Any, str], Any], place: str = "", depth: int = 0) -> Any:
    """Copy a value, so that it holds only what `dumps` can write, and no device can change it later.

    Parameters
    ----------
    value
        A document, or a part of one.
    unknown
        Called with an object that is not data and with its place. It raises, or returns what to keep instead.
    place, depth
        Where `value` stands in its document.

    Returns
    -------
    object
        None, a number, text, bytes, a NumPy array, or lists and dictionaries of these.
    """
    if value is None or type(value) in (bool, int, float, str, bytes, complex):
        return value
    if depth > _DEEPEST:
        return unknown(value, place)
    if isinstance(value, Mapping):
        return {_key(key): snapshot(item, unknown, f"{place}[{key!r}]", depth + 1) for key, item in value.items()}
    if type(value) in (list, tuple):
        return [snapshot(item, unknown, place, depth + 1) for item in value]
    if type(value) is np.ndarray or isinstance(value, np.generic):
        array = np.array(value)
        if not array.dtype.hasobject and (array.ndim or not _has_python_type(array.dtype)):
            return array
    simpler = _simplify(value)
    if simpler is value:
        return unknown(value, place)
    return snapshot(simpler, unknown, place, depth + 1)


def _key(key: Any) -> Any:
    if isinstance(key, np.generic):
        key = key.item()
    return key if key is None or type(key) in (bool, int, float, str) else str(key)


def _has_python_type(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "biuU" or (dtype.kind == "f" and dtype.itemsize <= 8)


def _simplify(value: Any) -> Any:
    """The same data in a more basic type; `value` itself if there is none."""
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, np.ndarray) and not (type(value) is np.ndarray or np.ma.isMaskedArray(value)):
        # An array with units would lose them.
        return value if hasattr(value, "unit") or hasattr(value, "units") else np.asarray(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, int):
        return int(value)
    if isinstance(value, float):
        return float(value)
    if isinstance(value, str | uuid.UUID | numbers.Number):  # as text, a Decimal or a Fraction keeps every digit
        return "".join(str(value))  # a plain str, also from a subclass
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if hasattr(value, "columns") and hasattr(value, "to_dict"):  # as a list, a DataFrame is only its columns' names
        return value.to_dict("list")
    if isinstance(value, Collection):
        try:
            return list(value)
        except TypeError:  # a single quantity with units
            return value
    return value


def dumps(value: Any) -> str:
    """Write a `snapshot` as one line of ASCII. Arrays of numbers or of text become lists."""
    return json.dumps(_tagged(value))


def loads(text: str | bytes) -> Any:
    """Read what `dumps` wrote, or any other JSON."""
    return json.loads(text, object_hook=_untagged)


def _tagged(value: Any) -> Any:
    if isinstance(value, dict):
        if _TAG in value or not all(isinstance(key, str) for key in value):
            return {_TAG: "dict", "value": [[_tagged(key), _tagged(item)] for key, item in value.items()]}
        return {key: _tagged(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_tagged(item) for item in value]
    if isinstance(value, np.ndarray):
        if _has_python_type(value.dtype) and (value.size or value.ndim == 1):
            return value.tolist()
        file = io.BytesIO()
        np.save(file, value, allow_pickle=False)
        return {_TAG: "npy", "value": base64.b64encode(file.getvalue()).decode()}
    if isinstance(value, bytes):
        return {_TAG: "bytes", "value": base64.b64encode(value).decode()}
    if isinstance(value, complex):
        return {_TAG: "complex", "value": [value.real, value.imag]}
    if isinstance(value, int) and value.bit_length() > _MOST_DECIMAL_BITS:
        return {_TAG: "int", "value": hex(value)}
    return value


_READERS: dict[str, Callable[[Any], Any]] = {
    "dict": dict,
    "npy": lambda text: np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False)[()],
    "bytes": base64.b64decode,
    "complex": lambda parts: complex(*parts),
    "int": lambda text: int(text, 16),
}


def _untagged(item: dict[str, Any]) -> Any:
    return _READERS[item[_TAG]](item["value"]) if _TAG in item else item


def is_storable_text(value: Any) -> bool:
    """Whether a database takes this as text, and gives it back unchanged."""
    return isinstance(value, str) and not _UNSTORABLE_CHARACTERS.search(value)


def as_metadata(value: Any) -> Any:
    """What Tiled's metadata can hold of a `snapshot`. None stands for a value that Tiled would change or refuse."""
    if isinstance(value, dict):
        return {as_metadata(str(key)): as_metadata(item) for key, item in value.items()}
    if isinstance(value, list):
        return [as_metadata(item) for item in value]
    if isinstance(value, np.ndarray):
        return as_metadata(value.tolist()) if _has_python_type(value.dtype) else None
    if isinstance(value, str):
        return _UNSTORABLE_CHARACTERS.sub("\ufffd", value)
    if isinstance(value, int | float) and abs(value) <= LARGEST_EXACT:
        return value
    return None


def text_size(value: Any) -> int:
    """About how many bytes `dumps` makes of a `snapshot`, without the time that it takes."""
    if isinstance(value, dict):
        return sum(text_size(key) + text_size(item) for key, item in value.items())
    if isinstance(value, list):
        return sum(map(text_size, value))
    if isinstance(value, np.ndarray):
        return value.size * max(24, 2 * value.itemsize)
    if isinstance(value, str | bytes):
        return 2 * len(value) + 4
    return 24
