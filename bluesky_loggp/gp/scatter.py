"""By how much more than Poisson's law real counts differ from a smooth map."""

from dataclasses import dataclass, field

import numpy as np

from ..checks import Array

_USUAL = np.array([0.02, 0.001])  # a share of the rate, and a share of each range
_MOST_OF_POSITION = 0.003
SPREAD = np.array([1.2, 0.7])  # of the priors on their logarithms


@dataclass(frozen=True)
class Scatter:
    """An error of the rate that is the same everywhere, and one of the position, which tells where the map is steep.

    `theta` holds the logarithms of the two standard deviations over their usual values.
    """

    theta: Array = field(default_factory=lambda: np.zeros(2))

    @property
    def of_rate(self) -> float:
        """The standard deviation of the log rate."""
        return float(_USUAL[0] * np.exp(self.theta[0]))

    @property
    def of_position(self) -> float:
        """The standard deviation of a position in the unit cube."""
        return float(_USUAL[1] * np.exp(self.theta[1]))

    def terms(self, squared_slopes: Array) -> Array:
        """(n, 2): the variance of the log rate from each of the two."""
        return np.column_stack([np.full(len(squared_slopes), self.of_rate**2), self.of_position**2 * squared_slopes])

    def credible(self) -> "Scatter":
        """Without more error of position than an instrument has.

        A fit takes more, to excuse features that are too sharp for its kernel. That protects the kernel, but the map
        must still show those features.
        """
        return Scatter(np.minimum(self.theta, [np.inf, np.log(_MOST_OF_POSITION / _USUAL[1])]))

    def variance(self, squared_slopes: Array) -> Array:
        return np.asarray(self.terms(squared_slopes).sum(axis=1))
