"""The figure of a stored run, or of a map fitted to scans."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .. import checks
from ..analysis import CombinedMap, FittedMap
from ..runs import RunRecord
from .combined import draw_combined
from .figure import FIGURE_SIZE, MapFigure
from .snapshot import Snapshot


def plot_run(run: Any, *, n: int | None = None, figure: Figure | None = None) -> Figure:
    """Draw a stored run as `LiveMap` drew it.

    Parameters
    ----------
    run : run or documents
        Whatever `replay` takes.
    n : int, optional
        Draw the run as it was after its first `n` points. By default it is drawn at its end.
    figure : matplotlib.figure.Figure, optional
        The figure to draw in. By default a new one is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.
    """
    snapshot = Snapshot.of(RunRecord.read(run), None if n is None else checks.whole("n", n))
    return _draw(snapshot, figure)


def plot_map(fitted: FittedMap | CombinedMap, *, dispersion: Any = None, figure: Figure | None = None) -> Figure:
    """Draw a fitted map: the points, the map and its uncertainty.

    Parameters
    ----------
    fitted : FittedMap or CombinedMap
        What `fit_map` gave; or `difference`, or `spin_channels`.
    dispersion : xarray.Dataset, optional
        Peaks from `fitted.dispersion()`, which are drawn on the map with their errors. One that may be a spurion is
        an open square.
    figure : matplotlib.figure.Figure, optional
        The figure to draw in. By default a new one is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.
    """
    if isinstance(fitted, CombinedMap):
        figure = _or_new(figure)
        draw_combined(fitted, figure)
        return figure
    if not isinstance(fitted, FittedMap):
        raise ValueError(f"plot_map draws what fit_map gives: write plot_map(fit_map(...)), not {fitted!r:.80}")
    if rate_map := fitted._at_first_use():
        rate_map.warn_if_poor()
    figure = _draw(Snapshot(fitted.intensity, None, fitted.title), figure)
    if dispersion is not None:
        energy = dispersion["energy"]
        error = dispersion["error"]
        across = dispersion[fitted.space.names[0]].broadcast_like(energy)
        x, y, bars = (values.to_numpy().ravel() for values in (across, energy, error))
        flagged = dispersion["spurion"].to_numpy().ravel() != "" if "spurion" in dispersion else np.zeros(len(x), bool)
        panel = figure.axes[1]
        panel.errorbar(x[~flagged], y[~flagged], bars[~flagged], fmt="o", color="red", markersize=3, linewidth=1)
        panel.plot(x[flagged], y[flagged], "s", color="red", markersize=6, fillstyle="none")
    return figure


def _draw(snapshot: Snapshot, figure: Figure | None) -> Figure:
    figure = _or_new(figure)
    MapFigure(figure, snapshot.rate_map.space).show(snapshot)
    return figure


def _or_new(figure: Figure | None) -> Figure:
    if figure is not None:
        return figure
    import matplotlib.pyplot as plt

    return plt.figure(figsize=FIGURE_SIZE)
