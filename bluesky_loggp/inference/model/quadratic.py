"""A folded model at given places, for the cost of folding it at a few dozen rows of parameters.

A posterior is narrow enough that no count's expectation varies over it by much more than its noise. So over the
posterior, the logarithm of the intensity at nearly every place is a quadratic in the parameters. Places where it is
not, and rows of parameters that lie outside, are folded directly by a coarser rule. At such places the
quadratic is of what that rule misses.
"""

from typing import NamedTuple

import numpy as np

from ...checks import Array, Mask
from ...sampling import Population
from ...scattering.convolved import Folded, Places

# What each error may add to the variance of a count.
_OF_FINE_RULES, _OF_DIRECT_RULES, _OF_QUADRATICS = 0.02, 0.15, 0.01
_FLOOR = 0.003  # of the model's peak: added before the logarithm
_MARGIN = 1.3  # on the radius of the farthest sample


class Region:
    """An ellipsoid round the samples of a posterior, and some of them, far apart, as `rows`."""

    def __init__(self, population: Population) -> None:
        self._logarithmic = population.priors.logarithmic
        x = population.x[population.weights > 1e-3 / len(population)]
        scaled = self._scaled(x)
        self._centre, spread = scaled.mean(axis=0), scaled.std(axis=0) + 1e-12 * np.abs(scaled[0]) + 1e-150
        standard = (scaled - self._centre) / spread
        root = np.linalg.cholesky(standard.T @ standard / len(x) + 1e-9 * np.eye(len(spread)))
        self._whiten = np.linalg.inv(root).T / spread[:, None]
        white = self._white(x)
        radii = np.linalg.norm(white, axis=1)
        self._radius = _MARGIN * radii.max()
        terms = _terms(white)
        chosen, gaps = [int(radii.argmin())], np.full(len(x), np.inf)
        for _ in range(2 * terms.shape[1] + 5):
            gaps = np.minimum(gaps, ((white - white[chosen[-1]]) ** 2).sum(axis=1))
            chosen.append(int(gaps.argmax()))
        self.rows, self._terms = x[chosen], terms[chosen]
        self._solver = np.linalg.pinv(self._terms, 1e-8)

    def _scaled(self, rows: Array) -> Array:
        return np.where(self._logarithmic, np.log(np.where(self._logarithmic, rows, 1)), rows)

    def _white(self, rows: Array) -> Array:
        return np.asarray((self._scaled(rows) - self._centre) @ self._whiten)

    def holds(self, rows: Array) -> Mask:
        return np.asarray(np.linalg.norm(self._white(rows), axis=1) <= self._radius)

    def fit(self, values: Array) -> Array:
        """The coefficients (places, terms) of quadratics through `values` (places, rows)."""
        return np.asarray(values @ self._solver.T)

    def evaluate(self, coefficients: Array, rows: Array) -> Array:
        return np.asarray(coefficients @ _terms(self._white(rows)).T)


def _terms(white: Array) -> Array:
    first, second = np.triu_indices(white.shape[1])
    return np.column_stack([np.ones(len(white)), white, white[:, first] * white[:, second]])


class Surrogate(NamedTuple):
    folded: Folded
    region: Region | None  # without one, all is folded directly
    places: Places
    rungs: np.ndarray  # of the direct folding
    coefficients: Array
    smooth: Mask  # where the quadratics serve

    @classmethod
    def direct(cls, folded: Folded, places: Places, signal: Array) -> "Surrogate":
        """Good enough for so many counts of `signal` at each place."""
        rungs = folded.ladder.rungs_for(signal / _OF_DIRECT_RULES)
        return cls(folded, None, places, rungs, np.empty((len(signal), 0)), np.zeros(len(signal), dtype=bool))

    @classmethod
    def over(
        cls, region: Region, folded: Folded, places: Places, signal: Array, gains: Array, background: Array
    ) -> "Surrogate":
        """Each place has about `gains` counts for a unit of intensity, and `background` counts."""
        direct, floor = cls.direct(folded, places, signal), _FLOOR * folded.peak
        if not folded.smeared:  # it costs no more than the quadratics would
            return direct
        exact = folded(places, region.rows, folded.ladder.rungs_for(signal / _OF_FINE_RULES))
        coefficients = region.fit(np.log(exact + floor))
        missed = gains[:, None] * (np.exp(region.evaluate(coefficients, region.rows)) - floor - exact)
        # Half of the rows have gone into the fit, which hides half of its squared error.
        errors = 2 * (missed**2 / (gains[:, None] * exact + background[:, None] + 0.1)).mean(axis=1)
        rough = errors >= _OF_QUADRATICS
        coefficients[rough] = region.fit(exact[rough] - folded(places.take(rough), region.rows, direct.rungs[rough]))
        return direct._replace(region=region, coefficients=coefficients, smooth=~rough)

    def __call__(self, rows: Array) -> Array:
        """The intensity (places, rows)."""
        if self.region is None:
            return self.folded(self.places, rows, self.rungs)
        inside, rough = self.region.holds(rows), ~self.smooth
        fitted = self.region.evaluate(self.coefficients, np.where(inside[:, None], rows, self.region.rows[0]))
        intensity = fitted * inside
        intensity[self.smooth] = np.exp(fitted[self.smooth]) - _FLOOR * self.folded.peak
        if rough.any():
            intensity[rough] += self.folded(self.places.take(rough), rows, self.rungs[rough])
        if not inside.all():
            outside = self.folded(self.places.take(self.smooth), rows[~inside], self.rungs[self.smooth])
            intensity[np.ix_(self.smooth, ~inside)] = outside
        return np.maximum(intensity, 0)

    def joined(self, other: "Surrogate") -> "Surrogate":
        """With the places of another over the same region."""
        places = Places(*map(np.concatenate, zip(self.places, other.places, strict=True)))
        return Surrogate(self.folded, self.region, places, *map(np.concatenate, zip(self[3:], other[3:], strict=True)))
