"""Where scans are kept: the catalog, and a note beside it that says which scan is running."""

import json
import logging
import os
from pathlib import Path
from typing import Any

from ...runs import RunRecord, open_catalog
from ...runs.finding import Catalogs
from ...runs.rescue import CatalogError
from .scan_run import Write

logger = logging.getLogger(__name__)


class ScanStore:
    """The catalog in `folder`, as the server on `port` uses it. Servers on other ports may share it.

    The catalog alone cannot say what is running: a run without a stop may belong to a scan that ended long ago.
    """

    def __init__(self, folder: str | os.PathLike[str], port: int) -> None:
        self._writer: Write | None = None
        self._catalog = self._open(folder)
        self._note = Path(folder).expanduser() / f"nicos-{port}.json"

    def _open(self, folder: str | os.PathLike[str]) -> Any:
        return open_catalog(folder, self)

    # These two are what `open_catalog` needs of a RunEngine.

    def subscribe(self, writer: Write) -> int:
        self._writer = writer
        return 0

    def unsubscribe(self, token: int) -> None:
        self._writer = None

    def write(self, name: str, document: Any) -> None:
        """Only a run that cannot begin ends the scan. Later, the writer keeps the run in a file, and says where."""
        if self._writer is None:
            raise CatalogError("the catalog has been closed")
        try:
            self._writer(name, document)
        except CatalogError as error:
            if name == "start":
                raise
            logger.error("%s. The scan goes on", error)

    def read(self, uid: str) -> RunRecord:
        return RunRecord.read(Catalogs(self._catalog).find(uid))

    def next_scan_id(self) -> int:
        last = self._catalog[-1].start.get("scan_id") if len(self._catalog.v2) else 0
        return last + 1 if isinstance(last, int) else 1

    def running(self) -> str | None:
        """The uid of the run whose scan has not ended, if there is one."""
        try:
            return str(json.loads(self._note.read_bytes())["run"])
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def note_running(self, uid: str | None) -> None:
        self._note.unlink(missing_ok=True)
        if uid is not None:
            try:
                self._note.write_text(json.dumps({"run": uid}))
            except OSError as error:
                logger.error("This scan could not go on after a restart of the server: %s", error)
