"""The fields of a synApps scaler record: channel 1 is its clock, 2 the monitor and 3 the detector."""

import asyncio
import contextlib
import math
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import numpy as np
from caproto import ChannelDouble, ChannelEnum, ChannelShort, ChannelString, SkipWrite

from bluesky_loggp.checks import Array

from .motor import TICK_SECONDS

_CHANNELS = 64
_NAMES = {1: "clock", 2: "monitor", 3: "counts"}
_WRAP = 2**32
_GATED_PRESET = 1000.0  # what the record gives a channel whose gate is opened without one


class _Hooked:
    """A field whose `hook` takes what clients write."""

    hook: Callable[[Any], Awaitable[None]]

    async def verify_value(self, value: Any) -> Any:
        await self.hook(value)
        return SkipWrite


class _HookedNumber(_Hooked, ChannelDouble):
    pass


class _HookedChoice(_Hooked, ChannelEnum):
    pass


class ScalerRecord:
    """Counts until a gated channel reaches its preset. Presets and counts are 32 bits, and wrap.

    Beside the record, `name` + ":CLOCK_ERROR" is the clock's true rate over the one that FREQ states.

    Parameters
    ----------
    name : str
        The record's.
    rates : callable
        Gives the detector's and the monitor's counts a second.
    seed : int
        Of the counts.
    speedup : float
        Seconds of beam time in a real second.
    frequency : float
        The first value of FREQ, in Hz.
    """

    def __init__(
        self, name: str, rates: Callable[[], tuple[float, float]], *, seed: int, speedup: float, frequency: float = 1e7
    ) -> None:
        self._rates = rates
        self._speedup = speedup
        self._rng = np.random.default_rng(seed)
        self._counting: asyncio.Task[None] | None = None
        self._halted = asyncio.Event()
        self._clock_error = ChannelDouble(value=1.0, precision=3)
        fields: dict[str, Any] = {
            "CNT": _HookedChoice(value="Done", enum_strings=["Done", "Count"]),
            "CONT": ChannelEnum(value="OneShot", enum_strings=["OneShot", "AutoCount"]),
            "TP": _HookedNumber(value=60.0, precision=3, units="s"),
            "T": ChannelDouble(value=0.0, precision=3, units="s"),
            "FREQ": ChannelDouble(value=frequency),
            "NCH": ChannelShort(value=_CHANNELS),
            "EGU": ChannelString(value="counts"),
            # By this a client knows not to hold the elapsed time against its own clock.
            "DESC": ChannelString(value="Simulated scaler" if speedup == 1 else f"Simulated, speedup {speedup:.6g}"),
            # Without effect here, but Ophyd's scalers connect to them.
            **{field: ChannelDouble(value=0.0) for field in ("DLY", "DLY1", "TP1", "RATE", "RAT1")},
        }
        for n in range(1, _CHANNELS + 1):
            fields[f"S{n}"] = ChannelDouble(value=0.0)
            fields[f"NM{n}"] = ChannelString(value=_NAMES.get(n, ""))
            fields[f"G{n}"] = _HookedChoice(value="Y" if n == 1 else "N", enum_strings=["N", "Y"])
            fields[f"G{n}"].hook = partial(self._set_gate, n)
            fields[f"PR{n}"] = _HookedNumber(value=_unsigned(60 * frequency) if n == 1 else 0.0)
            fields[f"PR{n}"].hook = partial(self._set_preset, n)
        fields["TP"].hook = self._set_time
        fields["CNT"].hook = self._start_or_stop
        self._fields = fields
        self.pvdb = {f"{name}.{field}": data for field, data in fields.items()}
        self.pvdb[f"{name}:CLOCK_ERROR"] = self._clock_error

    def _get(self, field: str) -> Any:
        return self._fields[field].value

    async def _put(self, **values: Any) -> None:
        for field, value in values.items():
            await self._fields[field].write(value, verify_value=False)

    async def _set_time(self, seconds: float) -> None:
        await self._put(TP=float(seconds), PR1=_unsigned(seconds * self._get("FREQ")), G1="Y")

    async def _set_preset(self, channel: int, value: float) -> None:
        preset = _unsigned(value)
        await self._put(**{f"PR{channel}": preset})
        if channel == 1:
            await self._put(TP=preset / self._get("FREQ"))
        if preset > 0:
            await self._put(**{f"G{channel}": "Y"})

    async def _set_gate(self, channel: int, value: str | int) -> None:
        opened = value in ("Y", 1)
        await self._put(**{f"G{channel}": "Y" if opened else "N"})
        if opened and self._get(f"PR{channel}") == 0:
            await self._put(**{f"PR{channel}": _GATED_PRESET})

    async def _start_or_stop(self, value: str | int) -> None:
        """A put is complete when the counting is."""
        if value in ("Done", 0):
            self._halted.set()
        elif self._counting is None or self._counting.done():
            self._halted.clear()
            self._counting = asyncio.create_task(self._count())
        if self._counting is not None:
            await asyncio.shield(self._counting)

    async def _arm(self) -> Array:
        """The presets of the three channels that count. Like the hardware, it reads them only as it starts."""
        frequency = self._get("FREQ")
        ticks = _unsigned(round(self._get("TP") * frequency))
        if ticks != self._get("PR1"):
            await self._put(PR1=ticks, TP=ticks / frequency)
        await self._put(CNT="Count", T=0.0, S1=0.0, S2=0.0, S3=0.0)
        return np.array([self._get(f"PR{n}") if self._get(f"G{n}") == "Y" else math.inf for n in _NAMES])

    async def _count(self) -> None:
        presets = await self._arm()
        totals = np.zeros(3)
        finished = False
        began = time.monotonic()
        while not finished and not self._halted.is_set():
            # In slices, so that a beam that drops or a motor that moves in mid-count shows in the result.
            counts, monitor = self._rates()
            rates = np.array([self._get("FREQ") * self._clock_error.value, monitor, counts])
            seconds, gained, finished = self._slice(rates, np.maximum(presets - totals, 0))
            # Each slice is due when the last was due, so that a busy computer does not slow the clock.
            due = began + seconds / self._speedup
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._halted.wait(), max(due - time.monotonic(), 1e-4))
            if self._halted.is_set() and (now := time.monotonic()) < due:
                gained = np.floor(gained * (now - began) / (due - began))
            began = due
            totals += gained
            ticks, monitor, counts = map(_unsigned, totals)
            await self._put(T=ticks / self._get("FREQ"), S1=ticks, S2=monitor, S3=counts)
        await self._put(CNT="Done")

    def _slice(self, rates: Array, left: Array) -> tuple[float, Array, bool]:
        """The seconds of the next slice, what each channel gains in it, and whether a preset ends it."""
        waits = [left[0] / rates[0] if rates[0] > 0 else math.inf]
        for rate, events in zip(rates[1:], left[1:], strict=True):
            waits.append(self._rng.gamma(events) / rate if rate > 0 and math.isfinite(events) else math.inf)
        longest = 4 * TICK_SECONDS * self._speedup
        seconds = min(*waits, longest)
        finished = min(waits) <= longest
        gained = np.minimum([seconds * rates[0], *self._rng.poisson(rates[1:] * seconds)], left)
        if finished:
            gained[np.argmin(waits)] = left[np.argmin(waits)]
        return seconds, gained, finished


def _unsigned(value: float) -> float:
    """As a cast to an unsigned integer of 32 bits leaves it."""
    return float(int(value) % _WRAP) if math.isfinite(value) else 0.0
