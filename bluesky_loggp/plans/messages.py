"""Plan fragments that hold when the RunEngine pauses, suspends or ends the plan in the middle of them.

What is sent at every point is a bare Msg: each of bluesky's plan stubs formats the whole stack when it is called.
"""

import asyncio
import contextlib
import inspect
import queue
import threading
import time
from collections.abc import Awaitable, Callable, Generator, Mapping, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

from bluesky.protocols import Readable
from bluesky.utils import FailedPause, FailedStatus, IllegalMessageSequence, Msg, RunEngineControlException

from ..runs import RunRecord
from .callback_errors import ignoring_callback_errors, pass_on

T = TypeVar("T")
Plan = Generator[Msg, Any, T]
Values = Mapping[str, float | str]

UNITS = {"count_time": "s", "move_time": "s", "beam_time": "s", "excused_time": "s"}
ENDINGS = (RunEngineControlException, FailedPause)  # thrown into a plan that must end; never a device's fault
_MOST_INTERRUPTIONS = 100


class NoEngineError(RuntimeError):
    """The plan's messages are only being listed, as `summarize_plan` and `check_limits` do."""

    def __init__(self) -> None:
        super().__init__(
            "only a RunEngine can talk to these devices. To see what the plan would do and to check it against the "
            "limits, give it dry_run=True and run it: that moves nothing"
        )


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
        event = asyncio.Event()
        loop = asyncio.get_running_loop()
        on_done(lambda _: loop.is_closed() or loop.call_soon_threadsafe(event.set))
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await event.wait()
        answered = True

    for _ in range(_MOST_INTERRUPTIONS):
        yield Msg("wait_for", None, [finished])
        if answered or done():
            return done()
    raise NoEngineError


def wait_for(future: Future[Any], timeout: float | None = None) -> Plan[bool]:
    """Wait for work that was submitted beforehand. A pause cancels this wait, never the work, and repeats no work."""
    return (yield from wait_until_done(future.done, future.add_done_callback, timeout))


def off_loop(job: Callable[[], T]) -> Plan[T]:
    """Do slow work where it cannot keep the RunEngine from pausing."""
    worker = Worker("loggp-job")
    future = worker.submit(job)
    worker.close()
    with contextlib.suppress(NoEngineError):  # then there is nothing to keep from pausing
        yield from wait_for(future)
    return future.result()


def has_engine() -> Plan[bool]:
    """Whether a RunEngine carries out the messages."""
    return (yield from _run_on_loop(lambda: None)).done()


def on_loop(job: Callable[[], T | Awaitable[T]]) -> Plan[T]:
    """The result of `job()`, called on the RunEngine's loop, which is where ophyd-async devices answer."""
    future = yield from _run_on_loop(job)
    if future.done():
        return future.result()
    result = job()
    if inspect.isawaitable(result):
        if inspect.iscoroutine(result):
            result.close()
        raise NoEngineError
    return result


def _run_on_loop(job: Callable[[], T | Awaitable[T]]) -> Plan[Future[T]]:
    """The future is left undone if there is no RunEngine."""
    future: Future[T] = Future()

    async def run() -> None:
        if not future.done():
            try:
                result = job()
                future.set_result(await result if inspect.isawaitable(result) else result)
            except Exception as error:
                future.set_exception(error)

    for _ in range(_MOST_INTERRUPTIONS):
        yield Msg("wait_for", None, [run])
        if future.done():
            break
    return future


def data_keys(device: Readable[Any]) -> Plan[dict[str, Any]]:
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

    def __init__(self, device: "Readable[Any] | ComputedFields", error: Exception) -> None:
        super().__init__(f"{device.name} could not be read: {explain(error)}")
        self.device = device


def explain(error: BaseException) -> str:
    text = " ".join(str(error).split())
    return f"{type(error).__name__}: {text[:300]}" if text else type(error).__name__


def read_all(devices: Sequence[Readable[Any] | ComputedFields]) -> Plan[dict[str, Any] | None]:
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
    record: RunRecord,
    stream: str,
    devices: Sequence[Readable[Any]],
    fields: ComputedFields,
    compute: Callable[[Mapping[str, Any]], Values],
) -> Plan[None]:
    """Exactly one event: the devices' readings, and what `compute` makes of those. It needs an `InterruptionGuard`.

    A callback that raises ends the run, but only once all the others have the event.
    """
    try:
        yield from _emit(record, stream, devices, fields, compute)
    except Exception as error:
        if pass_on(error) == "descriptor":
            with ignoring_callback_errors(error), contextlib.suppress(UnreadableError):
                yield from _emit(record, stream, devices, fields, compute)
        raise


def _emit(
    record: RunRecord,
    stream: str,
    devices: Sequence[Readable[Any]],
    fields: ComputedFields,
    compute: Callable[[Mapping[str, Any]], Values],
) -> Plan[None]:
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
        yield Msg("drop" if data is None else "save")
        if record.count(stream) > before:
            return
    raise RuntimeError(f"no event could be saved to the stream {stream!r}")
