"""A plane through a map: its values at the pixels, and the three kinds of panel that show it."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import Normalize

from .. import checks
from ..agents import SearchSpace
from ..analysis import quality
from ..analysis.nodes import with_corner_placed
from ..checks import Array, Mask
from .colours import ColourOptions, colour_scale, map_scale
from .labels import label_axis
from .marks import NEXT, SPIKE, GreyCover, HatchedCover, MaskCover, legend_entries
from .snapshot import Snapshot
from .style import Style

MEASURED, MAP, UNCERTAINTY = PANELS = ("measured", "map", "uncertainty")
_MOST_WIDENING = 3  # of the pixels along a path, which has half as many for each leg as a slice has in all
_MASK_PIXELS = 240  # a mask has sharp edges, and costs little
_MARGIN = 0.02  # of each range, so that no point is cut in half


def usual_plane(space: SearchSpace) -> list[int]:
    return [0, space.names.index("en") if "en" in space.names[1:] else 1]


class Pixels:
    """So many along each of the two axes `shown`."""

    def __init__(self, space: SearchSpace, shown: Sequence[int], side: int) -> None:
        self.space = space
        self.shown = list(shown)
        along_path = int(side * np.clip((len(space.kinks) + 1) / 2, 1, _MOST_WIDENING))
        self.across, self.up = (np.linspace(space.low[i], space.high[i], side if i else along_path) for i in shown)
        self.shape = (len(self.up), len(self.across))

    @property
    def energies(self) -> Array | None:
        """Those of the rows, if they are energies."""
        return self.up if self.space.names[self.shown[1]] == "en" else None

    def places(self, cut: Array) -> Array:
        """Rows of coordinates, with the other axes as in `cut`."""
        x = np.tile(cut, (len(self.up) * len(self.across), 1))
        x[:, self.shown] = np.stack(np.meshgrid(self.across, self.up), axis=-1).reshape(-1, 2)
        return x

    def for_masks(self) -> "Pixels":
        return Pixels(self.space, self.shown, _MASK_PIXELS)


class PlaneValues:
    """The map of a snapshot at some pixels. The axes that are not shown have their values in `cut`."""

    def __init__(self, snapshot: Snapshot, pixels: Pixels, cut: Array) -> None:
        predictor = snapshot.rate_map
        self.snapshot = snapshot
        self.pixels = pixels
        self.cut = cut
        self._x = pixels.places(cut)
        masked = snapshot.masked(self._x)
        reachable = predictor.space.reachable(self._x)
        self.unreachable = ~reachable & ~masked
        self.visible = reachable & ~masked & quality.supported(predictor, self._x)
        self.unsupported = reachable & ~masked & ~self.visible
        self.spurious = self.visible & quality.on_spurions(predictor, self._x)
        self.spikes = quality.spikes(predictor)
        self.mean, self.std = np.where(reachable, predictor.predict(self._x), np.nan)

    @classmethod
    def through(cls, snapshot: Snapshot, pixels: Pixels, at: Mapping[str, Any] | None = None) -> "PlaneValues":
        """Cut at the values `at`, and otherwise at the brightest point."""
        space = pixels.space
        seen = snapshot.rate_map.observations
        rates = np.where(quality.spikes(snapshot.rate_map), -np.inf, seen.counts / seen.exposures())
        cut = seen.x[rates.argmax()].copy()
        for name, value in checked_at(space, pixels.shown, at).items():
            cut[space.names.index(name)] = value
        return cls(snapshot, pixels, cut)

    @cached_property
    def masked(self) -> Mask:
        """At the pixels for masks."""
        if self.snapshot.mask is None:
            return np.zeros(0, dtype=bool)
        return self.snapshot.masked(self.pixels.for_masks().places(self.cut))

    def of_the_sample(self, values: Array) -> Array:
        """As an image, with NaN where no map is shown or a spurion was seen."""
        image = np.full(len(values), np.nan)
        rows = np.flatnonzero(self.visible)
        rows = quality.of_the_sample(self.snapshot.rate_map, self._x[rows], rows)
        image[rows] = values[rows]
        return image.reshape(self.pixels.shape)

    def scale(self, kind: str, options: ColourOptions) -> Normalize:
        """The points and the map share theirs."""
        image = self.of_the_sample(self.std if kind == UNCERTAINTY else self.mean)
        if kind != UNCERTAINTY and not np.isfinite(image).any():
            seen = self.snapshot.rate_map.observations
            return colour_scale((seen.counts / seen.exposures())[~self.spikes], options=options)
        return map_scale(image, self.pixels.energies, options)

    def entries(self, kinds: Sequence[str] = PANELS) -> list[Artist]:
        """For a legend of the marks in these kinds of panel."""
        images = MAP in kinds or UNCERTAINTY in kinds
        return legend_entries(
            self.unsupported & images,
            self.unreachable & images,
            self.spikes & (MEASURED in kinds),
            self.spurious & (MAP in kinds),
            self.masked,
        )

    def hidden(self) -> str:
        """The values of the axes that are not shown."""
        names = self.pixels.space.names
        return ", ".join(f"{name} = {self.cut[i]:.4g}" for i, name in enumerate(names) if i not in self.pixels.shown)


def checked_at(space: SearchSpace, shown: Sequence[int], at: Mapping[str, Any] | None) -> dict[str, float]:
    """One value for each of some axes that are not `shown`."""
    hidden = [name for i, name in enumerate(space.names) if i not in shown]
    if not isinstance(at, Mapping | None) or not set(at or ()) <= set(hidden):
        raise ValueError(f"at gives values for the axes that are not in the plane, {hidden}, not {at!r}")
    values = {name: checks.finite(f"{name} in at", v) for name, v in with_corner_placed(space, at or {}).items()}
    for name, value in values.items():
        low, high = space.bounds[name]
        if not low <= value <= high:
            raise ValueError(f"at must give values of {name} from {low:g} to {high:g}, not {value!r}")
    if space.channels and space.names[-1] in values:
        space.check_channels(np.array([[values[space.names[-1]]]]))
    return values


class Panel:
    """One of `PANELS`. Its artists are made once, so that a redraw keeps the user's zoom."""

    def __init__(self, axes: Axes, kind: str, pixels: Pixels, style: Style) -> None:
        self.axes = axes
        self.kind = kind
        self._pixels = pixels
        cmap = style.cmap or ("magma" if kind == UNCERTAINTY else "viridis")
        self.image: Collection
        if kind == MEASURED:
            self.image = axes.scatter([], [], c=[], s=22, cmap=cmap, linewidths=0, zorder=1.3)
        else:
            blank = np.full(pixels.shape, np.nan)
            self.image = axes.pcolormesh(pixels.across, pixels.up, blank, cmap=cmap, rasterized=True)
            self._grey = GreyCover(axes, pixels.across, pixels.up)
        self._hatching = HatchedCover(axes, pixels.across, pixels.up)
        fine = pixels.for_masks()
        self._mask = MaskCover(axes, fine.across, fine.up)
        (self.next_point,) = axes.plot([], [], "+", markersize=14, markeredgewidth=2, **NEXT)
        if kind == MEASURED:
            (self._spikes,) = axes.plot([], [], **SPIKE)

    def label(self, *, both: bool = True) -> None:
        """Label the axes, and set their ranges."""
        space = self._pixels.space
        across, up = self._pixels.shown
        label_axis(self.axes.xaxis, space, space.names[across])
        if both:
            label_axis(self.axes.yaxis, space, space.names[up])
            margin = _MARGIN * space.span * (self.kind == MEASURED)
            ends = np.column_stack([space.low - margin, space.high + margin])
            self.axes.set(xlim=ends[across], ylim=ends[up])

    def mark_next(self, point: Array | None) -> None:
        self.next_point.set_data(*(np.empty((2, 0)) if point is None else point[self._pixels.shown, None]))

    def show(self, values: PlaneValues, norm: Normalize) -> float:
        """Returns the highest value that it shows."""
        self._mask.cover(values.masked)
        self.image.set_norm(norm)
        if self.kind == MEASURED:
            return self._show_points(values, norm)
        image = values.mean if self.kind == MAP else values.std
        self.image.set_array(image)
        self._grey.cover(values.unsupported)
        self._hatching.cover(values.spurious & (self.kind == MAP))
        return float(image[values.visible].max(initial=0))

    def _show_points(self, values: PlaneValues, norm: Normalize) -> float:
        seen = values.snapshot.rate_map.observations
        places = seen.x[:, self._pixels.shown]
        rates = (seen.counts / seen.exposures())[~values.spikes]
        order = np.argsort(rates)  # bright points on top
        self.image.set_offsets(places[~values.spikes][order])
        # On a log scale, a count of zero would have no colour, and would vanish.
        self.image.set_array(np.where(np.ma.getmaskarray(norm(rates)), norm.vmin or 0, rates)[order])
        self._spikes.set_data(*places[values.spikes].T)
        return float(rates.max(initial=0))
