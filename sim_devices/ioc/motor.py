"""A motor record.

caproto's own example takes any demand, whatever its limits, and reports a put as complete before the move is.
"""

import asyncio
import math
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
    """Moves at VELO and obeys STOP, SET, OFF, BDST and its limits as the synApps motor record does.

    Beside the record, `prefix` + ":LOW_SWITCH" and ":HIGH_SWITCH" say where the limit switches sit.

    Parameters
    ----------
    prefix : str
        The record's name.
    position : float
        Where it starts.
    limits : (float, float)
        LLM and HLM.
    velocity : float
        VELO.
    units : str
        EGU.
    speedup : float
        Seconds of beam time in a real second.
    on_violation : callable
        Awaited for each demand that sets LVIO.
    """

    demand = pvproperty(name="", dtype=_Demand, value=0.0, record="motor", precision=4)
    low_switch = pvproperty(name=":LOW_SWITCH", value=-math.inf)
    high_switch = pvproperty(name=":HIGH_SWITCH", value=math.inf)

    # Clients also look for the limits on the dial, and among the demand's properties. Ophyd reads those once, when it
    # hears of a new LLM or HLM, so they must have changed by then.

    @demand.fields.user_low_limit.putter
    async def _repeat_low_limit(fields: Any, _: Any, low: float) -> None:
        await fields.dial_low_limit.write(low - fields.parent.group.offset)
        await fields.parent.write_metadata(lower_ctrl_limit=low)

    @demand.fields.user_high_limit.putter
    async def _repeat_high_limit(fields: Any, _: Any, high: float) -> None:
        await fields.dial_high_limit.write(high - fields.parent.group.offset)
        await fields.parent.write_metadata(upper_ctrl_limit=high)

    @demand.fields.user_offset.putter
    async def _take_offset(fields: Any, _: Any, offset: float) -> None:
        await fields.parent.group.set_offset(offset)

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
        self._speedup = speedup
        self._on_violation = on_violation
        self._fields = self.demand.field_inst
        self._move: asyncio.Task[None] | None = None
        self._route: list[float] = []  # the readbacks that it has still to reach
        self.offset = 0.0
        self._misreading = 0.0  # the readback less the true position

    @property
    def position(self) -> float:
        """Where the axis truly stands, whatever the readback has been set to."""
        return self._readback - self._misreading

    @property
    def _readback(self) -> float:
        return float(self._fields.user_readback_value.value)

    async def initialise(self) -> None:
        """Give the fields their first values."""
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

    async def set_offset(self, offset: float) -> None:
        """Take a new OFF, which shifts the readback, the demand and the limits, and moves nothing.

        Parameters
        ----------
        offset : float
            The readback less the dial's.
        """
        shift = offset - self.offset
        self.offset = offset
        await self._shift_readback(shift)
        for limit in (self._fields.user_low_limit, self._fields.user_high_limit):
            await limit.write(limit.value + shift)

    async def _shift_readback(self, shift: float) -> None:
        self._misreading += shift
        await self.demand.write(self.demand.value + shift, verify_value=False)
        await self._fields.user_readback_value.write(self._readback + shift)

    async def go_to(self, target: float) -> None:
        """Take a demand, and return when the motor is at rest. A new demand turns a moving motor round.

        Parameters
        ----------
        target : float
            What was written to VAL.
        """
        fields = self._fields
        if fields.set_use_switch.value != "Set":
            await self._aim(target)
        elif fields.offset_freeze_switch.value == "Frozen":
            await self._shift_readback(target - self._readback)
        else:
            await fields.user_offset.write(self.offset + target - self._readback)
        await fields.stop.write(0)
        # Even a demand that moves nothing takes DMOV down and up, which is what clients wait for.
        if self._move is None or self._move.done():
            self._move = asyncio.create_task(self._travel())
        await asyncio.shield(self._move)
        # caproto holds monitors back for 10 ms, and the put's completion must not overtake the last readback.
        # Several short sleeps, since a process that loses the processor would get through a long one at a stroke.
        for _ in range(5):
            await asyncio.sleep(0.01)

    async def _aim(self, target: float) -> None:
        fields = self._fields
        if target == self._readback == self.demand.value:
            return  # before the limits are looked at, so an earlier LVIO stays set
        # BDST is on the dial. Every move ends in its direction, so one the other way goes past the target first.
        backlash = fields.bl_distance.value * (-1 if fields.user_direction.value == "Neg" else 1)
        route = [target - backlash, target] if (target - self.demand.value) * backlash < 0 else [target]
        unlimited = fields.dial_low_limit.value == fields.dial_high_limit.value == 0
        inside = all(fields.user_low_limit.value <= place <= fields.user_high_limit.value for place in route)
        allowed = math.isfinite(target) and (inside or unlimited)
        await fields.limit_violation.write(int(not allowed))
        if allowed:
            self._route = route
            await self.demand.write(target, verify_value=False)
        else:
            await self._on_violation()

    async def _travel(self) -> None:
        fields = self._fields
        await fields.done_moving_to_value.write(0)
        await fields.motor_is_moving.write(1)
        while self._route:
            if self._route[0] == self._readback:
                self._route.pop(0)
            elif await self._step(self._route[0]) or fields.stop.value:
                self._route = []
                await fields.stop.write(0)
                await self.demand.write(self._readback, verify_value=False)
        await fields.motor_is_moving.write(0)
        await fields.done_moving_to_value.write(1)

    async def _step(self, target: float) -> bool:
        """Go towards `target` for one tick. Returns whether a limit switch stopped it."""
        fields = self._fields
        left = target - self._readback
        await fields.direction_of_travel.write(int(left > 0))
        speed = fields.velocity.value * self._speedup
        began = time.monotonic()
        await asyncio.sleep(min(abs(left) / speed, TICK_SECONDS) if speed > 0 else TICK_SECONDS)
        share = max(speed, 0) * (time.monotonic() - began) / abs(left)
        reached = target if share >= 1 else self._readback + share * left
        low = self.low_switch.value + self._misreading
        high = self.high_switch.value + self._misreading
        reached = min(reached, max(high, self._readback)) if left > 0 else max(reached, min(low, self._readback))
        await fields.user_readback_value.write(reached)
        for switch, pressed in (
            (fields.user_low_limit_switch, reached <= low),
            (fields.user_high_limit_switch, reached >= high),
        ):
            if switch.value != pressed:
                await switch.write(int(pressed))
        return bool(reached >= high if left > 0 else reached <= low)
