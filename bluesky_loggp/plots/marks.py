"""How every figure marks what is unsupported, unreachable or masked, the spurions and the spikes."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from ..analysis.quality import rate_map_of
from ..checks import Array, Mask
from ..inference.rate_map import Predictor

AS_TYPED: dict[str, Any] = {"parse_math": False}  # a "$" in a user's label is not mathematics
UNSUPPORTED: dict[str, Any] = {"facecolor": "0.7", "linewidth": 0, "label": "no count nearby"}
UNREACHABLE: dict[str, Any] = {"facecolor": "white", "edgecolor": "0.6", "hatch": "///", "label": "unreachable"}
MASKED: dict[str, Any] = {"facecolor": "0.92", "edgecolor": "0.35", "hatch": "..", "linewidth": 0.6, "label": "masked"}
NEXT: dict[str, Any] = {"color": "red", "label": "next point"}
SPURION: dict[str, Any] = {
    "facecolor": "0.45",
    "edgecolor": "white",
    "hatch": "xxx",
    "linewidth": 0,
    "label": "possible spurion",
}
SPIKE: dict[str, Any] = {
    "marker": "x",
    "color": "magenta",
    "linestyle": "none",
    "markersize": 8,
    "markeredgewidth": 2,
    "label": "spike, left out",
}


class GreyCover:
    """Hides the unsupported part of a panel's image. What is unreachable has no image, and shows the hatching."""

    def __init__(self, panel: Axes, across: Array, up: Array) -> None:
        corner = (across[0], up[0])
        panel.add_artist(Rectangle(corner, np.ptp(across), np.ptp(up), linewidth=0, zorder=0, **UNREACHABLE))
        blank = np.full((len(up), len(across)), np.nan)
        grey = ListedColormap([UNSUPPORTED["facecolor"]])
        self._mesh: QuadMesh = panel.pcolormesh(across, up, blank, cmap=grey, vmin=0, vmax=1, rasterized=True)

    def cover(self, unsupported: Mask) -> None:
        self._mesh.set_array(np.ma.masked_array(np.ones(unsupported.shape), ~unsupported))


class HatchedCover:
    """Hatches the spurions on a panel's image, which stays visible beneath."""

    def __init__(self, panel: Axes, across: Array, up: Array, colour: str = SPURION["edgecolor"]) -> None:
        self._panel = panel
        self._axes = (across, up)
        self._colour = colour
        self._drawn: list[Artist] = []

    def cover(self, spurious: Mask) -> None:
        while self._drawn:
            self._drawn.pop().remove()
        if spurious.any():
            limits = {"xlim": self._panel.get_xlim(), "ylim": self._panel.get_ylim()}
            self._drawn.append(self._zones(spurious.reshape(len(self._axes[1]), -1).astype(float)))
            self._panel.set(**limits)  # the user's zoom

    def _zones(self, image: Array) -> Artist:
        zones = self._panel.contourf(*self._axes, image, [0.5, 1.5], colors="none", hatches=[SPURION["hatch"]])
        zones.set(edgecolor=self._colour, linewidth=0.4)
        return zones


class MaskCover(HatchedCover):
    """Hides what is masked. Any points stay on top."""

    def _zones(self, image: Array) -> Artist:
        fill: dict[str, Any] = {"colors": [MASKED["facecolor"]], "hatches": [MASKED["hatch"]]}
        zones = self._panel.contourf(*self._axes, image, [0.5, 1.5], **fill)
        zones.set(edgecolor=MASKED["edgecolor"], linewidth=MASKED["linewidth"], zorder=1.2)
        return zones


def legend_entries(
    unsupported: Mask, unreachable: Mask, spikes: Mask, spurions: Mask, masked: Mask | None = None
) -> list[Artist]:
    """For those that a figure has."""
    entries = (
        (unsupported, Patch(**UNSUPPORTED)),
        (unreachable, Patch(**UNREACHABLE)),
        (masked, Patch(**MASKED)),
        (spurions, Patch(**SPURION)),
        (spikes, Line2D([], [], **SPIKE)),
    )
    return [entry for where, entry in entries if where is not None and where.any()]


def panel_legend(panel: Axes, entries: list[Artist]) -> None:
    """Within the panel, so that it takes no room from the user's layout."""
    if entries:
        panel.legend(handles=entries, loc="upper right", fontsize="x-small", framealpha=0.85)


def fit_note(predictor: Predictor) -> str:
    """For a title, since a figure travels without the warning."""
    rate_map = rate_map_of(predictor)
    return ". POOR FIT" if rate_map is not None and rate_map.goodness.poor else ""
