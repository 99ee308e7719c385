"""What a run takes for a fault, and how much of that it puts up with."""

from dataclasses import dataclass
from typing import NamedTuple

from .. import checks

_UNKNOWN_SECONDS = 3600.0  # a cryostat may well take half of this


class Fault(NamedTuple):
    kind: str  # one of those in runs/layout.py
    message: str
    anywhere: bool = False  # whether it would have happened at any place, so that this one is not to be avoided

    def __str__(self) -> str:
        return f"{self.kind}: {self.message}"


@dataclass(frozen=True, kw_only=True)
class Tolerances:
    """Arguments of both plans, with their defaults. docstrings.py describes each."""

    max_failures: int = 20
    retry_wait: float = 10.0
    move_timeout: float | None = None
    count_timeout: float | None = None
    agent_timeout: float = 120.0
    position_tolerance: float = 0.05
    min_beam: float = 0.1
    max_hours_without_beam: float = 12.0
    check_readings: bool = True

    def __post_init__(self) -> None:
        checks.whole("max_failures", self.max_failures, 1)
        checks.non_negative("retry_wait", self.retry_wait)
        checks.positive("agent_timeout", self.agent_timeout)
        checks.positive("max_hours_without_beam", self.max_hours_without_beam)
        for name in ("move_timeout", "count_timeout"):
            if getattr(self, name) is not None:
                checks.positive(name, getattr(self, name))
        if checks.non_negative("min_beam", self.min_beam) >= 1:
            raise ValueError(f"min_beam is a share of the usual monitor rate, below 1, not {self.min_beam!r}")
        if not isinstance(self.check_readings, bool):
            raise ValueError(f"check_readings must be True or False, not {self.check_readings!r}")

    def for_move(self, expected: float, sure: bool) -> float:
        return self.move_timeout or 3 * expected + (120.0 if sure else _UNKNOWN_SECONDS)

    def for_count(self, expected: float | None, to_monitor: bool) -> float:
        if self.count_timeout is not None:
            return (expected or 0.0) + self.count_timeout
        return _UNKNOWN_SECONDS if expected is None else (10 if to_monitor else 1.5) * expected + 60.0

    def for_call(self, expected: float | None) -> float:
        """A model's time may vary widely with its parameters, and a call that is given up is lost."""
        return self.count_timeout or max(_UNKNOWN_SECONDS, 10 * (expected or 0.0))

    def pause_after(self, failures: int) -> float:
        """Devices that are down fail at once, and would use up `max_failures` before a controller has restarted."""
        return 0.0 if failures < 2 else min(2.0 ** min(failures - 2, 30), self.retry_wait)
