"""The shape of a damped mode, seen through a Gaussian resolution."""

import math

import numpy as np
from numpy.typing import NDArray

from .units import MEV_PER_KELVIN

Floats = NDArray[np.floating]  # of single or double precision

# The four-pole Pade approximant of the Faddeeva function (Martin, Donoso and Zamudio-Cristi, J. Math. Phys. 21, 280),
# as two pairs: the depth and the place of each pole, and the real and imaginary parts of its residue.
_POLES = (
    (1.21498213255731, 1.23588765343592, -0.546796859834032, 0.037196505239277),
    (1.35094358543273, 0.378611612386277, 1.046796859834027, -2.101852568038518),
)


def voigt(offset: Floats, sigma: Floats | float, half_width: Floats | float) -> Floats:
    """A Lorentzian convolved with a Gaussian, of unit area, good to 0.15 % of its height and quicker than scipy's.

    The arguments broadcast, and single precision stays so.
    """
    unit = math.sqrt(0.5) / sigma
    squared = np.square(offset * unit)
    damping = half_width * unit
    total: Floats | float = 0.0
    for depth, place, real, imaginary in _POLES:
        y = damping + depth
        both = y * y + place**2 + squared
        numerator = (real * y - imaginary * place) * both + 2 * imaginary * place * squared
        total = total + numerator / (both * both - 4 * place**2 * squared)
    return np.abs(total) * unit * (2 / math.pi)  # far out on a pure Gaussian, the approximant dips below zero


def bose_occupation(energy: Floats, temperature: Floats | float) -> Floats:
    """Of a mode at `energy` in meV and `temperature` in K. It has the type of `energy`."""
    beta = (1 / np.maximum(MEV_PER_KELVIN * np.asarray(temperature), 1e-9)).astype(energy.dtype)
    return 1 / (np.exp(np.clip(energy * beta, 1e-4, 30)) - 1)
