"""The figure of a stored run, or of a map fitted to scans."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from .. import checks
from ..analysis import CombinedMap, FittedMap
from ..runs.points import Record
from .colours import Limits
from .combined import draw_combined
from .figure import FIGURE_SIZE, PANEL_PIXELS, PIXELS, MapFigure, draw_panel
from .peaks import plot_peaks
from .plane import MAP, PANELS, checked_at, usual_plane
from .snapshot import Snapshot
from .style import PANEL_SIZE, Style, check_target, cleared, figure_of

MAX_PIXELS = 600


def plot_run(
    run: Any,
    *,
    n: int | None = None,
    figure: Figure | None = None,
    ax: Axes | None = None,
    panel: str | None = None,
    scale: str = "sqrt",
    limits: Limits = None,
    cmap: str | Colormap | None = None,
    at: Mapping[str, float] | None = None,
    pixels: int | None = None,
    colorbar: bool = True,
    legend: bool = True,
) -> Figure:
    """Draw a stored run as `LiveMap` drew it; or an ordinary scan along one axis, as `plot_peaks` does.

    Parameters
    ----------
    run : run or documents
        Whatever `replay` takes, or an ordinary scan.
    n : int, optional
        Draw the run as it was after its first `n` points. By default it is drawn at its end.
    figure : matplotlib.figure.Figure, optional
        The figure to draw in. By default a new one is made.
    ax, panel, scale, limits, cmap, at, pixels, colorbar, legend : optional
        As for `plot_map`. An ordinary scan takes only `scale` and `limits`.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.
    """
    check_target(ax, figure)
    style = Style.of(scale, limits, cmap, colorbar, legend)
    record = Record.read(run)
    if record.description is None:
        if given := [name for name, value in {"ax": ax, "panel": panel, "at": at}.items() if value is not None]:
            raise ValueError(
                f"{given[0]} is for maps, and {record.name} is an ordinary scan. Give a figure, or nothing"
            )
        figure = plot_peaks(record, n=n, log=scale == "log", figure=figure)
        figure.axes[0].set_ylim(style.colours.low, style.colours.high)
        return figure
    snapshot = Snapshot.of(record, None if n is None else checks.whole("n", n))
    return figure_of(_draw(snapshot, figure, ax, panel, style, at, _checked_pixels(pixels)))


def plot_map(
    fitted: FittedMap | CombinedMap,
    *,
    dispersion: Any = None,
    figure: Figure | None = None,
    ax: Axes | None = None,
    panel: str | None = None,
    scale: str = "sqrt",
    limits: Limits = None,
    cmap: str | Colormap | None = None,
    at: Mapping[str, float] | None = None,
    pixels: int | None = None,
    colorbar: bool = True,
    legend: bool = True,
) -> Figure:
    """Draw a fitted map: the points, the map and its uncertainty, or one of those alone.

    Parameters
    ----------
    fitted : FittedMap or CombinedMap
        What `fit_map` gave; or `difference`, or `spin_channels`.
    dispersion : xarray.Dataset, optional
        Peaks from `fitted.dispersion()`, which are drawn on the map with their errors. One that may be a spurion is
        an open square.
    figure : matplotlib.figure.Figure, optional
        The figure to draw in, which is cleared. By default a new one is made.
    ax : matplotlib.axes.Axes, optional
        Draw one panel on these axes, and leave the rest of their figure as it is.
    panel : {"map", "measured", "uncertainty"}, optional
        Draw only this panel. With `ax` it is by default the map. A difference has "significance", and no "measured".
    scale : {"sqrt", "linear", "log"}
        How colours follow the intensity. A curve is linear unless this is "log".
    limits : (low, high), optional
        Of the intensity, or of a lone panel's own values. An end that is None is chosen so that the branches show.
    cmap : str or matplotlib.colors.Colormap, optional
        The colours, such as "inferno".
    at : dict, optional
        Where to cut a map of more than two axes, such as {"temperature": 5}. By default, at its brightest point.
    pixels : int, optional
        Along each side of an image: by default 90, or 200 for a lone panel.
    colorbar, legend : bool
        Whether to add the colour bar, and the key to any grey or hatched areas.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.
    """
    check_target(ax, figure)
    style = Style.of(scale, limits, cmap, colorbar, legend)
    pixels = _checked_pixels(pixels)
    if isinstance(fitted, CombinedMap):
        if at is not None or dispersion is not None:
            raise ValueError("a sum of maps takes neither at nor dispersion. Use its cut()")
        return draw_combined(fitted, figure, ax, panel, style, pixels)
    if not isinstance(fitted, FittedMap):
        raise ValueError(f"plot_map draws what fit_map gives: write plot_map(fit_map(...)), not {fitted!r:.80}")
    if rate_map := fitted._at_first_use():
        rate_map.warn_if_poor()
    drawn = _draw(Snapshot.of_map(fitted), figure, ax, panel, style, at, pixels)
    if dispersion is not None:
        _draw_peaks(drawn, dispersion, fitted.space.names[0])
    return figure_of(drawn)


def _checked_pixels(pixels: int | None) -> int | None:
    return None if pixels is None else checks.whole("pixels", pixels, 10, MAX_PIXELS)


def _draw(
    snapshot: Snapshot,
    figure: Figure | None,
    ax: Axes | None,
    panel: str | None,
    style: Style,
    at: Mapping[str, float] | None,
    pixels: int | None,
) -> Axes:
    """Returns the axes that hold the map, or the one panel."""
    space = snapshot.rate_map.space
    checked_at(space, range(space.dimension) if space.ranges == 1 else usual_plane(space), at)
    if ax is None and panel is None:
        figure = cleared(figure, FIGURE_SIZE)
        MapFigure(figure, space, style, at, pixels or PIXELS).show(snapshot)
        return figure.axes[space.ranges > 1]
    kind = checks.one_of("panel", MAP if panel is None else panel, PANELS)
    if not len(snapshot.rate_map.observations):
        raise ValueError("there is no panel to draw yet: nothing has been measured")
    ax = ax or cleared(figure, PANEL_SIZE).add_subplot()
    draw_panel(ax, snapshot, kind, style, at, pixels or PANEL_PIXELS)
    return ax


def _draw_peaks(panel: Axes, dispersion: Any, axis: str) -> None:
    energy = dispersion["energy"]
    across = dispersion[axis].broadcast_like(energy)
    x, y, bars = (values.to_numpy().ravel() for values in (across, energy, dispersion["error"]))
    flagged = dispersion["spurion"].to_numpy().ravel() != "" if "spurion" in dispersion else np.zeros(len(x), bool)
    panel.errorbar(x[~flagged], y[~flagged], bars[~flagged], fmt="o", color="red", markersize=3, linewidth=1)
    panel.plot(x[flagged], y[flagged], "s", color="red", markersize=6, fillstyle="none")
