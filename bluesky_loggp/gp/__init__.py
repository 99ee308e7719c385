"""Gaussian processes: arrays in, arrays out. Equation numbers are those of the log-GP paper."""

from .fitting import Fit, MarginalLikelihood, fit_kernel
from .kernels import RBF, Kernel, Matern52, WithOffset
from .poisson import PoissonMap
from .posterior import Posterior

__all__ = [
    "RBF",
    "Fit",
    "Kernel",
    "MarginalLikelihood",
    "Matern52",
    "PoissonMap",
    "Posterior",
    "WithOffset",
    "fit_kernel",
]
