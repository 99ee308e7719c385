"""The present run, pieced together from a stream that may lose messages and a catalog that lags."""

import logging
import time
from collections import defaultdict, deque
from collections.abc import Callable
from typing import Any, NamedTuple

from event_model import unpack_event_page

from ..runs import RunRecord, layout

logger = logging.getLogger(__name__)

_PATIENCE_SECONDS = 30.0  # for the catalog to have what the stream lost


class _Waiting(NamedTuple):
    """A document that cannot be passed on yet."""

    arrival: float
    name: str
    document: Any


class RunTracker:
    """Passes on the documents of adaptive runs: each once, a descriptor before its events, and the stop last."""

    def __init__(self, deliver: Callable[[str, Any], None], catalog: Any = None) -> None:
        self._deliver = deliver
        self._catalog = catalog
        self.record = RunRecord()
        self._known_runs: set[str] = set()
        self._foreign: deque[str] = deque(maxlen=1000)  # the uids of other plans' runs and descriptors
        self._strays: deque[_Waiting] = deque(maxlen=10_000)  # of a run or a stream not yet known
        self._complained = False
        self._streams: dict[str, str] = {}
        self._seen: dict[str, set[int]] = defaultdict(set)
        self._held_stop: _Waiting | None = None

    @property
    def is_running(self) -> bool:
        return bool(self.record.start) and not self.record.stop

    @property
    def missing(self) -> int:
        """How many events are known to be lost: by gaps in their numbers, and by the stop document's totals."""
        stop = self._held_stop.document if self._held_stop else self.record.stop
        totals = {stream: max(seen, default=0) for stream, seen in self._seen.items()} | stop.get("num_events", {})
        return sum(max(total - len(self._seen[stream]), 0) for stream, total in totals.items())

    @property
    def in_doubt(self) -> bool:
        """Whether the catalog may know more."""
        return bool(self._strays) or (self.is_running and self.missing > 0)

    def is_new_run(self, name: str, document: Any) -> bool:
        ours = name == "start" and isinstance(document, dict) and layout.KEY in document
        return ours and str(document.get("uid")) not in self._known_runs

    def take(self, name: str, document: Any, *, stored: bool = False) -> None:
        if self.is_new_run(name, document):
            self._begin(document)
        elif name == "start" and layout.KEY not in document:
            self._foreign.append(document["uid"])
        elif name == "event_page":
            for event in unpack_event_page(document):
                self.take("event", event, stored=stored)
        elif name == "event":
            self._take_event(document, stored)
        elif name in ("descriptor", "stop") and document:  # the catalog ends an open run with an empty stop
            self._take_part(name, document)

    def _begin(self, start: Any) -> None:
        self._known_runs.add(start["uid"])
        record = RunRecord()
        try:
            record("start", start)
        except ValueError as error:
            self._foreign.append(start["uid"])
            logger.error("%s", error)
            return
        self.record = record
        self._streams = {}
        self._seen = defaultdict(set)
        self._held_stop = None
        self._complained = False
        self._deliver("start", start)

    def _take_event(self, event: Any, stored: bool) -> None:
        stream = self._streams.get(event["descriptor"])
        number = int(event["seq_num"])
        if stream is None:
            if event["descriptor"] not in self._foreign:
                self._keep_stray("event", event)
        elif self.is_running and number not in self._seen[stream]:
            skipped = number - 1 - max(self._seen[stream], default=0)
            if skipped > 0 and not stored:
                logger.warning("%d events of the stream %r were lost on the way", skipped, stream)
            self._pass_on("event", event)
            self._seen[stream].add(number)

    def _take_part(self, name: str, document: Any) -> None:
        run = document["run_start"]
        if run != self.record.start.get("uid"):
            if run in self._foreign or run in self._known_runs:
                self._foreign.append(document["uid"])
            else:
                self._keep_stray(name, document)
        elif not self.is_running:
            return
        elif name == "stop":
            self._held_stop = self._held_stop or _Waiting(time.monotonic(), name, document)
            if self._catalog is None or not self.missing:
                self.release_stop()
        elif document["uid"] not in self._streams:
            self._streams[document["uid"]] = document.get("name", layout.PRIMARY)
            self._pass_on(name, document)

    def _keep_stray(self, name: str, document: Any) -> None:
        if self._catalog is not None:
            self._strays.append(_Waiting(time.monotonic(), name, document))
        elif not self._complained:
            self._complained = True
            logger.warning("the beginning of a run or a stream was missed. With a catalog, it would be read from there")

    def _pass_on(self, name: str, document: Any) -> None:
        self.record(name, document)
        self._deliver(name, document)

    def release_stop(self) -> None:
        """End the run, if its stop has come, with whatever it has."""
        if self._held_stop is not None:
            stop = self._held_stop.document
            self._held_stop = None
            self._pass_on("stop", stop)
            if self.missing:
                logger.warning("run %s ended with %d events missing", stop["run_start"], self.missing)

    def fill_gaps(self) -> None:
        """Read from the catalog what the present run lacks."""
        if self._catalog is None or not self.is_running:
            return
        try:
            run = self._catalog[self.record.start["uid"]]
            if self.in_doubt or run.stop:
                self._fill(run)
        finally:
            overdue = self._held_stop and time.monotonic() > self._held_stop.arrival + _PATIENCE_SECONDS
            if overdue or not self.missing:
                self.release_stop()

    def join_latest(self) -> None:
        """Change to the catalog's latest run, if it is an adaptive one whose start was missed."""
        try:
            run = self._catalog[-1]
        except IndexError:
            return
        start = dict(run.start)
        if self.is_new_run("start", start) and start["time"] > self.record.start.get("time", 0):
            self.release_stop()
            self._fill(run)
        now = time.monotonic()
        while self._strays and (layout.KEY not in start or self._strays[0].arrival + _PATIENCE_SECONDS < now):
            self._strays.popleft()

    def _fill(self, run: Any) -> None:
        documents = [(name, dict(document)) for name, document in run.documents()]
        for name, document in documents:
            if name != "stop":
                self.take(name, document, stored=True)
        strays = list(self._strays)
        self._strays.clear()
        for stray in strays:
            before = len(self._strays)
            self.take(stray.name, stray.document)
            if len(self._strays) > before:
                self._strays[-1] = stray  # with its first time of arrival
        for name, document in documents:
            if name == "stop" and document:  # the catalog's copy is complete, so there is no more to wait for
                self.take(name, document)
                self.release_stop()
