"""HDF5 files: each NeXus entry goes to the reader of its layout."""

import os
import re
import struct
from collections.abc import Iterator

import h5py

from . import ill_nexus, nxtas
from .errors import MAX_BYTES, MultiAnalyserError, NotAScanError, ScanError
from .hdf import HDFGroup
from .scan import Scan

_DEEPEST_ENTRY = 3
_HEAP_ENTRY = struct.Struct("<H6xQ")  # its index and its size
_MULTI_ANALYSER = re.compile(r"camea|rita.*|bifrost|multiflexx|bambus")  # as their instrument groups are named


def read(path: str) -> list[Scan]:
    _check_heaps(path)
    try:
        with h5py.File(path, "r", locking=False) as file:
            scans = list(_scans(HDFGroup(path, file["/"].id), _DEEPEST_ENTRY))
    except ScanError:
        raise
    except (OSError, RuntimeError, KeyError, TypeError, ValueError) as error:  # as h5py reports damage
        raise ScanError(path, f"this HDF5 file is damaged or cut off: {error}") from None
    if not scans:
        raise NotAScanError(path, "it is HDF5, but has no NXentry with an NXsample that holds qh, qk, ql and en")
    return scans


def _check_heaps(path: str) -> None:
    """The HDF5 library never returns from a heap of strings whose entries do not lead to its end."""
    if os.path.getsize(path) > MAX_BYTES:  # no scan's file, and too long to search
        return
    with open(path, "rb") as file:
        data = file.read()
    for heap in re.finditer(rb"GCOL\x01\0\0\0(.{4})\0{4}", data, re.DOTALL):
        end = min(heap.start() + int.from_bytes(heap[1], "little"), len(data))
        at = heap.end()
        while at + _HEAP_ENTRY.size <= end:
            index, size = _HEAP_ENTRY.unpack_from(data, at)
            # Entry 0 is the free space, and counts its own header.
            step = _HEAP_ENTRY.size + -(-size // 8) * 8 if index else size
            if not 0 < step <= len(data):
                raise ScanError(path, "this HDF5 file is damaged or cut off: a heap of strings is broken")
            at += step


def _scans(parent: HDFGroup, depth: int) -> Iterator[Scan]:
    for kind, group in parent.children():
        entry = HDFGroup(parent.file, group)
        is_entry = kind in ("NXentry", "NXsubentry")
        if is_entry and any(map(_MULTI_ANALYSER.fullmatch, entry.names)):
            raise MultiAnalyserError(parent.file)
        if is_entry and ill_nexus.recognises(entry):
            yield ill_nexus.read(entry)
        elif is_entry and nxtas.recognises(entry):
            yield from nxtas.read(entry)
        elif depth > 1 and kind in ("", "NXentry", "NXcollection"):
            yield from _scans(entry, depth - 1)
