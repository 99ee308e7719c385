"""The figure of a model's fit: the model over the counts, and the residuals, slice by slice."""

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from .. import checks
from ..analysis.fit_points import Part
from ..analysis.fitted_model import FittedModel
from ..checks import Array, Indices
from .colours import colour_scale
from .labels import label_axis, place_in_words
from .marks import AS_TYPED

WIDTH = 13.0
MOST_SLICES = 4  # that are drawn unless others are asked for
_MAP_HEIGHT = 4.0
_SCANS_HEIGHT = 2.7
_TITLE_HEIGHT = 0.9
_TITLE_LETTERS = 150
_MOST_SCANS = 6
_FEWEST_IN_A_SCAN = 8
_SAME_PLACE = 0.004  # of an axis's range
_RESIDUAL_LIMIT = 5.0
_SCAN_RESIDUAL_LIMIT = 6.0  # one that is larger is drawn there, in colour
_MODE_PLACES = 400
_FAINTEST_MODE = 0.005  # of the weight of the usual brightest
_FIT = "C3"
_LEFT_OUT: dict[str, Any] = {"marker": "x", "color": "0.6", "linestyle": "none", "markersize": 3, "label": "left out"}


def plot_fit(fit: FittedModel, slices: Sequence[int] | None = None, *, figure: Figure | None = None) -> Figure:
    """Draw the measured intensity with the model's modes over it, the fit, and the residuals.

    Each slice has a row of those three. Below it are up to six of its scans, each with the fit and its residuals.

    Parameters
    ----------
    fit : FittedModel
        What `fit_model` gave.
    slices : sequence of int, optional
        The numbers of those to draw, from 1. By default they are the first four.
    figure : matplotlib.figure.Figure, optional
        The figure to draw in, whose size is then set. By default a new one is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.
    """
    if not isinstance(fit, FittedModel):
        raise ValueError(f"plot_fit draws what fit_model gives, not {fit!r:.80}")
    every = fit.chosen.parts
    if slices is not None and (isinstance(slices, str) or not np.iterable(slices) or not len(slices)):
        raise ValueError(f"slices must be a list of numbers from 1 to {len(every)}, not {slices!r:.80}")
    numbers = range(1, min(len(every), MOST_SLICES) + 1) if slices is None else slices
    parts = [every[checks.whole("each of slices", number, 1, len(every)) - 1] for number in numbers]
    table = fit.points
    scans = [_scans(part, table.iloc[part.rows]) for part in parts]
    heights = [
        _MAP_HEIGHT * (part.space.dimension > 1) + _SCANS_HEIGHT * bool(own)
        for part, own in zip(parts, scans, strict=True)
    ]
    figure = figure or plt.figure()
    figure.clear()
    figure.set_layout_engine("constrained")
    figure.set_size_inches(WIDTH, _TITLE_HEIGHT + sum(heights))
    figure.suptitle(_title(fit, len(parts)), fontsize="medium", **AS_TYPED)
    blocks = figure.subfigures(len(parts), squeeze=False, height_ratios=heights)[:, 0]
    for number, block, part, own in zip(numbers, blocks, parts, scans, strict=True):
        if len(every) > 1:
            block.suptitle(f"{number}. {part.title}", fontsize="medium", fontweight="bold", **AS_TYPED)
        rows = table.iloc[part.rows]
        above = below = block
        if own and part.space.dimension > 1:
            above, below = block.subfigures(2, height_ratios=[_MAP_HEIGHT, _SCANS_HEIGHT])
        if part.space.dimension > 1:
            _draw_maps(above, fit, part, rows)
        if own:
            _draw_scans(below, fit, part, rows, own)
    return figure


def _title(fit: FittedModel, drawn: int) -> str:
    """A figure travels without the report, so it has the parameters and the verdict."""
    values = ",   ".join(
        f"{name} = {fit.samples.quoted(name)}".replace(" ", "\N{NO-BREAK SPACE}") for name in fit.correlations
    )
    verdict = f"Reduced deviance {fit.goodness.reduced_deviance:.3g}"
    if fit.widened:
        verdict += ": the model does NOT describe the counts, and the errors are widened"
    if not fit.signal_found:
        verdict += ". NO SIGNAL"
    if fit.cautions:
        verdict += ". The report has cautions"
    if drawn < len(fit.chosen.parts):
        verdict += f". {drawn} of the slices are drawn"
    return "\n".join(textwrap.fill(line, _TITLE_LETTERS) for line in (fit.title, values, verdict))


def _draw_maps(block: SubFigure, fit: FittedModel, part: Part, rows: pd.DataFrame) -> None:
    space = part.space
    x = part.x
    if space.dimension > 2:
        q = fit.spectrometer.orientation.to_q(rows[["h", "k", "l"]].to_numpy())
        x = np.column_stack([np.linalg.norm(q, axis=1), rows["en"] if "en" in space.names else x[:, 1]])
    used = rows["left_out"].eq("").to_numpy()
    scale = colour_scale(rows["intensity"].to_numpy()[used])
    panels = block.subplots(1, 3, sharex=True, sharey=True)
    shown = (
        ("Measured", "intensity", "viridis", scale, fit.unit),
        ("Fitted", "fit", "viridis", scale, fit.unit),
        ("Residual", "residual", "RdBu_r", Normalize(-_RESIDUAL_LIMIT, _RESIDUAL_LIMIT), "standard deviations"),
    )
    size = float(np.clip(4e4 / len(x), 8, 45))
    for panel, (title, column, colours, norm, unit) in zip(panels, shown, strict=True):
        values = rows[column].to_numpy()[used]
        order = np.argsort(np.abs(values))  # what stands out is on top
        panel.plot(*x[~used].T, zorder=0, **_LEFT_OUT)
        dots = panel.scatter(*x[used][order].T, size, values[order], marker="s", cmap=colours, norm=norm, linewidths=0)
        block.colorbar(dots, ax=panel, label=unit, extend="both" if column == "residual" else "max")
        panel.set_title(title)
        if space.dimension > 2:
            panel.set_xlabel("|Q| (1/Å)")
        else:
            label_axis(panel.xaxis, space, space.names[0])
    label_axis(panels[0].yaxis, space, space.names[1] if space.dimension == 2 or "en" not in space.names else "en")
    panels[2].set_facecolor("0.88")
    entries = [Line2D([], [], **_LEFT_OUT)] * (not used.all())
    if space.dimension == 2 and space.names[1] == "en" and _draw_modes(panels[0], fit, part, rows):
        entries.append(Line2D([], [], color=_FIT, label="the model's modes"))
    if entries:
        block.legend(handles=entries, loc="outside upper left", ncols=2, fontsize="small", frameon=False)


