"""One number for how poorly a map is known, which can be compared between maps.

It is the rms error of the logarithm of the rate, in which features count fully and the background hardly at all. So it
does not depend on how bright a map is, a map with more features has more of it, and an empty map has next to none.
The error as a share of the signal would not do: that is largest where there is no signal.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..space.candidates import reachable_candidates
from ..space.regions import Regions
from ..space.search_space import SearchSpace
from .observations import Observations
from .rate_map import RateMap
from .structure import KernelLike, SymmetryLike

_PLACES = 1024
_BACKGROUND_WEIGHT = 0.02  # signal invented in the background is an error too
_RIPPLE = 0.15  # of a full feature's contrast: less is background
_SIGNIFICANT = 5.0  # standard deviations: somewhere on an empty map of short counts, noise reaches four
_LEAST_CONTRAST = 0.2  # over the background


class MapUncertainty(NamedTuple):
    error: float  # NaN without counts
    seems_empty: bool  # nothing stands out from the background


def feature_error(
    space: SearchSpace,
    points: Iterable[Mapping[str, Any]],
    regions: Regions | None = None,
    kernel: KernelLike | None = None,
    symmetry: SymmetryLike | None = None,
) -> MapUncertainty:
    """Of the map that is fitted to `points`, outside the mask and under the weights of `regions`."""
    regions = regions or Regions(space, None)
    seen = Observations.of(space, points)
    kept = [point for point, masked in zip(seen, regions.masked(seen.x), strict=True) if not masked]
    if not kept:
        return MapUncertainty(np.nan, seems_empty=False)
    unmasked = regions.unmasked(space)
    fitted = RateMap.fit(space, kept, kernel, symmetry).beneath_spurions()
    places = reachable_candidates(unmasked, _PLACES, 0)
    rate, deviation = fitted.predict(places)
    background = fitted.background(places)

    # A full feature doubles the background. Where the strongest falls short of that, it sets the scale of the errors.
    contrast = rate / background - 1
    log_errors = np.log1p(deviation / rate)
    real = contrast[np.log1p(contrast) > _SIGNIFICANT * log_errors]
    full = float(np.clip(real.max(), _LEAST_CONTRAST, 1)) if len(real) else 1.0
    weights = np.clip((contrast / full - _RIPPLE) / (1 - _RIPPLE), _BACKGROUND_WEIGHT, 1) * regions.weight(places)
    error = float(np.sqrt(np.mean(weights * log_errors**2)) / full)
    return MapUncertainty(error, seems_empty=not len(real))
