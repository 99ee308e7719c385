"""What size and strength of peak the counts could have missed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .. import checks
from ..checks import Array
from ..gp.neighbours import nearest
from ..space.search_space import SearchSpace
from ..tas.units import FWHM_PER_SIGMA
from .structure import Structure

_DEVIATIONS = 4.0  # at which a peak is taken to be seen
_USUAL_WIDTH = 0.05  # of each range, where the resolution is unknown
_NEIGHBOURS = 64  # counts, beyond which a peak's flanks add little
_UNSEEN = 1.5  # full widths from its centre, where a Gaussian peak has fallen to a five-hundredth
_BETWEEN_CHANNELS = 1e-3  # a width at which one channel says nothing of the next


@dataclass(frozen=True)
class DetectionLimit:
    """The Gaussian peaks that could still hide between the counts. Print it for a summary.

    Attributes
    ----------
    widths : dict
        The full width at half maximum, along each axis, of the peak that the two heights are for.
    usual_height, worst_height : float
        Counts a second. A peak that high would have been seen, at four standard deviations, in half of the map, and
        anywhere in it. It is infinite where no count lies within one and a half widths.
    worst_place : dict
        Where the highest could hide.
    gap_widths : dict
        A peak with these widths, or less, could hide in the widest gap even if it were very bright.
    """

    widths: dict[str, float]
    usual_height: float
    worst_height: float
    worst_place: dict[str, float]
    gap_widths: dict[str, float]

    def __str__(self) -> str:
        place = ", ".join(f"{name} = {value:.3g}" for name, value in self.worst_place.items())
        height = f"below {self.worst_height:.2g}" if math.isfinite(self.worst_height) else "at any height"
        usual = (
            f"below {self.usual_height:.2g} counts a second" if math.isfinite(self.usual_height) else "at any height"
        )
        return (
            f"A peak of widths {_listed(self.widths)} could hide {usual} in half of the map, and {height} near "
            f"{place}. One narrower than {_listed(self.gap_widths)} could hide even if it is very bright."
        )


def _listed(widths: Mapping[str, float]) -> str:
    return " and ".join(f"{width:.2g} in {name}" for name, width in widths.items())


def peak_widths(space: SearchSpace, places: Array, stated: Mapping[str, float] | None) -> Array:
    """Along each axis: as `stated`, or else the resolution's at `places`, or else a twentieth of the range."""
    widths = space.resolution_widths(places)
    widths = _USUAL_WIDTH * space.span if widths is None else widths
    for name, width in (stated or {}).items():
        axis = space.names.index(checks.one_of("an axis in widths", name, space.names[: space.ranges]))
        widths[axis] = checks.positive(f"the width in {name}", width)
    return widths


def detection_limit(
    structure: Structure, places: Array, widths: Array, x: Array, exposures: Array, rate_variances: Array
) -> DetectionLimit:
    """For peaks centred at `places`, given counts at `x` whose measured rates have `rate_variances`."""
    space = structure.space
    scale = structure.unit_widths(widths)
    if space.channels:
        scale[-1] = _BETWEEN_CHANNELS
    distances, rows = nearest(structure.unit(x) / scale, structure.unit(places) / scale, _NEIGHBOURS)
    shape = np.exp(-0.5 * np.minimum(FWHM_PER_SIGMA * distances, 12) ** 2)
    by_noise = (shape**2 / rate_variances[rows]).sum(axis=1) ** -0.5
    one_neutron = 1 / (shape * exposures[rows]).sum(axis=1)  # which is no peak, even on no background
    heights = np.where(distances[:, 0] > _UNSEEN, np.inf, _DEVIATIONS * (by_noise + one_neutron))
    names = space.names[: space.ranges]
    gap_widths = np.minimum(widths * distances[:, 0].max() / _UNSEEN, space.span)
    return DetectionLimit(
        widths=dict(zip(names, widths.tolist(), strict=False)),
        usual_height=float(np.quantile(heights, 0.5, method="lower")),
        worst_height=float(heights.max()),
        worst_place=dict(zip(space.names, places[np.lexsort([distances[:, 0], heights])[-1]].tolist(), strict=True)),
        gap_widths=dict(zip(names, gap_widths.tolist(), strict=False)),
    )
