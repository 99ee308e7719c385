"""Plan fragments that hold when the RunEngine pauses, suspends or rewinds in the middle of them."""

import asyncio
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
from bluesky.utils import Msg, maybe_await

from ..runs import RunRecord

T = TypeVar("T")
Plan = Generator[Msg, Any, T]
Values = Mapping[str, float | str]

_MOST_INTERRUPTIONS = 20


def result_of(future: Future[T]) -> Plan[T]:
    """Wait for work that was submitted beforehand. A pause cancels this wait, never the work, and repeats no work."""

    async def finished() -> None:
        done, loop = asyncio.Event(), asyncio.get_running_loop()
        future.add_done_callback(lambda _: loop.call_soon_threadsafe(done.set))
        await done.wait()

    yield from bps.wait_for([finished])
    return future.result()


def data_keys(device: Any) -> Plan[dict[str, Any]]:
    """`device.describe()`, which ophyd-async devices answer only on the RunEngine's loop."""
    described: Future[dict[str, Any]] = Future()

    async def describe() -> None:
        if not described.done():
            try:
                described.set_result(dict(await maybe_await(device.describe())))
            except Exception as error:
                described.set_exception(error)

    yield from bps.wait_for([describe])
    if not described.done():
        raise RuntimeError("an adaptive plan needs readings, so only a RunEngine can run it")
    return described.result()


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


def emit(
    record: RunRecord, stream: str, devices: Sequence[Any], fields: ComputedFields, compute: Callable[[Any], Values]
) -> Plan[None]:
    """Exactly one event: the devices' readings, and what `compute` makes of those.

    A rewind would repeat the reads without telling this generator, and the event's two halves could then disagree,
    or it could be saved twice. So rewinding is off, and an interrupted reading is simply taken again.
    """

    def attempts() -> Plan[None]:
        yield Msg("rewindable", None, False)
        before = record.count(stream)
        for _ in range(_MOST_INTERRUPTIONS):
            yield from bps.create(stream)
            if (yield from read_all()):
                yield from bps.save()
            else:
                yield from bps.drop()
            if record.count(stream) > before:
                return
        raise RuntimeError(f"no event could be saved to the stream {stream!r}")

    def read_all() -> Plan[bool]:
        data: dict[str, Any] = {}
        for device in devices:
            reading = yield from bps.read(device)
            if reading is None:
                return False
            data.update({key: entry["value"] for key, entry in reading.items()})
        fields.values = {key: value for key, value in compute(data).items() if key not in data}
        return (yield from bps.read(fields)) is not None

    # Not rewindable_wrapper: aborted just after it has switched rewinding off, it leaves it off for all later plans.
    was_rewindable = yield Msg("rewindable", None, None)
    yield from bpp.finalize_wrapper(attempts(), [Msg("rewindable", None, was_rewindable)])
    yield from bps.checkpoint()
