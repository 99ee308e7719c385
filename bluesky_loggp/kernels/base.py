"""What all kernels share: binding to a space, sums and products, and storage as JSON."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from .. import checks
from ..checks import Array
from ..gp.covariance import Covariance, Derivatives
from ..storage import Stored, to_json
from .foreign import ForeignCode, FunctionCode, ScikitLearnCode, check_is_kernel

MAX_PARAMETERS = 200
# Of the priors on their logarithms.
VARIANCE_SPREAD = 2.0
LENGTH_SPREAD = 1.0
_PAIRS_AT_ONCE = 250_000
_DIFFERENCE = 1e-5  # in theta, for the derivatives of code that gives none
_DIAGONAL_BLOCK = 64  # rows, for the diagonal of code that gives only whole matrices


class Space(Protocol):
    """What kernels and symmetries need of a `SearchSpace`."""

    names: tuple[str, ...]
    low: Array
    channels: tuple[float, ...]

    @property
    def span(self) -> Array: ...

    def to_unit(self, x: Array) -> Array: ...

    def as_points(self, x: Any) -> Array: ...


class Kernel(Stored, ABC):
    """The base class of kernels: the covariance ``k(x, x')`` of a map's values at two points.

    Kernels combine by ``+`` and ``*``. The values that one is given are where learning starts.

    A subclass defines `bind`, `value` and `slopes`. There, `theta` holds the departures from the stated values, and
    `spread` the standard deviation of each under its prior. `a` and `b` are arrays (..., d) of points of the unit cube
    that broadcast, so that one method gives both a matrix and its diagonal.
    """

    spread: Array

    def on(self, space: Space) -> "BoundKernel":
        """This kernel as a function of rows of the space's unit cube."""
        form = self.bound(space)
        if len(form.spread) > MAX_PARAMETERS:
            raise ValueError(f"a kernel has at most {MAX_PARAMETERS} hyperparameters, and this has {len(form.spread)}")
        return BoundKernel(form, np.zeros(len(form.spread)))

    def bound(self, space: Space) -> Self:
        form = copy.copy(self)
        form.spread = np.asarray(form.bind(space), dtype=float)
        return form

    @abstractmethod
    def bind(self, space: Space) -> Sequence[float] | Array:
        """Check that the kernel suits `space`, keep what is needed of it, and return `spread`."""

    @abstractmethod
    def value(self, theta: Array, a: Array, b: Array) -> Array: ...

    @abstractmethod
    def slopes(self, theta: Array, a: Array, b: Array) -> Iterator[Array]:
        """The derivative of `value` in each theta."""

    def learnt(self, theta: Array) -> dict[str, float]:
        """The hyperparameters that a reader can make sense of."""
        return {}

    def __add__(self, other: Any) -> "Sum":
        return Sum([self, other])

    def __radd__(self, other: Any) -> "Sum":
        return Sum([other, self])

    def __mul__(self, other: Any) -> "Product":
        return Product([self, other])

    def __rmul__(self, other: Any) -> "Product":
        return Product([other, self])


@dataclass(frozen=True)
class BoundKernel(Covariance):
    """A stated kernel on one space, with values for its hyperparameters.

    Its points are rows of the space's unit cube, or else `to_unit` makes them so. `to_places` gives `places`.
    """

    form: Kernel
    theta: Array
    to_unit: Callable[[Array], Array] = np.asarray
    to_places: Callable[[Array], Array] = np.asarray

    @property
    def spread(self) -> Array:
        return self.form.spread

    def with_theta(self, theta: Array) -> Self:
        return replace(self, theta=np.asarray(theta, dtype=float))

    def embed(self, x: Array) -> Array:
        return self.to_unit(x)

    def places(self, x: Array) -> Array:
        return self.to_places(x)

    def __call__(self, a: Array, b: Array) -> Array:
        return self.between(self.embed(a), self.embed(b))

    def between(self, u: Array, v: Array) -> Array:
        covariance = np.empty((len(u), len(v)))
        rows = max(_PAIRS_AT_ONCE // max(len(v), 1), 1)
        for start in range(0, len(u) if len(v) else 0, rows):
            covariance[start : start + rows] = self.form.value(self.theta, u[start : start + rows, None], v[None])
        return covariance

    def diagonal(self, x: Array) -> Array:
        u = self.embed(x)
        return np.array(self.form.value(self.theta, u, u))

    def slopes(self, x: Array) -> Iterator[Array]:
        """The derivative of the matrix among `x` in each theta."""
        u = self.embed(x)
        return self.form.slopes(self.theta, u[:, None], u[None])

    def with_gradient(self, x: Array) -> tuple[Array, Derivatives]:
        return self(x, x), Derivatives(lambda: self.slopes(x))

    def learnt(self) -> dict[str, float]:
        """The hyperparameters that a reader can make sense of."""
        return self.form.learnt(self.theta)

    def described(self, names: Sequence[str]) -> dict[str, float]:
        return self.learnt()


class Constant(Kernel):
    """The same covariance between any two points: an unknown level in a sum, or a factor in a product.

    ``k(x, x') = variance``

    A number stands for it, as in ``2 * RBF()``.

    Parameters
    ----------
    variance : float
        The square of the level's likely size, or the factor. By default 1.
    """

    def __init__(self, variance: float = 1.0) -> None:
        self.variance = checks.positive("variance", variance)

    def bind(self, space: Space) -> list[float]:
        return [VARIANCE_SPREAD]

    def value(self, theta: Array, a: Array, b: Array) -> Array:
        return np.full(np.broadcast_shapes(a.shape, b.shape)[:-1], self.variance * np.exp(theta[0]))

    def slopes(self, theta: Array, a: Array, b: Array) -> Iterator[Array]:
        yield self.value(theta, a, b)

    def learnt(self, theta: Array) -> dict[str, float]:
        return {"variance": float(self.variance * np.exp(theta[0]))}


class _Combination(Kernel):
    def __init__(self, parts: Sequence[Any]) -> None:
        if not isinstance(parts, list | tuple) or not parts:
            raise ValueError(f"the parts of a {type(self).__name__} must be a list of kernels, not {parts!r}")
        self.parts = [as_kernel(part) for part in parts]

    def bind(self, space: Space) -> Array:
        self.parts = [part.bound(space) for part in self.parts]
        return np.concatenate([part.spread for part in self.parts])

    def _each(self, theta: Array) -> list[tuple[Kernel, Array]]:
        ends = np.cumsum([len(part.spread) for part in self.parts])
        return list(zip(self.parts, np.split(theta, ends[:-1]), strict=True))

    def learnt(self, theta: Array) -> dict[str, float]:
        each = enumerate(part.learnt(own) for part, own in self._each(theta))
        return {f"{number}_{name}": value for number, values in each for name, value in values.items()}


class Sum(_Combination):
    """The kernel for a sum of independent maps, such as a sharp mode on a broad background.

    ``k(x, x') = k_1(x, x') + k_2(x, x') + ...``, which ``one + other`` also makes.

    Parameters
    ----------
    parts : list of Kernel
        The terms. A number among them stands for a `Constant`.
    """

    def value(self, theta: Array, a: Array, b: Array) -> Array:
        return np.asarray(sum(part.value(own, a, b) for part, own in self._each(theta)))

    def slopes(self, theta: Array, a: Array, b: Array) -> Iterator[Array]:
        for part, own in self._each(theta):
            yield from part.slopes(own, a, b)


class Product(_Combination):
    """The kernel by which two points are alike only if every one of its parts finds them alike.

    ``k(x, x') = k_1(x, x') * k_2(x, x') * ...``, which ``one * other`` also makes.

    Parameters
    ----------
    parts : list of Kernel
        The factors. A number among them stands for a `Constant`.
    """

    def value(self, theta: Array, a: Array, b: Array) -> Array:
        return np.asarray(np.prod([part.value(own, a, b) for part, own in self._each(theta)], axis=0))

    def slopes(self, theta: Array, a: Array, b: Array) -> Iterator[Array]:
        values = [part.value(own, a, b) for part, own in self._each(theta)]
        for number, (part, own) in enumerate(self._each(theta)):
            rest = np.prod(values[:number] + values[number + 1 :], axis=0)
            yield from (rest * slope for slope in part.slopes(own, a, b))


class _Foreign(Kernel):
    """Code of scikit-learn's or of the user's own."""

    def __init__(self, foreign: ForeignCode) -> None:
        self._foreign = foreign

    def __repr__(self) -> str:
        return repr(self._foreign.code)

    def to_json(self) -> dict[str, Any]:
        return dict(to_json(self._foreign.code))

    def bind(self, space: Space) -> Array:
        check_is_kernel(self._foreign, self.to_json()["name"], space.names)
        return np.full(self._foreign.size, VARIANCE_SPREAD)

    def value(self, theta: Array, a: Array, b: Array) -> Array:
        if a.ndim == 3:
            return self._foreign.matrix(theta, a[:, 0], b[0])
        blocks = (slice(start, start + _DIAGONAL_BLOCK) for start in range(0, len(a), _DIAGONAL_BLOCK))
        diagonals = (self._foreign.matrix(theta, a[rows], b[rows]).diagonal() for rows in blocks)
        return np.concatenate([np.empty(0), *diagonals])

    def slopes(self, theta: Array, a: Array, b: Array) -> Iterator[Array]:
        for step in _DIFFERENCE * np.eye(len(theta)):
            yield (self.value(theta + step, a, b) - self.value(theta - step, a, b)) / (2 * _DIFFERENCE)

    def learnt(self, theta: Array) -> dict[str, float]:
        return self._foreign.learnt(theta)


def as_kernel(given: Any) -> Kernel:
    """From a kernel, its JSON, a number, a kernel of scikit-learn, or a function (a, b) -> matrix."""
    if isinstance(given, Kernel):
        return given
    if isinstance(given, Mapping | str):
        return Kernel.from_json(given, "kernel")
    if checks.is_number(given):
        return Constant(given)
    if inspect.isclass(given):
        raise ValueError(f"kernel must be an instance: write {given.__name__}(), not {given.__name__}")
    if hasattr(given, "clone_with_theta"):
        return _Foreign(ScikitLearnCode(given))
    if callable(given):
        return _Foreign(FunctionCode(given))
    raise ValueError(f"kernel must be a kernel, its JSON or a function (a, b) -> matrix, not {given!r:.80}")


def axis_names(axes: Any) -> list[str] | None:
    names = [axes] if isinstance(axes, str) else axes
    if names is None:
        return None
    if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names) or not names:
        raise ValueError(f"axes must be a list of axis names, not {axes!r}")
    if len(set(names)) < len(names):
        raise ValueError(f"axes names an axis twice: {axes!r}")
    return list(names)


def columns(axes: Sequence[str] | None, space: Space, owner: object) -> list[int]:
    """Where `axes` stand in the space; all of them for None."""
    label = f"an axis of {type(owner).__name__}"
    return [space.names.index(checks.one_of(label, name, space.names)) for name in axes or space.names]
