"""One model's posterior, carried on as counts arrive."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...checks import Array, Indices
from ...sampling import Population, sample_posterior, update_posterior
from ...sampling.samples import resample
from ...scattering.convolved import ConvolvedModel, Places
from ..goodness import GoodnessOfFit
from . import tuning
from .amplitudes import Amplitudes, integrate
from .data import FitData
from .quadratic import QuadraticSurrogate, TrustRegion


class FittedRates(NamedTuple):
    """A fit's counts a second at some points."""

    signal: Array
    background: Array

    @property
    def total(self) -> Array:
        return self.signal + self.background


def _resampled(population: Population, size: int, rng: np.random.Generator) -> Population:
    rows = resample(population.weights, size, rng)
    return dataclasses.replace(
        population,
        x=population.x[rows],
        weights=np.full(size, 1 / size),
        log_likelihood=population.log_likelihood[rows],
        redundancy=max(size / population.effective_size, 1.0),
    )


class _MarginalLikelihood:
    """Of rows of parameters. It keeps its last intensities, since the sampler asks two things of the same rows."""

    def __init__(self, surrogate: QuadraticSurrogate, data: FitData) -> None:
        self.surrogate = surrogate
        self.data = data
        self._means = data.prior_means(surrogate.convolved.peak)
        self._rows: Array | None = None
        self._intensity = np.empty((0, 0))
        self._amplitudes: dict[int, Amplitudes] = {}  # by the number of points that they are from

    @classmethod
    def broad(cls, convolved: ConvolvedModel, data: FitData) -> "_MarginalLikelihood":
        """Of the tempered data, for a search of the whole prior."""
        data = data.tempered(tuning.BROADEST_SIGNAL)
        # A mode's coarsest rule has its mean and its width right, which is all that a search needs.
        signal = np.zeros(data.size) if convolved.model.has_modes else data.signal / 2 + 0.5
        return cls(QuadraticSurrogate.direct(convolved, data.places, signal), data)

    def searched(self, size: int, rng: np.random.Generator) -> Population:
        """So many samples of the posterior, from a search of the whole prior."""
        convolved = self.surrogate.convolved
        priors = convolved.model.priors
        drawn = min(math.ceil(tuning.LEAST_STABLE_SAMPLES / convolved.stable_share), tuning.MOST_PRIOR_SAMPLES)
        if drawn <= size:
            return sample_posterior(self, priors, size, rng, warn=False)
        many = sample_posterior(None, priors, drawn, rng, warn=False)
        return update_posterior(_resampled(many, size, rng), None, self, rng, settle=True, warn=False)

    def remember(self, rows: Array, intensity: Array, first: int, amplitudes: Amplitudes) -> None:
        """The intensities at all points, and the amplitudes from the `first` points."""
        self._rows = rows
        self._intensity = intensity
        self._amplitudes = {first: amplitudes}

    def intensity(self, rows: Array) -> Array:
        if rows is not self._rows:
            self._intensity = self.surrogate(rows)
            self._rows = rows
            self._amplitudes = {}
        return self._intensity

    def amplitudes(self, rows: Array, first: int | None = None) -> Amplitudes:
        """From the `first` points, or all."""
        intensity = self.intensity(rows)
        data = self.data
        first = data.size if first is None else first
        if first not in self._amplitudes:
            start = next((known.mode for known in self._amplitudes.values()), None)
            self._amplitudes[first] = integrate(
                intensity[:first], data.basis[:first], data.counts[:first], data.exposures[:first], self._means, start
            )
        return self._amplitudes[first]

    def __call__(self, rows: Array, first: int | None = None) -> Array:
        return self.amplitudes(rows, first).log_likelihood


