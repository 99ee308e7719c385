"""Keep a run in a file of JSON lines, when its catalog cannot take it."""

import json
import logging
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

logger = logging.getLogger(__name__)


class CatalogError(OSError):
    """The catalog could not be written. Callbacks that come after it have missed the document that this holds."""

    def __init__(self, message: str, name: str = "", document: Any = None) -> None:
        super().__init__(message)
        self.name, self.document = name, document


class Rescue:
    """Holds one run's documents. Once they are saved, later ones are added to the file."""

    def __init__(self, uid: str) -> None:
        self.uid, self.tried = uid, False
        self._documents: list[tuple[str, Any]] = []
        self._path: Path | None = None

    def keep(self, name: str, document: Any) -> None:
        if name == "start" and self._documents:  # another plan's run, inside ours
            return
        self._documents.append((name, document))
        if self._path is not None:
            try:
                with self._path.open("a") as file:
                    file.write(_line(name, document))
            except OSError as error:
                logger.error("a %s document could not be added to %s: %s", name, self._path, error)

    def save(self) -> str:
        """Write to the first folder that has room. Returns what to tell the user."""
        self.tried, refusals = True, []
        for folder in (Path.cwd, Path.home, tempfile.gettempdir):
            try:
                path = Path(folder()) / f"rescued-{self.uid}.jsonl"
                self._write(path)
            except (OSError, RuntimeError) as error:
                refusals.append(str(error))
            else:
                self._path = path
                return f"All that was counted is kept in {path}. Give that path to replay, or to the plan as resume"
        return f"Nor could the run be kept in a file: {'; '.join(refusals)}"

    def _write(self, path: Path) -> None:
        file = path.open("x")
        try:
            with file:
                file.writelines(_line(*item) for item in self._documents)
                file.flush()
                os.fsync(file.fileno())
        except OSError:
            path.unlink()  # half a run would pass for the whole
            raise


def _line(name: str, document: Any) -> str:
    return json.dumps([name, document], default=lambda v: v.tolist() if hasattr(v, "tolist") else repr(v)) + "\n"


def names_a_file(run: Any) -> bool:
    return isinstance(run, str | os.PathLike) and str(os.fspath(run)).endswith(".jsonl")


def read_documents(path: str | os.PathLike[str]) -> Iterator[Any]:
    with Path(path).expanduser().open("rb") as file:
        for number, line in enumerate(file, 1):
            try:
                yield json.loads(line)
            except ValueError:
                if line.endswith(b"\n") or number == 1:
                    raise ValueError(f"line {number} of {path} is not a document in JSON") from None
                logger.warning("the last line of %s was cut off, and is left out", path)
