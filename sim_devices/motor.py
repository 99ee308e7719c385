"""A motor with a velocity and limits."""

from typing import Any

from ophyd import Component, Device, Kind, Signal, SoftPositioner

from bluesky_loggp import checks

from .clock import Activity, VirtualClock
from .faults import Faults


class SimMotor(Device, SoftPositioner):
    """Takes distance / velocity + `settling` seconds of its clock. Readbacks are multiples of `step`, if given.

    `inject` makes moves go wrong, half way: they "fail", "stall" until stopped, or end "short" and report success.

    Parameters
    ----------
    prefix : str
        Unused; Ophyd's components pass it.
    name : str
        Of the motor and of its readback's field.
    clock : VirtualClock, optional
        By default one of its own.
    position : float
        Where it starts.
    velocity : float
        In its units a second.
    settling : float
        Seconds that are added to every move.
    step : float
        The resolution of the readback; 0 is exact.
    egu : str
        Its units.
    **kwargs
        For Ophyd's `SoftPositioner`, such as `limits`.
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
        self.limits = self._limits
        self.readback.name = self.name
        self.virtual_clock = clock or VirtualClock()
        self.velocity.put(checks.positive("velocity", velocity))
        self.settling = checks.non_negative("settling", settling)
        self.step = checks.non_negative("step", step)
        self._activity: Activity | None = None
        self._succeeds = True
        self.faults = Faults(("fail", "stall", "short"))
        self.inject = self.faults.inject
        self.repair = self.faults.repair
        self.place(position)

    @property
    def limits(self) -> tuple[float, float]:
        """(low, high). Give None for an open end; (0, 0) means no limits, as in Ophyd."""
        return self._limits

    @limits.setter
    def limits(self, limits: tuple[float | None, float | None]) -> None:
        unlimited = isinstance(limits, tuple | list) and tuple(limits) == (0, 0)
        self._limits: tuple[float, float] = (0, 0) if unlimited else checks.limits(self.name, limits)

    def place(self, position: float) -> None:
        """Be somewhere, without moving there.

        Parameters
        ----------
        position : float
            In the motor's units.
        """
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
        start = self.position
        end = round(position / self.step) * self.step if self.step else position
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
