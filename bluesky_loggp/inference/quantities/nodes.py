"""What is known of a function at the nodes of a quantity."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...checks import Array

LARGEST_EXPONENT = 60.0  # its exponential still fits in single precision


@dataclass(frozen=True)
class NodePosterior:
    """A Gaussian process at the nodes. With `log`, the function is its exponential.

    All but the mean are functions, since each is costly and few risks need them all.
    """

    mean: Array
    variance: Callable[[], Array]
    covariance: Callable[[], Array]
    deviations: Callable[[int], Array]  # that many samples less the mean, as rows; each time the same
    log: bool = False

    def function(self, process: Array) -> Array:
        """The function's values, for those of the process."""
        return np.exp(np.minimum(process, LARGEST_EXPONENT)) if self.log else process


def normal_draws(count: int, size: int) -> Array:
    """(count, size) standard normal numbers, always the same. The second half of the rows is minus the first.

    The leading columns are exactly uncorrelated, so that chance does not make an idle experiment look useful.
    """
    return _draws(count // 2, 1 << (max(size, count // 2) - 1).bit_length())[:, :size]


@functools.lru_cache(maxsize=6)
def _draws(half: int, width: int) -> Array:
    normals = np.random.default_rng(0).standard_normal((width, half)).T
    turned, triangle = np.linalg.qr(normals[:, :half])
    normals[:, :half] = np.sqrt(half) * turned * np.sign(triangle.diagonal())
    draws = np.vstack([normals, -normals])
    draws.flags.writeable = False
    return draws
