"""The figure of a stored run, or of a map fitted to scans."""

from typing import Any

from matplotlib.figure import Figure

from .. import checks
from ..analysis import FittedMap
from ..runs import RunRecord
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


def plot_map(fitted: FittedMap, *, dispersion: Any = None, figure: Figure | None = None) -> Figure:
    """Draw a fitted map: the points, the map and its uncertainty.

    Parameters
    ----------
    fitted : FittedMap
        What `fit_map` gave.
    dispersion : xarray.Dataset, optional
        Peaks from `fitted.dispersion()`, which are drawn on the map with their errors.
    figure : matplotlib.figure.Figure, optional
        The figure to draw in. By default a new one is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.
    """
    if not isinstance(fitted, FittedMap):
        raise ValueError(f"plot_map draws what fit_map gives: write plot_map(fit_map(...)), not {fitted!r:.80}")
    if rate_map := fitted._at_first_use():
        rate_map.warn_if_poor()
    figure = _draw(Snapshot(fitted.rate_map, None, fitted.title), figure)
    if dispersion is not None:
        energy = dispersion["energy"]
        error = dispersion["error"]
        across = dispersion[fitted.space.names[0]].broadcast_like(energy)
        x, y, bars = (values.to_numpy().ravel() for values in (across, energy, error))
        figure.axes[1].errorbar(x, y, bars, fmt="o", color="red", markersize=3, linewidth=1)
    return figure


def _draw(snapshot: Snapshot, figure: Figure | None) -> Figure:
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=FIGURE_SIZE)
    MapFigure(figure, snapshot.rate_map.space).show(snapshot)
    return figure
