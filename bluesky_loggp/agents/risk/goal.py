"""What the user is after, and what a decision stores of the progress towards it."""

import math
from dataclasses import dataclass
from typing import Any

from ...storage import declare_kinds, to_json
from .estimates import Estimate
from .peaks import Dispersion, PeakEnergy
from .quantities import Function, Integral, Maximum, OwnQuantity, Quantity, Target, Warp
from .risk import SAMPLES, Belief, Sampling

QUANTITIES: dict[str, type[Quantity]] = {
    "intensity": Function,
    "integrated_intensity": Integral,
    "peak_energy": PeakEnergy,
    "dispersion": Dispersion,
    "function": Function,
    "warp": Warp,
    "integral": Integral,
    "maximum": Maximum,
}
declare_kinds(
    Quantity,
    {
        "Dispersion": Dispersion,
        "Function": Function,
        "Integral": Integral,
        "Maximum": Maximum,
        "OwnQuantity": OwnQuantity,
        "PeakEnergy": PeakEnergy,
        "Warp": Warp,
    },
    aliases=QUANTITIES,
)
_MOST_STORED = 9  # outputs of a quantity


def as_quantity(given: Any) -> Quantity:
    """From a quantity, its name, its JSON, or a function of the user's own."""
    if callable(given) and not isinstance(given, type):
        return OwnQuantity(given)
    return Quantity.from_json(given, "quantity")


@dataclass(frozen=True)
class Goal:
    quantity: Quantity
    precision: float | None  # the root of the risk at which to stop
    sampling: Sampling | None  # where given, closed forms are not used

    def to_dict(self) -> dict[str, Any]:
        sizes = self.sampling and {"outer": self.sampling.outer, "inner": self.sampling.inner}
        return {"quantity": to_json(self.quantity), "precision": self.precision, "monte_carlo": sizes}

    def reached(self, precision: float) -> str | None:
        """Why to stop, if so."""
        if self.precision is None or not precision <= self.precision:
            return None
        return f"the quantity is known to {precision:.3g}, and {self.precision:g} was asked"


def blank_progress(target: Target | None) -> dict[str, float]:
    names = target.names if target is not None and len(target.names) <= _MOST_STORED else ()
    figures = [f"{figure}_{name}" for name in names for figure in ("estimate", "std")]
    return dict.fromkeys(["precision", "expected_gain", *figures], math.nan)


def progress(target: Target, belief: Belief) -> dict[str, float]:
    """The estimate so far, if it is only a few numbers."""
    if not 0 < len(target.names) <= _MOST_STORED:
        return {}
    estimate = Estimate.of(target, belief, SAMPLES)
    figures = {"estimate": estimate.value.tolist(), "std": estimate.std.tolist()}
    return {f"{figure}_{name}": values[i] for i, name in enumerate(target.names) for figure, values in figures.items()}
