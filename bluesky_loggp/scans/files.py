"""From paths, folders and globs to files, and from a file to the reader of its format."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from . import ice, icp, ill, nicos, spice, table, taipan
from .errors import MAX_BYTES, MAX_FILES, ScanError
from .scan import Choices, Scan
from .text import Text

PathLike = str | os.PathLike[str]

_FORMATS = (nicos, ice, icp, taipan, spice, ill)  # Taipan before SPICE, which it resembles
_HDF5 = b"\x89HDF\r\n\x1a\n"


def find_files(sources: Iterable[PathLike]) -> dict[str, bool]:
    """Each file once, and whether it was named itself or only found."""
    files: dict[str, tuple[str, bool]] = {}
    for source in sources:
        if not isinstance(source, str | os.PathLike):
            raise ValueError(f"a source must be a file, a folder or a glob, not {source!r:.80}")
        path = os.path.expanduser(source)
        named = os.path.exists(path) and not os.path.isdir(path)
        for name in [path] if named else _expand(path):
            identity = os.path.realpath(name)
            first_name, was_named = files.get(identity, (name, False))
            files[identity] = (first_name, named or was_named)
        if len(files) > MAX_FILES:
            raise ScanError(path, f"that makes {len(files)} files, and at most {MAX_FILES} are read at once")
    return dict(files.values())


def has_subfolders(path: PathLike) -> bool:
    return bool(glob.glob(os.path.join(glob.escape(os.path.expanduser(path)), "*", "")))


def _expand(path: str) -> list[str]:
    found = []
    for match in [path] if os.path.isdir(path) else glob.iglob(path, recursive=True):
        found += glob.glob(os.path.join(glob.escape(match), "*")) if os.path.isdir(match) else [match]
        if len(found) > 2 * MAX_FILES:
            break
    found = [name for name in found if os.path.isfile(name)]
    if not found and os.path.isdir(path):
        raise ScanError(path, f"this folder holds no files. For those in its subfolders, give {Path(path, '**')}")
    if not found:
        raise FileNotFoundError(f"{path}: no such file or folder, and no file matches it")
    # So that scan 9 comes before scan 10.
    return sorted(found, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))


def read_file(path: str, choices: Choices, decimal: str | None = None, encoding: str | None = None) -> list[Scan]:
    """A scan for each channel or entry that has columns of its own."""
    if not os.path.isfile(path):
        raise ScanError(path, "it is not a regular file")
    with open(path, "rb") as file:
        start = file.read(4096)
        if any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
            from . import nxtas  # h5py is slow to import

            scans = nxtas.read(path)
        else:
            if (size := os.fstat(file.fileno()).st_size) > MAX_BYTES:
                raise ScanError(path, f"it has {size / 2**20:.0f} MiB, and the limit is {MAX_BYTES // 2**20} MiB")
            text = Text.decode(path, start + file.read(), encoding)
            reader = next((module for module in _FORMATS if module.recognises(text)), None)
            if reader is None:
                return table.read(text, choices, decimal)
            scans = reader.read(text)
    # To name the counts' column is to choose among channels that stand side by side.
    if "counts" in choices and len(scans) > 1 and scans[0].sheet is scans[1].sheet:
        wanted = scans[0].sheet.find(str(choices["counts"]))
        scans = [scan for scan in scans if scan.columns["counts"] == wanted] or scans[:1]
    for scan in scans:
        scan.choose(choices)
    return scans
