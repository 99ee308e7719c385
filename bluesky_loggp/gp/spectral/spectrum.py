"""The prior variance of each coefficient: the kernel's spectral density at that frequency (Appendix D.2)."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ...checks import Array
from .basis import SineBasis

_LOWEST = -150.0  # in the logarithm, below the largest: smaller variances breed subnormal numbers


class Factor(NamedTuple):
    """A Matern kernel on some `axes`; an RBF if `nu` is infinite; a constant if there are no axes.

    `parameters` are the places in theta of what is added to the logarithms of its variance and its lengths.
    """

    axes: tuple[int, ...]
    nu: float
    variance: float
    lengths: Array
    parameters: tuple[int, ...]

    def log_density(self, theta: Array, frequencies: Array) -> tuple[Array, Array]:
        """At each row of `frequencies`, and its derivative in each of `parameters`."""
        own = theta[list(self.parameters)]
        half = len(self.axes) / 2
        nu = self.nu
        lengths = self.lengths * np.exp(own[1:])
        squares = (frequencies[:, list(self.axes)] * lengths) ** 2
        total = squares.sum(axis=1)
        if nu == math.inf:
            shape = -total / 2
            steepness = np.ones(len(total))
        else:
            shape = gammaln(nu + half) - gammaln(nu) - half * math.log(nu) - (nu + half) * np.log1p(total / (2 * nu))
            steepness = (2 * nu + 2 * half) / (2 * nu + total)
        level = math.log(self.variance) + own[0] + np.log(lengths).sum() + half * math.log(2 * math.pi)
        return level + shape, np.column_stack([np.ones(len(total)), 1 - steepness[:, None] * squares])


Term = Sequence[Factor]  # their product; no two act on one axis


class Spectrum:
    """A sum of `terms` (Eq. 20), each with its own sines: `modes[term][axis]` along an axis, and 0 if it has none."""

    def __init__(self, terms: Sequence[Term], modes: Sequence[Sequence[int]], padding: float) -> None:
        blocks = [list(itertools.product(*(range(min(count, 1), count + 1) for count in own))) for own in modes]
        ends = np.cumsum([0, *map(len, blocks)])
        self.terms = terms
        self._blocks = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.basis = SineBasis(np.array([*itertools.chain(*blocks)]), padding)

    def log_variances(self, theta: Array) -> tuple[Array, Array]:
        """Of each coefficient, and their derivatives (coefficients, theta)."""
        values = np.zeros(len(self.basis))
        slopes = np.zeros((len(self.basis), len(theta)))
        for term, block in zip(self.terms, self._blocks, strict=True):
            for factor in term:
                value, slope = factor.log_density(theta, self.basis.frequencies[block])
                values[block] += value
                slopes[block] += slope @ np.eye(len(theta))[list(factor.parameters)]
        return np.maximum(values, values.max() + _LOWEST), slopes

    def has_derivative(self, counts: Sequence[int]) -> bool:
        """Whether samples can be differentiated `counts` times along each axis. The sines alone always can."""
        return all(sum(counts[axis] for axis in factor.axes) < factor.nu for term in self.terms for factor in term)
