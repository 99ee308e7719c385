"""The figure of a map: what was measured, what is predicted, and how sure that is. Or one of those alone."""

from collections.abc import Mapping
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from ..agents import SearchSpace
from ..analysis.corrected import unit_of
from ..tas.corrections import RATE
from .colours import ColourOptions, add_colorbar, plain_ticks
from .colours import colour_scale as colour_scale
from .curve import Curve
from .labels import held_fixed
from .marks import AS_TYPED, fit_note, panel_legend
from .plane import MAP, MEASURED, PANELS, UNCERTAINTY, Panel, Pixels, PlaneValues, usual_plane
from .snapshot import Snapshot
from .style import Style, cleared

FIGURE_SIZE = (13.0, 4.4)
PIXELS = 90
PANEL_PIXELS = 200
_TITLES = {MEASURED: "Measured", MAP: "Predicted", UNCERTAINTY: "Uncertainty (standard deviation)"}
_SATURATED = 1.5  # times the top of the scale


class MapFigure:
    """Lays the panels out once, so that a redraw keeps the user's zoom."""

    def __init__(
        self,
        figure: Figure,
        space: SearchSpace,
        style: Style | None = None,
        at: Mapping[str, Any] | None = None,
        pixels: int = PIXELS,
    ) -> None:
        style = style or Style()
        self.figure = cleared(figure, FIGURE_SIZE)
        self._bounds = space.bounds
        self._title = figure.suptitle("", wrap=True, **AS_TYPED)
        self._panels: Curve | _Planes
        if space.ranges == 1:
            self._panels = Curve(figure.add_subplot(), space, style)
        else:
            self._panels = _Planes(figure, Pixels(space, usual_plane(space), pixels), style, at)

    def covers(self, space: SearchSpace) -> bool:
        return space.bounds == self._bounds

    def show(self, snapshot: Snapshot) -> None:
        note = self._panels.show(snapshot)
        self._title.set_text(snapshot.title + fit_note(snapshot.rate_map) + note)


class _Planes:
    """The first axis against energy, or against the second. Further axes are cut at the brightest point."""

    def __init__(self, figure: Figure, pixels: Pixels, style: Style, at: Mapping[str, Any] | None) -> None:
        self._figure = figure
        self._pixels = pixels
        self._style = style
        self._at = at
        self._legend: Legend | None = None
        self._panels = []
        held = held_fixed(pixels.space)
        for axes, kind in zip(figure.subplots(1, 3, sharex=True, sharey=True), PANELS, strict=True):
            panel = Panel(axes, kind, pixels, Style() if kind == UNCERTAINTY else style)
            axes.set_title(f"{_TITLES[kind]} at {held}" if held and kind != UNCERTAINTY else _TITLES[kind])
            if style.colorbar:
                figure.colorbar(panel.image, ax=axes, label=RATE)
            self._panels.append(panel)
        for panel in self._panels:
            panel.label(both=panel.kind == MEASURED)

    def show(self, snapshot: Snapshot) -> str:
        for panel in self._panels:
            panel.mark_next(snapshot.next_point)
        entries: list[Artist] = [] if snapshot.next_point is None else [self._panels[0].next_point]
        if not len(snapshot.rate_map.observations):
            self._set_legend(entries)
            return ""

        values = PlaneValues.through(snapshot, self._pixels, self._at)
        self._set_legend(entries + values.entries())
        colours = self._style.colours
        of_rate = values.scale(MAP, colours)
        of_error = values.scale(UNCERTAINTY, ColourOptions(colours.scale))  # the limits are those of the rate
        unit = unit_of(snapshot.rate_map)
        for panel, norm in zip(self._panels, (of_rate, of_rate, of_error), strict=True):
            most = panel.show(values, norm)
            if panel.image.colorbar is not None:
                plain_ticks(panel.image.colorbar)
                saturated = norm.vmax is not None and most > _SATURATED * norm.vmax
                panel.image.colorbar.set_label(f"{unit} (saturated; the most is {most:.2g})" if saturated else unit)
        return f". All points, and the map at {values.hidden()}" if values.hidden() else ""

    def _set_legend(self, entries: list[Artist]) -> None:
        if self._legend is not None:
            self._legend.remove()
        self._legend = None
        if entries and self._style.legend:
            self._legend = self._figure.legend(
                handles=entries, loc="outside lower center", ncols=len(entries), frameon=False
            )


def draw_panel(
    axes: Axes, snapshot: Snapshot, kind: str, style: Style, at: Mapping[str, Any] | None, pixels: int = PANEL_PIXELS
) -> None:
    """One of `PANELS`, or the curve of a map that has one axis. Its title has only what a reader must not miss."""
    space = snapshot.rate_map.space
    notes = [held_fixed(space)]
    if space.ranges == 1:
        Curve(axes, space, style).show(snapshot)
    else:
        values = PlaneValues.through(snapshot, Pixels(space, usual_plane(space), pixels), at)
        panel = Panel(axes, kind, values.pixels, style)
        panel.label()
        panel.mark_next(snapshot.next_point)
        most = panel.show(values, values.scale(kind, style.colours))
        if style.colorbar:
            unit = unit_of(snapshot.rate_map)
            add_colorbar(panel.image, axes, f"standard deviation ({unit})" if kind == UNCERTAINTY else unit, most)
        if style.legend:
            panel_legend(axes, [*[panel.next_point] * (snapshot.next_point is not None), *values.entries([kind])])
        if kind != MEASURED:
            notes.append(values.hidden())
    notes += [snapshot.doubt, fit_note(snapshot.rate_map).removeprefix(". ")]
    if any(notes):
        axes.set_title(", ".join(filter(None, notes)), **AS_TYPED)
