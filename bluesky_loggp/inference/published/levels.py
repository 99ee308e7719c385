"""The background level and the intensity threshold."""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from ...checks import Array
from .settings import PublishedSettings

_NOISE_DEVIATIONS = 3.0  # the top bucket of pure noise lies about 1.5 above the background level
_FALSE_ALARM = 1e-4  # for each look at a flat map, of which a run may take hundreds


class IntensityLevels(NamedTuple):
    background: float
    threshold: float  # infinite while the data show nothing above the background

    def adjust(self, intensities: Array, floor: float) -> Array:
        return np.maximum(np.minimum(intensities, self.threshold) - self.background, floor)  # Eq. 41


def looks_flat(counts: Array, exposures: Array) -> bool:
    """Whether one rate and Poisson noise explain all the counts: their scatter, and the highest of them."""
    expected = exposures * counts.sum() / exposures.sum()
    scatter = np.sum((counts - expected) ** 2 / np.maximum(expected, 1))  # chi-squared fails below one count
    highest = stats.poisson.sf(np.ceil(counts) - 1, expected).min() * len(counts)
    return bool(min(stats.chi2.sf(scatter, len(counts) - 1), highest) > _FALSE_ALARM)


def bucket_medians(intensities: Array) -> Array:
    """The median of each tenth of the intensities (Eq. 43). One that ties leave empty takes that of the one below."""
    bucket = np.searchsorted(np.percentile(intensities, np.arange(10, 100, 10)), intensities)
    medians = [float(np.median(intensities[bucket == 0]))]
    for level in range(1, 10):
        members = intensities[bucket == level]
        medians.append(float(np.median(members)) if len(members) else medians[-1])
    return np.array(medians)


def estimate_levels(intensities: Array, settings: PublishedSettings) -> IntensityLevels:
    """The levels that `settings` gives, and estimates for those that it leaves open."""
    medians = bucket_medians(intensities)
    background = settings.background
    threshold = settings.threshold
    if background is None:
        jumps = np.diff(medians)  # Eq. 44, multiplied out, since a median may be zero
        marked = (jumps > settings.relative_jump * medians[:-1]) & (jumps >= settings.absolute_jump)
        background = float(medians[min([*np.flatnonzero(marked), settings.last_background_decile - 1])])  # Eq. 45, 46
    if threshold is None:
        threshold = background + settings.beta * (float(medians[-1]) - background)  # Eq. 47
        if settings.wait_for_signal and medians[-1] - background < _NOISE_DEVIATIONS * math.sqrt(background):
            threshold = math.inf
    # A threshold down at the background would hide any signal that is found later.
    return IntensityLevels(background, threshold if threshold - background > settings.floor else math.inf)
