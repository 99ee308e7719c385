"""What a count at each candidate place would take from the variance of a model's parameters.

A count of t seconds measures the rate r with the variance E[r] / t. The best linear estimate of a parameter p then
loses Cov(p, r)^2 / (Var(r) + E[r] / t) of its variance: exactly that if the posterior is normal, and the true loss is
never less. All these moments are taken over the samples, so they allow for the scale and the background.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..checks import Array
from ..inference.model import tuning
from ..inference.model.data import BackgroundShapes
from ..inference.model.posterior import ModelPosterior
from ..inference.model.sequential import ModelComparison
from ..sampling.samples import Samples, resample
from ..scattering.convolved import Places, at_energies, modes_in
from ..space.candidates import places_near, reachable_candidates
from ..space.search_space import SearchSpace
from .parameter_goals import ParameterGoals


class Anomalies(NamedTuple):
    """One model's samples, less their means, times the roots of their weights: products of rows are covariances."""

    probability: float
    mean: Array  # of the rate at each place
    rates: Array  # (places, samples)
    parameters: Array  # (parameters, samples), in units of their standard deviations
    names: tuple[str, ...]
    losses: Array  # that each parameter's variance makes

    @classmethod
    def of(cls, probability: float, rates: Array, samples: Samples, loss_weights: Array) -> "Anomalies":
        mean = rates @ samples.weights
        roots = np.sqrt(samples.weights)
        std = samples.std + 1e-150
        return cls(
            probability=probability,
            mean=mean,
            rates=(rates - mean[:, None]) * roots,
            parameters=((samples.x - samples.mean) / std).T * roots,
            names=samples.names,
            losses=loss_weights * std**2,
        )

    def expecting(self, place: int, seconds: float) -> "Anomalies":
        """As they will be after a count there: a square-root Kalman step."""
        along = self.rates[place]
        noise = self.mean[place] / seconds
        total = along @ along + noise
        lost = along / (total + np.sqrt(total * noise))
        return self._replace(
            rates=self.rates - np.outer(self.rates @ along, lost),
            parameters=self.parameters - np.outer(self.parameters @ along, lost),
        )


def gains(models: Sequence[Anomalies], goals: ParameterGoals, seconds: Array) -> Array:
    """(terms, times, places): for each parameter of each model, and then for each pair of models."""
    totals = [np.einsum("ij,ij->i", one.rates, one.rates) + one.mean / seconds[:, None] for one in models]
    explained = [(one.parameters @ one.rates.T) ** 2 for one in models]  # of the rate's variance, by each parameter
    terms = [np.zeros_like(totals[0])]
    for one, total, parts in zip(models, totals, explained, strict=True):
        terms += [one.probability * loss * part / total for loss, part in zip(one.losses, parts, strict=True) if loss]
    for i, j in itertools.combinations(range(len(models)), 2):
        # Of two nested models the wider may predict the same mean. Then they differ by the parameters that it adds.
        apart = (models[i].mean - models[j].mean) ** 2
        for own, other in ((i, j), (j, i)):
            apart += explained[own][~np.isin(models[own].names, models[other].names)].sum(axis=0)
        loss = goals.model_choice_loss(models[i].probability, models[j].probability)
        terms.append(loss * apart / (apart + totals[i] + totals[j]))
    return np.array(terms)


