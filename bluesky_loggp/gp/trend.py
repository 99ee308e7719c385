"""A background that varies smoothly over a map, as beside the elastic line or at small scattering angles."""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial.legendre import legvander

from .. import poisson
from ..checks import Array
from .counts import CountData
from .solver import Cholesky

_DEGREE = 4  # along each axis: a branch is too narrow for such a polynomial to follow
_SPREAD = 0.7  # of the prior on a slope's coefficient. Those of higher degrees have that over their degree
_SIGNAL = 1.2  # times the background: where a smooth map is brighter, counts say nothing of the background
_SCATTER = 0.1  # of the background about the polynomial, so that no long count rules it
_ROUNDS = 4  # of Fisher's scoring


@dataclass(frozen=True)
class Trend:
    """The background over its usual level. Its logarithm is `offset`, plus a polynomial if it has `coefficients`.

    `occam` is what their freedom takes from the log evidence.
    """

    coefficients: Array | None = None
    occam: float = 0.0
    offset: float = 0.0

    @classmethod
    def beneath(cls, data: CountData, rates: Array) -> Self:
        """Fitted to those counts at which a smooth map's `rates` are near to their own lower envelope."""
        dimension = data.x.shape[1]
        degrees = np.r_[1, np.tile(np.arange(1, _DEGREE + 1), dimension), np.full(dimension * (dimension - 1) // 2, 2)]
        spread = _SPREAD / degrees
        basis = _basis(data.x) * spread
        background = data.level * np.exp(basis @ lower_envelope(basis, np.log(rates / data.level)))
        dim = rates <= _SIGNAL * background
        for _ in range(_ROUNDS):
            expected = data.exposures * background
            step, variance = poisson.scoring_step(data.counts, expected, expected)
            weighted = basis.T * dim / (variance + _SCATTER**2)
            solver = Cholesky(weighted @ basis, 1.0)
            scaled = solver.solve(weighted @ (np.log(background / data.level) + step.clip(-2, 2)))
            background = data.level * np.exp(basis @ scaled)
        return cls(scaled * spread, float(solver.half_log_determinant() + scaled @ scaled / 2))

    def __call__(self, x: Array) -> Array | float:
        """Its logarithm at rows of the unit cube, or one number if it is flat."""
        return self.offset if self.coefficients is None else self.offset + _basis(x) @ self.coefficients


def lower_envelope(basis: Array, values: Array) -> Array:
    """The coefficients of a fit by least squares, leaving out in turn all that stands well above the last fit."""
    low = np.ones(len(values), dtype=bool)
    for _ in range(20):
        coefficients = np.linalg.lstsq(basis[low], values[low])[0]
        above = values - basis @ coefficients
        low = above <= 2 * np.sqrt(np.mean(np.minimum(above[low], 0) ** 2)) + 1e-9
    return np.asarray(coefficients)


def _basis(x: Array) -> Array:
    """A constant, Legendre's polynomials along each axis, and the product of each pair of axes."""
    centred = 2 * x.T.clip(0, 1) - 1
    along_axes = [legvander(axis, _DEGREE)[:, 1:] for axis in centred]
    of_pairs = [one * other for one, other in itertools.combinations(centred, 2)]
    return np.column_stack([np.ones(len(x)), *along_axes, *of_pairs])
