"""A smooth map of a count rate: Gaussian processes on its logarithm, under the Poisson likelihood."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import softmax
from scipy.stats import qmc

from ..checks import Array
from .backdrop import Backdrop, channel_indicators
from .counts import CountData, on_grain
from .covariance import Covariance
from .family import Family
from .learning import Learnt, learn
from .levels import rough_levels
from .posterior import Posterior
from .prior import LatentProcess

MAX_CELLS = 2000  # more points than this are pooled with their neighbours
_FEWEST_FOR_MORE = 30
_STEPS = 12
_FLOOR = 0.8
# Evidence is a poor guide to the error between the points, so only large differences in it decide.
_TEMPERATURE = 25.0
_LEAST_WEIGHT = 0.05
_BLOCK = 2048


class PoissonMap:
    """The rate behind `counts` taken with `exposures` at points `x` of the unit cube, by Laplace's method.

    It averages stationary processes and some that follow ridges, or else those of `family`. It does not depend on
    the order of the data.
    """

    def __init__(self, x: Array, counts: Array, exposures: Array, family: Family | None = None) -> None:
        family = family or Family.plain(x.shape[1])
        self._channels = family.channels
        data = CountData(x, counts, exposures).pooled(MAX_CELLS)
        levels = rough_levels(data)
        self._data = replace(data, level=levels.background)
        backdrop = Backdrop(data, levels.glare, family.channels)
        fits = (fit for start in family.starts for fit in _fits(start, family.bends, self._data, backdrop))
        members = [LatentProcess(learnt, backdrop, data) for learnt, data in fits]
        weights = softmax([member.log_evidence / _TEMPERATURE for member in members])
        kept = np.flatnonzero(weights >= _LEAST_WEIGHT)
        self._members = [members[i] for i in kept]
        self._weights = weights[kept] / weights[kept].sum()

    @functools.cached_property
    def _leader(self) -> tuple[LatentProcess, Posterior]:
        prior = self._members[self._weights.argmax()]
        return prior, prior.given_data()

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The median rate, and half the width of its central 68% interval.

        Far from data the log-normal's own mean and deviation are ruled by its tail, and say nothing of the map.
        """
        x = on_grain(x)
        means = [member.mean(x) for member in self._members]
        rates = np.array([member.data.rate(mean) for member, mean in zip(self._members, means, strict=True)])
        rate = np.exp(self._weights @ np.log(rates))  # one member's false peak then counts for less
        prior, posterior = self._leader
        blocks = np.split(x, np.arange(_BLOCK, len(x), _BLOCK))
        spread = np.sqrt(np.concatenate([posterior.predict(prior.features(block))[1] for block in blocks]))
        mean = means[self._weights.argmax()]
        within = (prior.data.rate(mean + spread) - prior.data.rate(mean - spread)) / 2
        return rate, np.sqrt(within**2 + self._weights @ (rates - rate) ** 2)

    def background(self, x: Array) -> Array:
        return np.asarray(np.exp(self._design(x) @ self._background_plane))

    def _design(self, x: Array) -> Array:
        if self._channels:
            return np.column_stack([channel_indicators(x, self._channels), x[:, :-1]])
        return np.column_stack([np.ones(len(x)), x])

    @functools.cached_property
    def _background_plane(self) -> Array:
        """Fitted to the map's logarithm, leaving out in turn all that stands well above the last fit."""
        low = self._data.x.min(axis=0)
        high = self._data.x.max(axis=0)
        even = low + (high - low) * qmc.Sobol(len(low), scramble=False).random(1024)
        if self._channels:
            even[:, -1] = np.rint(even[:, -1] * (self._channels - 1)) / (self._channels - 1)
        log_rate = self._weights @ np.log([member.data.rate(member.mean(even)) for member in self._members])
        design = self._design(even)
        dim = np.ones(len(even), dtype=bool)
        for _ in range(20):
            plane = np.linalg.lstsq(design[dim], log_rate[dim])[0]
            above = log_rate - design @ plane
            dim = above <= 2 * np.sqrt(np.mean(np.minimum(above[dim], 0) ** 2)) + 1e-9
        return np.asarray(plane)


def _fits(
    start: Covariance, bends: tuple[tuple[int, ...], ...], data: CountData, backdrop: Backdrop
) -> Iterator[tuple[Learnt, CountData]]:
    floored = replace(data, floor=_FLOOR)
    stationary = learn(start, backdrop, data, _STEPS)
    yield stationary, data
    if len(data) < _FEWEST_FOR_MORE:
        return
    yield learn(stationary.kernel, backdrop, floored, _STEPS), floored
    for axes in sorted(bends):
        bent = learn(stationary.kernel.bending(axes), backdrop, data, _STEPS)
        yield bent, data
        yield learn(bent.kernel, backdrop, floored, _STEPS // 2), floored
