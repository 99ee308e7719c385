"""A databroker catalog: in a folder, with no server to start, or on a Tiled server."""

import atexit
import logging
import os
import shutil
import tempfile
import warnings
import weakref
from http import HTTPStatus
from importlib.metadata import version
from pathlib import Path
from typing import Any

from . import disk, remote, rescue
from . import folder as files

_TRY_AGAIN = HTTPStatus.INTERNAL_SERVER_ERROR


class _OpenCatalog:
    def __init__(self, client: Any, location: str | Path) -> None:
        from .clients import broker_for

        self.client = client
        self.location = location
        self.broker = broker_for(client)
        self.subscriptions: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()

    def subscribe(self, run_engine: Any) -> None:
        from .writer import CatalogWriter

        self.unsubscribe(run_engine)
        writer = CatalogWriter(self.client, self.location)
        _written_to[writer] = self
        self.subscriptions[run_engine] = run_engine.subscribe(writer)

    def unsubscribe(self, run_engine: Any) -> None:
        if run_engine in self.subscriptions:
            run_engine.unsubscribe(self.subscriptions.pop(run_engine))

    def close(self) -> None:
        for run_engine in list(self.subscriptions):
            self.unsubscribe(run_engine)
        self.client.context.close()


class _OpenFolder(_OpenCatalog):
    """Tiled's server, run inside this process: it opens no socket."""

    def __init__(self, folder: Path) -> None:
        # These take seconds to import, and replay needs none of them.
        from bluesky_tiled_plugins.exporters import json_seq_exporter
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
            # A detector's own files may be anywhere. Only this process can ask for them, and it may read them anyway.
            readable_storage=[folder.anchor],
        )
        app = build_app(tree)
        app.add_exception_handler(Exception, self._explain)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Using `httpx` with `starlette.testclient`")
            # As HTTP errors, faults such as a locked database are tried again by Tiled's client.
            context = Context.from_app(app, raise_server_exceptions=False)
        super().__init__(from_context(context), folder)

    async def _explain(self, request: Any, error: Exception) -> Any:
        """Tiled's own answer is "Internal server error", which hides the cause and is tried again for 45 s."""
        from starlette.responses import JSONResponse

        status = HTTPStatus.FAILED_DEPENDENCY if disk.is_full(self._index.parent, error) else _TRY_AGAIN
        return JSONResponse({"detail": str(getattr(error, "orig", error))}, status)

    def is_still_there(self) -> bool:
        return self._index.exists() and os.path.samestat(self._identity, self._index.stat())


# Tiled keeps one pool of connections for each file, so a folder is opened once in a process.
_folders: dict[Path, _OpenFolder] = {}
_servers: dict[remote.Server, _OpenCatalog] = {}
_written_to: weakref.WeakKeyDictionary[Any, _OpenCatalog] = weakref.WeakKeyDictionary()  # by each living writer


def open_catalog(path: str | os.PathLike[str], RE: Any = None, *, api_key: str | None = None) -> Any:
    """Open a catalog of runs, in a folder or on a Tiled server.

    Parameters
    ----------
    path
        A folder, which is made if it is absent, or the URL of a Tiled server.
    RE
        A RunEngine. All its runs are written to the catalog from now on: once, however often this is called.
    api_key
        The server's key. By default it is taken from the variable TILED_API_KEY.

    Returns
    -------
    databroker.Broker
        The catalog: ``catalog[-1]`` is its last run, and ``catalog[-1].table()`` holds that run's readings.

    Raises
    ------
    OSError
        If the catalog cannot be opened, or if databroker is older than version 2, as it is beside apstools.
    """
    _check_databroker()
    if RE is not None and not hasattr(RE, "subscribe"):
        # Only its type: it may be a key in the wrong place.
        raise ValueError(f"the second argument must be a RunEngine, not a {type(RE).__name__}")
    if remote.is_url(path):
        catalog = _open_server(remote.Server.parse(str(path), api_key), RE)
    elif api_key is not None:
        raise ValueError("api_key goes with a Tiled server's URL, which begins with https:// or http://")
    else:
        catalog = _open_folder(Path(path).expanduser().resolve(), writing=RE is not None)
    if RE is not None:
        catalog.subscribe(RE)
    return catalog.broker


def catalogs_written_to() -> list[Any]:
    """The Brokers of the catalogs that this process writes to, the last opened first."""
    return list(dict.fromkeys(catalog.broker for catalog in reversed(list(_written_to.values()))))


def folder_written_to() -> Path | None:
    """That of the last catalog that this process has opened for writing, unless that is on a server or is gone."""
    last = next(reversed(list(_written_to.values())), None)
    return Path(last.location) if isinstance(last, _OpenFolder) and last.is_still_there() else None


def has_old_databroker() -> bool:
    """Whether databroker is older than version 2, as it is beside apstools."""
    return version("databroker").startswith(("0.", "1."))


def _check_databroker() -> None:
    if has_old_databroker():
        raise OSError(
            "open_catalog needs databroker 2, and this environment has databroker 1, as apstools requires. "
            "Use the facility's own catalog: store runs with RE.subscribe(catalog.v1.insert), and give catalog=catalog "
            "to a plan that resumes one. To open this catalog, install bluesky-loggp in an environment of its own"
        )


def _open_folder(folder: Path, writing: bool) -> _OpenCatalog:
    files.check_path(folder)
    rescue.catalog_folders.add(folder)
    if not files.is_writable(folder):
        if writing or not (folder / files.INDEX).exists():
            raise PermissionError(f"runs cannot be written to {folder}: it is read-only")
        scratch = tempfile.mkdtemp(prefix="bluesky-loggp-")
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        folder = files.writable_copy(folder, Path(scratch).resolve())
    if folder in _folders and not _folders[folder].is_still_there():
        _folders.pop(folder).close()
    if folder not in _folders:
        _folders[folder] = _OpenFolder(folder)
    return _folders[folder]


def _open_server(server: remote.Server, run_engine: Any) -> _OpenCatalog:
    if run_engine is not None and server.api_key is None:
        raise PermissionError(f"writing to {server.url} needs an API key. Put it in {remote.KEY_VARIABLE}")
    if server not in _servers:
        _servers[server] = _OpenCatalog(remote.connect(server), server.url)
    if run_engine is not None:
        # Under an earlier key, or another spelling of the URL, each run would be written twice.
        for other in _servers.values():
            if other.client.uri == _servers[server].client.uri:
                other.unsubscribe(run_engine)
    return _servers[server]
