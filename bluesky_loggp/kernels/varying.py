"""Kernels that differ from place to place, and from channel to channel."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..checks import Array
from ..gp.cosine_basis import cosine_basis
from .base import LENGTH_SPREAD, VARIANCE_SPREAD, Kernel, Space, as_kernel, axis_names, columns
from .profiles import checked_order, correlation, decline
from .stationary import USUAL_LENGTH, Lengths, checked_lengths, lengths_along

MAX_MODES = 60
_FIELDS = ("amplitude", "lengths", "orientation")
_FIELD_SPREAD = 0.7


def _basis(x: Array, modes: int) -> Array:
    return cosine_basis(x.reshape(-1, x.shape[-1]), modes).reshape(*x.shape[:-1], modes)


class Scaled(Kernel):
    """A kernel whose amplitude changes from place to place, for a map that is lively here and flat there.

    ``k(x, x') = f(x) * f(x') * kernel(x, x')``

    Parameters
    ----------
    kernel : Kernel
        The kernel to scale.
    factor : callable, optional
        The amplitude f: it takes n rows of the unit cube and gives n numbers. By default f is learnt.
    modes : int
        How many cosines make up the logarithm of a learnt f, from 1 to 60; by default 8. More allow finer changes.
    """

    def __init__(self, kernel: Any, factor: Callable[[Array], Any] | None = None, *, modes: int = 8) -> None:
        if factor is not None and not callable(factor):
            raise ValueError(f"factor must be a function of rows of the unit cube, not {factor!r}")
        self.kernel = as_kernel(kernel)
        self.factor = factor
        self.modes = checks.whole("modes", modes, 1, MAX_MODES)

    def bind(self, space: Space) -> Array:
        self.kernel = self.kernel.bound(space)
        self._own = 0 if self.factor else self.modes
        self._scale(np.zeros(self._own), np.full((3, len(space.names)), 0.5))
        return np.append(np.full(self._own, _FIELD_SPREAD), self.kernel.spread)

    def _scale(self, theta: Array, x: Array) -> Array:
        if self.factor is None:
            return np.exp(_basis(x, self.modes) @ theta[: self.modes])
        rows = x.reshape(-1, x.shape[-1])
        values = np.asarray(self.factor(rows), dtype=float)
        if values.shape != (len(rows),) or not np.isfinite(values).all():
            raise ValueError(f"factor must give one finite number for each of {len(rows)} rows, not {values!r:.80}")
        return values.reshape(x.shape[:-1])

    def value(self, theta: Array, a: Array, b: Array) -> Array:
        return self._scale(theta, a) * self._scale(theta, b) * self.kernel.value(theta[self._own :], a, b)

    def slopes(self, theta: Array, a: Array, b: Array) -> Iterator[Array]:
        value = self.value(theta, a, b)
        at_a = _basis(a, self.modes)
        at_b = _basis(b, self.modes)
        yield from (value * (at_a[..., mode] + at_b[..., mode]) for mode in range(self._own))
        scale = self._scale(theta, a) * self._scale(theta, b)
        yield from (scale * slope for slope in self.kernel.slopes(theta[self._own :], a, b))

    def learnt(self, theta: Array) -> dict[str, float]:
        return self.kernel.learnt(theta[self._own :])


class _Local(NamedTuple):
    x: Array
    basis: Array  # 1, then the cosines
    scale: Array  # the amplitude times |Sigma|^(1/4)
    root: Array  # A, of Sigma = A A'


class NonStationary(Kernel):
    """A kernel whose amplitude, lengths and orientation change from place to place, as along a curved branch.

    This is Paciorek and Schervish's kernel. Each point x has an amplitude a(x), and an ellipse within which the map
    stays alike, given by a covariance matrix S(x). Two points are compared by the mean S of their two matrices:

    ``k(x, x') = a(x) a(x') * (det S(x) det S(x'))^(1/4) / (det S)^(1/2) * m(r)``

    Here ``r^2 = (x - x') S^-1 (x - x')``, and m is the `Matern` kernel of variance 1.

    Parameters
    ----------
    lengths : float or list of float
        The ellipse's half-axes at the start, as shares of the ranges: one for all, or one for each. By default 0.1.
    variance : float
        The square of the amplitude at the start. By default 1.
    nu : float or "inf"
        The order of m, at most 30; by default 2.5. "inf" gives the Gaussian of `RBF`.
    vary : list of str
        Which of "amplitude", "lengths" and "orientation" change with the place; by default all. For the others, one
        value is learnt for the whole map.
    modes : int
        How many cosines make up each thing that changes, from 1 to 60; by default 8. More allow finer changes.
    axes : list of str, optional
        The axes on which the kernel depends. By default all.
    """

    def __init__(
        self,
        lengths: Lengths = USUAL_LENGTH,
        variance: float = 1.0,
        *,
        nu: float | str = 2.5,
        vary: Sequence[str] = _FIELDS,
        modes: int = 8,
        axes: Sequence[str] | None = None,
    ) -> None:
        self.lengths = checked_lengths(lengths)
        self.variance = checks.positive("variance", variance)
        self.nu: float | str = "inf" if nu in ("inf", math.inf) else checked_order(nu)
        named = vary if isinstance(vary, list | tuple) else [vary]
        self.vary = [checks.one_of("each of vary", name, _FIELDS) for name in named]
        self.modes = checks.whole("modes", modes, 1, MAX_MODES)
        self.axes = axis_names(axes)

    def bind(self, space: Space) -> Array:
        self._columns = columns(self.axes, space, self)
        self._names = [space.names[column] for column in self._columns]
        self._lengths = lengths_along(self.lengths, self._names, self)
        self._pairs = list(itertools.combinations(range(len(self._names)), 2))
        # A row for each field: the log amplitude, each log length, each shear. Its first column is the mean.
        kinds = np.repeat(_FIELDS, [1, len(self._names), len(self._pairs)])
        self._free = np.column_stack([np.ones(len(kinds), bool), *[np.isin(kinds, self.vary)] * self.modes])
        return np.broadcast_to([LENGTH_SPREAD, *[_FIELD_SPREAD] * self.modes], self._free.shape)[self._free]

    def _coefficients(self, theta: Array) -> Array:
        coefficients = np.zeros(self._free.shape)
        coefficients[self._free] = theta
        return coefficients

    def _local(self, theta: Array, x: Array) -> _Local:
        x = x[..., self._columns]
        size = len(self._columns)
        basis = np.concatenate([np.ones((*x.shape[:-1], 1)), _basis(x, self.modes)], axis=-1)
        fields = basis @ self._coefficients(theta).T
        stretch = np.exp(fields[..., 1 : 1 + size])
        root = stretch[..., None, :] * np.eye(size)
        for number, (low, high) in enumerate(self._pairs):
            root[..., high, low] = fields[..., 1 + size + number] * stretch[..., low]
        scale = np.exp(fields[..., 0]) * np.sqrt(self.variance * stretch.prod(axis=-1))
        return _Local(x / self._lengths, basis, scale, root)

    def _pair(self, a: _Local, b: _Local) -> tuple[list[list[Array]], list[Array], Array]:
        """The Cholesky factor of the mean Sigma, the gap that it has whitened, and the factor on the profile."""
        one, other = (side.root @ side.root.swapaxes(-1, -2) / 2 for side in (a, b))
        # Element by element, since LAPACK takes a microsecond for each of the n^2 small matrices.
        factor: list[list[Array]] = []
        for i in range(len(self._columns)):
            row = _whiten(factor, [one[..., i, j] + other[..., i, j] for j in range(i)])
            factor.append([*row, np.sqrt(np.maximum(one[..., i, i] + other[..., i, i] - _dot(row, row), 1e-30))])
        gap = _whiten(factor, list(np.moveaxis(a.x - b.x, -1, 0)))
        return factor, gap, a.scale * b.scale / math.prod(row[-1] for row in factor)

    def value(self, theta: Array, a: Array, b: Array) -> Array:
        _, gap, prefactor = self._pair(self._local(theta, a), self._local(theta, b))
        return prefactor * correlation(float(self.nu), _dot(gap, gap))  # Eq. 30, with Q of Eq. 31

    def slopes(self, theta: Array, a: Array, b: Array) -> Iterator[Array]:
        sides = (self._local(theta, a), self._local(theta, b))
        size = len(self._columns)
        factor, gap, prefactor = self._pair(*sides)
        value, fall = (prefactor * profile(float(self.nu), _dot(gap, gap)) for profile in (correlation, decline))

        def by_field(side: _Local) -> Iterator[Array]:
            """A length or a shear changes Sigma by p q' + q p'."""
            yield value
            spokes = [_whiten(factor, [side.root[..., i, j] for i in range(size)]) for j in range(size)]
            for p in spokes:
                yield (value * (1 - _dot(p, p)) + fall * _dot(p, gap) ** 2) / 2
            for low, high in self._pairs:
                p = spokes[low]
                q = _whiten(factor, [side.root[..., low, low] * (i == high) for i in range(size)])
                yield (fall * _dot(p, gap) * _dot(q, gap) - value * _dot(p, q)) / 2

        for free, at_a, at_b in zip(self._free, *map(by_field, sides), strict=True):
            yield from (at_a * sides[0].basis[..., m] + at_b * sides[1].basis[..., m] for m in np.flatnonzero(free))

    def learnt(self, theta: Array) -> dict[str, float]:
        amplitude, *stretches = np.exp(self._coefficients(theta)[: 1 + len(self._names), 0])
        lengths = zip(self._names, self._lengths * stretches, strict=True)
        return {"variance": float(self.variance * amplitude**2), **{f"length_{n}": float(l) for n, l in lengths}}


def _dot(one: Sequence[Array], other: Sequence[Array]) -> Array:
    return np.asarray(sum(p * q for p, q in zip(one, other, strict=True)))


def _whiten(factor: list[list[Array]], vector: Sequence[Array]) -> list[Array]:
    solved: list[Array] = []
    for row, element in zip(factor, vector, strict=True):
        solved.append((element - _dot(row[:-1], solved)) / row[-1])
    return solved


class Channels(Kernel):
    """A learnt covariance between channels, such as spin-flip and non-spin-flip, by which each tells of the others.

    ``k(x, x') = B[c, c']``, where c and c' are the channels of the two points and the matrix B is learnt.

    It is the same at every place, so multiply it by a kernel of the other axes.

    Parameters
    ----------
    correlation : float
        The correlation between any two channels at the start: at least 0 and below 1. By default 0.5.
    """

    def __init__(self, correlation: float = 0.5) -> None:
        if not 0 <= checks.finite("correlation", correlation) < 1:
            raise ValueError(f"correlation must be at least 0 and below 1, not {correlation!r}")
        self.correlation = float(correlation)

    def bind(self, space: Space) -> list[float]:
        if not (size := len(space.channels)):
            raise ValueError("Channels needs a space that has some: SearchSpace(..., channels={'flipper': [0, 1]})")
        self._start = np.linalg.cholesky(self.correlation + (1 - self.correlation) * np.eye(size))
        self._below = np.tril_indices(size, -1)
        return [VARIANCE_SPREAD / 2] * (size + len(self._below[0]))

    def _root(self, theta: Array) -> Array:
        root = self._start.copy()
        root[self._below] += theta[len(root) :]
        return np.asarray(np.exp(theta[: len(root), None]) * root)

    def _look_up(self, table: Array, a: Array, b: Array) -> Array:
        rows, others = (np.rint(x[..., -1] * (len(table) - 1)).astype(int) for x in (a, b))
        return np.asarray(table[rows, others])

    def value(self, theta: Array, a: Array, b: Array) -> Array:
        return self._look_up(self._root(theta) @ self._root(theta).T, a, b)

    def slopes(self, theta: Array, a: Array, b: Array) -> Iterator[Array]:
        root = self._root(theta)
        unit = np.eye(len(root))
        changes = [np.outer(unit[i], root[i]) for i in range(len(root))]
        changes += [np.exp(theta[i]) * np.outer(unit[i], unit[j]) for i, j in zip(*self._below, strict=True)]
        yield from (self._look_up(change @ root.T + root @ change.T, a, b) for change in changes)

    def learnt(self, theta: Array) -> dict[str, float]:
        root = self._root(theta)
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        return {f"correlation_{j}_{i}": float(root[i] @ root[j]) for i, j in zip(*self._below, strict=True)}
