"""How well a fit explains its data as a whole, and the warning when it does not."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from scipy import stats

from .. import poisson
from ..checks import Array

# A fit is poor only if both are passed. The first spares few data, and the second many, since no model is exact.
POOR_P_VALUE = 1e-4
POOR_REDUCED_DEVIANCE = 1.5  # at which the error bars are too small by a fifth

_MANY_COUNTS = 20.0  # expected at a point, from which its deviance is a chi-square to within 1 %
_OUTCOMES = np.arange(60.0)[:, None]  # all that fewer expected counts can give


class PoorFitWarning(UserWarning):
    """A fit is far from its data, so its values and error bars do not hold."""


@dataclass(frozen=True)
class GoodnessOfFit:
    """The deviance of a fit, beside what a right model would give. Print it for a summary.

    Parameters
    ----------
    deviance : float
        The Poisson deviance of counts, or the chi-square of normal data.
    expected, variance : float
        The mean and the variance of that for a right model. With many counts at each point, they are the degrees of
        freedom and twice that.
    """

    deviance: float
    expected: float
    variance: float

    @classmethod
    def of_chi_square(cls, chi_square: float, degrees_of_freedom: float) -> "GoodnessOfFit":
        """For normal data.

        Parameters
        ----------
        chi_square, degrees_of_freedom : float

        Returns
        -------
        GoodnessOfFit
        """
        return cls(float(chi_square), float(degrees_of_freedom), 2.0 * degrees_of_freedom)

    @classmethod
    def of_counts(cls, counts: Array, fitted: Array, parameters: float) -> "GoodnessOfFit":
        """For Poisson counts. Points of few counts add less than one each, and so cannot hide a misfit of the others.

        Parameters
        ----------
        counts, fitted : array (n,)
            As measured, and as the fit expects them.
        parameters : float
            How many were fitted, or their effective number.

        Returns
        -------
        GoodnessOfFit
        """
        fitted = np.maximum(fitted, 1e-12)
        few = fitted[fitted < _MANY_COUNTS]
        probabilities = stats.poisson.pmf(_OUTCOMES, few)
        deviances = poisson.deviance(_OUTCOMES, few)
        means = (probabilities * deviances).sum(axis=0)
        many = len(fitted) - len(few)
        expected = many + means.sum()
        variance = 2 * many + (probabilities * (deviances - means) ** 2).sum()
        left = max(len(fitted) - parameters, 1) / len(fitted)  # the share that the fit has not used up
        return cls(float(poisson.deviance(counts, fitted).sum()), float(left * expected), float(left * variance))

    @property
    def reduced_deviance(self) -> float:
        """The deviance over the expected one: about 1 for a right model."""
        return self.deviance / self.expected

    @property
    def p_value(self) -> float:
        """The chance that a right model would do as badly, by a gamma distribution of that mean and variance."""
        scale = self.variance / self.expected
        return float(stats.gamma.sf(self.deviance, self.expected / scale, scale=scale))

    @property
    def poor(self) -> bool:
        """Whether the reduced deviance is above 1.5, and that is beyond chance: a `p_value` below 0.0001."""
        if not math.isfinite(self.deviance):
            return True
        return self.reduced_deviance > POOR_REDUCED_DEVIANCE and self.p_value < POOR_P_VALUE

    def __str__(self) -> str:
        return f"the deviance is {self.deviance:.4g}, where a right model would give about {self.expected:.3g}"

    def warn_if_poor(self, subject: str, remedy: str, stacklevel: int = 2) -> None:
        """Give a `PoorFitWarning` if the fit is `poor`.

        Parameters
        ----------
        subject : str
            What was fitted, such as "the map".
        remedy : str
            A sentence on what to do.
        stacklevel : int
            As for `warnings.warn`, counted from the caller.
        """
        if self.poor:
            message = f"{subject} fits poorly: {self}. Its values and error bars do not hold. {remedy}"
            warnings.warn(message, PoorFitWarning, stacklevel=stacklevel + 1)