class ModelPosterior:
    """Weighted samples of the parameters, with each one's intensity at the points. It never changes."""

    def __init__(self, population: Population, likelihood: _MarginalLikelihood) -> None:
        self.population = population
        self.data = likelihood.data
        self._surrogate = likelihood.surrogate
        self.convolved = self._surrogate.convolved
        self._intensity = likelihood.intensity(population.x)
        self._amplitudes = likelihood.amplitudes(population.x)
        self._ahead: tuple[Array, QuadraticSurrogate] | None = None

    @classmethod
    def broad(
        cls,
        convolved: ConvolvedModel,
        data: FitData,
        seed: Sequence[int],
        points: int = tuning.FIRST_SEARCH_POINTS,
        samples: int = tuning.SAMPLES,
    ) -> "ModelPosterior":
        """A search of the whole prior, with tempered data. `sharpened` takes it on to the true ones."""
        likelihood = _MarginalLikelihood.broad(convolved, data.thinned(points))
        return cls(likelihood.searched(samples, np.random.default_rng(seed)), likelihood)

    @property
    def name(self) -> str:
        """The model's."""
        return self.convolved.model.name

    @property
    def log_evidence(self) -> float:
        return self.population.log_evidence

    @functools.cached_property
    def amplitudes(self) -> Array:
        """A draw of the scale and the parts of the background for each sample."""
        return self._amplitudes.draws(np.random.default_rng(0).standard_normal(self._amplitudes.mode.shape))

    @functools.cached_property
    def expected(self) -> FittedRates:
        """The mean rates at the points of the data."""
        weighted = self.population.weights[:, None] * self._amplitudes.mode
        return FittedRates(self._intensity @ weighted[:, 0], self.data.basis @ weighted[:, 1:].sum(axis=0))

    @functools.cached_property
    def goodness(self) -> GoodnessOfFit:
        """Of the mean rates. An outlier has its full weight here."""
        data = self.data
        parameters = len(self.population.names) + 1 + data.basis.shape[1]
        fitted = self.expected.total * data.exposures / data.weights
        return GoodnessOfFit.of_counts(data.counts / data.weights, fitted, parameters)

    def rates(self, intensity: Array, basis: Array, samples: Indices | slice = slice(None)) -> Array:
        """(places, samples) counts a second, from the samples' convolved `intensity` and the background's `basis`."""
        amplitudes = self.amplitudes[samples]
        return np.asarray(intensity * amplitudes[:, 0] + basis @ amplitudes[:, 1:].T)

    @property
    def best_amplitudes(self) -> Array:
        """The scale and the parts of the background that suit each sample best."""
        return self._amplitudes.mode

    @property
    def best_rates(self) -> Array:
        """(points, samples): each sample's counts a second with those, at the points of the data."""
        mode = self._amplitudes.mode
        return np.asarray(self._intensity * mode[:, 0] + self.data.basis @ mode[:, 1:].T)

    def surrogate(self, places: Places, basis: Array, counts: float) -> QuadraticSurrogate:
        """At other places, and good enough for a time that gives so many `counts` at the model's peak."""
        scale = self.population.weights @ self._amplitudes.mode[:, 0]
        seconds = np.full(len(basis), counts / (self.convolved.peak * scale))
        return self._surrogate_at(places, basis, seconds, np.full(len(basis), counts), self._surrogate.region)

    def envelope(self, data: FitData, first: int) -> tuple[Array, Array]:
        """The lowest and the highest rate that the samples expect at each of the points from `first` on."""
        if first:
            data = data.take(slice(first, None))
            samples = slice(None)
            surrogate = self._surrogate_ahead(data)
        else:  # only a broad posterior is asked about all points
            samples = slice(tuning.ENVELOPE_SAMPLES)
            surrogate = _MarginalLikelihood.broad(self.convolved, data).surrogate
        rates = self.rates(surrogate(self.population.x[samples]), data.basis, samples)
        return rates.min(axis=1), rates.max(axis=1)

    def updated(self, data: FitData, seed: Sequence[int]) -> "ModelPosterior":
        """`data` begins with this one's. Mostly only the weights change, and `population.x` is the same array."""
        known = self.data.size
        if data.size == known:
            return ModelPosterior(self.population, _MarginalLikelihood(self._surrogate, data))
        x = self.population.x
        rng = np.random.default_rng(seed)
        added = self._surrogate_ahead(data.take(slice(known, None)))
        likelihood = _MarginalLikelihood(self._surrogate.joined(added), data)
        likelihood.remember(x, np.vstack([self._intensity, added(x)]), known, self._amplitudes)
        old = functools.partial(likelihood, first=known)
        population = update_posterior(self.population, old, lambda rows: likelihood(rows) - old(rows), rng, warn=False)
        posterior = ModelPosterior(population, likelihood)
        return posterior if population.x is x else posterior.refitted(data, rng)

    def searched_again(self, seed: Sequence[int]) -> "ModelPosterior":
        """Samples that have settled on one fit cannot find a better one far away. A new search of the prior can."""
        priors = self.population.priors
        rng = np.random.default_rng(seed)
        broad = _MarginalLikelihood.broad(self.convolved, self.data.thinned(tuning.LATER_SEARCH_POINTS))
        found = broad.searched(tuning.LATER_SEARCH_SAMPLES, rng)
        present = self.population.draw(32, rng)
        if found.log_density.max() < (priors.log_density(present) + broad(present)).max() + tuning.CLEARLY_BETTER:
            return self
        rival = ModelPosterior(found, broad).resized(tuning.SAMPLES, rng).sharpened(self.data, rng)
        return rival if rival.log_evidence > self.log_evidence else self

    def resized(self, size: int, rng: np.random.Generator) -> "ModelPosterior":
        """With so many samples, of equal weight."""
        copies = _resampled(self.population, size, rng)
        likelihood = _MarginalLikelihood(self._surrogate, self.data)
        moved = update_posterior(copies, likelihood, lambda x: np.zeros(len(x)), rng, settle=True, warn=False)
        return ModelPosterior(moved, likelihood)

    def sharpened(self, data: FitData, rng: np.random.Generator, by_ratio: bool = False) -> "ModelPosterior":
        """From a broad posterior to that of `data`, in stages."""
        posterior = self
        most = tuning.BROADEST_SIGNAL * (tuning.SHARPENING if self.data.size == data.size else 1)
        while most < data.signal.max():
            posterior = posterior.carried_to(data.tempered(most), rng, by_ratio)
            most *= tuning.SHARPENING
        return posterior.refitted(data, rng, by_ratio)

    def refitted(self, data: FitData, rng: np.random.Generator, by_ratio: bool = False) -> "ModelPosterior":
        """With a surrogate over where the samples are now; and again, if that moves them."""
        posterior = self
        for _ in range(tuning.MOST_REFITS):
            before = posterior.population.x
            posterior = posterior.carried_to(data, rng, by_ratio)
            if posterior.population.x is before:
                break
        return posterior

    def carried_to(self, data: FitData, rng: np.random.Generator, by_ratio: bool = False) -> "ModelPosterior":
        """To more data, or to higher weights. `by_ratio` is as for the quadratics."""
        old = _MarginalLikelihood(self._surrogate, self.data)
        old.remember(self.population.x, self._intensity, self.data.size, self._amplitudes)
        new = _MarginalLikelihood(self._surrogate_for(data, self._region, by_ratio), data)
        return ModelPosterior(update_posterior(self.population, old, lambda x: new(x) - old(x), rng, warn=False), new)

    @functools.cached_property
    def _region(self) -> TrustRegion:
        return TrustRegion(self.population)

    def _surrogate_ahead(self, new: FitData) -> QuadraticSurrogate:
        """At points that are to be added. The last is kept, since they are first looked at and then taken in."""
        key = np.column_stack([new.places.x, new.places.ellipsoids.variants, new.counts, new.exposures])
        if self._ahead is None or not np.array_equal(self._ahead[0], key):
            self._ahead = (key, self._surrogate_for(new, self._surrogate.region))
        return self._ahead[1]

    def _surrogate_for(self, data: FitData, region: TrustRegion | None, by_ratio: bool = False) -> QuadraticSurrogate:
        return self._surrogate_at(data.places, data.basis, data.exposures, data.signal + 1, region, by_ratio)

    def _surrogate_at(
        self,
        places: Places,
        basis: Array,
        seconds: Array,
        signal: Array,
        region: TrustRegion | None,
        by_ratio: bool = False,
    ) -> QuadraticSurrogate:
        if region is None:
            return QuadraticSurrogate.direct(self.convolved, places, signal)
        scale, *parts = self.population.weights @ self._amplitudes.mode
        gains = seconds * scale
        return QuadraticSurrogate.over(
            region, self.convolved, places, signal, gains, seconds * (basis @ parts), by_ratio
        )
