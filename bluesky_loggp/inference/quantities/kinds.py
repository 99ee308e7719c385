"""The names by which users give quantities, and under which runs store them."""

from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from ...checks import Array
from ...storage import declare_kinds
from .base import Quantity
from .basic import Function, Integral, Maximum, OwnQuantity, Warp
from .peaks import DispersionCurve, PeakEnergy

QuantityLike = Quantity | str | Mapping[str, Any] | Callable[[Array, Array], ArrayLike]

QUANTITIES: dict[str, type[Quantity]] = {
    "intensity": Function,
    "integrated_intensity": Integral,
    "peak_energy": PeakEnergy,
    "dispersion": DispersionCurve,
    "function": Function,
    "warp": Warp,
    "integral": Integral,
    "maximum": Maximum,
}
declare_kinds(
    Quantity,
    {
        "Dispersion": DispersionCurve,
        "Function": Function,
        "Integral": Integral,
        "Maximum": Maximum,
        "OwnQuantity": OwnQuantity,
        "PeakEnergy": PeakEnergy,
        "Warp": Warp,
    },
    aliases=QUANTITIES,
)


def as_quantity(given: QuantityLike) -> Quantity:
    """From a quantity, its name, its JSON, or a function of the user's own."""
    if callable(given) and not isinstance(given, type):
        return OwnQuantity(given)
    return Quantity.from_json(given, "quantity")  # type: ignore[arg-type]  # it refuses a class
