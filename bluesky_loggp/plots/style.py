"""What the user may choose of a map's figure."""

from dataclasses import dataclass
from typing import Any, Self

import matplotlib
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from .colours import ColourOptions, Limits

PANEL_SIZE = (5.2, 4.0)  # inches


@dataclass(frozen=True)
class Style:
    colours: ColourOptions = ColourOptions()  # noqa: RUF009 (it is frozen)
    cmap: Colormap | None = None
    colorbar: bool = True
    legend: bool = True

    @classmethod
    def of(
        cls,
        scale: str = "sqrt",
        limits: Limits = None,
        cmap: str | Colormap | None = None,
        colorbar: bool = True,
        legend: bool = True,
    ) -> Self:
        if isinstance(cmap, str) and cmap in matplotlib.colormaps:
            cmap = matplotlib.colormaps[cmap]
        if not isinstance(cmap, Colormap | None):
            raise ValueError(f"cmap must be one of matplotlib's colour maps, such as 'inferno', not {cmap!r:.80}")
        return cls(ColourOptions.of(scale, limits), cmap, bool(colorbar), bool(legend))


def check_target(ax: Any, figure: Any) -> None:
    if ax is not None and not isinstance(ax, Axes):
        raise ValueError(f"ax must be one matplotlib Axes, such as axes[0] of plt.subplots, not {ax!r:.80}")
    if ax is not None and figure is not None:
        raise ValueError("give ax, for one panel on your own axes, or figure, and not both")


def cleared(figure: Figure | None, size: tuple[float, float]) -> Figure:
    """The user's figure, or a new one of this size."""
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=size)
    figure.clear()
    figure.set_layout_engine("constrained")
    return figure


def figure_of(ax: Axes) -> Figure:
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure
