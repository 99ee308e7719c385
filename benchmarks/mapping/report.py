"""Results as a table, and as a figure like the paper's Fig. 6."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from .maps import Truth

_STYLES = {
    "default": ("#0072B2", "o"),
    "published": ("#009E73", "s"),
    "grid": ("black", "D"),
    "random": ("#999999", "x"),
    "gpcam": ("#D55E00", "^"),
    "gpcam-log": ("#E69F00", "v"),
    "adaptive": ("#CC79A7", "P"),
}
_COLUMNS = 4


def as_frame(results: Sequence[dict[str, Any]]) -> pd.DataFrame:
    """A row for each trial and milestone."""
    lists = ["milestones", "common", "own"]
    return pd.DataFrame(results).explode(lists, ignore_index=True).astype(dict.fromkeys(lists, float))


def over_grid(frame: pd.DataFrame, column: str = "common") -> pd.DataFrame:
    """For each map and method: the median error over the grid's, averaged geometrically over the milestones."""
    errors = np.log(frame.groupby(["map", "method", "milestones"], sort=False)[column].median())
    means = errors.groupby(["map", "method"], sort=False).mean().unstack(sort=False)
    ratios = means.sub(means["grid"], axis=0)
    ratios.loc["all"] = ratios.mean()
    return pd.DataFrame(np.exp(ratios))


def summary(frame: pd.DataFrame) -> str:
    common = over_grid(frame)
    methods = frame.groupby("method", sort=False)
    totals = {
        "common": common.loc["all"],
        "own map": over_grid(frame, "own").loc["all"],
        "maps lost": (common.drop("all") > 1).sum(),
        "maps best": common.drop("all").idxmin(axis=1).value_counts().reindex(common.columns, fill_value=0),
        "ms a point": methods["ms_a_point"].median(),
        "seeds": methods["seed"].nunique(),
    }
    return f"{common.round(2).to_string()}\n\n{pd.DataFrame(totals).round(2).to_string()}"


def figure(frame: pd.DataFrame, truths: dict[str, Truth]) -> Figure:
    """Each map, and beside it the median and range over seeds of the common reconstruction's error."""
    names = list(frame["map"].unique())
    columns = min(_COLUMNS, len(names))
    rows = -(-len(names) // _COLUMNS)
    drawing = Figure(figsize=(3.6 * columns, 2.3 * rows + 0.8), layout="constrained")
    cells = drawing.subplots(rows, columns, squeeze=False).ravel()
    for name, panel in zip(names, cells, strict=False):
        for method, trials in frame[frame["map"] == name].groupby("method", sort=False):
            family = "published" if str(method).startswith("published") else str(method)
            colour, marker = _STYLES[family]
            errors = trials.groupby("milestones")["common"]
            main = family != "published" or method == "published-0.5"
            style = {"marker": marker, "label": method} if main else {"linestyle": ":", "label": "published, other β"}
            panel.plot(errors.median(), color=colour, markersize=3.5, linewidth=1.2, **style)
            panel.fill_between(errors.min().index, errors.min(), errors.max(), color=colour, alpha=0.15, linewidth=0)
        panel.set(title=name.replace("_", " "), yscale="log")
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        panel.yaxis.set_minor_formatter(NullFormatter())
        inset = panel.inset_axes((1.02, 0.5, 0.36, 0.5), xticks=[], yticks=[])
        inset.imshow(np.sqrt(truths[name].table.T), origin="lower", aspect="auto")
    for unused in cells[len(names) :]:
        unused.remove()
    lines = {line.get_label(): line for line in cells[0].lines}
    drawing.legend(lines.values(), lines, loc="outside upper center", ncols=2 * columns, frameon=False)
    drawing.supxlabel("Beam time (h)")
    drawing.supylabel("Relative error of the map")
    return drawing