def _draw_modes(panel: Axes, fit: FittedModel, part: Part, rows: pd.DataFrame) -> bool:
    space = part.space
    x = np.linspace(space.low, space.high, _MODE_PLACES)
    conditions = [
        x[:, 0] if name == space.names[0] else np.full(len(x), rows[name].median())
        for name in fit.chosen.space.names[4:]
    ]
    energies, weights = fit.modes(np.column_stack([space.hkle(x)[:, :3], *conditions]))
    if not energies.size:
        return False
    # As dots, since the order of the branches may change from place to place.
    visible = weights > _FAINTEST_MODE * np.median(weights.max(axis=1))
    across = np.broadcast_to(x[:, :1], energies.shape)
    panel.autoscale_view()
    panel.plot(across[visible], energies[visible], ".", color=_FIT, markersize=2, scalex=False, scaley=False)
    return True


def _scans(part: Part, rows: pd.DataFrame) -> list[tuple[int, Indices]]:
    """The axis that is scanned and the points, for some scans from all over the slice."""
    space = part.space
    if space.dimension != 2:
        return [(0, np.arange(len(rows)))] if space.dimension == 1 else []
    used = rows["left_out"].eq("").to_numpy()
    found = []
    for held in (0, 1):
        order = np.argsort(part.x[:, held])
        groups = np.split(order, 1 + np.flatnonzero(np.diff(part.x[order, held]) > _SAME_PLACE * space.span[held]))
        groups = [one for one in groups if np.ptp(part.x[one, held]) < 2 * _SAME_PLACE * space.span[held]]
        found.append([(1 - held, one) for one in groups if used[one].sum() >= _FEWEST_IN_A_SCAN])
    # The longer scans are those that were made. The others only cross them.
    scans = max(found, key=lambda some: sum(len(one) ** 2 for _, one in some))
    return [scans[i] for i in np.linspace(0, len(scans) - 1, min(len(scans), _MOST_SCANS)).round().astype(int)]


def _draw_scans(
    block: SubFigure, fit: FittedModel, part: Part, rows: pd.DataFrame, scans: Sequence[tuple[int, Indices]]
) -> None:
    space = part.space
    grid = block.subplots(2, len(scans), squeeze=False, sharex="col", height_ratios=[3, 1])
    for (upper, lower), (axis, members) in zip(grid.T, scans, strict=True):
        members = members[np.argsort(part.x[members, axis])]
        _draw_scan(upper, lower, part.x[members, axis], rows.iloc[members])
        label_axis(lower.xaxis, space, space.names[axis])
        if space.dimension == 2:
            held = round(float(np.median(part.x[members, 1 - axis])), 3) + 0.0
            title = place_in_words(space, held) if axis else f"{space.names[1]} = {held:g}"
            upper.set_title(title, fontsize="medium", **AS_TYPED)
    grid[0, 0].set_ylabel(fit.unit)
    grid[1, 0].set_ylabel("residual")


def _draw_scan(upper: Axes, lower: Axes, x: Array, rows: pd.DataFrame) -> None:
    used = rows["left_out"].eq("").to_numpy()
    measured = rows["intensity"].to_numpy()
    upper.errorbar(
        x[used], measured[used], rows["error"].to_numpy()[used], fmt=".", color="k", markersize=3, linewidth=0.5
    )
    upper.plot(x, rows["fit"], color=_FIT, zorder=3)
    upper.plot(x, rows["background"], color=_FIT, linestyle=":", linewidth=1)
    # Neither the elastic line nor what was left out may set the scale.
    inelastic = used & (rows["background"] < 3 * rows["background"].abs().min() + rows["fit"] / 3).to_numpy()
    top = (rows["intensity"] + rows["error"]).clip(lower=rows["fit"])[inelastic].max()
    if top > 0:
        upper.set_ylim(min(0, measured[used].min()), 1.15 * top)
    upper.plot(x[~used], measured[~used], **_LEFT_OUT)
    residuals = rows["residual"].to_numpy()
    beyond = np.abs(residuals) > _SCAN_RESIDUAL_LIMIT
    lower.axhspan(-2, 2, color="0.9", linewidth=0)
    lower.plot(x[~beyond], residuals[~beyond], "k.", markersize=3)
    lower.plot(x[beyond], np.sign(residuals[beyond]) * _SCAN_RESIDUAL_LIMIT, "D", color=_FIT, markersize=3)
    lower.set_ylim(-1.15 * _SCAN_RESIDUAL_LIMIT, 1.15 * _SCAN_RESIDUAL_LIMIT)
