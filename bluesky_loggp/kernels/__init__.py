"""Kernels and symmetries that a user can state.

A kernel ``k(x, x')`` is the covariance of a map's values at two points: it says how much a measurement at one tells of
the other. Kernels see each axis scaled to run from 0 to 1. The lengths and variances that you state are where learning
starts. The kernels follow Noack and Sethian, Commun. Appl. Math. Comput. Sci. 17, 131 (2022), to which equation
numbers in the source refer.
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
