"""A stated kernel in the place of the default agent's own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..checks import Array
from ..gp.warped import Derivatives
from .base import BoundKernel


@dataclass(frozen=True)
class StatedKernel:
    """A `gp.family.Learnable` that has no warp. `embed` takes the model's coordinates to the space's unit cube."""

    kernel: BoundKernel
    embed: Callable[[Array], Array]
    places: Callable[[Array], Array]
    axis_lengths: Array
    bent: tuple[int, ...] = ()

    @property
    def theta(self) -> Array:
        return self.kernel.theta

    @property
    def spread(self) -> Array:
        return self.kernel.form.spread

    def with_theta(self, theta: Array) -> Self:
        return replace(self, kernel=self.kernel.with_theta(theta))

    def bending(self, axes: tuple[int, ...]) -> Self:
        return self

    def with_learnt_spreads(self, determined: Array) -> Self:
        return self

    def described(self, names: Sequence[str]) -> dict[str, float]:
        return self.kernel.learnt()

    def between(self, u: Array, v: Array) -> Array:
        return self.kernel(u, v)

    def diagonal(self, x: Array) -> Array:
        return self.kernel.diagonal(x)

    def with_derivatives(self, x: Array) -> tuple[Array, Derivatives]:
        u = self.embed(x)

        def derivatives(weights: Array, alpha: Array) -> tuple[Array, Array]:
            sums, products = np.empty(len(self.theta)), np.empty((len(x), len(self.theta)))
            for column, slope in enumerate(self.kernel.slopes(u)):
                sums[column], products[:, column] = np.vdot(weights, slope), slope @ alpha
            return sums, products

        return self.kernel(u, u), derivatives

    def shifts(self, x: Array, embedded: Array, alpha: Array) -> Array:
        return np.empty((len(x), 0))
