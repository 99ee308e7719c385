"""Planes through a map that has more than two axes, or channels."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import Figure

from .. import checks
from ..agents import Agent, SearchSpace
from ..analysis import FittedMap
from ..analysis.corrected import unit_of
from ..analysis.masks import stored_mask
from ..checks import Array
from ..runs import RunRecord
from .colours import Limits, add_colorbar, map_scale
from .labels import axis_label, held_fixed, mark_corners
from .marks import AS_TYPED, SPIKE, GreyCover, HatchedCover, MaskCover, fit_note, legend_entries
from .plane import Pixels, PlaneValues, checked_at, usual_plane
from .snapshot import Snapshot
from .style import Style, cleared

MAX_PANELS = 36
_PIXELS = 60
_IN_A_ROW = 4
_LEGEND_WIDTH = 1.6  # inches
_MARKS = ("unsupported", "unreachable", "spurious", "masked")
_NEAR = 0.1  # of an axis's range


def plot_cuts(
    source: Any,
    *,
    plane: Sequence[str] | None = None,
    at: Mapping[str, float | Sequence[float]] | None = None,
    uncertainty: bool = False,
    figure: Figure | None = None,
    scale: str = "sqrt",
    limits: Limits = None,
    cmap: str | Colormap | None = None,
) -> Figure:
    """Draw the map of a run or an agent, with a panel for each cut, on one colour scale.

    Dots mark the points that lie near each cut, and crosses the spikes. The map is grey where no count is near, and
    hatched where it cannot be reached.

    Parameters
    ----------
    source : run, Agent or FittedMap
        Whatever `replay` takes, an agent that holds points, or what `fit_map` gave.
    plane : (str, str), optional
        The two axes of each panel. By default they are the first axis and the energy.
    at : dict, optional
        One or more values of each other axis. By default, every channel and three or four values of each range.
    uncertainty : bool
        Draw the standard deviation instead of the rate.
    figure : matplotlib.figure.Figure, optional
        The figure to draw in. By default a new one is made.
    scale, limits, cmap : optional
        As for `plot_map`.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.
    """
    style = Style.of(scale, limits, cmap)
    snapshot = _snapshot(source)
    rate_map = snapshot.rate_map
    space = rate_map.space
    shown = _plane(space, plane)
    values = _values(space, shown, {} if at is None else at)
    hidden = list(values)
    cuts = list(itertools.product(*values.values()))
    if len(cuts) > MAX_PANELS:
        raise ValueError(f"a figure has at most {MAX_PANELS} cuts, and these are {len(cuts)}. Give fewer values in at")
    if not len(rate_map.observations):
        raise ValueError("there is no map to cut yet: nothing has been measured")

    pixels = Pixels(space, shown, _PIXELS)
    planes = []
    for cut in cuts:
        place = space.low.copy()
        place[hidden] = cut
        planes.append(PlaneValues(snapshot, pixels, place))
    images = np.array([plane.of_the_sample(plane.std if uncertainty else plane.mean) for plane in planes])
    norm = map_scale(images, pixels.energies, style.colours)
    spikes = planes[0].spikes
    marks = {name: np.concatenate([getattr(plane, name) for plane in planes]) for name in _MARKS}
    entries = legend_entries(marks["unsupported"], marks["unreachable"], spikes, marks["spurious"], marks["masked"])

    columns = min(len(cuts), _IN_A_ROW) if len(hidden) < 2 else len(cuts) // len(values[hidden[0]])
    rows = -(-len(cuts) // columns)
    figure = cleared(figure, (1.5 + 3 * columns + _LEGEND_WIDTH * bool(entries), 0.8 + 2.7 * rows))
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    seen = rate_map.observations.x
    for panel, values_there in zip(panels, planes, strict=False):
        mesh = _draw_cut(panel, values_there, bool(uncertainty), norm, style)
        near = (np.abs(space.to_unit(seen) - space.to_unit(values_there.cut))[:, hidden] <= _NEAR).all(axis=1)
        panel.plot(*seen[near & ~spikes][:, shown].T, ".", color="white", markersize=2, scalex=False, scaley=False)
        panel.plot(*seen[near & spikes][:, shown].T, scalex=False, scaley=False, **SPIKE)
    for panel in panels[len(cuts) :]:
        panel.set_visible(False)
    unit = unit_of(rate_map)
    label = f"standard deviation ({unit})" if uncertainty else unit
    add_colorbar(mesh, panels, label, images[np.isfinite(images)].max(initial=0))
    figure.supxlabel(axis_label(space, space.names[shown[0]]), fontsize="medium", **AS_TYPED)
    figure.supylabel(axis_label(space, space.names[shown[1]]), fontsize="medium", **AS_TYPED)
    if entries:
        figure.legend(handles=entries, loc="outside right center", frameon=False)
    title = ", at ".join(filter(None, [snapshot.title or f"{len(seen)} points", held_fixed(space)]))
    figure.suptitle(title + fit_note(rate_map), wrap=True, **AS_TYPED)
    return figure


def _snapshot(source: Any) -> Snapshot:
    if isinstance(source, FittedMap):
        return Snapshot.of_map(source)
    if isinstance(source, Agent):
        return Snapshot(source, None, "", stored_mask(source.space, source.settings()))
    return Snapshot.of(RunRecord.read(source))


def _draw_cut(panel: Axes, values: PlaneValues, uncertainty: bool, norm: Normalize, style: Style) -> QuadMesh:
    pixels = values.pixels
    image = (values.std if uncertainty else values.mean).reshape(pixels.shape)
    cmap = style.cmap or ("magma" if uncertainty else "viridis")
    mesh = panel.pcolormesh(pixels.across, pixels.up, image, norm=norm, cmap=cmap, rasterized=True)
    GreyCover(panel, pixels.across, pixels.up).cover(values.unsupported)
    HatchedCover(panel, pixels.across, pixels.up).cover(values.spurious)
    fine = pixels.for_masks()
    MaskCover(panel, fine.across, fine.up).cover(values.masked)
    for axis, number in zip((panel.xaxis, panel.yaxis), pixels.shown, strict=True):
        mark_corners(axis, pixels.space, pixels.space.names[number])
    panel.set_title(values.hidden(), fontsize="medium")
    return mesh


def _plane(space: SearchSpace, plane: Sequence[str] | None) -> list[int]:
    ranges = space.names[: space.ranges]
    if len(ranges) < 2:
        raise ValueError(f"a cut is a plane, and this map has only the range {ranges[0]}. Draw it with plot_run")
    if plane is None:
        return usual_plane(space)
    if not isinstance(plane, list | tuple) or len(plane) != 2 or plane[0] == plane[1]:
        raise ValueError(f"plane must name two different axes of {ranges}, not {plane!r}")
    return [ranges.index(checks.one_of("an axis of plane", name, ranges)) for name in plane]


def _values(space: SearchSpace, shown: list[int], at: Any) -> dict[int, Array]:
    """For each axis that is not shown."""
    hidden = {name: i for i, name in enumerate(space.names) if i not in shown}
    if not isinstance(at, Mapping) or not set(at) <= set(hidden):
        raise ValueError(f"at gives values for the axes that are not in the plane, {list(hidden)}, not {at!r}")
    values = {}
    for name, axis in hidden.items():
        low, high = space.bounds[name]
        usual = space.channels if axis == space.ranges else np.linspace(low, high, 4 if len(hidden) == 1 else 3)
        given = at.get(name, usual)
        listed = given if np.iterable(given) and not isinstance(given, str) else [given]
        values[axis] = np.array([checked_at(space, shown, {name: value})[name] for value in listed])
        if not len(values[axis]):
            raise ValueError(f"at must give values of {name} from {low:g} to {high:g}, not {given!r}")
    return values
