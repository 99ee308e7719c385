"""Find a stored run from plain JSON, as a plan in a queue server must."""

import contextlib
import os
import weakref
from numbers import Integral
from pathlib import Path
from typing import Any

from . import remote, rescue

_written_to: "weakref.WeakKeyDictionary[Any, Any]" = weakref.WeakKeyDictionary()


def register(writer: Any, client: Any) -> None:
    """For as long as `writer` lives, runs are looked for in Tiled's `client`."""
    _written_to[writer] = client


class Catalogs:
    """The catalog that the user names, or else those that this process writes to, the last opened first."""

    def __init__(self, catalog: Any = None) -> None:
        if isinstance(catalog, str | os.PathLike):
            if remote.is_url(catalog):  # whoever may submit a plan must not choose where this process sends its key
                raise ValueError("catalog cannot be a URL. Give the catalog that open_catalog returns for it")
            if not Path(catalog).expanduser().is_dir():
                raise ValueError(f"there is no catalog in {catalog}")
        elif catalog is not None and not hasattr(catalog, "v2"):
            raise ValueError(f"catalog must be a folder, or what open_catalog returns, not {catalog!r:.80}")
        self._named = catalog

    def __getitem__(self, key: str | int) -> Any:
        """The run with a uid or the start of one. A number is as in databroker: -1 is the last run."""
        brokers, reasons = self._brokers(), []
        if not brokers:
            raise KeyError("this process writes to no catalog. Call open_catalog(path, RE) first, or give catalog")
        for broker in brokers if isinstance(key, str) else brokers[:1]:
            try:
                return broker[key]
            except Exception as error:  # one that is gone must not hide the others
                reasons.append(str(error.args[0]) if error.args else repr(error))
        raise KeyError(reasons[0])

    def _brokers(self) -> list[Any]:
        if isinstance(self._named, str | os.PathLike):
            from .catalog import open_catalog

            self._named = open_catalog(self._named)
        if self._named is not None:
            return [self._named]
        clients = list({id(client): client for client in reversed(list(_written_to.values()))}.values())
        if not clients:
            return []
        from databroker import Broker

        return [Broker(client) for client in clients]

    def resumptions(self, uid: str) -> list[str]:
        """The uids of the runs that resumed this one, as far as the catalogs can say."""
        found: list[str] = []
        for broker in self._brokers():
            with contextlib.suppress(Exception):  # it is only for a warning
                from tiled.queries import Key

                found += broker.v2.search(Key("start.parent_uid") == uid)
        return found

    def find(self, run: Any) -> Any:
        """What `RunRecord.read` takes, from that or from a key."""
        if isinstance(run, bool) or (isinstance(run, str) and not run.strip()):
            raise ValueError(f"a run is named by its uid, or by -1 for the last one, not by {run!r}")
        if rescue.names_a_file(run) or not isinstance(run, str | Integral):
            return run
        try:
            return self[run if isinstance(run, str) else int(run)]
        except KeyError as error:
            raise ValueError(f"the run {run!r} was not found: {error.args[0]}") from None
