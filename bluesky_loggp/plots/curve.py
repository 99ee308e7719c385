"""The panel of a map that has one axis: its counts, and a curve with a band."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..agents import SearchSpace
from ..analysis import quality
from ..analysis.corrected import unit_of
from ..checks import Array, Mask
from .labels import held_fixed, label_axis
from .marks import AS_TYPED, MASKED, NEXT, SPIKE, SPURION, UNREACHABLE, UNSUPPORTED
from .snapshot import Snapshot
from .style import Style

_HEADROOM = 1.15  # over the highest other count, where a curve shows a spike


class Curve:
    def __init__(self, axes: Axes, space: SearchSpace, style: Style) -> None:
        self._axes = axes
        self._space = space
        self._style = style
        label_axis(axes.xaxis, space, space.names[0])
        if held := held_fixed(space):
            axes.set_title(held, **AS_TYPED)
        self._drawn: list[Any] = []

    def show(self, snapshot: Snapshot) -> str:
        axes = self._axes
        space = self._space
        seen = snapshot.rate_map.observations
        rates = seen.counts / seen.exposures()
        spikes = quality.spikes(snapshot.rate_map)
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
            masked = snapshot.masked(x)
            reachable = space.reachable(x) & ~masked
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
            self._shade(x[:, 0], ~reachable & ~masked, UNREACHABLE, number)
            self._shade(x[:, 0], masked, MASKED, number)
            spurious = reachable & quality.on_spurions(snapshot.rate_map, x)
            self._shade(x[:, 0], spurious, SPURION | {"facecolor": "none", "edgecolor": "0.7"}, number)
        if spikes.any():
            self._mark_spikes(seen.x[spikes, 0], rates[spikes], _HEADROOM * rates[~spikes].max())
        if snapshot.next_point is not None:
            self._drawn.append(axes.axvline(snapshot.next_point[0], linestyle="--", **NEXT))
        self._scale()
        if self._drawn and self._style.legend:
            handles, names = axes.get_legend_handles_labels()
            entries = dict(zip(names, handles, strict=True))  # the channels share some
            axes.legend(entries.values(), entries, loc="upper right")
        return ""

    def _scale(self) -> None:
        colours = self._style.colours
        if colours.scale == "log" and self._drawn:
            self._axes.set_yscale("log")
        if colours.low is not None or colours.high is not None:
            self._axes.set_autoscaley_on(True)  # an open end follows the counts as they come
            self._axes.autoscale_view(scalex=False)
            self._axes.set_ylim(colours.low, colours.high)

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
