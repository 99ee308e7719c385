"""The one interface of a kernel on arrays. Posteriors, fits to values and fits to counts all take it."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Protocol, Self

import numpy as np

from ..checks import Array


class Derivatives:
    """The derivatives dK of a covariance matrix, one for each hyperparameter. `matrices` gives them in turn.

    Fits need only sums and products of them. A kernel that has those for less than the matrices cost overrides them.
    """

    def __init__(self, matrices: Callable[[], Iterable[Array]]) -> None:
        self._matrices = matrices

    def __call__(self, weights: Array) -> Array:
        """sum(weights * dK), for each hyperparameter."""
        return np.array([np.vdot(weights, matrix) for matrix in self._matrices()])

    def with_products(self, weights: Array, alpha: Array) -> tuple[Array, Array]:
        """The same for symmetric `weights`, and the columns dK @ alpha."""
        sums = []
        products = []
        for matrix in self._matrices():
            sums.append(np.vdot(weights, matrix))
            products.append(matrix @ alpha)
        return np.array(sums), np.reshape(products, (len(sums), len(alpha))).T


class Covariance(Protocol):
    """A covariance between rows of coordinates, with hyperparameters.

    A kernel that moves its points before it compares them does so in `embed`, so that a caller can do it once a point.

    Attributes
    ----------
    theta : array
        The hyperparameters, on scales that have no bounds, such as their logarithms.
    spread : array
        The standard deviation of each under its prior, which is normal about zero. Fits to counts need it.
    bent : tuple of int
        The axes along which a learnt warp displaces the points.
    """

    bent: tuple[int, ...] = ()

    if TYPE_CHECKING:  # a subclass may give these as fields or as properties

        @property
        def theta(self) -> Array: ...

        @property
        def spread(self) -> Array:
            return np.empty(0)

    else:
        theta: Array
        spread: Array

    def with_theta(self, theta: Array) -> Self:
        """This kernel with other hyperparameters."""

    def with_gradient(self, prepared: Array, /) -> tuple[Array, Derivatives]:
        """The matrix among some points, given as `prepared` returns them, and its derivatives."""

    def __call__(self, a: Array, b: Array) -> Array:
        """The matrix between two sets of points."""

    def diagonal(self, x: Array) -> Array:
        """The variance at each point."""

    def prepared(self, x: Array) -> Array:
        """What a fit can compute of its points once, for all its trial kernels."""
        return x

    def embed(self, x: Array) -> Array:
        """The coordinates that `between` takes."""
        return x

    def between(self, u: Array, v: Array) -> Array:
        """The matrix between points that are embedded already."""
        return self(u, v)

    def places(self, x: Array) -> Array:
        """Coordinates in which points that tell of each other are near."""
        return x

    def axis_lengths(self, dimension: int) -> Array:
        """The correlation length along each axis; NaN where there is none."""
        return np.full(dimension, np.nan)

    def described(self, names: Sequence[str]) -> dict[str, float]:
        """The hyperparameters that a reader can make sense of, for axes of these names."""
        return {}

    def bending(self, axes: tuple[int, ...]) -> Self:
        """This kernel, free to displace points along `axes` if it has a warp."""
        return self

    def with_learnt_spreads(self, determined: Array) -> Self:
        """With a new prior for its warp, from the share of each theta that the data have determined."""
        return self

    def shifts(self, x: Array, embedded: Array, alpha: Array) -> Array:
        """(n, m): how k(x, data) @ alpha moves when each coefficient of the warp changes by its spread."""
        return np.empty((len(x), 0))
