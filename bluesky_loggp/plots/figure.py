"""The figure of a map: what was measured, what is predicted, and how sure that is."""

from typing import Any

import numpy as np
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure

from ..agents import SearchSpace
from ..checks import Array
from .snapshot import Snapshot

FIGURE_SIZE = (13.0, 4.4)
_PIXELS = 90
_BRAGG = 30  # what is this much brighter than nine tenths of a map is no excitation
RATE = "counts / s"
_NEXT: dict[str, Any] = {"color": "red", "label": "next point"}
AS_TYPED: dict[str, Any] = {"parse_math": False}  # a "$" in a user's label is not mathematics


class MapFigure:
    """Lays the panels out once, so that a redraw keeps the user's zoom."""

    def __init__(self, figure: Figure, space: SearchSpace) -> None:
        figure.clear()
        figure.set_layout_engine("constrained")
        self.figure = figure
        self._bounds = space.bounds
        self._title = figure.suptitle("", **AS_TYPED)
        self._panels = _Curve(figure, space) if space.ranges == 1 else _Planes(figure, space)

    def covers(self, space: SearchSpace) -> bool:
        return space.bounds == self._bounds

    def show(self, snapshot: Snapshot) -> None:
        seen = snapshot.rate_map.observations
        note = self._panels.show(snapshot, seen.counts / seen.exposures())
        self._title.set_text(snapshot.title + note)


class _Curve:
    def __init__(self, figure: Figure, space: SearchSpace) -> None:
        self._axes = figure.add_subplot()
        self._space = space
        self._axes.set_xlabel(space.labels[space.names[0]], **AS_TYPED)
        self._axes.set_ylabel(RATE)
        self._drawn: list[Any] = []

    def show(self, snapshot: Snapshot, rates: Array) -> str:
        axes = self._axes
        space = self._space
        seen = snapshot.rate_map.observations
        while self._drawn:
            self._drawn.pop().remove()
        for number in range(max(len(space.channels), 1) if len(seen) else 0):
            x = np.linspace(space.low, space.high, 400)
            rows = np.ones(len(seen), dtype=bool)
            colour = f"C{number}"
            labels = ["2 standard deviations", "predicted", "measured"]
            dots = "k"
            if space.channels:
                x[:, -1] = space.channels[number]
                rows = space.channel_numbers(seen.x) == number
                labels = ["", f"{space.names[-1]} = {space.channels[number]:g}", ""]
                dots = colour
            mean, std = np.where(space.reachable(x), snapshot.rate_map.predict(x), np.nan)
            errors = np.sqrt(np.maximum(seen.counts, 1)) / seen.exposures()
            low = np.maximum(mean - 2 * std, 0)
            self._drawn += [
                axes.fill_between(x[:, 0], low, mean + 2 * std, color=colour, alpha=0.25, label=labels[0]),
                *axes.plot(x[:, 0], mean, color=colour, label=labels[1]),
                axes.errorbar(seen.x[rows, 0], rates[rows], errors[rows], fmt=".", color=dots, label=labels[2]),
            ]
        if snapshot.next_point is not None:
            self._drawn.append(axes.axvline(snapshot.next_point[0], linestyle="--", **_NEXT))
        if self._drawn:
            axes.legend(loc="upper right")
        return ""


class _Planes:
    """The first axis against energy, or against the second. Further axes are cut at the brightest point."""

    def __init__(self, figure: Figure, space: SearchSpace) -> None:
        self._space = space
        self._shown = usual_plane(space)
        across, up = (np.linspace(space.low[i], space.high[i], _PIXELS) for i in self._shown)
        self._plane = np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2)
        panels = figure.subplots(1, 3, sharex=True, sharey=True)
        blank = np.full((_PIXELS, _PIXELS), np.nan)
        self._points = panels[0].scatter([], [], c=[], s=22, cmap="viridis", linewidths=0)
        self._mean = panels[1].pcolormesh(across, up, blank, cmap="viridis", rasterized=True)
        self._std = panels[2].pcolormesh(across, up, blank, cmap="magma", rasterized=True)
        self._next = []
        titles = ("Measured", "Predicted", "Uncertainty (standard deviation)")
        for panel, title, image in zip(panels, titles, (self._points, self._mean, self._std), strict=True):
            panel.set(title=title, facecolor="white" if image is self._points else "0.85")
            panel.set_xlabel(space.labels[space.names[0]], **AS_TYPED)
            figure.colorbar(image, ax=panel, label=RATE)
            self._next += panel.plot([], [], "+", markersize=14, markeredgewidth=2, **_NEXT)
        panels[0].set_ylabel(space.labels[space.names[self._shown[1]]], **AS_TYPED)
        low = space.low - 0.02 * space.span
        high = space.high + 0.02 * space.span
        panels[0].set(xlim=(low[0], high[0]), ylim=(low[self._shown[1]], high[self._shown[1]]))
        self._legend = figure.legend(handles=self._next[:1], loc="upper right", frameon=False)

    def show(self, snapshot: Snapshot, rates: Array) -> str:
        space = self._space
        seen = snapshot.rate_map.observations
        upcoming = np.empty((2, 0)) if snapshot.next_point is None else snapshot.next_point[self._shown, None]
        for marker in self._next:
            marker.set_data(*upcoming)
        self._legend.set_visible(snapshot.next_point is not None)
        if not len(seen):
            return ""

        cut = seen.x[rates.argmax()]
        x = np.tile(cut, (len(self._plane), 1))
        x[:, self._shown] = self._plane
        mean, std = np.where(space.reachable(x), snapshot.rate_map.predict(x), np.nan)
        order = np.argsort(rates)  # bright points on top
        self._points.set_offsets(seen.x[order][:, self._shown])
        scale = colour_scale(rates, mean[np.isfinite(mean)])
        for image, values, norm in (
            (self._points, rates[order], scale),
            (self._mean, mean, scale),
            (self._std, std, colour_scale(std[np.isfinite(std)])),
        ):
            image.set_array(values)
            image.set_norm(norm)
            saturated = np.nanmax(values, initial=0) > 1.5 * (norm.vmax or np.inf)
            image.colorbar.set_label(f"{RATE} (saturated; the most is {np.nanmax(values):.2g})" if saturated else RATE)
        hidden = [f"{name} = {cut[i]:.4g}" for i, name in enumerate(space.names) if i not in self._shown]
        return f". All points, and the map at {', '.join(hidden)}" if hidden else ""


def usual_plane(space: SearchSpace) -> list[int]:
    return [0, space.names.index("en") if "en" in space.names[1:] else 1]


def colour_scale(values: Array, area: Array | None = None) -> Normalize:
    """Square root, which shows a weak branch beside a strong one. A Bragg peak is left to saturate.

    An agent's points crowd onto such a peak, so the rest is judged by `area`, the whole map, where that is given.
    """
    lit = values[values > 0]
    if not len(lit):
        return Normalize(0, 1)
    top = lit.max()
    if top > _BRAGG * np.percentile(lit, 90):
        rest = area[area > 0] if area is not None and (area > 0).any() else lit
        bright = np.percentile(rest, 90)
        top = max(1.5 * bright, np.percentile(rest[rest <= 5 * bright], 95))
    return PowerNorm(0.5, min(values.min(), top / 4), top)
