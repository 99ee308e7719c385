"""Kernels and symmetries that a user can state.

Equation numbers are those of Noack and Sethian, Commun. Appl. Math. Comput. Sci. 17, 131 (2022).
"""

from . import kinds as kinds
from .base import Constant, Kernel, Product, Sum
from .crystal import CrystalSymmetry
from .regression import Regression
from .stationary import RBF, Additive, Exponential, Matern, Multiplicative
from .symmetry import Mirror, Operations, Periodic, Rotation, Symmetric, Symmetry
from .varying import Channels, NonStationary, Scaled

__all__ = [
    "RBF",
    "Additive",
    "Channels",
    "Constant",
    "CrystalSymmetry",
    "Exponential",
    "Kernel",
    "Matern",
    "Mirror",
    "Multiplicative",
    "NonStationary",
    "Operations",
    "Periodic",
    "Product",
    "Regression",
    "Rotation",
    "Scaled",
    "Sum",
    "Symmetric",
    "Symmetry",
]
