"""The kernels among which the evidence of a map's counts decides."""

from dataclasses import dataclass
from typing import Self

from .covariance import Covariance
from .warped import WarpedKernel


@dataclass(frozen=True)
class Family:
    """Each of `starts` is learnt as it is, and then free to bend along each set of axes in `bends`."""

    starts: tuple[Covariance, ...]
    bends: tuple[tuple[int, ...], ...]  # the first is the one that steers
    channels: int = 0  # on the last axis

    @classmethod
    def plain(cls, dimension: int) -> Self:
        return cls((WarpedKernel.stationary(dimension),), usual_bends(dimension, dimension - 1))


def usual_bends(dimension: int, energy: int) -> tuple[tuple[int, ...], ...]:
    """A dispersion is straightened along the energy. A steep branch or a crossing needs all the axes."""
    return tuple(sorted({(energy,), tuple(range(dimension))}, key=len, reverse=True))
