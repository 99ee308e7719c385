"""Planes through a map that has more than two axes, or channels."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .. import checks
from ..agents import Agent, SearchSpace
from ..analysis import quality
from ..checks import Array
from ..runs import RunRecord
from ..tas.corrections import RATE
from .figure import colour_scale, usual_plane
from .marks import AS_TYPED, SPIKE, GreyCover, HatchedCover, fit_note, legend_entries
from .snapshot import Snapshot

MAX_PANELS = 36
_PIXELS = 60
_IN_A_ROW = 4
_LEGEND_WIDTH = 1.6  # inches
_NEAR = 0.1  # of an axis's range


def plot_cuts(
    source: Any,
    *,
    plane: Sequence[str] | None = None,
    at: Mapping[str, float | Sequence[float]] | None = None,
    uncertainty: bool = False,
    figure: Figure | None = None,
) -> Figure:
    """Draw the map of a run or an agent, with a panel for each cut, on one colour scale.

    Dots mark the points that lie near each cut, and crosses the spikes. The map is grey where no count is near, and
    hatched where it cannot be reached.

    Parameters
    ----------
    source : run or Agent
        Whatever `replay` takes, or an agent that holds points.
    plane : (str, str), optional
        The two axes of each panel. By default they are the first axis and the energy.
    at : dict, optional
        One or more values of each other axis. By default, every channel and three or four values of each range.
    uncertainty : bool
        Draw the standard deviation instead of the rate.
    figure : matplotlib.figure.Figure, optional
        The figure to draw in. By default a new one is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.
    """
    snapshot = Snapshot(source, None, "") if isinstance(source, Agent) else Snapshot.of(RunRecord.read(source))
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

    across, up = (np.linspace(space.low[i], space.high[i], _PIXELS) for i in shown)
    x = np.empty((len(cuts), _PIXELS**2, space.dimension))
    x[..., shown] = np.stack(np.meshgrid(across, up), -1).reshape(-1, 2)
    x[..., hidden] = np.array(cuts)[:, None]
    flat = x.reshape(-1, space.dimension)
    reachable = space.reachable(flat)
    unsupported = reachable & ~quality.supported(rate_map, flat)
    images = np.where(reachable, rate_map.predict(flat)[bool(uncertainty)], np.nan)
    scale = colour_scale(images[reachable & ~unsupported])
    spikes = quality.spikes(rate_map)
    spurious = reachable & ~unsupported & quality.on_spurions(rate_map, flat)
    entries = legend_entries(unsupported, ~reachable, spikes, spurious)

    columns = min(len(cuts), _IN_A_ROW) if len(hidden) < 2 else len(cuts) // len(values[hidden[0]])
    rows = -(-len(cuts) // columns)
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(1.5 + 3 * columns + _LEGEND_WIDTH * bool(entries), 0.8 + 2.7 * rows))
    figure.clear()
    figure.set_layout_engine("constrained")
    panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    seen = rate_map.observations.x
    shape = (len(cuts), _PIXELS, _PIXELS)
    for panel, cut, image, grey, hatched in zip(
        panels, x[:, 0], images.reshape(shape), unsupported.reshape(shape), spurious.reshape(shape), strict=False
    ):
        mesh = panel.pcolormesh(across, up, image, norm=scale, cmap="magma" if uncertainty else "viridis")
        GreyCover(panel, across, up).cover(grey)
        HatchedCover(panel, across, up).cover(hatched)
        near = (np.abs(space.to_unit(seen) - space.to_unit(cut))[:, hidden] <= _NEAR).all(axis=1)
        panel.plot(*seen[near & ~spikes][:, shown].T, ".", color="white", markersize=2, scalex=False, scaley=False)
        panel.plot(*seen[near & spikes][:, shown].T, scalex=False, scaley=False, **SPIKE)
        panel.set_title(", ".join(f"{space.names[i]} = {cut[i]:.4g}" for i in hidden), fontsize="medium")
    for panel in panels[len(cuts) :]:
        panel.set_visible(False)
    figure.colorbar(mesh, ax=panels, label=f"standard deviation ({RATE})" if uncertainty else RATE)
    figure.supxlabel(space.labels[space.names[shown[0]]], fontsize="medium", **AS_TYPED)
    figure.supylabel(space.labels[space.names[shown[1]]], fontsize="medium", **AS_TYPED)
    if entries:
        figure.legend(handles=entries, loc="outside right center", frameon=False)
    figure.suptitle((snapshot.title or f"{len(seen)} points") + fit_note(rate_map), **AS_TYPED)
    return figure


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
        values[axis] = np.array([checks.finite(f"{name} in at", v) for v in (given if np.iterable(given) else [given])])
        if not len(values[axis]) or values[axis].min() < low or values[axis].max() > high:
            raise ValueError(f"at must give values of {name} from {low:g} to {high:g}, not {given!r}")
    return values
