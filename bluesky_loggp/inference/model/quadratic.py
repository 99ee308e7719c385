"""A convolved model at given places, for the cost of convolving it at a few dozen rows of parameters.

A posterior is narrow enough that no count's expectation varies over it by much more than its noise. So over the
posterior, the logarithm of the intensity at nearly every place is a quadratic in the parameters. Places where it is
not, and rows of parameters that lie outside, are convolved directly by a coarser rule. At such places the
quadratic is of what that rule misses.
"""

from typing import NamedTuple

import numpy as np

from ...checks import Array, Indices, Mask
from ...sampling import Population
from ...scattering.convolved import ConvolvedModel, Places
from ...tas.quadrature import CellRule
from . import tuning

_SMALL_RULE = CellRule((3, 3, 3))


class TrustRegion:
    """An ellipsoid round the samples of a posterior, and some of them, far apart, as `rows`."""

    def __init__(self, population: Population) -> None:
        self._logarithmic = population.priors.logarithmic
        x = population.x[population.weights > 1e-3 / len(population)]
        scaled = self._scaled(x)
        self._centre = scaled.mean(axis=0)
        spread = scaled.std(axis=0) + 1e-12 * np.abs(scaled[0]) + 1e-150
        standard = (scaled - self._centre) / spread
        root = np.linalg.cholesky(standard.T @ standard / len(x) + 1e-9 * np.eye(len(spread)))
        self._whiten = np.linalg.inv(root).T / spread[:, None]
        white = self._white(x)
        radii = np.linalg.norm(white, axis=1)
        self._radius = tuning.QUADRATIC_MARGIN * radii.max()
        terms = _terms(white)
        chosen = _far_apart(white, first=int(radii.argmin()), count=2 * terms.shape[1] + 6)
        self.rows = x[chosen]
        self._solver = np.linalg.pinv(terms[chosen], 1e-8)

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


def _far_apart(points: Array, first: int, count: int) -> list[int]:
    """Each is the farthest from those before it."""
    chosen = [first]
    gaps = np.full(len(points), np.inf)
    while len(chosen) < count:
        gaps = np.minimum(gaps, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(gaps.argmax()))
    return chosen


def _sufficient_levels(
    convolved: ConvolvedModel, places: Places, region: TrustRegion, finest: Indices, gains: Array, background: Array
) -> tuple[Indices, Indices]:
    """For each place, the coarsest rule that agrees with its `finest`: well enough for a quadratic, and for direct use.

    The rules' errors are known at the hardest places, and over the whole prior. Most places need far less.
    """
    rows = region.rows[: tuning.PROBE_ROWS]

    def errors_of(level: int, chosen: Indices, reference: Array) -> Array:
        missed = gains[chosen, None] * (convolved(places.take(chosen), rows, level) - reference)
        return np.asarray((missed**2 / (gains[chosen, None] * reference + background[chosen, None] + 0.1)).mean(axis=1))

    fine = finest.copy()
    if convolved.model.has_modes:  # where a mode is a plane, a small rule shows that as well as the finest would
        sizes = np.array([rule.size for rule in convolved.refinement.rules])
        costly = np.flatnonzero(sizes[finest] > 2 * _SMALL_RULE.size)
        errors = errors_of(0, costly, convolved.by_rule(places.take(costly), rows, _SMALL_RULE))
        fine[costly[errors < tuning.PROBED_FINE_ERROR / 2]] = 0
    coarse = fine.copy()
    doubtful = np.flatnonzero(fine > 0)
    reference = np.zeros((len(fine), len(rows)))
    reference[doubtful] = convolved(places.take(doubtful), rows, fine[doubtful])
    # Each rule is only about half as large again as the last, so trying all of them would cost more than it saves.
    for level in range(0, fine.max(initial=0), 2):
        doubtful = np.flatnonzero(fine > level + (level > 0))
        errors = errors_of(level, doubtful, reference[doubtful])
        fine[doubtful[errors < tuning.PROBED_FINE_ERROR]] = level
        passed = doubtful[errors < tuning.PROBED_DIRECT_ERROR]
        coarse[passed] = np.minimum(coarse[passed], level)
    return fine, coarse


def _ratios(convolved: ConvolvedModel, places: Places, region: TrustRegion, fine: Indices, small: Indices) -> Array:
    """Of each place's intensity by its `fine` rule to that by its `small` one."""
    apart = fine != small
    rows = region.rows[: tuning.PROBE_ROWS]
    least = 1e-5 * convolved.peak
    by_fine, by_small = (convolved(places.take(apart), rows, levels[apart]).mean(axis=1) for levels in (fine, small))
    ratios = np.ones(len(fine))
    ratios[apart] = (by_fine + least) / (by_small + least)
    return ratios


