"""Kernels that depend only on the gap between two points."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from .base import LENGTH_SPREAD, VARIANCE_SPREAD, Kernel, Product, Space, Sum, as_kernel, axis_names, columns
from .profiles import checked_order, correlation, decline

USUAL_LENGTH = 0.1
Lengths = float | Sequence[float]


def checked_lengths(lengths: Any) -> float | list[float]:
    if np.ndim(lengths) == 0:
        return checks.positive("lengths", lengths)
    return [checks.positive("each of lengths", length) for length in lengths]


def lengths_along(lengths: float | list[float] | None, names: Sequence[str], owner: object) -> Array:
    if isinstance(lengths, list) and len(lengths) != len(names):
        raise ValueError(
            f"{type(owner).__name__} has {len(lengths)} lengths, but acts on the {len(names)} axes {tuple(names)}. "
            "Give one length, or one for each axis"
        )
    return np.array(np.broadcast_to(lengths or USUAL_LENGTH, len(names)))


class _Stationary(Kernel):
    """variance * profile(|u - u'|), where u is x / lengths, and with a metric also sheared.

    `lengths` are shares of each axis's range. A `metric` M takes their place: the squared distance is then
    (x - x') M (x - x') (Eq. 20), and all of M is learnt. `axes` names those that it acts on; by default all.
    """

    def __init__(
        self,
        lengths: Lengths | None = None,
        variance: float = 1.0,
        *,
        metric: ArrayLike | None = None,
        axes: Sequence[str] | None = None,
    ) -> None:
        if lengths is not None and metric is not None:
            raise ValueError("give lengths or a metric, not both: a metric's diagonal is 1 / lengths^2")
        self.lengths = None if lengths is None else checked_lengths(lengths)
        self.variance = checks.positive("variance", variance)
        self.axes = axis_names(axes)
        self.metric = None if metric is None else _checked_metric(metric)

    @abstractmethod
    def _order(self) -> float: ...

    def bind(self, space: Space) -> list[float]:
        self._columns = columns(self.axes, space, self)
        self._names = [space.names[column] for column in self._columns]
        size = len(self._names)
        if self.metric is None:
            self._root: Array = np.diag(1 / lengths_along(self.lengths, self._names, self))
        elif len(self.metric) != size:
            raise ValueError(f"the metric has {len(self.metric)} rows, but acts on the {size} axes {self._names}")
        else:
            self._root = np.asarray(np.linalg.cholesky(self.metric), dtype=float)
        self._pairs = [] if self.metric is None else list(itertools.combinations(range(size), 2))
        return [VARIANCE_SPREAD, *[LENGTH_SPREAD] * (size + len(self._pairs))]

    def _transform(self, theta: Array) -> Array:
        """T, of u = x T. It is triangular with a positive diagonal, so that T T' is a metric for every theta."""
        size = len(self._root)
        shear = np.eye(size)
        for (low, high), value in zip(self._pairs, theta[1 + size :], strict=True):
            shear[high, low] = value
        return np.asarray(self._root @ shear * np.exp(-theta[1 : 1 + size]))

    def _gaps(self, transform: Array, a: Array, b: Array) -> list[Array]:
        u = a[..., self._columns] @ transform
        v = b[..., self._columns] @ transform
        return [u[..., axis] - v[..., axis] for axis in range(len(transform))]

    def value(self, theta: Array, a: Array, b: Array) -> Array:
        squared = np.asarray(sum(gap * gap for gap in self._gaps(self._transform(theta), a, b)))
        return np.asarray(self.variance * np.exp(theta[0]) * correlation(self._order(), squared))

    def slopes(self, theta: Array, a: Array, b: Array) -> Iterator[Array]:
        gaps = self._gaps(self._transform(theta), a, b)
        variance = self.variance * np.exp(theta[0])
        squared = np.asarray(sum(gap * gap for gap in gaps))
        yield variance * correlation(self._order(), squared)
        fall = variance * decline(self._order(), squared)
        yield from (fall * gap * gap for gap in gaps)
        unsheared = self._gaps(self._root, a, b) if self._pairs else []
        yield from (-np.exp(-theta[1 + low]) * fall * gaps[low] * unsheared[high] for low, high in self._pairs)

    def learnt(self, theta: Array) -> dict[str, float]:
        metric = self._transform(theta) @ self._transform(theta).T
        names = self._names
        return {
            "variance": float(self.variance * np.exp(theta[0])),
            **{f"length_{name}": float(metric[i, i] ** -0.5) for i, name in enumerate(names)},
            **{f"metric_{names[i]}_{names[j]}": float(metric[i, j]) for i, j in self._pairs},
        }


class RBF(_Stationary):
    """exp(-r^2 / 2) (Eq. 6): as smooth as can be."""

    def _order(self) -> float:
        return math.inf


class Exponential(_Stationary):
    """exp(-r) (Eq. 16): continuous, but nowhere smooth."""

    def _order(self) -> float:
        return 0.5


class Matern(_Stationary):
    """Eq. 14, of any order `nu`: ceil(nu) - 1 times differentiable."""

    def __init__(
        self,
        lengths: Lengths | None = None,
        variance: float = 1.0,
        *,
        nu: float = 2.5,
        metric: ArrayLike | None = None,
        axes: Sequence[str] | None = None,
    ) -> None:
        super().__init__(lengths, variance, metric=metric, axes=axes)
        self.nu = checked_order(nu)

    def _order(self) -> float:
        return self.nu


class Additive(Sum):
    """A copy of a stationary kernel for each axis, summed (Eq. 15, 17, 18): for g1(x1) + g2(x2) + ..."""

    def __init__(self, kernel: Any) -> None:
        self.kernel = _separable(kernel, self)

    def bind(self, space: Space) -> Array:
        self.parts = _one_for_each_axis(self.kernel, space, share_variance=False)
        return super().bind(space)


class Multiplicative(Product):
    """A copy of a stationary kernel for each axis, multiplied (Eq. 19)."""

    def __init__(self, kernel: Any) -> None:
        self.kernel = _separable(kernel, self)

    def bind(self, space: Space) -> Array:
        self.parts = _one_for_each_axis(self.kernel, space, share_variance=True)
        return super().bind(space)


def _separable(given: Any, owner: object) -> _Stationary:
    kernel = as_kernel(given)
    if not isinstance(kernel, _Stationary) or kernel.metric is not None:
        raise ValueError(f"{type(owner).__name__} takes RBF, Exponential or Matern, without a metric, not {given!r}")
    return kernel


def _one_for_each_axis(kernel: _Stationary, space: Space, share_variance: bool) -> list[Kernel]:
    names = [space.names[column] for column in columns(kernel.axes, space, kernel)]
    lengths = lengths_along(kernel.lengths, names, kernel)
    stated = kernel.arguments() | ({"variance": kernel.variance ** (1 / len(names))} if share_variance else {})
    own: list[dict[str, Any]] = [{"lengths": l, "axes": [name]} for name, l in zip(names, lengths, strict=True)]
    return [type(kernel)(**stated | arguments) for arguments in own]


def _checked_metric(given: Any) -> list[list[float]]:
    rows = list(given) if np.iterable(given) and not isinstance(given, str) else []
    if not rows:
        raise ValueError(f"a metric is a square matrix, not {given!r}")
    metric = np.array([checks.vector("each row of the metric", row, len(rows)) for row in rows])
    if not np.allclose(metric, metric.T, rtol=0, atol=1e-9 * np.abs(metric).max()):
        raise ValueError(f"a metric must be symmetric, and {metric.tolist()} is not")
    values = np.linalg.eigvalsh(metric)
    if values[0] <= 1e-12 * abs(values[-1]):
        fault = "singular" if values[0] >= -1e-12 * abs(values[-1]) else "not positive definite"
        raise ValueError(
            f"the metric {metric.tolist()} is {fault}: its eigenvalues are {values.round(9).tolist()}, and all must "
            "be above zero. To ignore an axis, leave it out of axes"
        )
    return list(metric.tolist())
