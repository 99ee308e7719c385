"""How bright a map's background and its ordinary signal are."""

from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from .. import poisson
from ..checks import Array, Indices
from .counts import CountData
from .neighbours import nearest

_DIM_SHARE = 0.2  # of the area: taken to hold no signal
_SPECK = 0.02  # of the area: anything smaller does not set the scale
_SURROUNDINGS = 0.02  # of the area: a crest is at least half as bright as anything in that much round it
_OVER_ORDINARY = 8.0
_OVER_BACKGROUND = 30.0
_NEIGHBOURS = 4
_DARK = 1.3  # times the dim quantile: about half of a flat background lies below that
_PEAK = 3.0  # standard deviations
_FEWEST_DARK = 10


class RateLevels(NamedTuple):
    background: float
    ordinary: float  # the signal on the crests of the weaker features
    outshining: float  # what is brighter, such as a Bragg tail, is far above all else on the map


def find_levels(x: Array, rates: Array, least: Array) -> RateLevels:
    """From `rates` at evenly spread points `x`, and the `least` that each is likely to be."""
    background = float(np.quantile(rates, _DIM_SHARE))
    signal = rates - background
    ordinary = signal.max()
    lit = np.flatnonzero(least > 2 * background)
    if len(lit) and rates.max() > _OVER_BACKGROUND * background:
        near = nearest(x, x[lit], 1 + int(_SURROUNDINGS * len(x)))[1]
        crests = signal[lit][signal[lit] >= 0.5 * signal[near].max(axis=1)]
        if len(crests):
            ordinary = np.quantile(crests, 0.25)
    outshining = max(_OVER_BACKGROUND * background, _OVER_ORDINARY * min(ordinary, np.quantile(signal, 1 - _SPECK)))
    return RateLevels(background, float(ordinary), float(outshining))


def rough_levels(data: CountData) -> RateLevels:
    """Before there is a map. Each part of the measured area counts alike, however many points it has had."""
    low = data.x.min(axis=0)
    high = data.x.max(axis=0)
    even = low + (high - low) * qmc.Sobol(len(low), scramble=False).random(1024)
    near = nearest(data.x, even, _NEIGHBOURS)[1]
    background = _background(data, dim=float(np.quantile(_pooled_rates(data, near), _DIM_SHARE)))
    counts = data.counts[near[:, 0]]
    exposures = data.exposures[near[:, 0]]
    rates = np.maximum(counts / exposures, background)
    least = (counts - 2 * np.sqrt(counts)) / exposures
    return find_levels(even, rates, least)._replace(background=background)


def _background(data: CountData, dim: float) -> float:
    """A low quantile of noisy rates, such as `dim`, lies too low. Counts that are chosen by their neighbours do not."""
    others = nearest(data.x, data.x, _NEIGHBOURS + 3)[1][:, 1:]
    dark = _pooled_rates(data, others) <= _DARK * dim if others.size else np.zeros(len(data), dtype=bool)
    # A narrow peak may lie among dark neighbours.
    dark &= poisson.deviance_residuals(data.counts, _DARK * dim * data.exposures) < _PEAK
    level = (data.counts[dark].sum() + 0.5) / data.exposures[dark].sum() if dark.sum() >= _FEWEST_DARK else dim
    return float(min(level, (data.counts.sum() + 0.5) / data.exposures.sum()))


def _pooled_rates(data: CountData, rows: Indices) -> Array:
    return np.asarray((data.counts[rows].sum(axis=1) + 0.5) / data.exposures[rows].sum(axis=1))