class ParameterVariance:
    """Candidate `points` where the samples of a comparison disagree usefully. They serve until those samples move."""

    def __init__(
        self,
        space: SearchSpace,
        background: BackgroundShapes,
        goals: ParameterGoals,
        comparison: ModelComparison,
        seconds: float,
        seed: list[int],
    ) -> None:
        self._space = space
        self._background = background
        self._goals = goals
        self.comparison = comparison
        rng = np.random.default_rng(seed)
        pool = Places.of(space, reachable_candidates(space, tuning.POOL, seed))
        if space.ranges < 3:
            best = self._best_of(pool, seconds, rng)
            reach = tuning.NEIGHBOUR_REACH
        else:
            best = self._best_in_volume(pool, seconds, rng)
            reach = tuning.CLIMB_REACHES[-1]
        neighbours = places_near(space, np.repeat(best, tuning.NEIGHBOURS, axis=0), reach, rng)
        even = pool.x[: tuning.BEST_CANDIDATES // 4]  # for when all of the best are closed by failures
        points = np.vstack([best, neighbours, even])
        _, firsts = np.unique(points, axis=0, return_index=True)
        self.points = points[np.sort(firsts)]
        self._places = Places.of(space, self.points)
        self._basis = background.basis(self._places)
        self._intensities: dict[str, Array] = {}

    def _best_of(self, pool: Places, seconds: float, rng: np.random.Generator) -> Array:
        return np.asarray(pool.x[self._ranking(pool, seconds, rng)[: tuning.BEST_CANDIDATES]])

    def _best_in_volume(self, pool: Places, seconds: float, rng: np.random.Generator) -> Array:
        """An even pool misses nearly all of a sharp mode there, so the search starts on the modes, and then climbs."""
        space = self._space
        data = self.comparison.data
        longest = data.places.x[np.argsort(-data.exposures, kind="stable")[: tuning.BEST_CANDIDATES]]
        starts = np.vstack([_on_modes(space, self.comparison, pool, rng), longest[space.reachable(longest)]])
        best = self._best_of(Places.of(space, starts), seconds, rng)
        for reach in tuning.CLIMB_REACHES:
            near = places_near(space, np.repeat(best, tuning.CLIMB_NEIGHBOURS, axis=0), reach, rng)
            best = self._best_of(Places.of(space, np.vstack([best, near])), seconds, rng)
        return best

    def _ranking(self, pool: Places, seconds: float, rng: np.random.Generator) -> np.ndarray:
        """The rows of `pool`, the best first, as a few samples judge them."""
        models = []
        for posterior, probability in _likely(self.comparison):
            population = posterior.population
            few = resample(population.weights, tuning.SCREENING_SAMPLES, rng)
            # In a volume there are many more places to rank, and a mode's coarsest rule does for that.
            coarsest = self._space.ranges > 2 and posterior.convolved.model.has_modes
            levels = posterior.convolved.refinement.levels_for(np.array([0 if coarsest else tuning.SCREENING_COUNTS]))
            intensity = posterior.convolved(pool, population.x[few], levels)
            rates = posterior.rates(intensity, self._background.basis(pool), few)
            samples = Samples.of(population.x[few], population.names)
            models.append(Anomalies.of(probability, rates, samples, self._goals.loss_weights(population)))
        # Each term of the loss gets its own best places, since the one that leads now may soon be met.
        terms = gains(models, self._goals, np.array([seconds]))[:, 0]
        ranks = np.argsort(np.argsort(-terms, axis=1, kind="stable"), axis=1) + 1
        favoured = ranks / (terms.max(axis=1, keepdims=True) + 1e-300) ** 0.25
        return np.argsort(favoured.min(axis=0), kind="stable")

    def gain(self, comparison: ModelComparison, times: Array, ahead: Array, seconds: Sequence[float]) -> Array:
        """(times, points): the fall in the loss from a count, after those of `seconds` at the places `ahead`.

        `comparison` must have the samples of this one's.
        """
        places = Places.of(self._space, ahead) if len(ahead) else None
        models = []
        for posterior, probability in _likely(comparison):
            if posterior.name not in self._intensities:
                self._intensities[posterior.name] = _intensity(posterior, self._places, self._basis)
            rates = posterior.rates(self._intensities[posterior.name], self._basis)
            if places is not None:
                basis = self._background.basis(places)
                rates = np.vstack([rates, posterior.rates(_intensity(posterior, places, basis), basis)])
            population = posterior.population
            anomalies = Anomalies.of(probability, rates, population, self._goals.loss_weights(population))
            for place, time in enumerate(seconds, start=len(self.points)):
                anomalies = anomalies.expecting(place, time)
            models.append(anomalies)
        return np.asarray(gains(models, self._goals, times).sum(axis=0)[:, : len(self.points)])


def _on_modes(space: SearchSpace, comparison: ModelComparison, pool: Places, rng: np.random.Generator) -> Array:
    """The places of `pool`, each moved in energy to within the resolution of a mode of a likely sample."""
    dispersions = [posterior for posterior, _ in _likely(comparison) if posterior.convolved.model.has_modes]
    if not dispersions:
        return pool.x
    targets = rng.normal(0, np.linalg.norm(pool.ellipsoids.factors[:, 3], axis=1))
    for number, rows in enumerate(np.array_split(np.arange(len(targets)), min(tuning.MODE_SAMPLES, len(targets)))):
        posterior = dispersions[number % len(dispersions)]
        energies, weights = modes_in(
            space, posterior.convolved.model, pool.x[rows], posterior.population.draw(1, rng)[0]
        )
        chosen = (weights / rng.exponential(size=weights.shape)).argmax(axis=1)  # in proportion to the weights
        targets[rows] += energies[np.arange(len(rows)), chosen]
    return at_energies(space, pool.x, targets)


def _intensity(posterior: ModelPosterior, places: Places, basis: Array) -> Array:
    return posterior.surrogate(places, basis, tuning.CANDIDATE_COUNTS)(posterior.population.x)


def _likely(comparison: ModelComparison) -> list[tuple[ModelPosterior, float]]:
    pairs = zip(comparison.posteriors, comparison.probabilities.tolist(), strict=True)
    return [(posterior, probability) for posterior, probability in pairs if probability > tuning.NEGLIGIBLE_MODEL]
