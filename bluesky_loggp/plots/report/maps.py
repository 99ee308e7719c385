"""The panels of a map, and its dispersion."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...analysis import FittedMap
from ..labels import place_in_words
from ..plane import MEASURED, UNCERTAINTY, usual_plane
from ..stored import plot_map
from . import words
from .blocks import Block, Doubt, Paragraph, Picture, Table, new_panel
from .subject import Subject

_PIXELS = 80  # a side, of the first picture. Each pixel is a prediction
_PIXELS_OF_OTHERS = 54
_PIXELS_FOR_A_SCALE = 24
_MOST_PLANES = 9
_MOST_DISPERSIONS = 4  # one for each channel


def panels(subject: Subject) -> Iterator[Block]:
    """Each is a picture of its own, so that a phone can put one below another."""
    fitted = subject.fitted
    space = fitted.space
    yield Paragraph(_on_points(subject))
    if space.ranges == 1:
        yield _panel(fitted, "The counts, and the map with two standard deviations.")
        return
    planes = _planes(fitted)
    if len(planes) == 1:
        figure, axes = new_panel()
        plot_map(fitted, ax=axes, pixels=_PIXELS)
        yield Picture.of(figure, "The map: the count rate that is fitted to all points.")
        yield _measured(fitted, "What was measured: a dot for each count.", axes.collections[0].get_clim())
        yield _panel(fitted, "The uncertainty of the map, as a standard deviation.", panel=UNCERTAINTY)
        return
    limits = _common_limits(fitted, planes)
    for at in planes:
        caption = f"The map at {words.place(at)}. All these planes have one colour scale."
        yield _panel(fitted, caption, at=at, limits=limits)
    yield _measured(fitted, "What was measured, with the counts of all planes on top of each other.", limits)
    caption = "The uncertainty of the map, in the plane through its brightest count."
    yield _panel(fitted, caption, panel=UNCERTAINTY)


def _on_points(subject: Subject) -> str:
    own = sum(summary.points for summary in subject.summaries)
    used = len(subject.fitted.rate_map.observations)
    text = f"It is fitted to {words.counted(used, 'point')}."
    if before := subject.summaries[0].earlier_points:
        text += f" The run began with {before} from earlier measurements, and has counted {own}."
    if masked := max(subject.points - used, 0):
        text += f" Left out are {masked} that lie {'in the mask' if subject.record.description else 'off the slice'}."
    return text


def _panel(fitted: FittedMap, caption: str, **options: Any) -> Picture:
    figure, axes = new_panel()
    plot_map(fitted, ax=axes, **{"pixels": _PIXELS_OF_OTHERS, **options})
    return Picture.of(figure, caption)


def _measured(fitted: FittedMap, caption: str, limits: tuple[float, float]) -> Picture:
    return _panel(fitted, caption, panel=MEASURED, limits=limits, pixels=_PIXELS_FOR_A_SCALE)


def _planes(fitted: FittedMap) -> list[dict[str, float]]:
    """Every channel, and the middles of even parts of each other range that is not in the plane."""
    space = fitted.space
    hidden = [name for i, name in enumerate(space.names[: space.ranges]) if i not in usual_plane(space)]
    room = _MOST_PLANES / max(len(space.channels), 1)
    parts = int(np.clip(room ** (1 / max(len(hidden), 1)) + 1e-9, 1, 4))
    shares = (np.arange(parts) + 0.5) / parts
    values = {name: np.interp(shares, [0, 1], space.bounds[name]).tolist() for name in hidden}
    if space.channels:
        values[space.names[-1]] = list(space.channels)
    return [dict(zip(values, cut, strict=True)) for cut in itertools.product(*values.values())]


def _common_limits(fitted: FittedMap, planes: list[dict[str, float]]) -> tuple[float, float]:
    """The widest of those that each plane would choose for itself."""
    ends = []
    for at in planes:
        _, axes = new_panel()
        plot_map(fitted, ax=axes, at=at, pixels=_PIXELS_FOR_A_SCALE, colorbar=False, legend=False)
        ends.append(axes.collections[0].get_clim())
    return min(low for low, _ in ends), max(high for _, high in ends)


def dispersion(subject: Subject) -> Iterator[Block]:
    """Of a map of one axis against the energy, in each channel."""
    fitted = subject.fitted
    space = fitted.space
    if space.names[1 : space.ranges] != ("en",):
        return
    if not space.channels:
        yield from _peaks(fitted, "")
        return
    counted = set(space.channel_numbers(fitted.rate_map.observations.x).tolist())
    values = [value for number, value in enumerate(space.channels) if number in counted]
    for value in values[:_MOST_DISPERSIONS]:
        yield from _peaks(fitted.channel(value), f" at {space.names[-1]} = {value:g}")
    if len(values) > _MOST_DISPERSIONS:
        yield Paragraph("For the other channels, use fit_map(run).channel(value).dispersion().", quiet=True)


def _peaks(fitted: FittedMap, where: str) -> Iterator[Block]:
    found = fitted.dispersion()
    across = fitted.space.names[0]
    table = found.to_dataframe().dropna(subset="energy").reset_index()
    if table.empty:
        yield Paragraph(f"No peak in energy stands clear of the counts beside it{where}.")
        return
    flagged = table[table["spurion"] != ""]
    if len(flagged):
        names = "; ".join(dict.fromkeys(name for names in flagged["spurion"] for name in names.split("; ")))
        yield Doubt(f"Of the {len(table)} peaks of the dispersion{where}, {len(flagged)} may be spurious: {names}.")
    caption = f"The peaks{where}, each fitted to the counts around it."
    yield _panel(fitted, caption + " An open square may be a spurion." * bool(len(flagged)), dispersion=found)
    rows = [
        [
            place_in_words(fitted.space, peak[across]),
            words.with_error(peak["energy"], peak["error"]),
            f"{peak['width']:.2g}",
            f"{peak['height']:.3g}",
            peak["spurion"],
        ]
        for _, peak in table.iterrows()
    ]
    header = ["Where", "Energy (meV)", "Width (meV)", f"Height ({found['height'].attrs['units']})", "May be a spurion"]
    columns = len(header) - flagged.empty
    yield Table(header[:columns], [row[:columns] for row in rows], f"The {words.counted(len(rows), 'peak')}{where}")
