"""What the fields of a motor record mean for a move, for Ophyd and ophyd-async alike."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from .. import checks
from ..tas import UnreachableError

Limits = tuple[float, float]
NO_LIMITS = (-math.inf, math.inf)

FIELDS = ("LLM", "HLM", "DIR", "VAL", "HLS", "LLS")
OPTIONAL_FIELDS = ("BDST", "LVIO")  # Ophyd's motor does without these, so an imitation of the record may too
ALARMS = ("LVIO", "HLS", "LLS")  # while none is set, the other fields need not be read after a move


class SetModeError(ValueError):
    """A motor record is in Set mode, in which a move would change its offset instead."""


class MoveError(RuntimeError):
    """A motor record reported a move as done, but refused it or ran into a limit switch."""


def check_set_mode(name: str, in_set_mode: bool) -> None:
    """Raise unless a demand may be written to a record whose SET field is as given."""
    if in_set_mode:
        raise SetModeError(
            f"{name} is in Set mode, where a move would change its offset and lose the alignment. "
            "Switch its record's SET field back to Use"
        )


def travel_limits(name: str, limits: Any) -> Limits:
    """A device's limits, with infinity for an open end. Equal ones mean none: Ophyd's (0, 0), plus any offset."""
    low, high = limits
    if low is not None and low == high and math.isfinite(low):
        return NO_LIMITS
    try:
        return checks.limits(name, limits)
    except ValueError as error:
        raise UnreachableError(f"{name} cannot move: {error}") from None


def reach(name: str, limits: Any, backlash: float, reversed_dial: bool) -> Limits:
    """The targets that a motor record takes from either side: it also tests the target less the backlash."""
    low, high = travel_limits(name, limits)
    overshoot = backlash if reversed_dial else -backlash  # BDST is on the dial
    narrowed = low - min(overshoot, 0), high - max(overshoot, 0)
    if not narrowed[0] < narrowed[1]:
        raise UnreachableError(
            f"{name} cannot move: its backlash of {backlash:g} fills its limits, {low:g} to {high:g}"
        )
    return narrowed


@dataclass(frozen=True)
class MotorState:
    """A motor record's fields at one moment."""

    name: str
    limits: Limits
    backlash: float
    reversed_dial: bool
    demand: float
    violated: bool
    switch: str | None  # the limit switch that is pressed, "low" or "high"

    @classmethod
    def from_fields(cls, name: str, values: Mapping[str, Any]) -> Self:
        return cls(
            name=name,
            limits=(float(values["LLM"]), float(values["HLM"])),
            backlash=float(values["BDST"]),
            reversed_dial=bool(values["DIR"]),
            demand=float(values["VAL"]),
            violated=bool(values["LVIO"]),
            switch="high" if values["HLS"] else "low" if values["LLS"] else None,
        )

    def check_arrival(self, target: float | None, before: Self | None = None) -> None:
        """Raise if the move that has just ended went wrong.

        Without a `target`, the motor may have had no part in the move, and only a change since `before` counts.
        """
        if target is None:
            refused = self.violated and not (before and before.violated)
            on_switch = self.switch is not None and not (before and before.switch)
        else:
            # The record takes a refused demand back. LVIO alone may be left from an earlier move.
            refused = self.violated and not math.isclose(self.demand, target, rel_tol=1e-9, abs_tol=1e-9)
            on_switch = self.switch is not None
        if refused:
            backlash = f", with a backlash of {self.backlash:g}" if self.backlash else ""
            raise MoveError(
                f"{self.name} refused the move{'' if target is None else f' to {target:.6g}'} and set LVIO: "
                f"its limits are {self.limits[0]:g} to {self.limits[1]:g}{backlash}"
            )
        if on_switch:
            raise MoveError(f"{self.name} ended its move on its {self.switch} limit switch")
