"""From paths, folders and globs to files, and from a file to the reader of its format."""

import contextlib
import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from . import ice, icp, ill, nice, nicos, spice, table, taipan
from .errors import MAX_BYTES, MAX_FILES, MAX_ROWS, ScanError
from .scan import Choices, Scan
from .text import Text, count_rows, plain_text

PathLike = str | os.PathLike[str]

_FORMATS = (nicos, ice, icp, taipan, spice, ill, nice)  # Taipan before SPICE, which it resembles
_DATA_FOLDERS = ("datafiles", "rawdata")  # as SPICE and the ILL lay an experiment out
_OPENING = 50_000  # bytes, from which a large file is told to be a scan
_LARGE = 500_000  # bytes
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


def check_size(files: Iterable[str], choices: Choices, encoding: str | None) -> None:
    """Refuse more than `MAX_ROWS` rows in all before any is parsed, which would take a minute."""
    sizes = {path: os.path.getsize(path) for path in files if os.path.isfile(path)}
    sizes = {path: size for path, size in sizes.items() if size <= MAX_BYTES}
    if len(sizes) < 2 or sum(sizes.values()) < 8 * MAX_ROWS:  # no row is shorter
        return
    total = 0
    for path in sizes:
        with contextlib.suppress(ScanError, OSError), open(path, "rb") as file:  # reading it will say why
            data = file.read(_OPENING)
            if _is_hdf5(data):
                continue
            if sizes[path] > _LARGE:  # a long log book does not count
                _read_text(Text.decode(path, data[: data.rfind(b"\n") + 1], encoding), choices, ".")
            rows = count_rows(plain_text(path, data + file.read(), encoding))
            total += rows if rows <= MAX_ROWS else 0  # such a file is refused by itself
        if total > MAX_ROWS:
            raise ScanError(path, f"that makes {total} points, and at most {MAX_ROWS} are read at once")


def _files_in(folder: str) -> list[str]:
    """Its own files, and those of an experiment's data folder below it."""
    entries = glob.glob(os.path.join(glob.escape(folder), "*"))
    own = [name for name in entries if not os.path.isdir(name)]
    # At ORNL a proposal's folder holds a folder for each experiment. NICOS calls the data folder "data".
    inner = _named(entries, _DATA_FOLDERS)
    if not inner and (not own or Path(folder).name.upper().startswith("IPTS")):
        below = glob.glob(os.path.join(glob.escape(folder), "*", "*", ""))
        inner = _named(below, _DATA_FOLDERS) or _named(entries, ("data",))
    return own + [name for data in inner for name in glob.glob(os.path.join(glob.escape(data), "*"))]


def _named(paths: list[str], names: tuple[str, ...]) -> list[str]:
    return [path for path in paths if Path(path).name.lower() in names and os.path.isdir(path)]


def _expand(path: str) -> list[str]:
    found = []
    for match in [path] if os.path.isdir(path) else glob.iglob(path, recursive=True):
        found += _files_in(match) if os.path.isdir(match) else [match]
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
        if _is_hdf5(start):
            from . import nexus  # h5py is slow to import

            scans = nexus.read(path)
        elif (size := os.fstat(file.fileno()).st_size) > MAX_BYTES:
            raise ScanError(path, f"it has {size / 2**20:.0f} MiB, and the limit is {MAX_BYTES // 2**20} MiB")
        else:
            scans = _read_text(Text.decode(path, start + file.read(), encoding), choices, decimal)
    # To name the counts' column is to choose among channels that stand side by side.
    if "counts" in choices and len(scans) > 1 and scans[0].sheet is scans[1].sheet:
        wanted = scans[0].sheet.find(str(choices["counts"]))
        scans = [scan for scan in scans if scan.columns["counts"] == wanted] or scans[:1]
    for scan in scans:
        if scan.header.format == "table":  # its reader has taken the choices
            scan.chosen = set(choices)
        else:
            scan.choose(choices)
        scan.name_scanned()
    return scans


def _is_hdf5(start: bytes) -> bool:
    return any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048))


def _read_text(text: Text, choices: Choices, decimal: str | None) -> list[Scan]:
    reader = next((module for module in _FORMATS if module.recognises(text)), None)
    return table.read(text, choices, decimal) if reader is None else reader.read(text)
