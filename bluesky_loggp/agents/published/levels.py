"""The background level and the intensity threshold."""

import math
from typing import NamedTuple

import numpy as np

from ...checks import Array
from .settings import PublishedSettings


class Levels(NamedTuple):
    background: float
    threshold: float  # infinite while the data show nothing above the background

    def adjust(self, intensities: Array, floor: float) -> Array:
        return np.maximum(np.minimum(intensities, self.threshold) - self.background, floor)  # Eq. 41


def bucket_medians(intensities: Array) -> Array:
    """m_1 to m_10 (Eq. 43). A bucket that ties leave empty takes the median of the one below."""
    bucket = np.searchsorted(np.percentile(intensities, np.arange(10, 100, 10)), intensities)
    medians = [float(np.median(intensities[bucket == 0]))]
    for level in range(1, 10):
        members = intensities[bucket == level]
        medians.append(float(np.median(members)) if len(members) else medians[-1])
    return np.array(medians)


def estimate_levels(intensities: Array, settings: PublishedSettings) -> Levels:
    """The levels that `settings` gives, and estimates for those that it leaves open."""
    medians = bucket_medians(intensities)
    background, threshold = settings.background, settings.threshold
    if background is None:
        jumps = np.diff(medians)  # Eq. 44, multiplied out, since a median may be zero
        marked = (jumps > settings.relative_jump * medians[:-1]) & (jumps >= settings.absolute_jump)
        background = float(medians[min([*np.flatnonzero(marked), settings.last_background_decile - 1])])  # Eq. 45, 46
    if threshold is None:
        threshold = background + settings.beta * (float(medians[-1]) - background)  # Eq. 47
    # A threshold down at the background would hide any signal that is found later.
    return Levels(background, threshold if threshold - background > settings.floor else math.inf)
