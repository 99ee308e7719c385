"""Sequential design by the Bayes risk of a quantity of interest.

Equation numbers are those of "GaussED: A Python Package for Sequential Experimental Design".
"""

from ...kernels.tied import Anova, Isotropic
from .agent import BayesRiskAgent
from .design_sets import Box, DesignSet, Listed
from .estimates import Estimate
from .functionals import (
    Derivative,
    Functional,
    Gradient,
    Laplacian,
    LineIntegrals,
    OwnFunctional,
    ResolutionAverage,
    Value,
)
from .peaks import Dispersion, PeakEnergy
from .process import SpectralProcess
from .quantities import Function, Integral, Maximum, OwnQuantity, Quantity, Warp

__all__ = [
    "Anova",
    "BayesRiskAgent",
    "Box",
    "Derivative",
    "DesignSet",
    "Dispersion",
    "Estimate",
    "Function",
    "Functional",
    "Gradient",
    "Integral",
    "Isotropic",
    "Laplacian",
    "LineIntegrals",
    "Listed",
    "Maximum",
    "OwnFunctional",
    "OwnQuantity",
    "PeakEnergy",
    "Quantity",
    "ResolutionAverage",
    "SpectralProcess",
    "Value",
    "Warp",
]
