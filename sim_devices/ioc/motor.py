"""A motor record.

caproto's own example takes any demand, whatever its limits, and reports a put as complete before the move is.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Any

from caproto import SkipWrite
from caproto.server import PVGroup, PvpropertyDouble, pvproperty

TICK_SECONDS = 0.05


class _Demand(PvpropertyDouble):
    async def verify_value(self, value: float) -> Any:
        # In place of caproto's check of the limits, which would refuse a demand without the record's seeing it.
        await self.group.go_to(value)
        return SkipWrite


class MotorRecord(PVGroup):
    """Moves at VELO, `speedup` times as fast, and obeys STOP. A demand outside LLM to HLM sets LVIO instead."""

    demand = pvproperty(name="", dtype=_Demand, value=0.0, record="motor", precision=4)

    # Clients also look for the limits on the dial, and among the demand's properties. Ophyd reads those once, when it
    # hears of a new LLM or HLM, so they must have changed by then.

    @demand.fields.user_low_limit.putter
    async def _repeat_low_limit(fields: Any, _: Any, low: float) -> None:
        await fields.dial_low_limit.write(low)
        await fields.parent.write_metadata(lower_ctrl_limit=low)

    @demand.fields.user_high_limit.putter
    async def _repeat_high_limit(fields: Any, _: Any, high: float) -> None:
        await fields.dial_high_limit.write(high)
        await fields.parent.write_metadata(upper_ctrl_limit=high)

    def __init__(
        self,
        prefix: str,
        *,
        position: float,
        limits: tuple[float, float],
        velocity: float,
        units: str,
        speedup: float,
        on_violation: Callable[[], Awaitable[None]],
    ) -> None:
        super().__init__(prefix)
        self._initial = position, limits, velocity, units
        self._speedup, self._on_violation = speedup, on_violation
        self._fields = self.demand.field_inst
        self._move: asyncio.Task[None] | None = None

    @property
    def position(self) -> float:
        return float(self._fields.user_readback_value.value)

    async def initialise(self) -> None:
        position, (low, high), velocity, units = self._initial
        fields = self._fields
        await self.demand.write(position, verify_value=False)
        await fields.user_readback_value.write(position)
        await fields.user_readback_value.write_metadata(precision=4, units=units)
        await fields.engineering_units.write(units)
        await fields.limit_violation.write(0)
        await fields.velocity.write(velocity)
        await fields.max_velocity.write(velocity)
        await fields.user_low_limit.write(low)
        await fields.user_high_limit.write(high)

    async def go_to(self, target: float) -> None:
        """Returns when the motor is at rest. A new demand turns a moving motor round."""
        fields = self._fields
        low, high = fields.user_low_limit.value, fields.user_high_limit.value
        allowed = low <= target <= high or (low == high == 0 and abs(target) < float("inf"))
        await fields.limit_violation.write(int(not allowed))
        if allowed:
            await self.demand.write(target, verify_value=False)
        else:
            await self._on_violation()
        await fields.stop.write(0)
        # Even a demand that moves nothing takes DMOV down and up, which is what clients wait for.
        if self._move is None or self._move.done():
            self._move = asyncio.create_task(self._travel())
        await asyncio.shield(self._move)
        # caproto holds monitors back for 10 ms, and the put's completion must not overtake the last readback.
        # Several short sleeps, since a process that loses the processor would get through a long one at a stroke.
        for _ in range(5):
            await asyncio.sleep(0.01)

    async def _travel(self) -> None:
        fields = self._fields
        await fields.done_moving_to_value.write(0)
        await fields.motor_is_moving.write(1)
        while (left := self.demand.value - self.position) != 0:
            await fields.direction_of_travel.write(int(left > 0))
            speed, began = fields.velocity.value * self._speedup, time.monotonic()
            target = self.demand.value
            await asyncio.sleep(min(abs(left) / speed, TICK_SECONDS) if speed > 0 else TICK_SECONDS)
            share = max(speed, 0) * (time.monotonic() - began) / abs(left)
            await fields.user_readback_value.write(target if share >= 1 else self.position + share * left)
            if fields.stop.value:
                await fields.stop.write(0)
                await self.demand.write(self.position, verify_value=False)
        await fields.motor_is_moving.write(0)
        await fields.done_moving_to_value.write(1)
