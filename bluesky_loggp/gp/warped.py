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
_PIECE = 12_000  # numbers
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

    def _profile(self, u: Array, v: Array, detail: float) -> Array:
        """variance * (g + detail g^8). With 8 times the kernel's detail it is -2 dK / d|u - v|^2."""
        result = np.asarray(cdist(u, v, "sqeuclidean"))
        # Fresh memory costs more than the arithmetic, so this works in place, on pieces that stay in the cache.
        flat = result.reshape(-1)
        fine = np.empty(min(_PIECE, flat.size))
        for start in range(0, flat.size, _PIECE):
            g = flat[start : start + _PIECE]
            power = fine[: len(g)]
            np.minimum(g, _FURTHEST, out=g)
            g *= -0.5
            np.exp(g, out=g)
            np.square(g, out=power)
            power *= power
            power *= power
            power *= detail
            g += power
            g *= self.variance
        return result

    def __call__(self, a: Array, b: Array) -> Array:
        return self.between(self.embed(a), self.embed(b))

    def between(self, u: Array, v: Array) -> Array:
        return self._profile(u, v, self._detail)

    def diagonal(self, x: Array) -> Array:
        return np.full(len(x), self.variance * (1 + self._detail))

    def with_gradient(self, x: Array) -> tuple[Array, Derivatives]:
        u = self.embed(x)
        covariance = self.between(u, u)

        def derivatives(weights: Array, alpha: Array) -> tuple[Array, Array]:
            slope = self._profile(u, u, 8 * self._detail)
            basis = self._basis(x) if self.bent else x[:, :0]
            sums = np.empty(len(self.theta))
            products = np.empty((len(x), len(self.theta)))
            of_covariance = np.vdot(weights, covariance), covariance @ alpha
            sums[0] = 2 * of_covariance[0]
            products[:, 0] = 2 * of_covariance[1]
            sums[self.dimension + 1] = (np.vdot(weights, slope) - of_covariance[0]) / 7
            products[:, self.dimension + 1] = (slope @ alpha - of_covariance[1]) / 7
            # dK[i, j] by u[i] is slope[i, j] (u[j] - u[i]), so all that is needed are products with `slope`.
            u_centred = u - u.mean(axis=0)
            with_ones = np.column_stack([np.ones(len(u)), u_centred])
            weighted = (weights * slope) @ with_ones
            pulled = slope @ (with_ones * alpha[:, None])
            warp_columns = dict(zip(self.bent, self._by_axis(np.arange(len(sums))), strict=True))
            for axis, along in enumerate(u_centred.T):
                columns = [1 + axis]
                moves = -along[:, None]  # each column is du by a theta
                if axis in warp_columns:
                    columns += list(warp_columns[axis])
                    moves = np.hstack([moves, basis / self.lengths[axis]])
                sums[columns] = 2 * (weighted[:, 1 + axis] - along * weighted[:, 0]) @ moves
                moved = moves * alpha[:, None]
                by_own_move = moves * (pulled[:, 1 + axis] - along * pulled[:, 0])[:, None]
                products[:, columns] = by_own_move + along[:, None] * (slope @ moved) - slope @ (moved * along[:, None])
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
        slope = self._profile(u, embedded, 8 * self._detail)
        moments = slope @ (np.column_stack([np.ones(len(alpha)), embedded]) * alpha[:, None])
        gradient = ((moments[:, 1:] - u * moments[:, :1]) / self.lengths)[:, self.bent]
        return (gradient[:, :, None] * self._basis(x)[:, None] * self._by_axis(self.spread)).reshape(len(x), -1)
