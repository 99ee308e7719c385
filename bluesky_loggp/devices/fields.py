"""The fields of one EPICS record by their names, so that the rules for a record are written once for both Ophyds."""

import asyncio
import logging
import threading
from collections.abc import Coroutine, Iterable
from concurrent.futures import Future
from functools import cache
from typing import Any, Protocol

from ophyd import EpicsSignal
from ophyd.status import Status

logger = logging.getLogger(__name__)

CONNECTION_SECONDS = 10.0
OPTIONAL_SECONDS = 3.0  # for a field that an imitation of the record may lack


class Fields(Protocol):
    """What the rules for a record need of it. A choice of two, such as a gate, is 0 or 1."""

    async def get(self, field: str) -> Any:
        """The value as the IOC has it now, never from a monitor."""

    async def get_optional(self, field: str, default: Any) -> Any:
        """As `get`, or `default` if the record has no such field."""

    async def put(self, field: str, value: float) -> None:
        """A plain put, which the IOC acts on at once, whatever the record is busy with."""

    async def prepare(self, fields: Iterable[str]) -> None:
        """Connect to several fields side by side."""


def warn_of_absence(record: str, field: str) -> None:
    logger.warning("%s.%s does not answer. The checks that need it are left out until it does", record, field)


class OphydFields:
    """A record's fields through Ophyd's signals, each made when it is first used. Every call blocks until answered."""

    def __init__(self, record: str) -> None:
        self.record = record
        self._signals: dict[str, EpicsSignal] = {}
        self._absent: set[str] = set()

    def signal(self, field: str) -> EpicsSignal:
        if field not in self._signals:
            name = f"{self.record}.{field}"
            self._signals[field] = EpicsSignal(name, name=field, connection_timeout=CONNECTION_SECONDS)
        return self._signals[field]

    def read(self, field: str) -> Any:
        return self.signal(field).get(use_monitor=False)

    def read_optional(self, field: str, default: Any) -> Any:
        signal = self.signal(field)
        if not signal.connected and field not in self._absent:
            try:
                signal.wait_for_connection(OPTIONAL_SECONDS)
            except TimeoutError:
                self._absent.add(field)  # which is not waited for again, but is used if it turns up
                warn_of_absence(self.record, field)
        return self.read(field) if signal.connected else default

    def destroy(self) -> None:
        while self._signals:
            self._signals.popitem()[1].destroy()

    async def get(self, field: str) -> Any:
        return self.read(field)

    async def get_optional(self, field: str, default: Any) -> Any:
        return self.read_optional(field, default)

    async def put(self, field: str, value: float) -> None:
        self.signal(field).put(value, use_complete=False)

    async def prepare(self, fields: Iterable[str]) -> None:
        for field in fields:
            self.signal(field)


@cache
def _loop_of(record: str) -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name=f"loggp-{record}", daemon=True).start()
    return loop


def in_background(record: str, work: Coroutine[Any, Any, None]) -> Future[None]:
    """Run `work` in the record's own thread, where `OphydFields` may block. Work begins in the order of the calls."""
    return asyncio.run_coroutine_threadsafe(work, _loop_of(record))


def as_status(future: Future[None], device: Any) -> Status:
    """An Ophyd status that ends as `future` does."""
    status = Status(device)

    def finish(_: Future[None]) -> None:
        if (error := future.exception()) is None:
            status.set_finished()
        else:
            status.set_exception(error)

    future.add_done_callback(finish)
    return status
