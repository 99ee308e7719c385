"""The runs that belong together: a run with those that it resumes, and the maps of a night."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from . import rescue
from .finding import Catalogs
from .points import Record
from .sources import as_list

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Chain:
    """A run after those that it resumes, as far back as they could be found."""

    records: Sequence[Record]

    @property
    def last(self) -> Record:
        return self.records[-1]

    @property
    def fullest(self) -> Record:
        """The run that holds all the points: the last, unless it has not yet stored those that it began with."""
        return next((record for record in reversed(self.records) if record.has_its_earlier_points), self.last)

    @property
    def missing(self) -> str | None:
        """The uid of the run before the first, which could not be found."""
        return _parent_of(self.records[0])


class RunFinder:
    """Finds a run's relatives among the runs at hand, and then in catalogs. Each is read once.

    Parameters
    ----------
    catalog
        Whatever `Catalogs` takes.
    """

    def __init__(self, catalog: Any = None) -> None:
        self._catalogs = Catalogs(catalog)
        self._records: dict[str, Record] = {}

    def take(self, runs: Any) -> Record:
        """Read one run or several, or the documents of several. Returns the last."""
        records = [record for run in as_list(runs) for record in self._read(run)]
        if not records:
            raise ValueError("no run was given. Give one, such as catalog[-1], a uid, or a run's documents")
        self._records.update((record.start["uid"], record) for record in records)
        return records[-1]

    def _read(self, run: Any) -> list[Record]:
        found = self._catalogs.find_run_or_night(run)
        if rescue.names_a_file(found):
            found = list(rescue.read_documents(found))
        return [_record_of(one) for one in (_split(found) if isinstance(found, list) else [found])]

    def chain(self, record: Record) -> Chain:
        """The run, with those that it resumes."""
        records = [record]
        while (uid := _parent_of(records[0])) and all(uid != known.start["uid"] for known in records):
            if (parent := self._look_up(uid)) is None:
                break
            records.insert(0, parent)
        return Chain(records)

    def later_runs(self, record: Record) -> list[str]:
        """The uids of the runs that have resumed this one."""
        uid = record.start["uid"]
        at_hand = [other for other, known in self._records.items() if _parent_of(known) == uid]
        return list(dict.fromkeys([*at_hand, *self._catalogs.resumptions(uid)]))

    def last_of_night(self, record: Record) -> Record:
        """The latest turn of the night to which this run belongs."""
        night = (record.night or {})["uid"]
        if uid := self._catalogs.last_of_night(night):
            self._look_up(uid)
        turns = [known for known in self._records.values() if (known.night or {}).get("uid") == night]
        return max(turns, key=lambda turn: (turn.start["time"], (turn.night or {})["turn"]))

    def maps_of_night(self, last: Record) -> list[Chain | None]:
        """A chain for each map of the night whose latest turn is `last`; None if it has no run that can be found."""
        night = last.night or {}
        ends = [self._look_up(state["run"]) if state["run"] else None for state in night["progress"]]
        ends[night["map"]] = last
        return [None if end is None else self.chain(end) for end in ends]

    def _look_up(self, uid: str) -> Record | None:
        if uid not in self._records:
            try:
                self._records[uid] = _record_of(self._catalogs[uid])
            except Exception as error:  # whatever its store raises, one run must not hide the others
                logger.info("run %s could not be read: %r", uid[:8], error)
                return None
        return self._records[uid]


def _record_of(run: Any) -> Record:
    """Databroker's newer interface gives the same documents sooner."""
    return Record.read(getattr(run, "v2", run) if hasattr(run, "documents") else run)


def _parent_of(record: Record) -> str | None:
    parent = (record.description or {}).get("parent")
    return str(parent["uid"]) if parent else None


def _split(documents: Iterable[Any]) -> list[list[Any]]:
    """The documents of each run, where one run follows another."""
    runs: list[list[Any]] = []
    for item in documents:
        if not runs or (isinstance(item, tuple | list) and item and item[0] == "start"):
            runs.append([])
        runs[-1].append(item)
    return runs or [[]]
