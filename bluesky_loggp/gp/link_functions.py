"""From the value f of a Gaussian process to the logarithm of a rate over the background's level."""

from typing import Protocol

import numpy as np
from scipy.special import expit

from ..checks import Array

_LEAK = 0.015  # the slope far below the knee: a background may be a little lower in places than its level
_KNEE = 4.5  # the f at which signal and background are about equal


class LinkFunction(Protocol):
    """It rises with f, and is 0 at f = 0."""

    def __call__(self, f: Array) -> Array: ...

    def slope(self, f: Array) -> Array: ...

    def inverse(self, log_ratio: Array) -> Array: ...


class _Logarithmic(LinkFunction):
    """The process is the log rate itself. It suits a background that has structure of its own."""

    def __call__(self, f: Array) -> Array:
        return f

    def slope(self, f: Array) -> Array:
        return np.ones_like(f)

    def inverse(self, log_ratio: Array) -> Array:
        return log_ratio


class _Additive(LinkFunction):
    """The exponential of the process adds to a nearly flat background, so counts far apart average there."""

    def __call__(self, f: Array) -> Array:
        added = np.logaddexp(0, f - _KNEE) - np.logaddexp(0, -_KNEE)
        return np.asarray(_LEAK * f + (1 - _LEAK) * added)

    def slope(self, f: Array) -> Array:
        return np.asarray(_LEAK + (1 - _LEAK) * expit(f - _KNEE))

    def inverse(self, log_ratio: Array) -> Array:
        f = log_ratio + _KNEE
        for _ in range(10):  # Newton's method cannot fail on a convex function
            f = f - (self(f) - log_ratio) / self.slope(f)
        return f


LOGARITHMIC: LinkFunction = _Logarithmic()
ADDITIVE: LinkFunction = _Additive()
