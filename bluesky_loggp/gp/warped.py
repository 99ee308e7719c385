"""A kernel that follows ridges: stationary in coordinates that a smooth field has displaced."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from ..checks import Array
from .fields import cosine_basis

MODES = 60
_USUAL_LENGTH, _USUAL_DETAIL, _USUAL_WARP = 0.1, 0.02, 0.1
_AMPLITUDE_SPREAD, _LENGTH_SPREAD, _DETAIL_SPREAD = 1.0, 1.0, 2.0
_FURTHEST = 60.0  # squared distance: beyond it the detail's eighth power would breed subnormal numbers

Derivatives = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class WarpedKernel:
    """amplitude^2 (g + detail g^8), where g = exp(-|u(x) - u(x')|^2 / 2) and u(x) = (x + warp(x)) / lengths.

    A dispersion that the warp has straightened can have a long length along it and a short one across.
    `theta` is the logarithms of the amplitude, the lengths and the detail, each over its usual value, and then
    `modes` coefficients for each axis in `bent`. `spread` is the standard deviation of each under its prior.
    """

    dimension: int
    theta: Array
    spread: Array
    bent: tuple[int, ...] = ()
    modes: int = MODES

    @classmethod
    def stationary(cls, dimension: int, modes: int = MODES) -> Self:
        spread = np.array([_AMPLITUDE_SPREAD, *[_LENGTH_SPREAD] * dimension, _DETAIL_SPREAD])
        return cls(dimension, np.zeros(len(spread)), spread, modes=modes)

    def with_theta(self, theta: Array) -> Self:
        return replace(self, theta=theta)

    def bending(self, axes: tuple[int, ...]) -> Self:
        """This stationary kernel, free to displace points along `axes`."""
        spread = np.full(len(axes) * self._warps * self.modes, _USUAL_WARP)
        return replace(self, theta=np.r_[self.theta, 0 * spread], spread=np.r_[self.spread, spread], bent=axes)

    @property
    def variance(self) -> float:
        return float(np.exp(2 * self.theta[0]))

    @property
    def lengths(self) -> Array:
        return _USUAL_LENGTH * np.exp(self.theta[1 : self.dimension + 1])

    @property
    def axis_lengths(self) -> Array:
        """One for each column of x; NaN where there is none."""
        return self.lengths

    def described(self, names: Sequence[str]) -> dict[str, float]:
        lengths = zip(names, self.axis_lengths.tolist(), strict=True)
        return {"variance": self.variance, **{f"length_{name}": length for name, length in lengths}}

    @property
    def _warps(self) -> int:
        """How many fields add up to the displacement along one axis. Each has a spread of its own."""
        return 1

    def places(self, x: Array) -> Array:
        """Coordinates in which points that tell of each other are near."""
        return x

    def _coordinates(self, x: Array) -> Array:
        return x.copy()

    def _basis(self, x: Array) -> Array:
        return cosine_basis(x, self.modes)

    @property
    def _detail(self) -> float:
        return float(_USUAL_DETAIL * np.exp(self.theta[self.dimension + 1]))

    def _by_axis(self, values: np.ndarray) -> np.ndarray:
        return values[self.dimension + 2 :].reshape(-1, self._warps * self.modes)

    def embed(self, x: Array) -> Array:
        """u(x)."""
        moved = self._coordinates(x)
        if self.bent:
            moved[:, self.bent] += self._basis(x) @ self._by_axis(self.theta).T
        return moved / self.lengths

    def _parts(self, u: Array, v: Array) -> tuple[Array, Array]:
        broad = cdist(u, v, "sqeuclidean")
        np.minimum(broad, _FURTHEST, out=broad)
        broad *= -0.5
        np.exp(broad, out=broad)
        fine = broad * broad
        fine *= fine
        fine *= fine
        fine *= self.variance * self._detail
        broad *= self.variance
        return broad, fine

    def __call__(self, a: Array, b: Array) -> Array:
        return self.between(self.embed(a), self.embed(b))

    def between(self, u: Array, v: Array) -> Array:
        """The covariance of points that are embedded already."""
        broad, fine = self._parts(u, v)
        broad += fine
        return broad

    def diagonal(self, x: Array) -> Array:
        return np.full(len(x), self.variance * (1 + self._detail))

    def with_derivatives(self, x: Array) -> tuple[Array, Derivatives]:
        """K, and a function that takes symmetric W and alpha to sum(W * dK) and dK @ alpha, for each theta."""
        u = self.embed(x)
        covariance, fine = self._parts(u, u)
        covariance += fine

        def derivatives(weights: Array, alpha: Array) -> tuple[Array, Array]:
            slope, basis = covariance + 7 * fine, self._basis(x)
            sums, products = np.empty(len(self.theta)), np.empty((len(x), len(self.theta)))
            for column, matrix in ((0, 2 * covariance), (self.dimension + 1, fine)):
                sums[column], products[:, column] = np.vdot(weights, matrix), matrix @ alpha
            warp_columns = dict(zip(self.bent, self._by_axis(np.arange(len(sums))), strict=True))
            for axis, along in enumerate(u.T):
                pull = slope * (along - along[:, None])  # dK[i, j] by u[i]
                columns, moves = [1 + axis], -along[:, None]  # each column of moves is du by a theta
                if axis in warp_columns:
                    columns, moves = [*columns, *warp_columns[axis]], np.hstack([moves, basis / self.lengths[axis]])
                sums[columns] = 2 * np.einsum("ij,ij->i", weights, pull) @ moves
                products[:, columns] = moves * (pull @ alpha)[:, None] - pull @ (moves * alpha[:, None])
            return sums, products

        return covariance, derivatives

    def with_learnt_spreads(self, determined: Array) -> Self:
        """MacKay's update of the warp's prior, from the share of each theta that the data have determined."""
        theta, determined = (self._by_axis(values).reshape(-1, self.modes) for values in (self.theta, determined))
        power = (theta**2).sum(axis=1) + 0.02 * _USUAL_WARP**2
        spreads = np.sqrt(power / (determined.sum(axis=1) + 1))
        return replace(self, spread=np.r_[self.spread[: self.dimension + 2], np.repeat(spreads, self.modes)])

    def shifts(self, x: Array, embedded: Array, alpha: Array) -> Array:
        """(n, m): how k(x, data) @ alpha moves when a coefficient of the warp changes by its spread."""
        if not self.bent:
            return np.empty((len(x), 0))
        u = self.embed(x)
        slope, fine = self._parts(u, embedded)
        slope += 8 * fine
        moments = slope @ (np.column_stack([np.ones(len(alpha)), embedded]) * alpha[:, None])
        gradient = ((moments[:, 1:] - u * moments[:, :1]) / self.lengths)[:, self.bent]
        return (gradient[:, :, None] * self._basis(x)[:, None] * self._by_axis(self.spread)).reshape(len(x), -1)
