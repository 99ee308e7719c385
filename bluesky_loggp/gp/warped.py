"""A kernel that follows ridges: stationary in coordinates that a smooth field has displaced."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from ..checks import Array
from .cosine_basis import cosine_basis
from .covariance import Covariance, Derivatives

MODES = 60
_USUAL_LENGTH = 0.1
_USUAL_DETAIL = 0.02
_USUAL_WARP = 0.1
_AMPLITUDE_SPREAD = 1.0
_LENGTH_SPREAD = 1.0
_DETAIL_SPREAD = 2.0
_FURTHEST = 60.0  # squared distance: beyond it the detail's eighth power would breed subnormal numbers


class _JointDerivatives(Derivatives):
    """A warp has hundreds of parameters, so its matrices are never made."""

    def __init__(self, sums_and_products: Callable[[Array, Array], tuple[Array, Array]]) -> None:
        self._sums_and_products = sums_and_products

    def __call__(self, weights: Array) -> Array:
        return self.with_products((weights + weights.T) / 2, np.zeros(len(weights)))[0]

    def with_products(self, weights: Array, alpha: Array) -> tuple[Array, Array]:
        return self._sums_and_products(weights, alpha)


@dataclass(frozen=True)
class WarpedKernel(Covariance):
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

    def axis_lengths(self, dimension: int) -> Array:
        return self.lengths

    def described(self, names: Sequence[str]) -> dict[str, float]:
        lengths = zip(names, self.axis_lengths(len(names)).tolist(), strict=True)
        return {"variance": self.variance, **{f"length_{name}": length for name, length in lengths}}

    @property
    def _warps(self) -> int:
        """How many fields add up to the displacement along one axis. Each has a spread of its own."""
        return 1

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
        broad, fine = self._parts(u, v)
        broad += fine
        return broad

    def diagonal(self, x: Array) -> Array:
        return np.full(len(x), self.variance * (1 + self._detail))

    def with_gradient(self, x: Array) -> tuple[Array, Derivatives]:
        u = self.embed(x)
        covariance, fine = self._parts(u, u)
        covariance += fine

        def derivatives(weights: Array, alpha: Array) -> tuple[Array, Array]:
            slope = covariance + 7 * fine
            basis = self._basis(x)
            sums = np.empty(len(self.theta))
            products = np.empty((len(x), len(self.theta)))
            for column, matrix in ((0, 2 * covariance), (self.dimension + 1, fine)):
                sums[column] = np.vdot(weights, matrix)
                products[:, column] = matrix @ alpha
            warp_columns = dict(zip(self.bent, self._by_axis(np.arange(len(sums))), strict=True))
            for axis, along in enumerate(u.T):
                pull = slope * (along - along[:, None])  # dK[i, j] by u[i]
                columns = [1 + axis]
                moves = -along[:, None]  # each column of moves is du by a theta
                if axis in warp_columns:
                    columns = [*columns, *warp_columns[axis]]
                    moves = np.hstack([moves, basis / self.lengths[axis]])
                sums[columns] = 2 * np.einsum("ij,ij->i", weights, pull) @ moves
                products[:, columns] = moves * (pull @ alpha)[:, None] - pull @ (moves * alpha[:, None])
            return sums, products

        return covariance, _JointDerivatives(derivatives)

    def with_learnt_spreads(self, determined: Array) -> Self:
        """MacKay's update of the warp's prior, from the share of each theta that the data have determined."""
        theta, determined = (self._by_axis(values).reshape(-1, self.modes) for values in (self.theta, determined))
        power = (theta**2).sum(axis=1) + 0.02 * _USUAL_WARP**2
        spreads = np.sqrt(power / (determined.sum(axis=1) + 1))
        return replace(self, spread=np.r_[self.spread[: self.dimension + 2], np.repeat(spreads, self.modes)])

    def shifts(self, x: Array, embedded: Array, alpha: Array) -> Array:
        if not self.bent:
            return np.empty((len(x), 0))
        u = self.embed(x)
        slope, fine = self._parts(u, embedded)
        slope += 8 * fine
        moments = slope @ (np.column_stack([np.ones(len(alpha)), embedded]) * alpha[:, None])
        gradient = ((moments[:, 1:] - u * moments[:, :1]) / self.lengths)[:, self.bent]
        return (gradient[:, :, None] * self._basis(x)[:, None] * self._by_axis(self.spread)).reshape(len(x), -1)
