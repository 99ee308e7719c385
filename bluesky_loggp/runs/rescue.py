"""Keep a run in a file of JSON lines when its catalog cannot take it, and find that file again."""

import contextlib
import logging
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from . import layout, values
from .disk import Reserve

logger = logging.getLogger(__name__)

_MOST_BYTES = 2**28  # of text: beyond it, large arrays that the catalog has taken are no longer held
_LARGE_ARRAY = 1000  # items

catalog_folders: set[Path] = set()  # those that this process has opened
_saved: dict[str, Path] = {}  # by this process, by the run's uid


class CatalogError(OSError):
    """The catalog could not be written.

    Parameters
    ----------
    message
        The cause, and where the run is kept.
    name, document
        The document at which the error was raised. Callbacks that come after the catalog have missed it.
    """

    def __init__(self, message: str, name: str = "", document: Any = None) -> None:
        super().__init__(message)
        self.name = name
        self.document = document


class Rescue:
    """Holds one run's documents. Once they are saved, later ones are added to the file.

    Parameters
    ----------
    uid
        The run's uid.
    catalog_folder
        The folder of the catalog, if it is on this computer. Room for the file is held back on its disk, and a note in
        it will say where the file is.
    """

    def __init__(self, uid: str, catalog_folder: Path | None = None) -> None:
        self.uid = uid
        self.tried = False
        self._catalog_folder = catalog_folder
        self._reserve = None if catalog_folder is None else Reserve(catalog_folder)
        self._documents: list[tuple[str, Any]] = []
        self._size = 0
        self._thinned = 0  # how many of the first documents have given up their large arrays
        self._lacks_arrays = False
        self._path: Path | None = None

    def keep(self, name: str, document: Any) -> None:
        """Take the run's next document, which must be a `values.snapshot`."""
        if self._path is None:
            self._documents.append((name, document))
            self._size += values.text_size(document)
            if self._reserve is not None:
                self._reserve.hold(min(self._size, _MOST_BYTES))
            return
        try:
            with self._path.open("a") as file:
                file.write(_line(name, document))
        except OSError as error:
            logger.error("a %s document could not be added to %s: %s", name, self._path, error)

    def limit_memory(self, unwritten: int) -> None:
        """Let go of the oldest images of a long scan. The catalog has all but the last `unwritten` documents."""
        while self._size > _MOST_BYTES and self._thinned < len(self._documents) - unwritten:
            name, document = self._documents[self._thinned]
            if name in ("event", "event_page"):
                thinner = {**document, "data": _without_large_arrays(document["data"])}
                freed = values.text_size(document) - values.text_size(thinner)
                self._documents[self._thinned] = (name, thinner)
                self._size -= freed
                self._lacks_arrays = self._lacks_arrays or freed > 0
            self._thinned += 1

    def close(self) -> None:
        """Give back the room that was held on the catalog's disk."""
        if self._reserve is not None:
            self._reserve.release()

    def save(self) -> str:
        """Write the documents to the first folder that has room.

        Returns
        -------
        str
            What to tell the user.
        """
        self.tried = True
        lines = [_line(*item) for item in self._documents]
        self.close()  # only now, so that whatever filled the disk has no time to take this room too
        refusals = []
        for folder in [*_usual_folders(), *filter(None, [self._catalog_folder])]:
            path = folder / _file_name(self.uid)
            try:
                _write(path, lines)
            except OSError as error:
                refusals.append(f"{folder}: {error.strerror}")
                continue
            self._path = _saved[self.uid] = path
            if self._catalog_folder is not None:
                with contextlib.suppress(OSError):
                    _note(self._catalog_folder, self.uid).write_bytes(os.fsencode(path))
            return self._advice()
        return f"Nor could the run be kept in a file: {'; '.join(refusals)}"

    def _advice(self) -> str:
        advice = f"All that was counted is kept in {self._path}"
        if self._lacks_arrays:
            advice += ", but for the large arrays of the first events, which the catalog has"
        if self._documents and layout.KEY in self._documents[0][1]:
            return f"{advice}. When the catalog can be written again, resume={self.uid[:8]!r} goes on from there"
        return advice


def _without_large_arrays(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_large_arrays(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_large_arrays(item) for item in value]
    return None if isinstance(value, np.ndarray) and value.size > _LARGE_ARRAY else value


def _usual_folders() -> Iterator[Path]:
    for folder in (Path.cwd, Path.home, tempfile.gettempdir):
        with contextlib.suppress(OSError, RuntimeError):  # it is gone, or this account has none
            yield Path(folder())


def _file_name(uid: str) -> str:
    return f"rescued-{re.sub(r'[^A-Za-z0-9_-]', '_', uid)}.jsonl"


def _note(catalog_folder: Path, uid: str) -> Path:
    return (catalog_folder / _file_name(uid)).with_suffix(".txt")


def _line(name: str, document: Any) -> str:
    return values.dumps([name, document]) + "\n"


def _write(path: Path, lines: list[str]) -> None:
    file = path.open("x")
    try:
        with file:
            file.writelines(lines)
            file.flush()
            os.fsync(file.fileno())
    except OSError:
        path.unlink()  # half a run would pass for the whole
        raise


def find(uid: str) -> Path | None:
    """Look for a run's rescued file where a catalog's note says, and in the folders where it would be put today.

    Parameters
    ----------
    uid
        The run's whole uid.

    Returns
    -------
    Path or None
        None if there is no such file. If there once was, a warning says so.
    """
    noted = [_saved[uid]] if uid in _saved else []
    for folder in list(catalog_folders):
        with contextlib.suppress(OSError):
            if text := _note(folder, uid).read_bytes():
                noted.append(Path(os.fsdecode(text)))
    for path in [*noted, *(folder / _file_name(uid) for folder in [*catalog_folders, *_usual_folders()])]:
        if os.path.isfile(path):
            return path
    if noted:
        logger.warning(
            "the catalog may hold only a part of run %s. All of it was kept in %s, which is no longer there. "
            "Put that file into the catalog's folder, or give its path in place of the run",
            uid[:8],
            noted[0],
        )
    return None


def names_a_file(run: Any) -> bool:
    """Whether `run` is the path of a file of documents."""
    return isinstance(run, str | os.PathLike) and str(os.fspath(run)).endswith(".jsonl")


def read_documents(path: str | os.PathLike[str]) -> Iterator[Any]:
    """Read a file that has one document a line.

    Parameters
    ----------
    path
        A rescued file, or any other in which each line is ``[name, document]`` in JSON.

    Yields
    ------
    list
        A name and a document. A last line that was cut off is left out, with a warning.
    """
    with Path(path).expanduser().open("rb") as file:
        for number, line in enumerate(file, 1):
            try:
                yield values.loads(line)
            except (ValueError, KeyError, TypeError):
                if line.endswith(b"\n") or number == 1:
                    raise ValueError(f"line {number} of {path} is not a document in JSON") from None
                logger.warning("the last line of %s was cut off, and is left out", path)
