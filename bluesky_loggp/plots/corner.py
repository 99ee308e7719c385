"""A posterior's parameters, each alone and in pairs."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from .. import checks
from ..checks import Array
from ..sampling import Samples

MAX_PARAMETERS = 10
_BINS = 48
_SMOOTHING = 1.3
_LEVELS = (0.95, 0.68)
_COLOUR = "C0"
_TRUTH = "C3"


def plot_corner(
    samples: Any,
    names: Sequence[str] | None = None,
    *,
    truth: Mapping[str, float] | None = None,
    labels: Mapping[str, str] | None = None,
    points: Any = None,
    figure: Figure | None = None,
) -> Figure:
    """Draw each parameter's histogram with its 95 % interval, and the regions that hold 68 and 95 % of each pair.

    Parameters
    ----------
    samples : Samples or array_like
        A posterior, or rows of values.
    names : sequence of str, optional
        For a posterior, the parameters to show. For rows of values, the name of each column.
    truth : dict, optional
        Values to mark by lines, by the parameter's name.
    labels : dict, optional
        Axis labels, by the parameter's name.
    points : array_like, optional
        Rows of all the parameters to mark too, such as the calls to a model.
    figure : matplotlib.figure.Figure, optional
        The figure to draw in. By default a new one is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.
    """
    whole = samples if isinstance(samples, Samples) else Samples.of(samples, names)
    shown = [checks.one_of("a parameter", name, whole.names) for name in (whole.names if names is None else names)]
    if not 1 <= len(shown) <= MAX_PARAMETERS:
        raise ValueError(f"a corner plot shows 1 to {MAX_PARAMETERS} parameters, not {len(shown)}. Pick some by names")
    true = {
        checks.one_of("a name in truth", name, whole.names): checks.finite(f"the true {name}", value)
        for name, value in (truth or {}).items()
    }
    marked = None if points is None else Samples.of(points, whole.names)
    ends = whole.interval(0.998)
    intervals = whole.interval()
    edges = {name: _edges(*ends[name], true.get(name)) for name in shown}

    side = max(2.0 * len(shown), 3.5)
    figure = figure or plt.figure(figsize=(side, side), layout="constrained")
    grid = figure.subplots(len(shown), len(shown), squeeze=False, sharex="col")
    for (row, column), axes in np.ndenumerate(grid):
        across = shown[column]
        up = shown[row]
        if column > row:
            axes.remove()
            continue
        if column == row:
            axes.hist(whole[across], edges[across][::2], weights=whole.weights, color=_COLOUR, alpha=0.6)
            axes.axvspan(*intervals[across], color=_COLOUR, alpha=0.12, linewidth=0)
            axes.set_title(f"{across}\n{whole.quoted(across)}", fontsize="medium", parse_math=False)
            axes.set_yticks([])
        else:
            _draw_pair(axes, whole[across], whole[up], whole.weights, edges[across], edges[up])
            if marked is not None:
                axes.plot(marked[across], marked[up], "k+", markersize=5)
            if up in true:
                axes.axhline(true[up], color=_TRUTH, linewidth=1)
            axes.set_ylim(edges[up][[0, -1]])
            axes.yaxis.set_major_locator(MaxNLocator(4))
            axes.tick_params(labelleft=column == 0)
            if column == 0:
                axes.set_ylabel((labels or {}).get(up, up), parse_math=False)
        if across in true:
            axes.axvline(true[across], color=_TRUTH, linewidth=1)
        axes.set_xlim(edges[across][[0, -1]])
        axes.xaxis.set_major_locator(MaxNLocator(3))
        if row == len(shown) - 1:
            axes.set_xlabel((labels or {}).get(across, across), parse_math=False)
    return figure


def _edges(low: float, high: float, truth: float | None) -> Array:
    if truth is not None:
        low = min(low, truth)
        high = max(high, truth)
    margin = 0.1 * (high - low) or 0.01 * abs(low) or 1.0
    return np.linspace(low - margin, high + margin, _BINS + 1)


def _draw_pair(axes: Axes, x: Array, y: Array, weights: Array, across: Array, up: Array) -> None:
    mass = gaussian_filter(np.histogram2d(x, y, (across, up), weights=weights)[0], _SMOOTHING)
    # Smoothing widens the cloud, so the levels are those above which the samples themselves lie.
    cells = [np.clip(np.searchsorted(edges, v) - 1, 0, _BINS - 1) for edges, v in ((across, x), (up, y))]
    levels = np.quantile(mass[*cells], 1 - np.array(_LEVELS), weights=weights, method="inverted_cdf")
    centres = [(edges[1:] + edges[:-1]) / 2 for edges in (across, up)]
    for level in levels[levels < mass.max()]:
        axes.contourf(*centres, mass.T, [level, mass.max()], colors=_COLOUR, alpha=0.35)
    axes.plot(x[:1000], y[:1000], ".", color=_COLOUR, markersize=1, alpha=0.4)
