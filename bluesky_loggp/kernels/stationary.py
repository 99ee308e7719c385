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
    """variance * profile(r), where r is the distance from u to u', and u is x / lengths.

    With a metric (Eq. 20), u is also sheared.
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
    """The Gaussian kernel, for a map that is as smooth as can be.

    ``k(x, x') = variance * exp(-r^2 / 2)``

    Here r is the distance between the two points, with each axis measured in its length.

    Parameters
    ----------
    lengths : float or list of float, optional
        How far the map stays alike, as a share of an axis's range: one for all axes, or one for each. By default 0.1.
    variance : float
        The square of how far the values stray from their mean. By default 1.
    metric : array of shape (d, d), optional
        In place of `lengths`, for features that run obliquely: a symmetric, positive definite matrix M, with
        ``r^2 = (x - x') M (x - x')``. All of M is then learnt.
    axes : list of str, optional
        The axes on which the kernel depends. By default all.
    """

    def _order(self) -> float:
        return math.inf


class Exponential(_Stationary):
    """The kernel for a map that is continuous but rough, with kinks everywhere.

    ``k(x, x') = variance * exp(-r)``

    Here r is the distance between the two points, with each axis measured in its length.

    Parameters
    ----------
    lengths : float or list of float, optional
        How far the map stays alike, as a share of an axis's range: one for all axes, or one for each. By default 0.1.
    variance : float
        The square of how far the values stray from their mean. By default 1.
    metric : array of shape (d, d), optional
        In place of `lengths`, for features that run obliquely: a symmetric, positive definite matrix M, with
        ``r^2 = (x - x') M (x - x')``. All of M is then learnt.
    axes : list of str, optional
        The axes on which the kernel depends. By default all.
    """

    def _order(self) -> float:
        return 0.5


class Matern(_Stationary):
    """The kernel whose smoothness you choose, between that of `Exponential` and that of `RBF`.

    ``k(x, x') = variance * 2^(1 - nu) / Gamma(nu) * z^nu * K_nu(z)``, with ``z = sqrt(2 nu) r``

    Here r is the distance between the two points, with each axis measured in its length.
    K_nu is the modified Bessel function of the second kind. For the default order, the kernel is
    ``variance * (1 + z + z^2 / 3) * exp(-z)``.

    Parameters
    ----------
    lengths : float or list of float, optional
        How far the map stays alike, as a share of an axis's range: one for all axes, or one for each. By default 0.1.
    variance : float
        The square of how far the values stray from their mean. By default 1.
    nu : float
        The order, above 0 and at most 30; by default 2.5. The map has ``ceil(nu) - 1`` derivatives. It is not learnt.
    metric : array of shape (d, d), optional
        In place of `lengths`, for features that run obliquely: a symmetric, positive definite matrix M, with
        ``r^2 = (x - x') M (x - x')``. All of M is then learnt.
    axes : list of str, optional
        The axes on which the kernel depends. By default all.
    """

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
    """The kernel for a map that is a sum of functions of one axis each.

    ``k(x, x') = k_1(x_1, x'_1) + k_2(x_2, x'_2) + ...``

    A measurement then tells of all points that share one of its coordinates, however far away they are.

    Parameters
    ----------
    kernel : RBF, Exponential or Matern
        It is copied for each of its axes, and must have no `metric`. Each copy learns its own length and variance.
    """

    def __init__(self, kernel: Any) -> None:
        self.kernel = _separable(kernel, self)

    def bind(self, space: Space) -> Array:
        self.parts = _one_for_each_axis(self.kernel, space, share_variance=False)
        return super().bind(space)


class Multiplicative(Product):
    """A product of kernels of one axis each: two points are alike only if they are near on every axis.

    ``k(x, x') = k_1(x_1, x'_1) * k_2(x_2, x'_2) * ...``

    Parameters
    ----------
    kernel : RBF, Exponential or Matern
        It is copied for each of its axes, and must have no `metric`. The copies' variances multiply to its own.
    """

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
