"""The shapes of peaks, and of a damped mode that is seen through a Gaussian resolution."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import exprel

from .units import FWHM_PER_SIGMA, MEV_PER_KELVIN

Floats = NDArray[np.floating]  # of single or double precision

# The four-pole Pade approximant of the Faddeeva function (Martin, Donoso and Zamudio-Cristi, J. Math. Phys. 21, 280),
# as two pairs: the depth and the place of each pole, and the real and imaginary parts of its residue.
_POLES = (
    (1.21498213255731, 1.23588765343592, -0.546796859834032, 0.037196505239277),
    (1.35094358543273, 0.378611612386277, 1.046796859834027, -2.101852568038518),
)

_NODES = np.linspace(-5, 5, 251)  # standard deviations of a Gaussian
_WEIGHTS = np.exp(-0.5 * _NODES**2) / np.exp(-0.5 * _NODES**2).sum()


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


def gaussian_part(fwhm: float, lorentzian_fwhm: float) -> float:
    """The Gaussian's full width in a Voigt profile, to 0.02 % (Olivero and Longbothum, JQSRT 17, 233)."""
    return math.sqrt(max((fwhm - 0.5346 * lorentzian_fwhm) ** 2 - 0.2166 * lorentzian_fwhm**2, 0.0))


def voigt_width(gaussian_fwhm: float, lorentzian_fwhm: float) -> float:
    """The full width of a Voigt profile. It is the inverse of `gaussian_part`."""
    return 0.5346 * lorentzian_fwhm + math.sqrt(0.2166 * lorentzian_fwhm**2 + gaussian_fwhm**2)


def damped_oscillator(en: Floats, energy: float, damping: float, temperature: float, resolution: float = 0.0) -> Floats:
    """S(E) of a damped harmonic oscillator, on both sides of the elastic line.

    With weak damping it is a Lorentzian of unit area and full width `damping` at +`energy`, and a weaker one at
    -`energy`. `resolution` is the full width of a Gaussian, which may be up to 25 times the `damping`.
    """
    if resolution:
        sigma = resolution / FWHM_PER_SIGMA
        return damped_oscillator(en[..., None] + sigma * _NODES, energy, damping, temperature) @ _WEIGHTS
    kt = max(MEV_PER_KELVIN * temperature, 1e-9)
    # E (n(E) + 1) = kT / exprel(-E / kT), which holds at E = 0 too.
    thermal = exprel(-energy / kt) / exprel(np.minimum(-en / kt, 700))
    return np.asarray(thermal * (2 / math.pi) * energy**2 * damping / ((en**2 - energy**2) ** 2 + (damping * en) ** 2))
