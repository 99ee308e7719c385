"""How to count on a synApps scaler record, for Ophyd and ophyd-async alike.

Three facts about the record shape this. A put with completion waits behind the one that began the count and stalls the
client's whole connection, so only the start is such a put. Presets and counts are 32 bits, so a long count is summed
from parts. And any gate that is open ends the count, so all but ours are closed while we have the record.
"""

import asyncio
import logging
import math
import re
import time
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, NamedTuple

from .. import checks
from .fields import Fields

logger = logging.getLogger(__name__)

_MOST_COUNTS = 2**32 - 1
_CLOCK_SHARE = 0.99  # of its range that a part may use: some hardware runs a little past its preset
_USUAL_CHANNELS = 32
_POLL_SECONDS = 0.1
_ANSWER_SECONDS = 10.0  # for the record to take a value, or to stop
_WALL_SHARE = 0.1  # by which the elapsed time may differ from the wall clock's,
_WALL_SECONDS = 2.0  # and by this much more
_SIMULATED_PACE = 8.0  # a wrong FREQ is off by less than this factor


class ScalerError(RuntimeError):
    """The scaler record did not count as it was told."""


class _Goal(NamedTuple):
    field: str  # TP, or the monitor's preset
    amount: float


class _Timing(NamedTuple):
    """Bounds on how long the record counted by the wall clock, which hold however late its answers come."""

    least: float
    most: float


def check_channels(monitor_channel: int, detector_channel: int) -> tuple[int, int]:
    # Channel 1 counts the scaler's clock.
    monitor = checks.whole("monitor_channel", monitor_channel, 2, 64)
    detector = checks.whole("detector_channel", detector_channel, 2, 64)
    if monitor == detector:
        raise ValueError(f"the monitor and the detector cannot both be channel {monitor}")
    return monitor, detector


