"""The kernels among which the evidence of a map's counts decides."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from ..checks import Array
from .warped import WarpedKernel


class Learnable(Protocol):
    """What `learn` and `Prior` need of a kernel. `WarpedKernel` says what each member means."""

    @property
    def theta(self) -> Array: ...

    @property
    def spread(self) -> Array: ...

    @property
    def bent(self) -> tuple[int, ...]: ...

    @property
    def axis_lengths(self) -> Array: ...

    def with_theta(self, theta: Array) -> Self: ...

    def bending(self, axes: tuple[int, ...]) -> Self: ...

    def described(self, names: Sequence[str]) -> dict[str, float]: ...

    def places(self, x: Array) -> Array: ...

    def embed(self, x: Array) -> Array: ...

    def between(self, u: Array, v: Array) -> Array: ...

    def diagonal(self, x: Array) -> Array: ...

    def with_derivatives(self, x: Array) -> tuple[Array, Callable[[Array, Array], tuple[Array, Array]]]: ...

    def with_learnt_spreads(self, determined: Array) -> Self: ...

    def shifts(self, x: Array, embedded: Array, alpha: Array) -> np.ndarray: ...


@dataclass(frozen=True)
class Family:
    """Each of `starts` is learnt as it is, and then free to bend along each set of axes in `bends`."""

    starts: tuple[Learnable, ...]
    bends: tuple[tuple[int, ...], ...]  # the first is the one that steers
    channels: int = 0  # on the last axis

    @classmethod
    def plain(cls, dimension: int) -> Self:
        return cls((WarpedKernel.stationary(dimension),), usual_bends(dimension, dimension - 1))


def usual_bends(dimension: int, energy: int) -> tuple[tuple[int, ...], ...]:
    """A dispersion is straightened along the energy. A steep branch or a crossing needs all the axes."""
    return tuple(sorted({(energy,), tuple(range(dimension))}, key=len, reverse=True))
