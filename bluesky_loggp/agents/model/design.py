"""What a count at each candidate place would take from the Bayes risk.

A count of t seconds measures the rate r with the variance E[r] / t. The best linear estimate of a parameter p then
loses Cov(p, r)^2 / (Var(r) + E[r] / t) of its variance: exactly that if the posterior is normal, and the true loss is
never less. All these moments are taken over the samples, so they allow for the scale and the background.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ...checks import Array, Mask
from ...sampling.samples import Samples, resample
from ...space.candidates import reachable_candidates
from ...space.search_space import SearchSpace
from .data import Background
from .folding import Places
from .goals import Goals
from .posterior import Posterior

_POOL, _SCREENERS = 2048, 48
_BEST, _NEIGHBOURS, _REACH = 96, 2, 0.012  # the reach is in the unit cube
_SCREENING_COUNTS, _DESIGN_COUNTS = 4.0, 2.0  # for which the folding is good enough
_NEGLIGIBLE = 1e-4  # probability of a model


class Spread(NamedTuple):
    """One model's samples, less their means, times the roots of their weights: products of rows are covariances."""

    probability: float
    mean: Array  # of the rate at each place
    rates: Array  # (places, samples)
    parameters: Array  # (parameters, samples), in units of their standard deviations
    names: tuple[str, ...]
    losses: Array  # that each parameter's variance makes

    @classmethod
    def of(cls, probability: float, rates: Array, samples: Samples, loss_weights: Array) -> "Spread":
        mean, roots, std = rates @ samples.weights, np.sqrt(samples.weights), samples.std + 1e-150
        parameters = ((samples.x - samples.mean) / std).T * roots
        return cls(probability, mean, (rates - mean[:, None]) * roots, parameters, samples.names, loss_weights * std**2)

    def expecting(self, place: int, seconds: float) -> "Spread":
        """As it will be after a count there: a square-root Kalman step."""
        along, noise = self.rates[place], self.mean[place] / seconds
        total = along @ along + noise
        lost = along / (total + np.sqrt(total * noise))
        rates, parameters = (rows - np.outer(rows @ along, lost) for rows in (self.rates, self.parameters))
        return self._replace(rates=rates, parameters=parameters)


def gains(spreads: Sequence[Spread], goals: Goals, seconds: Array) -> Array:
    """(terms, times, places): for each parameter of each model, and then for each pair of models."""
    totals = [np.einsum("ij,ij->i", one.rates, one.rates) + one.mean / seconds[:, None] for one in spreads]
    explained = [(one.parameters @ one.rates.T) ** 2 for one in spreads]  # of the rate's variance, by each parameter
    terms = [np.zeros_like(totals[0])]
    for one, total, parts in zip(spreads, totals, explained, strict=True):
        terms += [one.probability * loss * part / total for loss, part in zip(one.losses, parts, strict=True) if loss]
    for i, j in itertools.combinations(range(len(spreads)), 2):
        # Of two nested models the wider may predict the same mean. Then they differ by the parameters that it adds.
        apart = (spreads[i].mean - spreads[j].mean) ** 2
        for own, other in ((i, j), (j, i)):
            apart += explained[own][~np.isin(spreads[own].names, spreads[other].names)].sum(axis=0)
        doubt = goals.doubt(spreads[i].probability, spreads[j].probability)
        terms.append(doubt * apart / (apart + totals[i] + totals[j]))
    return np.array(terms)


class Design:
    """Candidates where the samples of these posteriors disagree usefully. It serves until those samples move."""

    def __init__(
        self,
        space: SearchSpace,
        shapes: Background,
        goals: Goals,
        posteriors: Sequence[Posterior],
        probabilities: Array,
        seconds: float,
        seed: list[int],
    ) -> None:
        self._space, self._shapes, self._goals = space, shapes, goals
        rng, pool = np.random.default_rng(seed), Places.of(space, reachable_candidates(space, _POOL, seed))
        spreads = []
        for posterior, probability in _likely(posteriors, probabilities):
            population = posterior.population
            few = resample(population.weights, _SCREENERS, rng)
            rungs = posterior.folded.ladder.rungs_for(np.array([_SCREENING_COUNTS]))
            rates = posterior.rates(posterior.folded(pool, population.x[few], rungs), shapes.basis(pool), few)
            screeners = Samples.of(population.x[few], population.names)
            spreads.append(Spread.of(probability, rates, screeners, goals.loss_weights(population)))
        # Each term of the loss gets its own best places, since the one that leads now may soon be met.
        terms = gains(spreads, goals, np.array([seconds]))[:, 0]
        heights = terms.max(axis=1, keepdims=True)
        ranks = (np.argsort(np.argsort(-terms, axis=1, kind="stable"), axis=1) + 1) / (heights + 1e-300) ** 0.25
        best = pool.x[np.argsort(ranks.min(axis=0), kind="stable")[:_BEST]]
        # Some even ones too, for when all of the best are closed by failures.
        points = np.vstack([best, near(space, np.repeat(best, _NEIGHBOURS, axis=0), rng), pool.x[: _BEST // 4]])
        self.points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
        self._places = Places.of(space, self.points)
        self._basis = shapes.basis(self._places)
        self._intensities: dict[str, Array] = {}

    def choose(
        self,
        posteriors: Sequence[Posterior],
        probabilities: Array,
        expected: tuple[Array, Sequence[float]],
        allowed: Mask,
        times: Array,
        overhead: Array,
    ) -> tuple[Array, float]:
        """The place and time that gain most for each second. `expected` are places and times yet to be counted."""
        ahead, spreads = Places.of(self._space, expected[0]) if len(expected[0]) else None, []
        for posterior, probability in _likely(posteriors, probabilities):
            name, population = posterior.folded.model.name, posterior.population
            if name not in self._intensities:
                self._intensities[name] = posterior.surrogate(self._places, self._basis, _DESIGN_COUNTS)(population.x)
            rates = posterior.rates(self._intensities[name], self._basis)
            if ahead is not None:
                basis = self._shapes.basis(ahead)
                more = posterior.surrogate(ahead, basis, _DESIGN_COUNTS)(population.x)
                rates = np.vstack([rates, posterior.rates(more, basis)])
            spread = Spread.of(probability, rates, population, self._goals.loss_weights(population))
            for place, seconds in enumerate(expected[1], len(self.points)):
                spread = spread.expecting(place, seconds)
            spreads.append(spread)
        merit = gains(spreads, self._goals, times).sum(axis=0)[:, : len(self.points)] / (times[:, None] + overhead)
        time, place = divmod(int(np.where(allowed, merit, -1).argmax()), len(self.points))
        return self.points[place], float(times[time])


def _likely(posteriors: Sequence[Posterior], probabilities: Array) -> list[tuple[Posterior, float]]:
    return [(one, float(p)) for one, p in zip(posteriors, probabilities, strict=True) if p > _NEGLIGIBLE]


def near(space: SearchSpace, points: Array, rng: np.random.Generator, reach: float = _REACH) -> Array:
    """A place near each of `points`, in the same channel; less those that are out of reach."""
    unit = space.to_unit(points)
    unit[:, : space.ranges] += reach * rng.standard_normal((len(points), space.ranges))
    places = space.from_unit(1 - np.abs(1 - np.abs(unit)))
    return places[space.reachable(places)]


def untaken(space: SearchSpace, points: Array, taken: Array, avoided: Callable[[Array], Mask]) -> Mask:
    apart = (cdist(space.to_unit(points), space.to_unit(taken), "chebyshev") > 1e-6).all(axis=1)
    return np.asarray(apart & ~avoided(points))