class ScalerCounter:
    """Counts on one record. All its coroutines must run on one event loop.

    Parameters
    ----------
    record : str
        The record's name, for messages.
    fields : Fields
        Its fields.
    start : callable
        Puts 1 to CNT with completion, and gives something to await for that.
    channels : list of int
        The channels that are read.
    monitor_channel : int, optional
        The one to whose preset it can count.
    """

    def __init__(
        self,
        record: str,
        fields: Fields,
        start: Callable[[], Awaitable[Any]],
        channels: Iterable[int],
        monitor_channel: int | None,
    ) -> None:
        self.channels = list(channels)
        self.monitor_channel = monitor_channel
        self._record = record
        self._fields = fields
        self._start = start
        self._turn = asyncio.Lock()
        self._goal: _Goal | None = None
        self._staged = False
        self._before_staging: tuple[_Goal | None, bool] = (None, False)  # the goal, and whether it auto-counted
        self._found: dict[str, float] = {}  # what to write back; presets first, since each opens its gate
        self._completion: asyncio.Future[Any] | None = None
        self._stops = 0
        self._pauses = 0
        self._paused = False
        self._totals: dict[str, float] = {}
        self._last_part: dict[str, float] = {}
        self._pace_seen: str | None = None  # "real" or "simulated"

    @property
    def _own_gates(self) -> list[str]:
        return ["G1"] if self.monitor_channel is None else ["G1", f"G{self.monitor_channel}"]

    def reading(self, field: str, live: float) -> float:
        """What to report for a field that holds `live`: the sum of the count's parts, or the preset that was asked."""
        if self._staged and self._goal is not None and field == self._goal.field:
            return self._goal.amount
        if field in self._totals and (self._staged or live == self._last_part.get(field)):
            return self._totals[field]
        return live

    async def count_to_time(self, seconds: float) -> None:
        await self._aim(_Goal("TP", seconds))

    async def count_to_monitor(self, counts: float) -> None:
        await self._aim(_Goal(f"PR{self.monitor_channel}", max(round(counts), 1)))

    async def _aim(self, goal: _Goal) -> None:
        self._goal = goal
        if not self._staged:  # or it is written when the count begins, and taken back after the run
            self._stops += 1
            async with self._turn:
                await self._write(goal.field, await self._within_range(goal))
                for gate in self._own_gates:
                    await self._write(gate, gate == _gate(goal))

    async def stage(self) -> None:
        """Take the record for a run."""
        async with self._turn:
            if not self._staged:
                self._goal = await self._standing_goal()
                self._before_staging = self._goal, bool(await self._fields.get("CONT"))
                self._staged = True
                self._totals = {}
            await self._write("CONT", 0)  # auto-count would overwrite the counts before they are read
            await self._take()

    async def unstage(self) -> None:
        """Stop counting, and leave the record as it was found."""
        self._stops += 1
        async with self._turn:
            if self._staged:
                self._staged = False
                self._goal, auto_count = self._before_staging
                self._found["CONT"] = auto_count
            await self._give_back()

    async def stop(self) -> None:
        """End the count. Its readings are those of the time that it had."""
        self._stops += 1
        async with self._turn:
            await self._halt()

    async def pause(self) -> None:
        """Lend the record back. A count that this cuts short begins anew at `resume`."""
        self._pauses += 1
        self._paused = True
        async with self._turn:
            if self._found:
                await self._give_back()

    async def resume(self) -> None:
        self._paused = False

    async def count(self) -> None:
        """Make one count. It takes the place of any that is under way."""
        self._stops += 1
        stops = self._stops
        while stops == self._stops and not await self._count_unless_interrupted(stops, self._pauses):
            # Were it to end now, a plan might take the short count for a whole one.
            while self._paused and stops == self._stops:
                await asyncio.sleep(_POLL_SECONDS)

    async def _count_unless_interrupted(self, stops: int, pauses: int) -> bool:
        async with self._turn:
            try:
                await self._halt()  # a count that was left running began elsewhere, or without beam
                if not self._staged or self._goal is None:
                    self._goal = await self._standing_goal()
                await self._take()
                return await self._sum_parts(self._goal, lambda: (stops, pauses) != (self._stops, self._pauses))
            finally:
                if not self._staged:
                    await self._give_back()

    async def _sum_parts(self, goal: _Goal, interrupted: Callable[[], bool]) -> bool:
        """Returns whether the count is whole."""
        if not goal.amount > 0:
            raise ScalerError(f"{self._record} has no preset: {goal.field} is {goal.amount:g}. Set count_time")
        timed = goal.field == "TP"
        counted = "T" if timed else f"S{self.monitor_channel}"
        totals = dict.fromkeys(["T", counted, *(f"S{n}" for n in self.channels)], 0.0)
        longest = await self._longest()
        parts = math.ceil(goal.amount / longest)  # of a count to a time
        # The clock is gated in a count to a monitor too, or it could wrap.
        seconds = goal.amount / parts if timed else longest
        self._totals = {}
        while parts > 0 if timed else totals[counted] < goal.amount:
            if interrupted():
                self._totals = totals
                return False
            monitor = math.inf if timed else min(goal.amount - totals[counted], _MOST_COUNTS)
            await self._write("TP", seconds)
            await self._write("G1", 1)
            if not timed:
                await self._write(goal.field, monitor)
            if self.monitor_channel is not None:
                await self._write(f"G{self.monitor_channel}", not timed)
            timing = await self._run(interrupted)
            part = {field: float(await self._fields.get(field)) for field in totals}
            totals = {field: totals[field] + part[field] for field in totals}
            if timing is not None:
                await self._check_part(part["T"], seconds, timing, by_monitor=part[counted] >= monitor)
            self._last_part = part
            self._totals = totals
            if timing is None:
                return False
            parts -= 1
        return True

    async def _run(self, interrupted: Callable[[], bool]) -> _Timing | None:
        """Start the record and wait for it; None if it had to be stopped."""
        began = time.monotonic()
        seen: list[float] = []  # the first and the last moment at which it was surely counting
        self._completion = completion = asyncio.ensure_future(self._start())
        while not (await asyncio.wait([completion], timeout=_POLL_SECONDS))[0]:
            if interrupted():
                await self._halt()
                return None
            asked = time.monotonic()
            if await self._fields.get("CNT"):
                seen = [seen[0], asked] if seen else [time.monotonic()] * 2
        completion.result()
        return _Timing(seen[1] - seen[0] if seen else 0.0, time.monotonic() - began)

    async def _check_part(self, elapsed: float, preset: float, timing: _Timing, *, by_monitor: bool) -> None:
        slack = 0.01 * preset + 0.02  # a soft scaler looks at its preset only now and then
        if not 0 < elapsed <= preset + slack or (elapsed < preset - slack and not by_monitor):
            raise ScalerError(
                f"{self._record} ended after {elapsed:.4g} s by its clock, which fits none of its presets. "
                "Did someone stop it, or does channel 1 not count the clock?"
            )
        too_short = timing.least > (1 + _WALL_SHARE) * elapsed + _WALL_SECONDS
        too_long = elapsed > (1 + _WALL_SHARE) * timing.most + _WALL_SECONDS
        if not too_short and not too_long:
            if timing.least > max(_WALL_SECONDS, (1 - 2 * _WALL_SHARE) * elapsed):
                self._pace_seen = "real"
        elif not await self._explained(elapsed, timing):
            raise ScalerError(
                f"{self._record} says that it counted for {elapsed:.4g} s, but that took {timing.most:.3g} s. "
                f"Is its FREQ, {await self._fields.get('FREQ'):g} Hz, the rate of the clock on channel 1?"
            )

    async def _explained(self, elapsed: float, timing: _Timing) -> bool:
        """Whether a delayed start or a simulator accounts for a time that the wall clock contradicts."""
        delay = await self._fields.get_optional("DLY", 0.0)
        if elapsed < timing.least:
            return timing.least - delay <= (1 + _WALL_SHARE) * elapsed + _WALL_SECONDS
        if re.match("Simulated, speedup", str(await self._fields.get_optional("DESC", ""))):
            return True
        if self._pace_seen is None and elapsed > _SIMULATED_PACE * timing.most:
            self._pace_seen = "simulated"
            logger.warning(
                "%s counted for %.4g s in %.2g s. It is taken for a simulator; if it is real, check its FREQ",
                *(self._record, elapsed, timing.most),
            )
        return self._pace_seen == "simulated"

    async def _halt(self) -> None:
        """Stop the record, and see the put that began its count complete, so that the next has none to wait behind."""
        deadline = time.monotonic() + _ANSWER_SECONDS
        while await self._fields.get("CNT") or (self._completion is not None and not self._completion.done()):
            if time.monotonic() > deadline:
                if await self._fields.get("CNT"):
                    raise ScalerError(f"{self._record} does not stop counting")
                break  # the answer was lost with the connection
            await self._fields.put("CNT", 0)
            await asyncio.sleep(0.01)
        if self._completion is not None and not self._completion.cancel() and not self._completion.cancelled():
            self._completion.exception()  # it belongs to a count that is over
        self._completion = None

    async def _longest(self) -> float:
        frequency = await self._fields.get("FREQ")
        if not 0 < frequency < math.inf:
            raise ScalerError(f"{self._record}.FREQ is {frequency:g}. Set it to the rate of the clock on channel 1")
        return float(_CLOCK_SHARE * _MOST_COUNTS / frequency)

    async def _within_range(self, goal: _Goal) -> float:
        return min(goal.amount, await self._longest() if goal.field == "TP" else _MOST_COUNTS)

    async def _standing_goal(self) -> _Goal:
        """The goal that was last set, if the record still shows it; or else what the record is set up for."""
        get = self._fields.get
        goal = self._goal
        if goal and await get(_gate(goal)) and _same(await get(goal.field), await self._within_range(goal)):
            return goal
        to_monitor = self.monitor_channel and await get(f"G{self.monitor_channel}") and not await get("G1")
        field = f"PR{self.monitor_channel}" if to_monitor else "TP"
        return _Goal(field, float(await get(field)))

    async def _take(self) -> None:
        """Note the record's settings, and close the gates that are not ours. One may be opened at any time."""
        channels = max(int(await self._fields.get_optional("NCH", 0)) or _USUAL_CHANNELS, self.monitor_channel or 1)
        gates = [f"G{n}" for n in range(1, channels + 1)]
        await self._fields.prepare(gates)
        ours = self._own_gates
        for field in ("TP", *(gate.replace("G", "PR") for gate in ours if gate != "G1"), *ours):
            if field not in self._found:
                self._found[field] = await self._fields.get(field)
        for gate in gates:
            if self._goal is not None and gate not in ("G1", _gate(self._goal)) and await self._fields.get(gate):
                self._found.setdefault(gate, 1)
                await self._write(gate, 0)

    async def _give_back(self) -> None:
        try:
            await self._halt()
            for field, value in sorted(self._found.items(), key=lambda item: not item[0].startswith(("TP", "PR"))):
                await self._write(field, value)
            self._found = {}
        except Exception as error:  # which must not hide why the count or the run ended
            wanted = ", ".join(f"{field} = {value:g}" for field, value in self._found.items())
            logger.warning("%s could not be stopped and set back to %s: %s", self._record, wanted, error)

    async def _write(self, field: str, value: float) -> None:
        if _same(await self._fields.get(field), value):
            return
        await self._fields.put(field, int(value) if field.startswith(("G", "CONT")) else value)
        deadline = time.monotonic() + _ANSWER_SECONDS
        while not _same(found := await self._fields.get(field), value):
            if time.monotonic() > deadline:
                raise ScalerError(f"{self._record}.{field} stays at {found:g}, though {value:g} was written to it")
            await asyncio.sleep(0.01)


def _gate(goal: _Goal) -> str:
    return "G1" if goal.field == "TP" else goal.field.replace("PR", "G")


def _same(found: float, wanted: float) -> bool:
    """The record rounds a time to its clock. A monitor preset is a whole number, and must match."""
    return abs(found - wanted) <= min(1e-5 * abs(wanted) + 1e-6, 0.5)
