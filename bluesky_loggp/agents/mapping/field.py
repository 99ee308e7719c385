"""What a count at each candidate place would take from the error of the whole map."""

import copy
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import blas

from ...checks import Array
from ...gp.counts import one_count_as_gaussian
from ...gp.levels import Levels, find_levels
from ...gp.posterior import Posterior
from ...gp.prior import Prior

CANDIDATES, REFERENCES = 1500, 750
_DARK_WEIGHT = 0.02  # signal invented in the background is an error too
_OPTIMISM = 1.0  # standard deviations: a place that may be bright counts as bright
_STRONG_GLARE, _CEILING_OVER_ORDINARY = 5.0, 2.0
_EVEN_SHARE = 0.35  # of the candidates


class Outlook(NamedTuple):
    """For each candidate. A count of t seconds takes `gain` / (`variance` + 1 / (`rate` t)) from the squared error."""

    gain: Array
    variance: Array
    rate: Array


class Field:
    """The process at the candidates, updated by one row a point.

    The error is that of the log-GP paper's Eq. 7, summed over the first `REFERENCES` candidates. Candidates are
    drawn from the evenly spread `pool`, which `posterior` watches, most densely where the error counts most.
    `weights` are the user's.
    """

    def __init__(
        self, prior: Prior, posterior: Posterior, pool: Array, weights: Array, rng: np.random.Generator
    ) -> None:
        self._prior, self._level = prior, prior.data.level
        self._posterior = posterior
        self.levels = find_levels(pool, self._rates(), self._rates(-2.0))
        self._ceiling = _ceiling(self.levels, float(np.max(prior.data.counts / prior.data.exposures)))
        # Glare is rough, and would take all the time that it was offered.
        self._shade = (1 + prior.backdrop.amplitude(pool) ** 2) ** -2
        weights = weights * self._shade
        density = np.sqrt(weights * self._worth(self._rates(_OPTIMISM)))
        density = _EVEN_SHARE + (1 - _EVEN_SHARE) * density / density.mean()
        # Priority sampling (Duffield, Lund and Thorup 2007): each prefix is a sample with known chances.
        priority = density / (1 - rng.random(len(pool)))
        order = np.argsort(-priority)
        self.rows = order[:CANDIDATES]
        references = order[:REFERENCES]
        threshold = priority[order[REFERENCES]] if len(pool) > REFERENCES else 0.0
        self._areas = weights[references] * np.maximum(1, threshold / density[references])
        self._posterior.watch_only(self.rows)
        self._shade = self._shade[self.rows]
        self._covariance = self._posterior.watched_covariance(len(references)).astype(np.float32)

    def fork(self) -> Self:
        """A copy for counts that are only expected. It holds until this one takes another."""
        fork = copy.copy(self)
        fork._posterior, fork._covariance = copy.copy(self._posterior), self._covariance.copy()
        return fork

    def add(self, x: Array, counts: float | None, seconds: float) -> None:
        """Without `counts`, the count is taken to be as expected."""
        base = self._level * seconds

        def datum(mean: float, variance: float) -> tuple[float, float]:
            return one_count_as_gaussian(base * np.exp(mean) if counts is None else counts, base, mean, variance)

        lost = self._posterior.observe(self._prior.features(x[None])[0], datum).astype(np.float32)
        lost[np.abs(lost) < 1e-12] = 0
        blas.sger(-1.0, lost[: len(self._areas)], lost, a=self._covariance.T, overwrite_a=True)

    def _rates(self, deviations: float = 0.0) -> Array:
        f = self._posterior.watched_mean + deviations * np.sqrt(self._posterior.watched_variance)
        return np.asarray(self._level * np.exp(np.minimum(f, 50)))

    def _tamed(self, rates: Array) -> Array:
        """The further a rate exceeds the ceiling, the less its relative error counts."""
        return np.minimum(rates, self._ceiling * np.sqrt(self._ceiling / rates))

    def _weight(self, rates: Array) -> Array:
        """Eq. 7's: the signal, cut at half its maximum."""
        background = self.levels.background
        half = 0.5 * max((np.minimum(self._rates(), self._ceiling) * self._shade).max() - background, 0.1 * background)
        return np.asarray(np.clip((rates - background) / half, 0, 1) + _DARK_WEIGHT)

    def _worth(self, rates: Array) -> Array:
        """Squared error for each unit of variance in the log rate."""
        return self._weight(rates) * self._tamed(rates) ** 2

    def outlook(self) -> Outlook:
        worth = self._areas * self._worth(self._rates(_OPTIMISM)[: len(self._areas)])
        gain = np.square(self._covariance) @ (worth / worth.max()).astype(np.float32)
        return Outlook(gain.astype(float), self._posterior.watched_variance + 1e-9, self._rates())

    def precision(self) -> float:
        """The expected error of the map, over its signal (Eq. 7)."""
        count = len(self._areas)
        rates, variance = self._rates()[:count], self._posterior.watched_variance[:count]
        signal = np.maximum(self._tamed(rates) - self.levels.background, 0)
        error = self._areas @ (self._worth(rates) * variance)
        return float(np.sqrt(error / max(self._areas @ (self._weight(rates) * signal**2), 1e-6 * error, 1e-300)))


def _ceiling(levels: Levels, brightest: float) -> float:
    """The rate that counts most. Strong glare has skirts that outshine the signal too, so it lowers the ceiling."""
    lowest = min(2 * levels.background + _CEILING_OVER_ORDINARY * levels.ordinary, levels.glare)
    return max(lowest, levels.glare / max(brightest / (_STRONG_GLARE * levels.glare), 1))
