"""Checks of the tables and lists in which a magnet is stated."""

import importlib
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...checks import Array

_LARGEST = 1e9  # of a parameter or an index


def table(what: str, given: object, known: Collection[str], needed: Collection[str] = ()) -> dict[str, Any]:
    """A copy of a mapping, which has all keys that are `needed`, and none but those that are `known`."""
    if not isinstance(given, Mapping):
        raise ValueError(f"{what} must be a dict with some of {', '.join(known)}, not {given!r:.80}")
    if unknown := [key for key in given if key not in known]:
        raise ValueError(f"{what} has {unknown[0]!r:.80}, which is none of {', '.join(known)}")
    if missing := [key for key in needed if key not in given]:
        raise ValueError(f"{what} lacks its {missing[0]}")
    return dict(given)


def listed(what: str, given: object, most: int) -> list[Any]:
    """From 1 to `most` items."""
    if not isinstance(given, list | tuple | np.ndarray) or not np.iterable(given):
        raise ValueError(f"{what} must be a list, not {given!r:.80}")
    if not 1 <= len(given) <= most:
        raise ValueError(f"{what} must have 1 to {most} items, not {len(given)}")
    return list(given)


def numbers(what: str, given: ArrayLike) -> Array:
    """A number, or an array of any shape."""
    try:
        array = np.asarray(given)
    except ValueError:  # rows of unequal lengths
        array = np.array(None)
    if array.dtype.kind not in "iuf" or not (np.abs(array) < _LARGEST).all():
        raise ValueError(f"{what} must be finite numbers, below {_LARGEST:g}, not {given!r:.80}")
    return array.astype(float, copy=False)


def crystal_library(name: str, purpose: str) -> ModuleType:
    """One of the libraries that are optional."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImportError(f"{purpose} needs {name}. Install it with: pip install 'bluesky-loggp[crystal]'") from None
