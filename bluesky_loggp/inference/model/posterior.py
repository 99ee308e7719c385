"""One model's posterior, carried on as counts arrive."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from ...checks import Array
from ...sampling import Population, sample_posterior, update_posterior
from ...sampling.samples import resample
from ...scattering.convolved import Folded, Places
from .amplitudes import Amplitudes, integrate
from .data import Data
from .quadratic import Region, Surrogate

SAMPLES = 512
_SCOUTS, _ENVELOPE_SAMPLES = 256, 128
_FIRST_SEARCH, _LATER_SEARCH = 300, 120  # the most points with which the whole prior is searched
_ROUGHEST, _SHARPENING = 3.0, 8.0  # the most counts of signal at a point at first, and the factor to each next stage
_CLEARLY_BETTER = 6.0  # in the logarithm of the density
_MOST_REFITS = 3


class _Likelihood:
    """Of rows of parameters. It keeps its last intensities, since the sampler asks two things of the same rows."""

    def __init__(self, surrogate: Surrogate, data: Data) -> None:
        self.surrogate, self.data = surrogate, data
        self._means = data.prior_means(surrogate.folded.peak)
        self._rows: Array | None = None
        self._intensity = np.empty((0, 0))
        self._amplitudes: dict[int, Amplitudes] = {}

    def know(self, rows: Array, intensity: Array, first: int, amplitudes: Amplitudes) -> None:
        """The intensities at all points, and the amplitudes from the `first`."""
        self._rows, self._intensity, self._amplitudes = rows, intensity, {first: amplitudes}

    def intensity(self, rows: Array) -> Array:
        if rows is not self._rows:
            self._intensity = self.surrogate(rows)
            self._rows, self._amplitudes = rows, {}
        return self._intensity

    def amplitudes(self, rows: Array, first: int | None = None) -> Amplitudes:
        """From the `first` points, or all."""
        data, intensity = self.data, self.intensity(rows)
        first = data.size if first is None else first
        if first not in self._amplitudes:
            start = next((known.mode for known in self._amplitudes.values()), None)
            signal, basis, counts, exposures = (c[:first] for c in (intensity, data.basis, data.counts, data.exposures))
            self._amplitudes[first] = integrate(signal, basis, counts, exposures, self._means, start)
        return self._amplitudes[first]

    def __call__(self, rows: Array, first: int | None = None) -> Array:
        return self.amplitudes(rows, first).log_likelihood


class Posterior:
    """Weighted samples of the parameters, with each one's intensity at the points. It never changes."""

    def __init__(self, population: Population, likelihood: _Likelihood) -> None:
        self.population, self.data, self._surrogate = population, likelihood.data, likelihood.surrogate
        self.folded = self._surrogate.folded
        self._intensity, self._amplitudes = likelihood.intensity(population.x), likelihood.amplitudes(population.x)

    @classmethod
    def rough(cls, folded: Folded, data: Data, seed: Sequence[int]) -> "Posterior":
        """A search of the whole prior, with roughened data. `sharpened` takes it on to the true ones."""
        likelihood = _roughest(folded, data.thinned(_FIRST_SEARCH))
        return cls(sample_posterior(likelihood, folded.model.priors, SAMPLES, seed, warn=False), likelihood)

    def envelope(self, data: Data, first: int) -> tuple[Array, Array]:
        """The lowest and the highest rate that the samples expect at each of the points from `first` on."""
        rows, x = slice(first, None), self.population.x
        # Only a rough posterior is asked about all points, and it is wide enough for a few samples to do.
        few = slice(None if first else _ENVELOPE_SAMPLES)
        surrogate = self._surrogate_for(data if first else data.roughened(_ROUGHEST), rows, self._surrogate.region)
        rates = self.rates(surrogate(x[few]), data.basis[rows], few)
        return rates.min(axis=1), rates.max(axis=1)

    def updated(self, data: Data, seed: Sequence[int]) -> "Posterior":
        """`data` begins with this one's. Mostly only the weights change, and `population.x` is the same array."""
        had, rng, x = self.data.size, np.random.default_rng(seed), self.population.x
        if data.size == had:
            return Posterior(self.population, _Likelihood(self._surrogate, data))
        more = self._surrogate_for(data, slice(had, None), self._surrogate.region)
        likelihood = _Likelihood(self._surrogate.joined(more), data)
        likelihood.know(x, np.vstack([self._intensity, more(x)]), had, self._amplitudes)
        old = functools.partial(likelihood, first=had)
        population = update_posterior(self.population, old, lambda rows: likelihood(rows) - old(rows), rng, warn=False)
        posterior = Posterior(population, likelihood)
        return posterior if population.x is x else posterior._refitted(data, rng)

    def reconsidered(self, seed: Sequence[int]) -> "Posterior":
        """Samples that have settled on one fit cannot find a better one far away. A new search of the prior can."""
        priors, rng = self.population.priors, np.random.default_rng(seed)
        rough = _roughest(self.folded, self.data.thinned(_LATER_SEARCH))
        scouts, ours = sample_posterior(rough, priors, _SCOUTS, rng, warn=False), self.population.draw(32, rng)
        if scouts.log_density.max() < (priors.log_density(ours) + rough(ours)).max() + _CLEARLY_BETTER:
            return self
        rival = Posterior(scouts, rough).resized(SAMPLES, rng).sharpened(self.data, rng)
        return rival if rival.log_evidence > self.log_evidence else self

    def resized(self, size: int, rng: np.random.Generator) -> "Posterior":
        population, likelihood = self.population, _Likelihood(self._surrogate, self.data)
        rows = resample(population.weights, size, rng)
        copies = dataclasses.replace(
            population,
            x=population.x[rows],
            weights=np.full(size, 1 / size),
            log_likelihood=population.log_likelihood[rows],
            redundancy=max(size / population.effective_size, 1.0),
        )
        moved = update_posterior(copies, likelihood, lambda x: np.zeros(len(x)), rng, settle=True, warn=False)
        return Posterior(moved, likelihood)

    def sharpened(self, data: Data, rng: np.random.Generator) -> "Posterior":
        posterior, most = self, _ROUGHEST * (_SHARPENING if self.data.size == data.size else 1)
        while most < data.signal.max():
            posterior, most = posterior._bridged(data.roughened(most), rng), most * _SHARPENING
        return posterior._refitted(data, rng)

    def _refitted(self, data: Data, rng: np.random.Generator) -> "Posterior":
        """With a surrogate over where the samples are now; and again, if that moves them."""
        posterior = self
        for _ in range(_MOST_REFITS):
            before, posterior = posterior, posterior._bridged(data, rng)
            if posterior.population.x is before.population.x:
                break
        return posterior

    def _bridged(self, data: Data, rng: np.random.Generator) -> "Posterior":
        old = _Likelihood(self._surrogate, self.data)
        old.know(self.population.x, self._intensity, self.data.size, self._amplitudes)
        new = _Likelihood(self._surrogate_for(data, slice(None), self._region), data)
        return Posterior(update_posterior(self.population, old, lambda x: new(x) - old(x), rng, warn=False), new)

    @functools.cached_property
    def _region(self) -> Region:
        return Region(self.population)

    def _surrogate_for(self, data: Data, rows: slice, region: Region | None) -> Surrogate:
        columns = data.places.take(rows), data.basis[rows], data.exposures[rows], data.signal[rows] + 1
        return self._surrogate_at(*columns, region)

    def _surrogate_at(
        self, places: Places, basis: Array, seconds: Array, signal: Array, region: Region | None
    ) -> Surrogate:
        if region is None:
            return Surrogate.direct(self.folded, places, signal)
        scale, *parts = self.population.weights @ self._amplitudes.mode
        return Surrogate.over(region, self.folded, places, signal, seconds * scale, seconds * (basis @ parts))

    @property
    def log_evidence(self) -> float:
        return self.population.log_evidence

    @functools.cached_property
    def amplitudes(self) -> Array:
        """A draw of the scale and the parts of the background for each sample."""
        return self._amplitudes.draws(np.random.default_rng(0).standard_normal(self._amplitudes.mode.shape))

    @functools.cached_property
    def expected(self) -> tuple[Array, Array]:
        """The mean signal and background at the points of the data, in counts a second."""
        weighted = self.population.weights[:, None] * self._amplitudes.mode
        return self._intensity @ weighted[:, 0], self.data.basis @ weighted[:, 1:].sum(axis=0)

    def rates(self, intensity: Array, basis: Array, samples: np.ndarray | slice = slice(None)) -> Array:
        """(places, samples) counts a second, from the samples' folded `intensity` and the background's `basis`."""
        amplitudes = self.amplitudes[samples]
        return np.asarray(intensity * amplitudes[:, 0] + basis @ amplitudes[:, 1:].T)

    def surrogate(self, places: Places, basis: Array, counts: float) -> Surrogate:
        """At other places, and good enough for a time that gives so many `counts` at the model's peak."""
        seconds = counts / (self.folded.peak * (self.population.weights @ self._amplitudes.mode[:, 0]))
        each = np.ones(len(basis))
        return self._surrogate_at(places, basis, seconds * each, counts * each, self._surrogate.region)


def _roughest(folded: Folded, data: Data) -> _Likelihood:
    rough = data.roughened(_ROUGHEST)
    return _Likelihood(Surrogate.direct(folded, rough.places, rough.signal / 2 + 0.5), rough)
