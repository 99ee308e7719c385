"""Quantities of interest: what a user wants to know of a function, and what is known of it."""

from .base import Quantity as Quantity
from .base import Scope as Scope
from .base import Target as Target
from .basic import Function as Function
from .basic import Integral as Integral
from .basic import Maximum as Maximum
from .basic import OwnQuantity as OwnQuantity
from .basic import Warp as Warp
from .estimates import Estimate as Estimate
from .kinds import QUANTITIES as QUANTITIES
from .kinds import QuantityLike as QuantityLike
from .kinds import as_quantity as as_quantity
from .nodes import NodePosterior as NodePosterior
from .peaks import DispersionCurve as DispersionCurve
from .peaks import PeakEnergy as PeakEnergy
