"""The Poisson likelihood, in the forms that fits of counts need."""

import numpy as np
from scipy.special import kl_div

from .checks import Array


def log_likelihood(counts: Array, exposures: Array, rates: Array) -> float:
    """The logarithm of the probability of the counts, less the terms that do not depend on the rates.

    Parameters
    ----------
    counts, exposures : array (points,)
    rates : array (points,)
        Counts for a unit of exposure.

    Returns
    -------
    float
    """
    return float(counts @ np.log(rates) - exposures @ rates)


def log_likelihood_ratio(counts: Array, exposures: Array, rates: Array, reference: Array) -> Array:
    """For each count, the logarithm of its probability at `rates` over that at the `reference` rates."""
    return counts * np.log(rates / reference) - exposures * (rates - reference)


def deviance(counts: Array, expected: Array) -> Array:
    """For each count, twice the log-likelihood by which `expected` falls short of a perfect fit.

    Its sum is the chi-square of counts: a right model gives about one for each degree of freedom.
    """
    return np.asarray(2 * kl_div(counts, expected))


def deviance_residuals(counts: Array, expected: Array) -> Array:
    """The signed roots of the deviances. Least squares of these is a fit by the Poisson likelihood."""
    return np.sign(counts - expected) * np.sqrt(np.maximum(deviance(counts, expected), 0))


def scoring_step(counts: Array, expected: Array, slope: Array) -> tuple[Array, Array]:
    """Fisher's scoring: near a fit, each count acts as a normal measurement of the quantity that is fitted.

    Parameters
    ----------
    counts, expected : array
        As measured, and as the present fit has them.
    slope : array
        The derivative of `expected` by the fitted quantity, such as the rate or its logarithm.

    Returns
    -------
    step : array
        By how much each count alone would change the quantity.
    variance : array
        Of that measurement.
    """
    return (counts - expected) / slope, expected / slope**2
