"""How bright a map's background and its ordinary signal are."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

from ..checks import Array
from .counts import CountData

_DIM_SHARE = 0.2  # of the area: taken to hold no signal
_SPECK = 0.02  # of the area: anything smaller does not set the scale
_SURROUNDINGS = 0.02  # of the area: a crest is at least half as bright as anything in that much round it
_OVER_ORDINARY = 8.0
_OVER_BACKGROUND = 30.0
_NEIGHBOURS = 4


class RateLevels(NamedTuple):
    background: float
    ordinary: float  # the signal on the crests of the weaker features
    glare: float  # what is brighter, such as a Bragg tail, is far above all else on the map


def find_levels(x: Array, rates: Array, least: Array) -> RateLevels:
    """From `rates` at evenly spread points `x`, and the `least` that each is likely to be."""
    background = float(np.quantile(rates, _DIM_SHARE))
    signal = rates - background
    ordinary = signal.max()
    lit = np.flatnonzero(least > 2 * background)
    if len(lit) and rates.max() > _OVER_BACKGROUND * background:
        near = KDTree(x).query(x[lit], np.arange(1 + int(_SURROUNDINGS * len(x))) + 1)[1]
        crests = signal[lit][signal[lit] >= 0.5 * signal[near].max(axis=1)]
        if len(crests):
            ordinary = np.quantile(crests, 0.25)
    glare = max(_OVER_BACKGROUND * background, _OVER_ORDINARY * min(ordinary, np.quantile(signal, 1 - _SPECK)))
    return RateLevels(background, float(ordinary), float(glare))


def rough_levels(data: CountData) -> RateLevels:
    """Before there is a map. Each part of the measured area counts alike, however many points it has had."""
    low = data.x.min(axis=0)
    high = data.x.max(axis=0)
    even = low + (high - low) * qmc.Sobol(len(low), scramble=False).random(1024)
    near = KDTree(data.x).query(even, np.arange(min(_NEIGHBOURS, len(data))) + 1)[1]
    pooled = (data.counts[near].sum(axis=1) + 0.5) / data.exposures[near].sum(axis=1)
    background = float(min(np.quantile(pooled, _DIM_SHARE), (data.counts.sum() + 0.5) / data.exposures.sum()))
    counts = data.counts[near[:, 0]]
    exposures = data.exposures[near[:, 0]]
    rates = np.maximum(counts / exposures, background)
    least = (counts - 2 * np.sqrt(counts)) / exposures
    return find_levels(even, rates, least)._replace(background=background)
