"""What a Gaussian process on log intensities means for the intensities."""

import numpy as np

from ..checks import Array


def log_noise_variance(counts: Array) -> Array:
    """Variance of the log of an intensity that has Poisson noise (Eq. 35)."""
    # The printed form, rearranged so that millions of counts lose no digits.
    return np.log1p(2 / (counts * (np.sqrt(4 / counts + 1) + 1)))


def lognormal_std(mean: Array, variance: Array) -> Array:
    """Standard deviation of exp(F) for a normal F (Eq. 5)."""
    return np.sqrt(np.expm1(variance)) * np.exp(mean + variance / 2)
