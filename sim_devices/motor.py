"""A motor with a velocity and limits."""

from typing import Any

from ophyd import Component, Device, Kind, Signal, SoftPositioner

from bluesky_loggp import checks

from .clock import Activity, VirtualClock
from .faults import Faults


class SimMotor(Device, SoftPositioner):
    """Takes distance / velocity + `settling` seconds of its clock. Readbacks are multiples of `step`, if given.

    `inject` makes moves go wrong, half way: they "fail", "stall" until stopped, or end "short" and report success.
    """

    readback = Component(Signal, value=0.0, kind=Kind.hinted)
    velocity = Component(Signal, value=1.0, kind=Kind.config)

    def __init__(
        self,
        prefix: str = "",
        *,
        name: str,
        clock: VirtualClock | None = None,
        position: float = 0.0,
        velocity: float = 1.0,
        settling: float = 0.0,
        step: float = 0.0,
        egu: str = "degrees",
        **kwargs: Any,
    ) -> None:
        super().__init__(prefix, name=name, egu=egu, **kwargs)
        self.readback.name = self.name
        self.virtual_clock = clock or VirtualClock()
        self.velocity.put(checks.positive("velocity", velocity))
        self.settling, self.step = checks.non_negative("settling", settling), checks.non_negative("step", step)
        self._activity: Activity | None = None
        self._succeeds = True
        self.faults = Faults(("fail", "stall", "short"))
        self.inject, self.repair = self.faults.inject, self.faults.repair
        self.place(position)

    @property
    def limits(self) -> tuple[float, float]:
        """(0, 0) means none."""
        return self._limits

    @limits.setter
    def limits(self, limits: tuple[float, float]) -> None:
        self._limits: tuple[float, float] = checks.interval(self.name, limits)

    def place(self, position: float) -> None:
        """Be at `position`, without moving there."""
        self.readback.put(checks.finite("position", position))
        self._set_position(float(position))

    def check_value(self, pos: float) -> None:
        SoftPositioner.check_value(self, checks.finite(f"the position of {self.name}", pos))

    def stop(self, *, success: bool = False) -> None:
        if self._activity is not None:
            self._succeeds = success
            self._activity.interrupt()

    def move(self, position: float, wait: bool = True, **kwargs: Any) -> Any:
        self.check_value(position)
        self.stop()
        return super().move(position, wait=wait, **kwargs)

    def _setup_move(self, position: float, status: Any) -> None:
        start, end = self.position, round(position / self.step) * self.step if self.step else position
        if self.low_limit < self.high_limit:
            end = min(max(end, self.low_limit), self.high_limit)
        fault = self.faults.next(position)
        if fault:
            end = (start + end) / 2

        def arrive(share: float) -> None:
            self.place(end if share == 1 or fault == "stall" else start + share * (end - start))
            self._moving = False
            self._done_moving(success=fault != "fail" if share == 1 else self._succeeds)

        seconds = abs(end - start) / checks.positive("velocity", self.velocity.get()) + self.settling
        self._run_subs(sub_type=self.SUB_START)
        self._started_moving = self._moving = True
        clock = self.virtual_clock
        self._activity = clock.hang(arrive) if fault == "stall" else clock.run(seconds, arrive)
