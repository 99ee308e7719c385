"""A scan along one axis, with its fitted peaks."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import checks, poisson
from ..analysis.one_axis import read_one_axis
from ..analysis.peak_fit import PeakRequest, TooFewPointsError, describe_points
from .marks import AS_TYPED, SPIKE

SCAN_FIGURE_SIZE = (6.4, 4.8)

_OF_THE_FIT = ("background", "resolution", "temperature")
_OF_THE_SCAN = ("axis", "within", "monitor", "channel", "catalog")
_MOST_NOTES = 4
_NOTE_LENGTH = 110


def plot_peaks(
    source: Any,
    peaks: int | Sequence[float] | None = None,
    shape: str | Sequence[str] = "gaussian",
    *,
    n: int | None = None,
    log: bool = False,
    figure: Figure | None = None,
    **options: Any,
) -> Figure:
    """Draw a scan along one axis, with its fitted peaks and the residuals.

    What `fit_peaks` would warn of is written on the figure. A scan that is too short to fit is drawn without a fit.

    Parameters
    ----------
    source : DataFrame, run, uid or path
        What `fit_peaks` gave, or whatever it takes.
    peaks, shape
        As for `fit_peaks`.
    n : int, optional
        Draw only the first `n` points that were counted.
    log : bool
        Whether the intensity has a logarithmic scale.
    figure : matplotlib.figure.Figure, optional
        The figure to draw in. By default a new one is made.
    **options
        The other keywords of `fit_peaks`.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.
    """
    for name in options:
        checks.one_of("a keyword of plot_peaks", name, (*_OF_THE_FIT, *_OF_THE_SCAN))
    if isinstance(source, pd.DataFrame) and "centre_error" in source:
        if "curves" not in source.attrs:
            raise ValueError("this table of peaks has lost its scan, as a joined or stored one does. Give the scan")
        if options or (peaks, shape, n) != (None, "gaussian", None):
            raise ValueError("these peaks are fitted already. To fit them in another way, give the scan")
        table = source
    else:
        request = PeakRequest.of(peaks, shape, **{name: options.pop(name) for name in _OF_THE_FIT if name in options})
        scan = read_one_axis(source, first=None if n is None else checks.whole("n", n, 1), **options)
        try:
            table = request.table(scan, request.fit(scan))
        except TooFewPointsError:
            table = pd.DataFrame()
            table.attrs = {**describe_points(scan), "notes": [*scan.notes, "There are too few points to fit."]}
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=SCAN_FIGURE_SIZE)
    draw_scan(figure, table, log=log)
    return figure


def draw_scan(figure: Figure, table: pd.DataFrame, *, log: bool = False) -> None:
    """From the `attrs` of a table of peaks. Without `curves`, it draws the points alone."""
    about = table.attrs
    figure.clear()
    figure.set_layout_engine("constrained")
    fitted = "curves" in about
    panels = figure.subplots(1 + fitted, sharex=True, squeeze=False, height_ratios=[4, 1][: 1 + fitted])[:, 0]
    panel = panels[0]
    _draw_points(panel, about["points"])
    if fitted:
        _draw_fit(panel, table)
        _draw_residuals(panels[1], about["points"])
    if log:
        least = 0.5 / max(about["points"]["exposure"])
        panel.set_ylim(bottom=max(least, 0.5 * min(np.divide(about["points"]["counts"], about["points"]["exposure"]))))
        panel.set_yscale("log")
        panel.set_ylim(top=3 * panel.get_ylim()[1])
    else:
        panel.set_ylim(0, panel.get_ylim()[1] * (1 + 0.09 * len(table)))  # with room for the legend
    panel.set_ylabel(about["unit"])
    panels[-1].set_xlabel(about["label"], **AS_TYPED)
    figure.suptitle(about["title"][:_NOTE_LENGTH], fontsize="medium", **AS_TYPED)
    notes = [note.partition(". ")[0].rstrip(".")[-_NOTE_LENGTH:] for note in about.get("notes", ())]
    if about.get("poor"):
        notes.insert(0, f"The fit is poor: its reduced deviance is {about['reduced_deviance']:.3g}")
    panel.set_title("\n".join(notes[:_MOST_NOTES]), loc="left", fontsize="small", color="firebrick", **AS_TYPED)


def _draw_points(panel: Axes, points: Mapping[str, Any]) -> None:
    x, counts, exposures = (np.array(points[name]) for name in ("x", "counts", "exposure"))
    used = np.array(points.get("used", np.ones(len(x), dtype=bool)))
    # The rates from which a count lies one standard deviation. Unlike its root, this gives a zero a bar too.
    bars = (np.sqrt(counts + 0.25) + np.array([[-0.5], [0.5]])) / exposures
    rates = counts / exposures
    panel.errorbar(x[used], rates[used], bars[:, used], fmt="o", color="black", markersize=3.5, linewidth=1)
    if not used.all():
        panel.plot(x[~used], rates[~used], **SPIKE)


def _draw_fit(panel: Axes, table: pd.DataFrame) -> None:
    curves = table.attrs["curves"]
    x = curves["x"]
    background = np.array(curves["background"])
    panel.plot(x, curves["fit"], color="tab:red", linewidth=1.5)
    panel.plot(x, background, color="0.5", linewidth=1, linestyle=":")
    for number, peak in table.iterrows():
        label = f"{peak['centre']:.5g}: {peak['doubt']}"
        if not peak["doubt"]:
            centre, fwhm, area = (_rounded(peak[name], peak[f"{name}_error"]) for name in ("centre", "fwhm", "area"))
            label = f"centre {centre}, FWHM {fwhm}, area {area}"
        colour = f"C{(0, 2, 1, 4, 5, 6, 8, 9)[number]}"
        panel.fill_between(x, background, background + curves["peaks"][number], color=colour, alpha=0.25, label=label)
    if panel.get_legend_handles_labels()[0]:
        panel.legend(fontsize="small", frameon=False)


def _draw_residuals(panel: Axes, points: Mapping[str, Any]) -> None:
    x, counts, expected = (np.array(points[name])[points["used"]] for name in ("x", "counts", "expected"))
    panel.axhspan(-2, 2, color="0.9", linewidth=0)
    panel.plot(x, poisson.deviance_residuals(counts, expected), "o", color="black", markersize=2.5)
    panel.set_ylabel("residual (s.d.)")


def _rounded(value: float, error: float) -> str:
    """To the second digit of the error."""
    digits = 1 - math.floor(math.log10(error)) if 0 < error < math.inf else 3
    return " ± ".join(f"{round(number, digits):.{max(digits, 0)}f}" for number in (value, error))
