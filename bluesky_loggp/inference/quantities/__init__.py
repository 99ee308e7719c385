"""Quantities of interest: what a user wants to know of a function, and what is known of it."""

from .base import Quantity, Scope, Target
from .basic import Function, Integral, Maximum, OwnQuantity, Warp
from .estimates import Estimate
from .kinds import QUANTITIES, QuantityLike, as_quantity
from .nodes import NodePosterior
from .peaks import DispersionCurve, PeakEnergy

__all__ = [
    "QUANTITIES",
    "DispersionCurve",
    "Estimate",
    "Function",
    "Integral",
    "Maximum",
    "NodePosterior",
    "OwnQuantity",
    "PeakEnergy",
    "Quantity",
    "QuantityLike",
    "Scope",
    "Target",
    "Warp",
    "as_quantity",
]
