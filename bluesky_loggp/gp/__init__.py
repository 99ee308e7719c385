"""Gaussian processes: arrays in, arrays out."""

from ..legacy import moved_names
from .covariance import Covariance
from .fitting import KernelFit, MarginalLikelihood, fit_kernel
from .poisson_map import PoissonMap
from .posterior import Posterior
from .stationary import Matern52, SquaredExponential, WithOffset

__all__ = [
    "RBF",
    "Covariance",
    "Fit",
    "Kernel",
    "KernelFit",
    "MarginalLikelihood",
    "Matern52",
    "PoissonMap",
    "Posterior",
    "SquaredExponential",
    "WithOffset",
    "fit_kernel",
]
__getattr__ = moved_names(__name__)
