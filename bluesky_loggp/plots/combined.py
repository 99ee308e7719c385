"""The figure of a difference of maps, which has a sign."""

import numpy as np
from matplotlib.colors import FuncNorm
from matplotlib.figure import Figure

from ..analysis.combined import CombinedMap
from .figure import PIXELS, colour_scale
from .marks import AS_TYPED, UNSUPPORTED, GreyCover, HatchedCover, legend_entries

_TOP = 99.5  # the percentile of the sizes at which the colours saturate
_MOST_DEVIATIONS = 6.0


def draw_combined(combined: CombinedMap, figure: Figure) -> None:
    """A curve for one axis. For two, the sum, its uncertainty, and their ratio."""
    space = combined.space
    if space.dimension > 2:
        raise ValueError(f"a sum of maps is drawn for one or two axes, and this has {space.names}. Use its cut()")
    figure.clear()
    figure.set_layout_engine("constrained")
    figure.suptitle(combined.title, **AS_TYPED)
    data = combined.dataset(PIXELS if space.dimension == 2 else None)
    rate, std, supported, spurion = (
        data[name].to_numpy().T.ravel() for name in ("rate", "std", "supported", "spurion")
    )
    across = data[space.names[0]].to_numpy()
    reachable = np.isfinite(rate)
    if space.dimension == 1:
        panel = figure.add_subplot()
        panel.fill_between(across, rate - 2 * std, rate + 2 * std, supported, alpha=0.25, label="2 standard deviations")
        panel.plot(across, np.where(supported, rate, np.nan))
        if not supported.all():
            panel.fill_between(across, 0, 1, ~supported, transform=panel.get_xaxis_transform(), **UNSUPPORTED)
        panel.axhline(0, color="k", linewidth=0.5)
        panel.set_xlabel(space.labels[space.names[0]], **AS_TYPED)
        panel.set_ylabel(combined.unit)
        panel.legend()
        return

    up = data[space.names[1]].to_numpy()
    top = np.percentile(np.abs(rate[supported]), _TOP) if supported.any() else 1.0
    signed_root = FuncNorm((lambda v: np.sign(v) * np.sqrt(np.abs(v)), lambda v: v * np.abs(v)), -top, top)
    images = (
        ("Result", rate, combined.unit, {"cmap": "RdBu_r", "norm": signed_root}),
        ("Uncertainty", std, combined.unit, {"cmap": "magma", "norm": colour_scale(std[supported])}),
        (
            "Significance",
            rate / std,
            "standard deviations",
            {"cmap": "RdBu_r", "clim": _MOST_DEVIATIONS * np.r_[-1, 1]},
        ),
    )
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    for panel, (title, values, unit, style) in zip(panels, images, strict=True):
        mesh = panel.pcolormesh(across, up, values.reshape(len(up), -1), rasterized=True, **style)
        figure.colorbar(mesh, ax=panel, label=unit)
        GreyCover(panel, across, up).cover(reachable & ~supported)
        HatchedCover(panel, across, up, colour="0.3").cover(supported & spurion)
        panel.set_title(title)
        panel.set_xlabel(space.labels[space.names[0]], **AS_TYPED)
    panels[0].set_ylabel(space.labels[space.names[1]], **AS_TYPED)
    if entries := legend_entries(reachable & ~supported, ~reachable, np.zeros(0, dtype=bool), supported & spurion):
        figure.legend(handles=entries, loc="outside lower center", ncols=len(entries), frameon=False)