class QuadraticSurrogate(NamedTuple):
    """Call it with rows of parameters for the intensity at its places."""

    convolved: ConvolvedModel
    region: TrustRegion | None  # without one, all is convolved directly
    places: Places
    levels: Indices  # of the direct convolution
    coefficients: Array
    smooth: Mask  # where the quadratics serve
    factors: Array  # on the direct convolution

    @classmethod
    def direct(cls, convolved: ConvolvedModel, places: Places, signal: Array) -> "QuadraticSurrogate":
        """Without quadratics, and good enough for so many counts of `signal` at each place."""
        levels = convolved.refinement.levels_for(signal / tuning.DIRECT_RULE_ERROR)
        nowhere = np.zeros(len(signal), dtype=bool)
        return cls(
            convolved, None, places, levels, np.empty((len(signal), 0)), smooth=nowhere, factors=np.ones(len(signal))
        )

    @classmethod
    def over(
        cls,
        region: TrustRegion,
        convolved: ConvolvedModel,
        places: Places,
        signal: Array,
        gains: Array,
        background: Array,
        by_ratio: bool = False,
    ) -> "QuadraticSurrogate":
        """Each place has about `gains` counts for a unit of intensity, and `background` counts.

        `by_ratio` spares thousands of places the fine rules: a dispersion is convolved by a small one, times the ratio
        that the fine one has to it within the region.
        """
        direct = cls.direct(convolved, places, signal)
        if not convolved.convolves:  # it costs no more than the quadratics would
            return direct
        floor = tuning.QUADRATIC_FLOOR * convolved.peak
        finest = convolved.refinement.levels_for(signal / tuning.FINE_RULE_ERROR)
        if by_ratio and convolved.model.has_modes:  # a faint flank can be harder than the rules' usual error says
            finest = np.maximum(finest, convolved.refinement.levels_for(np.array([tuning.RATIO_COUNTS])))
        fine, coarse_levels = _sufficient_levels(convolved, places, region, finest, gains, background)
        if convolved.model.has_modes:
            coarse_levels = np.minimum(coarse_levels, convolved.refinement.finest_within(tuning.MOST_DIRECT_NODES))
        direct = direct._replace(levels=np.minimum(direct.levels, coarse_levels))
        factors = direct.factors
        if by_ratio and convolved.model.has_modes:
            small = np.minimum(fine, convolved.refinement.finest_within(tuning.RATIO_NODES))
            factors = _ratios(convolved, places, region, fine, small)
            fine = small
            direct = direct._replace(levels=small)
        exact = factors[:, None] * convolved(places, region.rows, fine)
        coefficients = region.fit(np.log(exact + floor))
        missed = gains[:, None] * (np.exp(region.evaluate(coefficients, region.rows)) - floor - exact)
        # Half of the rows have gone into the fit, which hides half of its squared error.
        errors = 2 * (missed**2 / (gains[:, None] * exact + background[:, None] + 0.1)).mean(axis=1)
        rough = errors >= tuning.QUADRATIC_ERROR
        coefficients[rough] = 0
        apart = rough & (direct.levels != fine)
        coarse = convolved(places.take(apart), region.rows, direct.levels[apart])
        coefficients[apart] = region.fit(exact[apart] - coarse)
        return direct._replace(region=region, coefficients=coefficients, smooth=~rough, factors=factors)

    def __call__(self, rows: Array) -> Array:
        """The intensity (places, rows)."""
        if self.region is None:
            return self.convolved(self.places, rows, self.levels)
        inside = self.region.holds(rows)
        fitted = self.region.evaluate(self.coefficients, np.where(inside[:, None], rows, self.region.rows[0]))
        intensity = fitted * inside
        intensity[self.smooth] = np.exp(fitted[self.smooth]) - tuning.QUADRATIC_FLOOR * self.convolved.peak
        if not self.smooth.all():
            intensity[~self.smooth] += self._directly(~self.smooth, rows)
        if not inside.all():
            intensity[np.ix_(self.smooth, ~inside)] = self._directly(self.smooth, rows[~inside])
        return np.maximum(intensity, 0)

    def _directly(self, chosen: Mask, rows: Array) -> Array:
        return self.factors[chosen, None] * self.convolved(self.places.take(chosen), rows, self.levels[chosen])

    def joined(self, other: "QuadraticSurrogate") -> "QuadraticSurrogate":
        """With the places of another over the same region."""
        return self._replace(
            places=self.places.joined(other.places),
            levels=np.concatenate([self.levels, other.levels]),
            coefficients=np.concatenate([self.coefficients, other.coefficients]),
            smooth=np.concatenate([self.smooth, other.smooth]),
            factors=np.concatenate([self.factors, other.factors]),
        )
