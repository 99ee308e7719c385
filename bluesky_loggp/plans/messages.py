"""Plan fragments that hold when the RunEngine pauses, suspends or ends the plan in the middle of them.

What is sent at every point is a bare Msg: each of bluesky's plan stubs formats the whole stack when it is called.
"""

import asyncio
import contextlib
import queue
import threading
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

from bluesky.utils import FailedPause, FailedStatus, IllegalMessageSequence, Msg, RunEngineControlException, maybe_await

from ..runs import RunRecord
from ..runs.rescue import CatalogError

T = TypeVar("T")
Plan = Generator[Msg, Any, T]
Values = Mapping[str, float | str]

UNITS = {"count_time": "s", "move_time": "s", "beam_time": "s"}
ENDINGS = (RunEngineControlException, FailedPause)  # thrown into a plan that must end; never a device's fault
_MOST_INTERRUPTIONS = 100
_NO_ENGINE = "an adaptive plan needs readings, so only a RunEngine can run it"


class Worker:
    """A thread that does one thing after another. Unlike an executor's, it lets Python exit if it hangs."""

    def __init__(self, name: str) -> None:
        self._jobs: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = queue.SimpleQueue()
        threading.Thread(target=self._work, name=name, daemon=True).start()

    def submit(self, job: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        self._jobs.put((future, job))
        return future

    def close(self) -> None:
        self._jobs.put(None)

    def _work(self) -> None:
        for future, job in iter(self._jobs.get, None):
            try:
                future.set_result(job())
            except Exception as error:
                future.set_exception(error)
            except BaseException as error:  # such as sys.exit(), which must not reach the RunEngine's loop
                future.set_exception(RuntimeError(repr(error)))


def wait_until_done(done: Callable[[], bool], on_done: Callable[[Any], None], timeout: float | None) -> Plan[bool]:
    """Wait for `done()`, of which `on_done(callback)` gives notice. After a pause, the timeout begins anew."""
    answered = False

    async def finished() -> None:
        nonlocal answered
        event, loop = asyncio.Event(), asyncio.get_running_loop()
        on_done(lambda _: loop.is_closed() or loop.call_soon_threadsafe(event.set))
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await event.wait()
        answered = True

    for _ in range(_MOST_INTERRUPTIONS):
        yield Msg("wait_for", None, [finished])
        if answered or done():
            return done()
    raise RuntimeError(_NO_ENGINE)


def wait_for(future: Future[Any], timeout: float | None = None) -> Plan[bool]:
    """Wait for work that was submitted beforehand. A pause cancels this wait, never the work, and repeats no work."""
    return (yield from wait_until_done(future.done, future.add_done_callback, timeout))


def off_loop(job: Callable[[], T]) -> Plan[T]:
    """Do slow work where it cannot keep the RunEngine from pausing."""
    worker = Worker("loggp-job")
    future = worker.submit(job)
    worker.close()
    yield from wait_for(future)
    return future.result()


def on_loop(job: Callable[[], Any]) -> Plan[Any]:
    """What `job()` gives, awaited if need be: ophyd-async devices answer only on the RunEngine's loop."""
    answer: Future[Any] = Future()

    async def ask() -> None:
        if not answer.done():
            try:
                answer.set_result(await maybe_await(job()))
            except Exception as error:
                answer.set_exception(error)

    for _ in range(_MOST_INTERRUPTIONS):
        yield Msg("wait_for", None, [ask])
        if answer.done():
            return answer.result()
    raise RuntimeError(_NO_ENGINE)


def data_keys(device: Any) -> Plan[dict[str, Any]]:
    """`device.describe()`, for either Ophyd."""
    return dict((yield from on_loop(device.describe)))


class ComputedFields:
    """Values of the plan's own, read like a device so that they stand in an event."""

    parent = None

    def __init__(self, name: str, hinted: Sequence[str] = (), units: Mapping[str, str] | None = None) -> None:
        self.name = name
        self.hints = {"fields": list(hinted)}
        self.values: Values = {}
        self._units = units or {}

    def describe(self) -> dict[str, Any]:
        keys: dict[str, Any] = {}
        for key, value in self.values.items():
            kind = {"dtype": "string"} if isinstance(value, str) else {"dtype": "number", "precision": 4}
            keys[key] = {"source": "bluesky-loggp", "shape": [], "units": self._units.get(key, ""), **kind}
        return keys

    def read(self) -> dict[str, Any]:
        # A catalog's column takes the type of its first value, so every number is a float.
        now = time.time()
        return {k: {"value": v if isinstance(v, str) else float(v), "timestamp": now} for k, v in self.values.items()}


class UnreadableError(Exception):
    """A device raised an error when it was read."""

    def __init__(self, device: Any, error: Exception) -> None:
        super().__init__(f"{device.name} could not be read: {explain(error)}")
        self.device = device


def explain(error: BaseException) -> str:
    text = " ".join(str(error).split())
    return f"{type(error).__name__}: {text[:300]}" if text else type(error).__name__


def read_all(devices: Sequence[Any]) -> Plan[dict[str, Any] | None]:
    """The devices' values; None if a pause cut one of the readings short."""
    data: dict[str, Any] = {}
    for device in devices:
        try:
            reading = yield Msg("read", device)
        except (*ENDINGS, FailedStatus):
            raise
        except Exception as error:
            raise UnreadableError(device, error) from error
        if reading is None:
            return None
        data.update({key: entry["value"] for key, entry in reading.items()})
    return data


def emit(
    record: RunRecord, stream: str, devices: Sequence[Any], fields: ComputedFields, compute: Callable[[Any], Values]
) -> Plan[None]:
    """Exactly one event: the devices' readings, and what `compute` makes of those. It needs `Watch.guard`."""
    before = record.count(stream)
    for _ in range(_MOST_INTERRUPTIONS):
        try:
            yield Msg("create", name=stream)
            data = yield from read_all(devices)
            if data is not None:
                fields.values = {key: value for key, value in compute(data).items() if key not in data}
                data = yield from read_all([fields])
        except Exception:
            with contextlib.suppress(IllegalMessageSequence):
                yield Msg("drop")  # an open event would keep whatever cleans up from saving its own
            raise
        try:
            yield Msg("drop" if data is None else "save")
        except CatalogError as error:
            record(error.name, error.document)
            raise
        if record.count(stream) > before:
            return
    raise RuntimeError(f"no event could be saved to the stream {stream!r}")
