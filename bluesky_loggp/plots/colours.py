"""From a map's values to its colours."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm, Normalize, PowerNorm
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter
from scipy.signal import find_peaks

from .. import checks
from ..checks import Array

SCALES = ("sqrt", "linear", "log")
_BRAGG = 30  # what is this much brighter than nine tenths of a map is no excitation
_PROMINENCE = 0.25  # of its height, by which a crest stands above the valleys beside it
_CRESTS_WITHIN = 80  # per cent of them lie below the top of the scale, before the headroom
_HEADROOM = 1.25
_OVER_USUAL = 2.0  # times the median crest, at most, since a phonon grows without bound towards its Bragg peak
_MOST_SATURATED = 15  # per cent of the map
_NEARLY_ALL = 99.5  # per cent of the map is within the scale, if that stretches it by no more than the next
_WORTH_SHOWING = 4.0
_LOG_ROOM = 10.0  # how much higher a log scale goes
_FEWEST_CRESTS = 0.1  # of the columns: fewer are a spot and no branch
_LEAST_RANGE = 4  # top over bottom, or the noise of an empty map would look like signal
_MOST_DECADES = 6

Limits = Sequence[float | None] | None


@dataclass(frozen=True)
class ColourOptions:
    """What the user asks of the scale of intensity. An end that is None is chosen from the map."""

    scale: str = "sqrt"
    low: float | None = None
    high: float | None = None

    @classmethod
    def of(cls, scale: str = "sqrt", limits: Limits = None) -> Self:
        checks.one_of("scale", scale, SCALES)
        ends = (-math.inf, math.inf) if limits is None else checks.limits("the intensity", limits)
        low, high = (end if math.isfinite(end) else None for end in ends)
        if scale == "log" and any(end is not None and end <= 0 for end in (low, high)):
            raise ValueError(f"the limits of a log scale must be above zero, not {limits!r}. None leaves an end open")
        return cls(scale, low, high)

    def norm(self, low: float, high: float) -> Normalize:
        """Between the stated limits, or else these."""
        high = high if self.high is None else self.high
        low = low if self.low is None else self.low
        if low >= high and self.high is None:
            high = low + (_LEAST_RANGE - 1) * abs(low)
        elif low >= high:
            low = min(high / _LEAST_RANGE, high * _LEAST_RANGE) or -1.0
        if self.scale == "log":
            return LogNorm(low if low > 0 else high / 10**_MOST_DECADES, high)
        return PowerNorm(0.5, low, high) if self.scale == "sqrt" else Normalize(low, high)


def map_scale(images: Array, energies: Array | None = None, options: ColourOptions | None = None) -> Normalize:
    """The colours for maps, from their background to a little above the crests of their branches.

    The elastic line and a Bragg tail are left to saturate.

    Parameters
    ----------
    images : array (..., up, across)
        NaN where there is no map, or where it is no signal of the sample.
    energies : array (up,), optional
        Those of the rows, if they are energies.
    options : ColourOptions, optional
    """
    options = options or ColourOptions()
    lit = images[images > 0]
    if not len(lit):
        return options.norm(0, 1)
    top = _top_by_crests(images, energies) or _top_without_bragg(lit, lit)
    if options.scale == "log":
        top = min(_LOG_ROOM * top, lit.max())
    bottom = max(np.nanpercentile(images, 1), top / 10**_MOST_DECADES)
    return options.norm(float(min(bottom, top / _LEAST_RANGE)), float(top))


def _top_by_crests(images: Array, energies: Array | None) -> float | None:
    """None if the map has no branch."""
    columns = np.moveaxis(images, -2, -1).reshape(-1, images.shape[-2])
    columns = columns[np.isfinite(columns).any(axis=1)]
    crests = [height for column in columns if (height := _highest_crest(column, energies))]
    if len(crests) < _FEWEST_CRESTS * len(columns):
        return None
    least, nearly_all, most = np.nanpercentile(images, [100 - _MOST_SATURATED, _NEARLY_ALL, 100])
    top = min(_HEADROOM * np.percentile(crests, _CRESTS_WITHIN), _OVER_USUAL * np.median(crests), most)
    return float(max(top, least, nearly_all if nearly_all <= _WORTH_SHOWING * top else 0))


def _highest_crest(column: Array, energies: Array | None) -> float:
    """Of the peaks that have a flank on each side, and are not the elastic line; 0 if there is none."""
    known = np.isfinite(column)
    values = column[known]
    tops, shape = find_peaks(values, prominence=_PROMINENCE * np.abs(values), width=0)
    if energies is not None and len(tops):
        low, high = (
            np.interp(shape[side], np.arange(len(values)), energies[known]) for side in ("left_ips", "right_ips")
        )
        tops = tops[np.abs(energies[known][tops]) > (high - low) / 2]
    return float(values[tops].max(initial=0))


def colour_scale(values: Array, area: Array | None = None, options: ColourOptions | None = None) -> Normalize:
    """The colours for values that form no image. A Bragg peak is left to saturate.

    An agent's points crowd onto such a peak, so the rest is judged by `area`, the whole map, where that is given.
    """
    options = options or ColourOptions()
    lit = values[values > 0]
    if not len(lit):
        return options.norm(0, 1)
    rest = area[area > 0] if area is not None and (area > 0).any() else lit
    top = float(lit.max()) if options.scale == "log" else _top_without_bragg(lit, rest)
    bottom = lit.min() if options.scale == "log" else np.nanmin(values)
    return options.norm(float(min(bottom, top / _LEAST_RANGE)), top)


def _top_without_bragg(lit: Array, area: Array) -> float:
    if lit.max() <= _BRAGG * np.percentile(lit, 90):
        return float(lit.max())
    bright = np.percentile(area, 90)
    return float(max(1.5 * bright, np.percentile(area[area <= 5 * bright], 95)))


def add_colorbar(
    image: ScalarMappable, axes: Axes | np.ndarray, label: str, most: float, least: float = math.inf
) -> Colorbar:
    """Beside `axes`. It ends in an arrow where the `most` or the `least` that is shown lies off the scale."""
    low, high = image.get_clim()
    extend = ("neither", "min", "max", "both")[int(least < low) + 2 * int(most > high)]
    figure = (axes if isinstance(axes, Axes) else axes.flat[0]).figure
    colorbar = figure.colorbar(image, ax=axes, label=label, extend=extend)
    plain_ticks(colorbar)
    return colorbar


def plain_ticks(colorbar: Colorbar) -> None:
    """On a short log scale, 0.2, 0.5 and 1 in the place of powers of ten."""
    norm = colorbar.norm
    if isinstance(norm, LogNorm) and norm.vmin and norm.vmax and norm.vmax < 1000 * norm.vmin:
        colorbar.locator = LogLocator(subs=(1, 2, 5))
        colorbar.formatter = FormatStrFormatter("%g")
        colorbar.minorformatter = NullFormatter()
