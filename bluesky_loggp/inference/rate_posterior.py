"""What is known of the count rate at a set of places, kept up by one small update a count."""

import copy
from typing import Self

import numpy as np
from scipy.linalg import blas, lapack

from ..checks import Array, Rows
from ..gp.counts import CountData
from ..gp.latent import WithUnresolved
from ..gp.levels import find_levels, rough_levels
from ..gp.posterior import Posterior
from .quantities.nodes import NodePosterior, normal_draws

SURPRISE = 4.0  # standard deviations above the prediction, from which a count is made again
_LEAST_VARIANCE = 1e-9  # acquisitions divide by the variance
_NEGLIGIBLE = 1e-12  # products of smaller numbers are subnormal in single precision, and very slow
_ROWS = 40  # of the covariance at once, which stay in the processor's cache
_SURELY = -2.0  # standard deviations: a place is lit if even this rate stands above the background
_WIDEST_VARIANCE = 2.0  # of the log rate: beyond it, a log-normal's moments are ruled by rates that no sample has
_UNSAMPLED = 1e-4  # of each place's variance: left out of samples, whose cost falls with their rank


class RatePosterior:
    """A latent Gaussian process at some places, and the step from it to the rate. `RateFit` makes it.

    Attributes
    ----------
    covariance : array of shape (places, references)
        Of the latent values, in single precision. The references are the first few places; `restrict` says how many.
    levels : RateLevels
        The rates of the background, of ordinary signal, and of what far outshines that, such as a Bragg tail.
    highest_rate : float
        The highest that had been measured at the fit.
    """

    def __init__(self, prior: WithUnresolved, process: Posterior, places: Array, centred: bool) -> None:
        self._prior = prior
        self._data = prior.process.data
        self._scatter = prior.process.scatter.of_rate**2
        self._process = process
        self._places = places
        self._centred = centred  # on the mean of the log rate, for a quantity; or else on its mode, for a map
        self.covariance: Array = np.empty((len(places), 0))
        self.highest_rate = float(np.max(self._data.counts / self._data.exposures))
        if centred:  # a quantity's nodes say nothing of the rest of the map
            self.levels = rough_levels(self._data)
        else:
            self.levels = find_levels(places, self.rates(), self.rates(_SURELY))

    @property
    def mean(self) -> Array:
        """Of the latent value at each place."""
        return self._process.watched_mean

    @property
    def variance(self) -> Array:
        """Of the latent value at each place."""
        return self._process.watched_variance

    def rates(self, deviations: float = 0.0) -> Array:
        """At each place, if its latent value lies so many standard deviations above the mean."""
        return self._data.rate(self.mean + deviations * np.sqrt(self.variance))

    def count_noise(self, seconds: Array | float) -> Array:
        """A count at each place acts as a measurement of the latent value with this variance."""
        return np.asarray(1 / (self.rates() * seconds) + self._scatter)

    def outcome_variance(self, seconds: Array | float) -> Array:
        """Of that measurement's outcome: its noise, and what is unknown of the latent value."""
        return self.variance + _LEAST_VARIANCE + self.count_noise(seconds)

    def halving_rate(self) -> Array:
        """One over the seconds of counting that would gain half of all that a count at each place can."""
        return self.rates() * (self.variance + _LEAST_VARIANCE + self._scatter)

    def summed_squares(self, weights: Array) -> Array:
        """For each place, the sum over the references of `weights` times the squared covariance."""
        single = weights.astype(np.float32)
        starts = range(0, len(self.covariance), _ROWS)
        return np.concatenate([np.square(self.covariance[i : i + _ROWS]) @ single for i in starts], dtype=float)

    def outshining(self) -> Array:
        """The logarithm of the factor by which counts near each place exceed `levels.outshining`; 0 far from any."""
        return self._prior.process.outshining_terms.roughness(self._places)

    def restrict(self, rows: np.ndarray, references: int) -> None:
        """Keep only these `rows` of the places, and from now on their `covariance` with the first `references`."""
        self._places = self._places[rows]
        self._process.watch_only(rows)
        self.covariance = self._process.watched_covariance(references).astype(np.float32)

    def observe(self, place: Array, counts: float | None, seconds: float) -> bool:
        """Condition on one more count, made anywhere, and say whether it lies surprisingly high.

        Without `counts`, it is taken to be as expected.
        """
        one = np.ones(1)
        surprising = False

        def as_gaussian(mean: float, variance: float) -> tuple[float, float]:
            nonlocal surprising
            if counts is None:
                return mean, float(1 / (seconds * self._data.rate(mean * one)[0])) + self._scatter
            measured = CountData(place[None], counts * one, seconds * one, self._data.level, scatter=self._scatter)
            value, noise = measured.one_as_gaussian(mean, variance)
            surprising = measured.surprises((value - mean) * one, np.sqrt(variance + noise), mean * one)[0] > SURPRISE
            variance_left = variance * noise / (variance + noise)
            return value - self._centred * variance_left / 2, noise

        lost = self._process.observe(self._prior.process.features(place[None])[0], as_gaussian).astype(np.float32)
        if self._centred:
            self.covariance = self.covariance - np.outer(lost, lost)
        else:
            lost[np.abs(lost) < _NEGLIGIBLE] = 0
            blas.sger(-1.0, lost[: self.covariance.shape[1]], lost, a=self.covariance.T, overwrite_a=True)
        return surprising

    def fork(self) -> Self:
        """A copy for counts that are only expected. It holds until this one observes another."""
        fork = copy.copy(self)
        fork._process = copy.copy(self._process)
        fork.covariance = self.covariance.copy()
        return fork

    def log_normal(self) -> "LogNormalRates":
        """The rates themselves as a joint distribution. It holds until this observes another count."""
        return LogNormalRates(self.rates(), self.variance, self.covariance)


