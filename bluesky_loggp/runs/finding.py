"""Find a stored run from plain JSON, as a plan in a queue server must."""

import contextlib
import logging
import os
from numbers import Integral
from pathlib import Path
from typing import Any

from . import layout, remote, rescue
from .catalog import catalogs_written_to, has_old_databroker, open_catalog
from .entries import RunEntry, entries_in, entries_with
from .record import RunRecord

logger = logging.getLogger(__name__)

_RECENT = 300  # runs


class Catalogs:
    """The catalogs in which a plan looks for runs.

    Parameters
    ----------
    catalog
        A folder, a catalog of databroker 1.2.5 or 2, or the name of one that databroker 1.2.5 is configured with.
        By default, those that this process writes to, the last opened first.
    """

    def __init__(self, catalog: Any = None) -> None:
        if isinstance(catalog, str | os.PathLike):
            if remote.is_url(catalog):  # whoever may submit a plan must not choose where this process sends its key
                raise ValueError("catalog cannot be a URL. Give the catalog that open_catalog returns for it")
            if (configured := _configured(catalog)) is not None:
                catalog = configured
            elif not Path(catalog).expanduser().is_dir():
                raise ValueError(f"there is no catalog in {catalog}")
        elif catalog is not None and not hasattr(catalog, "v2"):
            raise ValueError(f"catalog must be a folder, or a catalog of databroker's, not {catalog!r:.80}")
        self._named = catalog

    def __getitem__(self, key: str | int) -> Any:
        """Look a run up.

        Parameters
        ----------
        key
            A uid or the start of one. A number is as in databroker: -1 is the last run.

        Returns
        -------
        object
            The run; or the path of its rescued file, if that holds more of it than the catalog does.
        """
        brokers = self._brokers()
        if not brokers:
            raise KeyError(
                "this process has opened no catalog. Call open_catalog(path, RE) first, "
                "or give the facility's own as catalog"
            )
        reasons = []
        for broker in brokers if isinstance(key, str) else brokers[:1]:
            try:
                run = broker[key]
            except Exception as error:  # one that is gone must not hide the others
                reasons.append(str(error.args[0]) if error.args else repr(error))
            else:
                return fullest_copy(run)
        raise KeyError(reasons[0])

    def _brokers(self) -> list[Any]:
        if isinstance(self._named, str | os.PathLike):
            self._named = open_catalog(self._named)
        if self._named is not None:
            # A catalog of files, in databroker 1.2.5, may not have seen the runs of the last second.
            if hasattr(type(self._named.v2), "force_reload"):
                self._named.v2.force_reload()
            return [self._named.v1]
        return catalogs_written_to()

    def resumptions(self, uid: str) -> list[str]:
        """The uids of the runs that resumed this one, as far as the catalogs can say."""
        found: list[str] = []
        for broker in self._brokers():
            with contextlib.suppress(Exception):  # it is only for a warning
                found += [run.start["uid"] for run in broker(parent_uid=uid)]
        return found

    def last_of_night(self, uid: str) -> str | None:
        """The uid of the latest run of a night, if a catalog holds one. The first characters do for a recent night."""
        found: list[RunEntry] = []
        for broker in self._brokers():
            try:
                found += entries_with(broker, layout.NIGHT_UID, uid) or [
                    entry for entry in entries_in(broker, _RECENT) if str(entry.night.get("uid", "")).startswith(uid)
                ]
            except Exception as error:  # one that is gone must not hide the others
                logger.warning("a catalog could not be searched for the runs of night %s: %r", uid[:8], error)
        if len({entry.night["uid"] for entry in found}) > 1:
            raise ValueError(f"the uids of several nights begin with {uid!r}. Give more of it")
        last = max(found, key=lambda entry: (entry.start["time"], entry.night["turn"]), default=None)
        return None if last is None else last.uid

    def find(self, run: Any) -> Any:
        """Turn whatever names a run into what `RunRecord.read` takes.

        Parameters
        ----------
        run
            A uid or a number to look up, a run, its documents, or the path of a file of those.

        Returns
        -------
        object
            The run, its documents, or the path of a file of those.
        """
        if isinstance(run, bool) or (isinstance(run, str) and not run.strip()):
            raise ValueError(f"a run is named by its uid, or by -1 for the last one, not by {run!r}")
        if rescue.names_a_file(run):
            return run
        if not isinstance(run, str | Integral):
            return fullest_copy(run)
        try:
            return self[run if isinstance(run, str) else int(run)]
        except KeyError as error:
            raise ValueError(f"the run {run!r} was not found: {error.args[0]}") from None

    def find_run_or_night(self, run: Any) -> Any:
        """As `find`, but the uid of a night stands for its latest run."""
        try:
            return self.find(run)
        except ValueError:
            if not (isinstance(run, str) and run.strip() and (last := self.last_of_night(run))):
                raise
        return self.find(last)


def _configured(name: str | os.PathLike[str]) -> Any:
    if not (isinstance(name, str) and has_old_databroker()):
        return None
    import databroker

    return databroker.catalog[name] if name in list(databroker.catalog) else None


def fullest_copy(run: Any) -> Any:
    """Prefer a run's rescued file, if the catalog could not take all of the run.

    Parameters
    ----------
    run
        A run of a catalog. Anything else is returned as it is.

    Returns
    -------
    object
        `run`, or the path of the file.
    """
    start = getattr(run, "start", None) if hasattr(run, "documents") else None
    path = rescue.find(start["uid"]) if start else None
    if path is None:
        return run
    rescued = RunRecord.read(path)
    stored = RunRecord.read(getattr(run, "v2", run))  # which does not warn of the file
    if rescued.start["uid"] != stored.start["uid"] or _rows(rescued) <= _rows(stored):
        return run
    logger.warning(
        "the catalog holds %d of the %d counts of run %s, so the run is read from %s",
        stored.count(layout.PRIMARY),
        rescued.count(layout.PRIMARY),
        stored.start["uid"][:8],
        path,
    )
    return path


def _rows(record: RunRecord) -> int:
    return sum(map(record.count, (layout.PRIMARY, layout.EARLIER, layout.DECISIONS, layout.FAULTS, layout.CHANGES)))
