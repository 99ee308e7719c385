"""The figure of a difference of maps, which has a sign."""

import math

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import FuncNorm, Normalize
from matplotlib.figure import Figure

from .. import checks
from ..analysis.combined import CombinedMap
from ..checks import Array
from .colours import ColourOptions, add_colorbar, colour_scale
from .figure import FIGURE_SIZE, PANEL_PIXELS, PIXELS
from .labels import held_fixed, label_axis
from .marks import AS_TYPED, UNSUPPORTED, GreyCover, HatchedCover, MaskCover, legend_entries, panel_legend
from .plane import MAP, UNCERTAINTY, Pixels
from .style import PANEL_SIZE, Style, cleared, figure_of

SIGNIFICANCE = "significance"
_TITLES = {MAP: "Result", UNCERTAINTY: "Uncertainty", SIGNIFICANCE: "Significance"}
_TOP = 99.5  # the percentile of the sizes at which the colours saturate
_MOST_DEVIATIONS = 6.0


def draw_combined(
    combined: CombinedMap, figure: Figure | None, ax: Axes | None, panel: str | None, style: Style, pixels: int | None
) -> Figure:
    """A curve for one axis. For two, the sum, its uncertainty and their ratio, or the one `panel`."""
    space = combined.space
    if space.dimension > 2:
        raise ValueError(f"a sum of maps is drawn for one or two axes, and this has {space.names}. Use its cut()")
    if style.colours.scale == "log":
        raise ValueError("a sum of maps may be negative, so it has no log scale. Give scale='sqrt' or 'linear'")
    kind = checks.one_of("panel", MAP if panel is None else panel, _TITLES)
    if ax is None and panel is None:
        figure = cleared(figure, FIGURE_SIZE)
        figure.suptitle(", at ".join(filter(None, [combined.title, held_fixed(space)])), **AS_TYPED)
        if space.dimension == 1:
            _draw_curve(figure.add_subplot(), combined, style)
        else:
            _draw_all(figure, _Images(combined, pixels or PIXELS), style)
        return figure

    ax = ax or cleared(figure, PANEL_SIZE).add_subplot()
    if space.dimension == 1:
        _draw_curve(ax, combined, style)
    else:
        images = _Images(combined, pixels or PANEL_PIXELS)
        images.draw(ax, kind, style)
        label_axis(ax.yaxis, space, space.names[1])
        panel_legend(ax, images.entries() * style.legend)
    if notes := list(filter(None, [held_fixed(space), "POOR FIT" * combined.title.endswith("POOR FIT")])):
        ax.set_title(", ".join(notes), **AS_TYPED)
    return figure_of(ax)


def _draw_curve(panel: Axes, combined: CombinedMap, style: Style) -> None:
    data = combined.dataset()
    name = combined.space.names[0]
    across, rate, std, supported = (data[key].to_numpy() for key in (name, "rate", "std", "supported"))
    panel.fill_between(across, rate - 2 * std, rate + 2 * std, supported, alpha=0.25, label="2 standard deviations")
    panel.plot(across, np.where(supported, rate, np.nan))
    if not supported.all():
        panel.fill_between(across, 0, 1, ~supported, transform=panel.get_xaxis_transform(), **UNSUPPORTED)
    panel.axhline(0, color="k", linewidth=0.5)
    label_axis(panel.xaxis, combined.space, name)
    panel.set_ylabel(combined.unit)
    panel.set_ylim(style.colours.low, style.colours.high)
    if style.legend:
        panel.legend()


def _draw_all(figure: Figure, images: "_Images", style: Style) -> None:
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    plain = Style(ColourOptions(style.colours.scale), colorbar=style.colorbar)  # the limits are those of the result
    for panel, (kind, title) in zip(panels, _TITLES.items(), strict=True):
        images.draw(panel, kind, style if kind == MAP else plain)
        panel.set_title(title)
    label_axis(panels[0].yaxis, images.space, images.space.names[1])
    if style.legend and (entries := images.entries()):
        figure.legend(handles=entries, loc="outside lower center", ncols=len(entries), frameon=False)


class _Images:
    def __init__(self, combined: CombinedMap, side: int) -> None:
        self.space = combined.space
        self._unit = combined.unit
        self._pixels = Pixels(self.space, [0, 1], side)
        data = combined.dataset(self._pixels.shape[::-1])
        self._rate, self._std, self._supported, self._spurion = (
            data[name].to_numpy().T.ravel() for name in ("rate", "std", "supported", "spurion")
        )
        self._masked = combined.masked(self._pixels.places(self.space.low))
        self._unreachable = np.isnan(self._rate) & ~self._masked
        self._unsupported = np.isfinite(self._rate) & ~self._supported & ~self._masked

    def entries(self) -> list[Artist]:
        no_spikes = np.zeros(0, dtype=bool)
        spurious = self._supported & self._spurion
        return legend_entries(self._unsupported, self._unreachable, no_spikes, spurious, self._masked)

    def draw(self, panel: Axes, kind: str, style: Style) -> None:
        values = {MAP: self._rate, UNCERTAINTY: self._std, SIGNIFICANCE: self._rate / self._std}[kind]
        shown = values[self._supported]
        across = self._pixels.across
        up = self._pixels.up
        cmap = style.cmap or ("magma" if kind == UNCERTAINTY else "RdBu_r")
        norm = _scale(kind, shown, style.colours)
        mesh = panel.pcolormesh(across, up, values.reshape(self._pixels.shape), cmap=cmap, norm=norm, rasterized=True)
        if style.colorbar:
            unit = "standard deviations" if kind == SIGNIFICANCE else self._unit
            add_colorbar(mesh, panel, unit, shown.max(initial=-math.inf), shown.min(initial=math.inf))
        GreyCover(panel, across, up).cover(self._unsupported)
        HatchedCover(panel, across, up, colour="0.3").cover(self._supported & self._spurion)
        MaskCover(panel, across, up).cover(self._masked)
        label_axis(panel.xaxis, self.space, self.space.names[0])


def _scale(kind: str, shown: Array, options: ColourOptions) -> Normalize:
    """An open end mirrors the other, so that zero stays white."""
    if kind == UNCERTAINTY:
        return colour_scale(shown, options=options)
    usual = _MOST_DEVIATIONS if kind == SIGNIFICANCE else float(np.percentile(np.abs(shown), _TOP)) if len(shown) else 1
    size = max((abs(end) for end in (options.low, options.high) if end), default=usual)
    low = -size if options.low is None else options.low
    high = size if options.high is None else options.high
    if low >= high:
        raise ValueError("a sum of maps has limits either side of zero, or both limits stated")
    if kind == SIGNIFICANCE or options.scale == "linear":
        return Normalize(low, high)
    return FuncNorm((lambda v: np.sign(v) * np.sqrt(np.abs(v)), lambda v: v * np.abs(v)), low, high)
