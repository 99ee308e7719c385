"""A databroker catalog in a folder, with no server to start."""

import atexit
import logging
import os
import shutil
import tempfile
import warnings
import weakref
from pathlib import Path
from typing import Any

from . import folder as files


class _OpenCatalog:
    """Tiled's server, run inside this process: it opens no socket."""

    def __init__(self, folder: Path) -> None:
        # These take seconds to import, and replay needs none of them.
        from bluesky_tiled_plugins.exporters import json_seq_exporter
        from databroker import Broker
        from tiled.catalog import from_uri
        from tiled.client import Context, from_context
        from tiled.media_type_registration import default_serialization_registry
        from tiled.server.app import build_app

        files.prepare(folder)
        self._index = folder / files.INDEX
        self._identity = self._index.stat()
        default_serialization_registry.register("BlueskyRun", "application/json-seq", json_seq_exporter)
        logging.getLogger("tiled.server.app").setLevel(logging.WARNING)
        tree = from_uri(
            f"sqlite:///{self._index}",
            specs=[{"name": "CatalogOfBlueskyRuns", "version": "3.0"}],
            writable_storage=[str(folder / files.ARRAYS), f"sqlite:///{folder / files.TABLES}"],
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Using `httpx` with `starlette.testclient`")
            # As HTTP errors, faults such as a locked database are tried again by Tiled's client.
            self.context = Context.from_app(build_app(tree), raise_server_exceptions=False)
        self.client = from_context(self.context)
        self.broker = Broker(self.client)
        self.subscriptions: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()

    def is_still_there(self) -> bool:
        return self._index.exists() and os.path.samestat(self._identity, self._index.stat())

    def subscribe(self, run_engine: Any) -> None:
        from .writer import CatalogWriter

        if run_engine in self.subscriptions:
            run_engine.unsubscribe(self.subscriptions[run_engine])
        self.subscriptions[run_engine] = run_engine.subscribe(CatalogWriter(self.client, str(self._index.parent)))

    def close(self) -> None:
        for run_engine, token in self.subscriptions.items():
            run_engine.unsubscribe(token)
        self.context.close()


# Tiled keeps one pool of connections for each file, so a folder is opened once in a process.
_open: dict[Path, _OpenCatalog] = {}


def open_catalog(path: str | os.PathLike[str], RE: Any = None) -> Any:
    """The `databroker.Broker` in the folder `path`, which is made if it is absent.

    Given a RunEngine, its runs are written there from now on: once, however often this is called.
    """
    if "://" in str(path):
        raise ValueError("a catalog is a folder on this computer, not a URL")
    if RE is not None and not hasattr(RE, "subscribe"):
        raise ValueError(f"the second argument must be a RunEngine, not {RE!r}")
    folder = Path(path).expanduser().resolve()
    files.check_path(folder)
    if not files.is_writable(folder):
        if RE is not None or not (folder / files.INDEX).exists():
            raise PermissionError(f"runs cannot be written to {folder}: it is read-only")
        scratch = tempfile.mkdtemp(prefix="bluesky-loggp-")
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        folder = files.writable_copy(folder, Path(scratch).resolve())
    if folder in _open and not _open[folder].is_still_there():
        _open.pop(folder).close()
    if folder not in _open:
        _open[folder] = _OpenCatalog(folder)
    if RE is not None:
        _open[folder].subscribe(RE)
    return _open[folder].broker
