"""The fields of a synApps scaler record: channel 1 is its clock, 2 the monitor and 3 the detector."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import numpy as np
from caproto import ChannelDouble, ChannelEnum, ChannelString, SkipWrite

from .motor import TICK_SECONDS

_CHANNELS = range(1, 33)
_NAMES = {1: "clock", 2: "monitor", 3: "counts"}
_FREQUENCY = 1e6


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
    """Counts until a gated channel reaches its preset. `rates` gives the detector's and the monitor's, a second."""

    def __init__(self, name: str, rates: Callable[[], tuple[float, float]], *, seed: int, speedup: float) -> None:
        self._rates, self._speedup, self._rng = rates, speedup, np.random.default_rng(seed)
        self._counting: asyncio.Task[None] | None = None
        self._halted = asyncio.Event()
        fields: dict[str, Any] = {
            "CNT": _HookedChoice(value="Done", enum_strings=["Done", "Count"]),
            "CONT": ChannelEnum(value="OneShot", enum_strings=["OneShot", "AutoCount"]),
            "TP": _HookedNumber(value=60.0, precision=3, units="s"),
            "T": ChannelDouble(value=0.0, precision=3, units="s"),
            "FREQ": ChannelDouble(value=_FREQUENCY),
            "EGU": ChannelString(value="counts"),
            # Without effect here, but Ophyd's scalers connect to them.
            **{field: ChannelDouble(value=0.0) for field in ("DLY", "DLY1", "TP1", "RATE", "RAT1")},
        }
        for n in _CHANNELS:
            fields[f"S{n}"] = ChannelDouble(value=0.0)
            fields[f"NM{n}"] = ChannelString(value=_NAMES.get(n, ""))
            fields[f"G{n}"] = ChannelEnum(value="Y" if n == 1 else "N", enum_strings=["N", "Y"])
            fields[f"PR{n}"] = _HookedNumber(value=60 * _FREQUENCY if n == 1 else 0.0)
            fields[f"PR{n}"].hook = partial(self._set_preset, n)
        fields["TP"].hook = lambda seconds: self._set_preset(1, seconds * _FREQUENCY)
        fields["CNT"].hook = self._start_or_stop
        self._fields = fields
        self.pvdb = {f"{name}.{field}": data for field, data in fields.items()}

    async def _put(self, **values: Any) -> None:
        for field, value in values.items():
            await self._fields[field].write(value, verify_value=False)

    async def _set_preset(self, channel: int, preset: float) -> None:
        await self._put(**{f"PR{channel}": float(preset)})
        if channel == 1:
            await self._put(TP=preset / _FREQUENCY)
        if preset > 0:  # the real record opens a channel's gate with its preset, too
            await self._put(**{f"G{channel}": "Y"})

    async def _start_or_stop(self, value: str | int) -> None:
        """A put is complete when the counting is."""
        if value in ("Done", 0):
            self._halted.set()
        elif self._counting is None or self._counting.done():
            self._halted.clear()
            self._counting = asyncio.create_task(self._count())
        if self._counting is not None:
            await asyncio.shield(self._counting)

    async def _count(self) -> None:
        await self._put(CNT="Count", T=0.0, S1=0.0, S2=0.0, S3=0.0)
        totals, finished = np.zeros(3), False
        while not finished and not self._halted.is_set():
            # In slices, so that a beam that drops or a motor that moves in mid-count shows in the result.
            counts, monitor = self._rates()
            rates = np.array([_FREQUENCY, monitor, counts])
            wanted = [self._fields[f"PR{n}"].value if self._fields[f"G{n}"].value == "Y" else math.inf for n in _NAMES]
            seconds, gained, finished = self._slice(rates, np.maximum(wanted - totals, 0))
            began = time.monotonic()
            try:
                await asyncio.wait_for(self._halted.wait(), seconds / self._speedup)
                gained = np.floor(gained * min((time.monotonic() - began) * self._speedup / max(seconds, 1e-9), 1))
            except TimeoutError:
                pass
            totals += gained
            await self._put(T=totals[0] / _FREQUENCY, S1=totals[0], S2=totals[1], S3=totals[2])
        await self._put(CNT="Done")

    def _slice(self, rates: Any, left: Any) -> tuple[float, Any, bool]:
        """The seconds of the next slice, what each channel gains in it, and whether a preset ends it."""
        waits = [left[0] / _FREQUENCY]
        for rate, events in zip(rates[1:], left[1:], strict=True):
            waits.append(self._rng.gamma(events) / rate if rate > 0 and math.isfinite(events) else math.inf)
        longest = 4 * TICK_SECONDS * self._speedup
        seconds, finished = min(*waits, longest), min(waits) <= longest
        gained = np.minimum([seconds * _FREQUENCY, *self._rng.poisson(rates[1:] * seconds)], left)
        if finished:
            gained[np.argmin(waits)] = left[np.argmin(waits)]
        return seconds, gained, finished
