"""Where an experiment counted: in the scattering plane, and in |Q| and energy."""

import contextlib
import itertools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..analysis import Overview
from ..analysis.slicing import plane_of
from ..checks import Array
from .marks import AS_TYPED

_CRYSTALS = 3  # that get a row of panels
_COLOURS = [f"C{number}" for number in (0, 1, 2, 3, 4, 5, 6, 8, 9)]  # without the grey
_MARKERS = "os^Dv"
_IN_LEGEND = 14
_NAMED_PEAKS = 60
_IN_PLANE = 0.05  # 1/Angstrom


def figure_size(overview: Overview) -> tuple[float, float]:
    return 13.0, 1.4 + 4.6 * max(1, min(len(overview.metrics), _CRYSTALS))


def plot_coverage(overview: Overview, *, figure: Figure | None = None) -> Figure:
    """Draw where an experiment counted, in the scattering plane and in the length of Q against energy.

    Parameters
    ----------
    overview : Overview
        What `overview` gave. Each slice has a colour, and the number that it has in the list.
    figure : matplotlib.figure.Figure, optional
        The figure to draw in. By default a new one is made.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(overview, Overview):
        raise ValueError(f"plot_coverage draws what overview gives, not {overview!r:.80}")
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=figure_size(overview))
    figure.clear()
    figure.set_layout_engine("constrained")
    placed = overview.points.dropna(subset="h")
    crystals = [number for number in overview.metrics if (placed["crystal"] == number).any()][:_CRYSTALS]
    if not crystals:
        figure.text(0.5, 0.5, "No scan has a place in Q and E", ha="center")
        return figure
    for crystal, (plane, energies) in zip(crystals, figure.subplots(len(crystals), 2, squeeze=False), strict=True):
        _draw_crystal(overview, crystal, placed[placed["crystal"] == crystal], plane, energies)
    labelled = {str(dots.get_label()): dots for axes in figure.axes for dots in axes.collections}
    entries = {label: dots for label, dots in labelled.items() if not label.startswith("_")}
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return figure


def _draw_crystal(overview: Overview, crystal: int, points: pd.DataFrame, plane: Axes, energies: Axes) -> None:
    to_q = overview.metrics[crystal]
    hkl = points[["h", "k", "l"]].to_numpy(float)
    spanning = _spanning(overview, points, to_q)
    frame = _frame(spanning @ to_q.T)
    q = hkl @ to_q.T @ frame.T
    slices = {m.number: m.slice for m in sorted(overview.measurements, key=lambda m: m.points)}
    kinds = np.where(points["alignment"], -1, points["slice"])
    for kind in sorted(set(kinds), key=lambda kind: (kind < 1, kind)):
        rows = kinds == kind
        style: dict[str, Any]
        if kind > 0:
            marker = _MARKERS[(kind - 1) // len(_COLOURS) % len(_MARKERS)]
            style = {"color": _COLOURS[(kind - 1) % len(_COLOURS)], "marker": marker, "linewidths": 0, "zorder": 3}
            label = f"{kind}: {slices[kind]}" if kind <= _IN_LEGEND else "_"
            middle = q[rows][np.abs(q[rows] - np.median(q[rows], axis=0)).sum(axis=1).argmin(), :2]
            plane.annotate(
                str(kind), middle, (6, 6), textcoords="offset points", color=style["color"], weight="bold", zorder=4
            )
        else:
            style = {"color": "0.45", "marker": "x" if kind else ".", "linewidths": 0.7, "zorder": 2}
            label = "alignment" if kind else "on no listed slice"
        across, up = np.unique(q[rows, :2].round(3), axis=0).T
        plane.scatter(across, up, s=26, label=label, **style)
        spectrum = np.column_stack([np.linalg.norm(q[rows], axis=1), points["en"][rows]])
        lengths, en = np.unique(spectrum.round(2), axis=0).T
        energies.scatter(lengths, en, s=9, rasterized=True, **style)

    low = np.minimum(q[:, :2].min(axis=0), 0)
    high = np.maximum(q[:, :2].max(axis=0), 0)
    size = np.maximum(high - low, 0.6 * (high - low).max()) + 0.2 * max((high - low).max(), 0.5)
    low = (low + high - size) / 2
    _draw_lattice(plane, to_q, frame, low, low + size)
    plane.set(aspect="equal", xlim=(low[0], low[0] + size[0]), ylim=(low[1], low[1] + size[1]))
    first, second = (_indices(direction) for direction in spanning)
    unit = "r.l.u." if np.array_equal(to_q, np.eye(3)) else "1/Å"  # where no source gives a lattice
    upright = abs(frame[0] @ to_q @ spanning[1]) < 1e-3 * np.linalg.norm(to_q @ spanning[1])
    plane.set_xlabel(f"Q along {first} ({unit})")
    plane.set_ylabel(f"Q along {second} ({unit})" if upright else f"Q across it, towards {second} ({unit})")
    outside = int((np.abs(q[:, 2]) > _IN_PLANE).sum())
    title = overview.crystal(crystal) or "The scattering plane"
    plane.set_title(title + f"\n{outside} points lie out of this plane" * bool(outside), fontsize="medium", **AS_TYPED)
    energies.update_datalim([(0, 0), (1, 1)])  # or an elastic scan would fill the panel with its readbacks' scatter
    energies.autoscale_view()
    energies.set(xlabel=f"|Q| ({unit})", ylabel="E (meV)")


def _spanning(overview: Overview, points: pd.DataFrame, to_q: Array) -> Array:
    """Two (h, k, l) that span the plane. Points on one line through Q = 0 leave it to the header."""
    hkl = points[["h", "k", "l"]].to_numpy(float)
    found = plane_of(hkl, to_q)
    if found is not None:
        return found
    furthest = hkl[np.linalg.norm(hkl, axis=1).argmax()]
    others = [np.eye(3)[[np.abs(furthest).argmin()]]]
    if (header := overview.headers.get(points["file"].iloc[0])) is not None:
        with contextlib.suppress(ValueError):  # then any plane through the line will do
            others.insert(0, header.orientation().to_hkl(np.eye(3)[:2]))
    planes = (plane_of(np.vstack([furthest, other]), to_q) for other in others)
    return next((plane for plane in planes if plane is not None), np.eye(3)[:2])


def _frame(spanning: Array) -> Array:
    """Rows of unit vectors: along the first, across it in the plane, and out of the plane."""
    normal = np.cross(*spanning)
    frame = np.array([spanning[0], np.cross(normal, spanning[0]), normal])
    return np.asarray(frame / np.linalg.norm(frame, axis=1, keepdims=True))


def _draw_lattice(plane: Axes, to_q: Array, frame: Array, low: Array, high: Array) -> None:
    """The reciprocal lattice's points in the plane, whether or not they are Bragg peaks."""
    most = np.minimum(np.abs(np.linalg.inv(to_q)).sum(axis=1) * np.abs([low, high]).max(), 20).astype(int) + 1
    hkl = np.array(list(itertools.product(*(range(-n, n + 1) for n in most))))
    q = hkl @ to_q.T @ frame.T
    shown = (np.abs(q[:, 2]) < 0.01) & (q[:, :2] > low).all(axis=1) & (q[:, :2] < high).all(axis=1)
    plane.scatter(q[shown, 0], q[shown, 1], marker="+", color="0.6", s=30, linewidths=0.8, zorder=1)
    if shown.sum() <= _NAMED_PEAKS:
        below: dict[str, Any] = {"xytext": (0, -11), "textcoords": "offset points", "ha": "center"}
        for indices, place in zip(hkl[shown], q[shown, :2], strict=True):
            plane.annotate(" ".join(map(str, indices)), place, fontsize=7, color="0.45", **below)


def _indices(hkl: Array) -> str:
    return f"({', '.join(f'{index + 0:.3g}' for index in hkl)})"
