"""A Gaussian process as a finite sum of sines (Solin and Sarkka 2020): arrays in, arrays out.

Equation numbers are those of "GaussED: A Python Package for Sequential Experimental Design".
"""

from .basis import SineBasis
from .coefficients import Coefficients
from .evidence import Hyperparameters, fit_spectrum
from .spectrum import Factor, Spectrum

__all__ = ["Coefficients", "Factor", "Hyperparameters", "SineBasis", "Spectrum", "fit_spectrum"]
