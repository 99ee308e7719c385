"""The resolution's ellipses on a slice or a path."""

import itertools
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .. import checks
from ..checks import Array
from ..space.slice_space import SliceSpace
from ..tas import Spectrometer, cuts
from ..tas.geometry import resolution_section
from ..tas.units import FWHM_PER_SIGMA
from .labels import held_fixed, label_axis
from .marks import AS_TYPED, SPURION, HatchedCover

MAX_SIDE = 15
_PIXELS = 200
_TURN = np.linspace(0, 2 * np.pi, 73)
_CIRCLE = FWHM_PER_SIGMA / 2 * np.array([np.cos(_TURN), np.sin(_TURN)])


def plot_resolution(
    spectrometer: Spectrometer, *, side: int = 5, spurions: bool = True, figure: Figure | None = None, **cut: Any
) -> Figure:
    """Draw the resolution at half maximum, at points all over a slice or a path of two axes.

    A filled ellipse is its section with the slice, which is what a Bragg peak shows. An outline is its projection,
    which is what a branch shows if it does not disperse out of the slice. Where nothing is in reach there is none.

    Parameters
    ----------
    spectrometer : Spectrometer
        With its optics.
    side : int
        The number of ellipses along each axis.
    spurions : bool
        Whether to hatch every predicted spurion.
    figure : matplotlib.figure.Figure, optional
        The figure to draw in. By default a new one is made.
    **cut
        `origin`, `direction`, `q` and `en`, or `direction2` and `q2`, or `path` and `path_labels`, as for `qe_map`.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.
    """
    if not isinstance(spectrometer, Spectrometer):
        raise ValueError(f"spectrometer must be a Spectrometer, such as tas.spectrometer, not {spectrometer!r:.80}")
    side = checks.whole("side", side, 1, MAX_SIDE)
    if "en" not in cut or not {"origin", "path"} & set(cut) or not set(cut) <= set(cuts.KEYWORDS):
        raise ValueError(f"give the slice as for qe_map, by origin, direction, q and en, not by {list(cut)}")
    plane = cuts.stated_cut(cut)
    if len(plane.bounds) != 2:
        raise ValueError(f"ellipses need a slice of two axes, and this has {list(plane.bounds)}")
    space = SliceSpace(spectrometer, plane)
    plane = space.slice
    ticks = [low + (high - low) * (np.arange(side) + 0.5) / side for low, high in plane.bounds.values()]
    centres = np.array(list(itertools.product(*ticks)))
    centres = centres[spectrometer.reachable(plane.points(centres))]
    if not len(centres):
        raise ValueError(f"the spectrometer reaches none of these {side} x {side} points of {plane}")

    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(8, 6))
    figure.clear()
    figure.set_layout_engine("constrained")
    panel = figure.add_subplot()
    sections = np.linalg.inv(resolution_section(spectrometer, plane, centres))
    for centre, section, projection in zip(centres, sections, _projections(spectrometer, plane, centres), strict=True):
        filled = panel.fill(*_ellipse(centre, section), color="C0", linewidth=0, zorder=3, label="section")
        outline = panel.plot(*_ellipse(centre, projection), color="C0", linewidth=1, label="projection")
    entries: list[Any] = [*filled, *outline]
    if spurions:
        across, up = (np.linspace(low, high, _PIXELS) for low, high in plane.bounds.values())
        points = plane.points(np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2))
        touched = np.any(list(spectrometer.spurions(points).values()), axis=0)
        HatchedCover(panel, across, up, colour="0.6").cover(touched)
        if touched.any():
            style: dict[str, Any] = SPURION | {"facecolor": "none", "edgecolor": "0.6"}
            entries.append(Patch(**style))
    (x_name, x_range), (y_name, y_range) = plane.bounds.items()
    panel.set(xlim=x_range, ylim=y_range)
    label_axis(panel.xaxis, space, x_name)
    label_axis(panel.yaxis, space, y_name)
    title = ". ".join(filter(None, [held_fixed(space), spectrometer.describe()]))
    panel.set_title(title, fontsize="small", wrap=True, **AS_TYPED)
    figure.legend(handles=entries, loc="outside lower center", ncols=len(entries), frameon=False)
    return figure


def _projections(spectrometer: Spectrometer, plane: cuts.Cut, centres: Array) -> Array:
    covariances = spectrometer.hkle_covariance(spectrometer.angles(plane.points(centres)))
    cartesian = np.eye(4)
    cartesian[:3, :3] = spectrometer.orientation.matrix.T
    onto = cartesian @ np.linalg.pinv(plane.jacobian(centres) @ cartesian)
    return np.asarray(onto.mT @ covariances @ onto)


def _ellipse(centre: Array, covariance: Array) -> Array:
    return np.asarray(centre[:, None] + np.linalg.cholesky(covariance) @ _CIRCLE)
