"""Cuts through a map, each with the counts that lie near it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy.spatial import KDTree

from ...agents import SearchSpace
from ...analysis import FittedMap, quality
from ...analysis.corrected import unit_of
from ...checks import Array, Mask
from ..labels import label_axis, place_in_words
from ..marks import AS_TYPED, SPURION
from ..plane import usual_plane
from .blocks import PANEL, Block, Paragraph, Picture, new_panel

Model = Callable[[Array], Array]  # from rows of the map's coordinates to rates

_ENOUGH = 14  # counts near a cut
_FEWEST = 3
_NARROWEST = 0.005  # of each fixed axis's range, on either side
_WIDEST = {1: 0.04, 2: 0.12}  # by the number of fixed axes
_WIDEST_BEYOND = 0.2
_BRIGHTEST = 5.0  # times the usual rate: a brighter count draws a cut no more
_SIZE = (PANEL[0], 3.0)
_HATCHING: dict[str, Any] = {**SPURION, "facecolor": "none", "edgecolor": "0.75", "zorder": 0}
_HEADROOM = 1.2
_OUTSHINING = 2.0  # times the signal: what is elastic and brighter than that runs off the scale
_ELASTIC = 1.0  # the elastic distance within which a count may be of the elastic line or of a Bragg peak


class CutPlace(NamedTuple):
    along: int  # the axis that is free
    centre: Array  # a point on the cut
    reach: float  # of each fixed axis's range, within which counts are drawn


def cuts(fitted: FittedMap, model: Model | None, *, few: bool) -> Iterator[Block]:
    """Where most was counted on signal, in each part of the map. With `few`, there are half as many."""
    places = list(choose_cuts(fitted, 1 if few else 2))
    if not places:
        yield Paragraph("No line through the map has enough counts near it yet.")
        return
    yield Paragraph(
        "The line is the map, and its band is one standard deviation. Each dot is a count, with its Poisson error. A "
        "count may lie a little beside the cut, so a dash marks what the map gives at the count's own place.",
        quiet=True,
    )
    for place in places:
        yield _picture(fitted, place, model)


def choose_cuts(fitted: FittedMap, along_first: int) -> Iterator[CutPlace]:
    """So many along the first axis, and twice as many along the energy or the second axis."""
    space = fitted.space
    seen = fitted.rate_map.observations
    kept = ~quality.spikes(fitted.rate_map)
    x = seen.x[kept]
    unit = space.to_unit(x)
    rates = (seen.counts / seen.exposures())[kept]
    worth = np.minimum(rates / max(np.median(rates), 1e-12), _BRIGHTEST) * _is_inelastic(fitted, x) + 0.1
    first, second = usual_plane(space)
    for along, across, number in ((second, first, 2 * along_first), (first, second, along_first)):
        held = _held(space, along)
        widest = _WIDEST.get(len(held), _WIDEST_BEYOND)
        tree = KDTree(unit[:, held])
        scores = np.array([worth[rows].sum() for rows in tree.query_ball_point(tree.data, widest / 2, p=np.inf)])
        bands = np.clip((unit[:, across] * number).astype(int), 0, number - 1)
        for band in np.unique(bands):
            best = np.flatnonzero(bands == band)[scores[bands == band].argmax()]
            gaps = np.sort(np.abs(unit[:, held] - unit[best, held]).max(axis=1))
            enough = _ENOUGH * max(len(space.channels), 1)
            reach = float(np.clip(gaps[:enough][-1], _NARROWEST, widest))
            if scores[best] and (gaps <= reach).sum() >= _FEWEST:
                scores[np.abs(unit[:, across] - unit[best, across]) < 0.4 / number] = 0  # the next must differ
                yield CutPlace(along, x[best].clip(space.low, space.high), reach)


def _is_inelastic(fitted: FittedMap, x: Array) -> Mask:
    """Off the elastic line, the Bragg peaks and the spurions that show; or everywhere, if that leaves little."""
    distances = fitted.space.elastic_distances(x)
    clear = np.ones(len(x), dtype=bool) if distances is None else ~(distances < _ELASTIC)
    clear &= np.isin(np.arange(len(x)), quality.of_the_sample(fitted.rate_map, x, np.arange(len(x))))
    return clear | (clear.mean() < 0.5)


def _held(space: SearchSpace, along: int) -> list[int]:
    return [axis for axis in range(space.ranges) if axis != along]


def _picture(fitted: FittedMap, place: CutPlace, model: Model | None) -> Picture:
    space = fitted.space
    held = _held(space, place.along)
    seen = fitted.intensity.observations
    gaps = np.abs(space.to_unit(seen.x) - space.to_unit(place.centre))[:, held].max(axis=1)
    near = (gaps <= place.reach) & ~quality.spikes(fitted.rate_map)
    figure, axes = new_panel(_SIZE, plain=place.along > 0 or not len(space.kinks))
    tops = []
    for number, channel in enumerate(space.channels or [None]):
        x = np.tile(place.centre, (201, 1))
        x[:, place.along] = np.linspace(space.low[place.along], space.high[place.along], len(x))
        rows = near
        if channel is not None:
            x[:, -1] = channel
            rows = near & (space.channel_numbers(seen.x) == number)
        label = None if channel is None else f"{space.names[-1]} = {channel:g}"
        tops.append(_draw_channel(axes, fitted, x, place.along, rows, f"C{number}", label))
        if model is not None:
            axes.plot(x[:, place.along], model(x), "--", color="C3", label=None if number else "the model")
    name = space.names[place.along]
    label_axis(axes.xaxis, space, name)
    axes.set_ylabel(unit_of(fitted.intensity))
    top = _HEADROOM * max(tops)
    is_cut_off = 0 < _OUTSHINING * top < float(axes.get_ylim()[1])
    axes.set(xlim=space.bounds[name], ylim=(0, top if is_cut_off else None))
    handles, labels = axes.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        for text in axes.legend(entries.values(), entries, fontsize="small").get_texts():
            text.set_parse_math(False)
    where = ", ".join(_in_words(space, axis, place.centre[axis]) for axis in held)
    axes.set_title(where, fontsize="medium", **AS_TYPED)
    within = " and ".join(f"{place.reach * space.span[axis]:.2g} in {space.names[axis]}" for axis in held)
    caption = f"The cut at {where}, with the {near.sum()} counts within {within}."
    return Picture.of(figure, caption + " Elastic scattering or a spurion runs off the scale." * is_cut_off)


def _draw_channel(
    axes: Axes, fitted: FittedMap, x: Array, along: int, rows: Mask, colour: str, label: str | None
) -> float:
    """Returns the highest rate that is the sample's own."""
    intensity = fitted.intensity
    seen = intensity.observations
    shown = fitted.space.reachable(x) & quality.supported(intensity, x)
    rate, std = np.where(shown, intensity.predict(x), np.nan)
    axes.fill_between(x[:, along], np.maximum(rate - std, 0), rate + std, color=colour, alpha=0.25, linewidth=0)
    axes.plot(x[:, along], rate, color=colour, label=label)
    if (spurious := shown & quality.on_spurions(intensity, x)).any():
        axes.fill_between(x[:, along], 0, 1, spurious.tolist(), transform=axes.get_xaxis_transform(), **_HATCHING)
    if rows.any():
        seconds = seen.exposures()[rows]
        counts = seen.counts[rows]
        errors = np.sqrt(np.maximum(counts, 1)) / seconds
        axes.errorbar(seen.x[rows, along], counts / seconds, errors, fmt=".", color=colour if label else "k", lw=0.8)
        axes.plot(seen.x[rows, along], intensity.predict(seen.x[rows])[0], "_", color=colour, markersize=9)
    places = np.vstack([x[shown], seen.x[rows]])
    heights = np.r_[(rate + std)[shown], (seen.counts / seen.exposures())[rows]]
    return float(heights[_is_inelastic(fitted, places)].max(initial=0)) if len(places) else 0.0


def _in_words(space: SearchSpace, axis: int, value: float) -> str:
    name = space.names[axis]
    if name == "en":
        return f"E = {value:.3g} meV"
    text = f"{name} = {value:.4g}" if axis else place_in_words(space, value)
    return text if "=" in text else f"Q = {text}"
