"""The log rate behind Poisson counts, at the nodes of a quantity and at the places where one could count."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from ...checks import Array
from ...gp.counts import one_count_as_gaussian
from ...gp.levels import rough_levels
from ...gp.posterior import Posterior
from ...gp.prior import Prior
from ...gp.steps import Steps
from ..mapping.field import Field
from .quantities import Target
from .risk import SAMPLES, Belief, Prospects, Risk, Rows, Sampling, normal_draws, risk_of

# Beyond this, a log-normal's moments are ruled by rates that no sample has.
_WIDEST_VARIANCE = 2.0
_NEGLECTED = 1e-4  # of each place's variance, in the samples


class RateField(Field, ABC):
    """The default agent's process, judged by the risk of a quantity. The first of its places are the nodes."""

    _sampling: Sampling | None = None
    _judged: tuple[Target, Belief, Risk] | None = None

    @abstractmethod
    def _target(self) -> Target: ...

    def add(self, x: Array, counts: float | None, seconds: float) -> None:
        self._judged = None
        super().add(x, counts, seconds)

    @property
    def judged(self) -> tuple[Target, Belief, Risk]:
        if self._judged is None:
            count, target = len(self._areas), self._target()
            variance = self._posterior.watched_variance[:count]
            self._narrowing = narrowing = np.sqrt(_WIDEST_VARIANCE / variance.clip(_WIDEST_VARIANCE)).astype(np.float32)
            self._deviations = deviations = self._sampler()
            belief = Belief(
                np.log(self._rates()[:count]),
                lambda: variance.clip(max=_WIDEST_VARIANCE),
                lambda: self._covariance[:count] * narrowing * narrowing[:, None],
                lambda samples: deviations(samples) * narrowing,
                log=True,
            )
            self._judged = target, belief, risk_of(target, belief, self._sampling)
        return self._judged

    def _sampler(self) -> Callable[[int], Array]:
        @functools.cache
        def deviations(samples: int) -> Array:
            spread = np.sqrt(self._covariance.diagonal().clip(1e-12))
            factor, order, rank, _ = lapack.spstrf(self._covariance / spread / spread[:, None], _NEGLECTED, lower=1)
            root = np.tril(factor[:, :rank])[np.argsort(order)] * spread[:, None]
            return np.asarray(normal_draws(samples, rank).astype(np.float32) @ root.T)

        return deviations

    def precision(self) -> float:
        """The root of the risk."""
        return float(np.sqrt(self.judged[2].now))

    def uncertainty(self) -> tuple[Array, Array]:
        """At each place, the variance of the log rate, and the rate."""
        return self._posterior.watched_variance + 1e-9, self._rates()

    def prospects(self, seconds: Array) -> Prospects:
        """Of a count at each place. Near its expected value, that is a datum on the log rate of variance 1 / counts."""
        _ = self.judged
        variance, rate = self.uncertainty()

        def deviations(rows: Rows) -> Array:
            return self._deviations(SAMPLES).T[rows, None]

        return Prospects(
            variance[:, None, None],
            1 / (rate * seconds)[:, None],
            lambda rows: (self._covariance[rows] * self._narrowing)[:, None],
            deviations,
        )


class WholeMap(RateField):
    """The quantity is the rate everywhere. Glare counts for less, as it does for the default agent."""

    def _target(self) -> Target:
        count = len(self._areas)
        rates = self._rates()[:count] * np.exp(self._posterior.watched_variance[:count].clip(max=_WIDEST_VARIANCE))
        loss = self._areas / self._areas.sum() * (self._tamed(rates) / rates) ** 2
        return Target(np.empty((count, 0)), lambda f: f, loss, exponent=0.0)


class MeanPrior(Prior):
    """Its posterior is centred on the mean of the log rate, and not on its mode.

    Poisson's likelihood is skewed, so the mode lies higher. At one place that is far less than the error, but it does
    not average out over a region. To first order, each datum is lowered by half of the variance that is left there.
    """

    def conditioning(self, watched: Array | None) -> Steps[Posterior]:
        at_data = yield from super().conditioning(self.data.x)
        self._y = self._y - at_data.watched_variance / 2
        return (yield from super().conditioning(watched))


class AtNodes(RateField):
    """One counts at the nodes of the `target`, which `posterior` watches."""

    def __init__(self, prior: Prior, posterior: Posterior, target: Target, sampling: Sampling | None) -> None:
        self._prior, self._level, self._posterior = prior, prior.data.level, posterior
        self._fixed_target, self._sampling = target, sampling
        self.levels, self._areas = rough_levels(prior.data), np.ones(len(target.nodes))
        self._covariance = posterior.watched_covariance(len(target.nodes)).astype(np.float32)

    def _target(self) -> Target:
        return self._fixed_target

    def add(self, x: Array, counts: float | None, seconds: float) -> None:
        """As in `MeanPrior`."""

        def datum(mean: float, variance: float) -> tuple[float, float]:
            base = self._level * seconds
            if counts is None:
                return mean, 1 / (base * np.exp(mean))
            value, noise = one_count_as_gaussian(counts, base, mean, variance)
            return value - variance * noise / (variance + noise) / 2, noise

        self._judged = None
        lost = self._posterior.observe(self._prior.features(x[None])[0], datum).astype(np.float32)
        self._covariance = self._covariance - np.outer(lost, lost)
