"""Stationary kernels whose lengths are tied to each other: among the axes, or among the terms of a sum."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from .base import LENGTH_SPREAD, VARIANCE_SPREAD, Kernel, Space, as_kernel, columns
from .stationary import RBF, Exponential, Matern, lengths_along

_FALL = 0.3  # of the starting variance, with each further axis of a term


class Tied(Kernel):
    """A sum of `parts`, each with the places of its hyperparameters in theta. Places may repeat."""

    parts: list[tuple[Kernel, list[int]]]

    def __init__(self, kernel: Any) -> None:
        stationary = as_kernel(kernel)
        if not isinstance(stationary, RBF | Exponential | Matern) or stationary.metric is not None:
            raise ValueError(f"{type(self).__name__} takes RBF, Exponential or Matern, without a metric: {kernel!r}")
        self.kernel = stationary

    def value(self, theta: Array, a: Array, b: Array) -> Array:
        return np.asarray(sum(part.value(theta[places], a, b) for part, places in self.parts))

    def slopes(self, theta: Array, a: Array, b: Array) -> Iterator[Array]:
        slopes = np.zeros((len(theta), *np.broadcast_shapes(a.shape, b.shape)[:-1]))
        for part, places in self.parts:
            for place, slope in zip(places, part.slopes(theta[places], a, b), strict=True):
                slopes[place] += slope
        yield from slopes


class Isotropic(Tied):
    """A stationary kernel that learns one factor on all of its lengths, and so keeps their proportions.

    Parameters
    ----------
    kernel : RBF, Exponential or Matern
        It must have no `metric`.
    """

    def bind(self, space: Space) -> list[float]:
        part = self.kernel.bound(space)
        self.parts = [(part, [0, *[1] * (len(part.spread) - 1)])]
        return [VARIANCE_SPREAD, LENGTH_SPREAD]

    def learnt(self, theta: Array) -> dict[str, float]:
        [(part, places)] = self.parts
        return part.learnt(theta[places])


class Anova(Tied):
    """The kernel for a map that is a sum of functions of a few axes each.

    ``k(x, x') = k_1 + k_2 + ... + k_12 + k_13 + ...``, where k_12 is a copy of `kernel` on the first two axes alone.

    Each term learns its own variance. All share one length for each axis.

    Parameters
    ----------
    kernel : RBF, Exponential or Matern
        It must have no `metric`.
    order : int
        The most axes in one term; by default 2.
    """

    def __init__(self, kernel: Any, order: int = 2) -> None:
        super().__init__(kernel)
        self.order = checks.whole("order", order, 1)

    def bind(self, space: Space) -> list[float]:
        self._names = names = [space.names[column] for column in columns(self.kernel.axes, space, self)]
        self._lengths = lengths_along(self.kernel.lengths, names, self.kernel)
        sizes = range(1, min(self.order, len(names)) + 1)
        sets = [list(axes) for size in sizes for axes in itertools.combinations(range(len(names)), size)]
        self.parts = []
        for number, axes in enumerate(sets):
            own = {
                "lengths": self._lengths[axes].tolist(),
                "variance": self.kernel.variance * _FALL ** (len(axes) - 1),
                "axes": [names[axis] for axis in axes],
            }
            part = type(self.kernel)(**self.kernel.arguments() | own).bound(space)
            self.parts.append((part, [len(names) + number, *axes]))
        return [*[LENGTH_SPREAD] * len(names), *[VARIANCE_SPREAD] * len(sets)]

    def learnt(self, theta: Array) -> dict[str, float]:
        lengths = self._lengths * np.exp(theta[: len(self._names)])
        values = {f"length_{name}": float(length) for name, length in zip(self._names, lengths, strict=True)}
        for part, places in self.parts:
            axes = "_".join(self._names[axis] for axis in places[1:])
            values[f"variance_{axes}"] = part.learnt(theta[places])["variance"]
        return values
