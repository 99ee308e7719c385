"""The figure of a map: what was measured, what is predicted, and how sure that is."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from ..agents import SearchSpace
from ..analysis import quality
from ..analysis.corrected import unit_of
from ..checks import Array, Mask
from ..tas.corrections import RATE
from .marks import AS_TYPED, SPIKE, SPURION, UNREACHABLE, UNSUPPORTED, GreyCover, HatchedCover, fit_note, legend_entries
from .snapshot import Snapshot

FIGURE_SIZE = (13.0, 4.4)
PIXELS = 90
_BRAGG = 30  # what is this much brighter than nine tenths of a map is no excitation
_HEADROOM = 1.15  # over the highest other count, where a curve shows a spike
_NEXT: dict[str, Any] = {"color": "red", "label": "next point"}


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
        note = self._panels.show(snapshot, seen.counts / seen.exposures(), quality.spikes(snapshot.rate_map))
        self._title.set_text(snapshot.title + fit_note(snapshot.rate_map) + note)


class _Curve:
    def __init__(self, figure: Figure, space: SearchSpace) -> None:
        self._axes = figure.add_subplot()
        self._space = space
        self._axes.set_xlabel(space.labels[space.names[0]], **AS_TYPED)
        self._drawn: list[Any] = []

    def show(self, snapshot: Snapshot, rates: Array, spikes: Mask) -> str:
        axes = self._axes
        space = self._space
        seen = snapshot.rate_map.observations
        while self._drawn:
            self._drawn.pop().remove()
        axes.set_ylabel(unit_of(snapshot.rate_map))
        axes.relim()  # a count that has proved a spike must not keep the scale
        for number in range(max(len(space.channels), 1) if len(seen) else 0):
            x = np.linspace(space.low, space.high, 400)
            rows = ~spikes
            colour = f"C{number}"
            labels = ["2 standard deviations", "predicted", "measured"]
            dots = "k"
            if space.channels:
                x[:, -1] = space.channels[number]
                rows &= space.channel_numbers(seen.x) == number
                labels = ["", f"{space.names[-1]} = {space.channels[number]:g}", ""]
                dots = colour
            reachable = space.reachable(x)
            supported = quality.supported(snapshot.rate_map, x)
            mean, std = np.where(reachable & supported, snapshot.rate_map.predict(x), np.nan)
            errors = np.sqrt(np.maximum(seen.counts, 1)) / seen.exposures()
            low = np.maximum(mean - 2 * std, 0)
            self._drawn += [
                axes.fill_between(x[:, 0], low, mean + 2 * std, color=colour, alpha=0.25, label=labels[0]),
                *axes.plot(x[:, 0], mean, color=colour, label=labels[1]),
                axes.errorbar(seen.x[rows, 0], rates[rows], errors[rows], fmt=".", color=dots, label=labels[2]),
            ]
            self._shade(x[:, 0], reachable & ~supported, UNSUPPORTED, number)
            self._shade(x[:, 0], ~reachable, UNREACHABLE, number)
            spurious = reachable & quality.on_spurions(snapshot.rate_map, x)
            self._shade(x[:, 0], spurious, SPURION | {"facecolor": "none", "edgecolor": "0.7"}, number)
        if spikes.any():
            self._mark_spikes(seen.x[spikes, 0], rates[spikes], _HEADROOM * rates[~spikes].max())
        if snapshot.next_point is not None:
            self._drawn.append(axes.axvline(snapshot.next_point[0], linestyle="--", **_NEXT))
        if self._drawn:
            handles, names = axes.get_legend_handles_labels()
            entries = dict(zip(names, handles, strict=True))  # the channels share some
            axes.legend(entries.values(), entries, loc="upper right")
        return ""

    def _shade(self, x: Array, where: Mask, style: dict[str, Any], channel: int) -> None:
        """Each channel has its own strip of the panel's height."""
        if where.any():
            height = 1 / max(len(self._space.channels), 1)
            strip = (channel * height, (channel + 1) * height)
            transform = self._axes.get_xaxis_transform()
            self._drawn.append(
                self._axes.fill_between(x, *strip, where.tolist(), transform=transform, zorder=0, **style)
            )

    def _mark_spikes(self, x: Array, rates: Array, top: float) -> None:
        label = SPIKE["label"] + (f" (off the scale, up to {rates.max():.2g})" if rates.max() > top else "")
        self._drawn += self._axes.plot(x, np.minimum(rates, top), **SPIKE | {"label": label})