class LogNormalRates:
    """Rates whose logarithms are jointly normal. At the references, which are a quantity's nodes, none is very wide.

    Attributes
    ----------
    median, variance : arrays of shape (references,)
        The rate, and the variance of its logarithm.
    place_variance : array of shape (places,)
        The variance of the log rate wherever one could count.
    """

    def __init__(self, rates: Array, variance: Array, covariance: Array) -> None:
        references = covariance.shape[1]
        self.median = rates[:references]
        self.variance = variance[:references].clip(max=_WIDEST_VARIANCE)
        self.place_variance = variance + _LEAST_VARIANCE
        self._covariance = covariance
        self._narrowing = np.sqrt(_WIDEST_VARIANCE / variance[:references].clip(_WIDEST_VARIANCE)).astype(np.float32)
        self._drawn: dict[int, Array] = {}

    def at_references(self) -> NodePosterior:
        """The log rate at the references."""
        narrowing = self._narrowing
        return NodePosterior(
            mean=np.log(self.median),
            variance=lambda: self.variance,
            covariance=lambda: self.cross(slice(len(narrowing))) * narrowing[:, None],
            deviations=lambda samples: self.deviations(samples) * narrowing,
            log=True,
        )

    def cross(self, rows: Rows) -> Array:
        """The covariance of the log rate between these `rows` of the places and the references."""
        return self._covariance[rows] * self._narrowing

    def deviations(self, samples: int) -> Array:
        """Rows of samples of the log rate less its mean, each time the same. Every place must be a reference."""
        if samples not in self._drawn:
            spread = np.sqrt(self._covariance.diagonal().clip(_NEGLIGIBLE))
            correlation = self._covariance / spread / spread[:, None]
            factor, order, rank, _ = lapack.spstrf(correlation, _UNSAMPLED, lower=1)
            root = np.tril(factor[:, :rank])[np.argsort(order)] * spread[:, None]
            self._drawn[samples] = normal_draws(samples, rank).astype(np.float32) @ root.T
        return self._drawn[samples]
