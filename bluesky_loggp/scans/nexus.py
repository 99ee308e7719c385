"""HDF5 files: each NeXus entry goes to the reader of its layout."""

import re
from collections.abc import Iterator

import h5py

from . import ill_nexus, nxtas
from .errors import MultiAnalyserError, NotAScanError, ScanError
from .hdf import Group
from .scan import Scan

_DEEPEST_ENTRY = 3
_MULTI_ANALYSER = re.compile(r"camea|rita.*|bifrost|multiflexx|bambus")  # as their instrument groups are named


def read(path: str) -> list[Scan]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            scans = list(_scans(Group(path, file["/"].id), _DEEPEST_ENTRY))
    except ScanError:
        raise
    except (OSError, RuntimeError, KeyError, TypeError, ValueError) as error:  # as h5py reports damage
        raise ScanError(path, f"this HDF5 file is damaged or cut off: {error}") from None
    if not scans:
        raise NotAScanError(path, "it is HDF5, but has no NXentry with an NXsample that holds qh, qk, ql and en")
    return scans


def _scans(parent: Group, depth: int) -> Iterator[Scan]:
    for kind, group in parent.children():
        entry = Group(parent.file, group)
        is_entry = kind in ("NXentry", "NXsubentry")
        if is_entry and any(map(_MULTI_ANALYSER.fullmatch, entry.names)):
            raise MultiAnalyserError(parent.file)
        if is_entry and ill_nexus.recognises(entry):
            yield ill_nexus.read(entry)
        elif is_entry and nxtas.recognises(entry):
            yield from nxtas.read(entry)
        elif depth > 1 and kind in ("", "NXentry", "NXcollection"):
            yield from _scans(entry, depth - 1)