class _Planes:
    """The first axis against energy, or against the second. Further axes are cut at the brightest point."""

    def __init__(self, figure: Figure, space: SearchSpace) -> None:
        self._space = space
        self._shown = usual_plane(space)
        across, up = (np.linspace(space.low[i], space.high[i], PIXELS) for i in self._shown)
        self._plane = np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2)
        panels = figure.subplots(1, 3, sharex=True, sharey=True)
        blank = np.full((PIXELS, PIXELS), np.nan)
        self._points = panels[0].scatter([], [], c=[], s=22, cmap="viridis", linewidths=0)
        self._mean = panels[1].pcolormesh(across, up, blank, cmap="viridis", rasterized=True)
        self._std = panels[2].pcolormesh(across, up, blank, cmap="magma", rasterized=True)
        self._covers = [GreyCover(panel, across, up) for panel in panels[1:]]
        self._hatching = HatchedCover(panels[1], across, up)
        self._next = []
        titles = ("Measured", "Predicted", "Uncertainty (standard deviation)")
        for panel, title, image in zip(panels, titles, (self._points, self._mean, self._std), strict=True):
            panel.set_title(title)
            panel.set_xlabel(space.labels[space.names[0]], **AS_TYPED)
            figure.colorbar(image, ax=panel, label=RATE)
            self._next += panel.plot([], [], "+", markersize=14, markeredgewidth=2, **_NEXT)
        (self._spikes,) = panels[0].plot([], [], **SPIKE)
        panels[0].set_ylabel(space.labels[space.names[self._shown[1]]], **AS_TYPED)
        low = space.low - 0.02 * space.span
        high = space.high + 0.02 * space.span
        panels[0].set(xlim=(low[0], high[0]), ylim=(low[self._shown[1]], high[self._shown[1]]))
        self._figure = figure
        self._legend: Legend | None = None

    def show(self, snapshot: Snapshot, rates: Array, spikes: Mask) -> str:
        space = self._space
        seen = snapshot.rate_map.observations
        upcoming = np.empty((2, 0)) if snapshot.next_point is None else snapshot.next_point[self._shown, None]
        for marker in self._next:
            marker.set_data(*upcoming)
        entries: list[Artist] = [] if snapshot.next_point is None else [self._next[0]]
        if not len(seen):
            self._set_legend(entries)
            return ""

        places = seen.x[~spikes]
        rates = rates[~spikes]
        cut = places[rates.argmax()]
        x = np.tile(cut, (len(self._plane), 1))
        x[:, self._shown] = self._plane
        reachable = space.reachable(x)
        visible = reachable & quality.supported(snapshot.rate_map, x)
        mean, std = np.where(reachable, snapshot.rate_map.predict(x), np.nan)
        order = np.argsort(rates)  # bright points on top
        self._points.set_offsets(places[order][:, self._shown])
        self._spikes.set_data(*seen.x[spikes][:, self._shown].T)
        for cover in self._covers:
            cover.cover(reachable & ~visible)
        spurious = visible & quality.on_spurions(snapshot.rate_map, x)
        self._hatching.cover(spurious)
        self._set_legend(entries + legend_entries(reachable & ~visible, ~reachable, spikes, spurious))
        scale = colour_scale(quality.of_the_sample(snapshot.rate_map, places, rates), mean[visible])
        unit = unit_of(snapshot.rate_map)
        for image, values, shown, norm in (
            (self._points, rates[order], rates, scale),
            (self._mean, mean, mean[visible], scale),
            (
                self._std,
                std,
                std[visible],
                colour_scale(quality.of_the_sample(snapshot.rate_map, x[visible], std[visible])),
            ),
        ):
            image.set_array(values)
            image.set_norm(norm)
            most = shown.max(initial=0)
            saturated = most > 1.5 * (norm.vmax or np.inf)
            image.colorbar.set_label(f"{unit} (saturated; the most is {most:.2g})" if saturated else unit)
        hidden = [f"{name} = {cut[i]:.4g}" for i, name in enumerate(space.names) if i not in self._shown]
        return f". All points, and the map at {', '.join(hidden)}" if hidden else ""

    def _set_legend(self, entries: list[Artist]) -> None:
        if self._legend is not None:
            self._legend.remove()
        self._legend = None
        if entries:
            self._legend = self._figure.legend(
                handles=entries, loc="outside lower center", ncols=len(entries), frameon=False
            )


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
