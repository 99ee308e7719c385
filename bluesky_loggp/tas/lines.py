"""The shape of a damped mode, seen through a Gaussian resolution."""

from typing import Any

import numpy as np

from .units import MEV_PER_KELVIN

# The four-pole Pade approximant of the Faddeeva function (Martin, Donoso and Zamudio-Cristi, J. Math. Phys. 21, 280),
# as two pairs: the depth and the place of each pole, and the real and imaginary parts of its residue.
_POLES = (
    (1.21498213255731, 1.23588765343592, -0.546796859834032, 0.037196505239277),
    (1.35094358543273, 0.378611612386277, 1.046796859834027, -2.101852568038518),
)


def voigt(offset: Any, sigma: Any, half_width: Any) -> Any:
    """A Lorentzian folded with a Gaussian, of unit area, in single precision. The arguments broadcast.

    It is many times quicker than scipy's, most of all where only `offset` is large.
    """
    unit = 1 / (np.sqrt(2) * np.asarray(sigma))
    squared = np.minimum(np.square(np.asarray(offset, dtype=np.float32) * unit.astype(np.float32)), 1e12)
    total = np.float32(0)
    for depth, place, real, imaginary in _POLES:
        y = half_width * unit + depth
        reach, even = y**2 + place**2, 2 * (real * y - imaginary * place) * unit / np.pi
        odd = 4 * imaginary * place * unit / np.pi
        reach, constant, slope = (np.asarray(v, dtype=np.float32) for v in (reach, even * reach, even + odd))
        below = np.square(squared + reach)
        below -= np.float32(4 * place**2) * squared
        above = slope * squared
        above += constant
        above /= below
        total = total + above
    return np.maximum(total, 0)


def occupation(energy: Any, temperature: Any) -> Any:
    """Bose's, of a mode at `energy` in meV and `temperature` in K, in single precision."""
    coldness = (1 / np.maximum(MEV_PER_KELVIN * np.asarray(temperature), 1e-9)).astype(np.float32)
    ratio = np.clip(np.asarray(energy, dtype=np.float32) * coldness, 1e-4, 30)
    return 1 / (np.exp(ratio) - 1)
