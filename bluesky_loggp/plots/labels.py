"""Axes as papers label them: (h, h, 3), the corners of a path, and what a map holds fixed."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axis import Axis, XAxis
from matplotlib.ticker import FixedLocator, Formatter

from ..space.search_space import SearchSpace
from ..tas import QPath, Slice, indices
from .marks import AS_TYPED

_GREEK = {"q": "\N{GREEK SMALL LETTER XI}", "q2": "\N{GREEK SMALL LETTER ETA}"}
_MINUS = "\N{MINUS SIGN}"
_SPELT_OUT = {"Gamma": "\N{GREEK CAPITAL LETTER GAMMA}", "GAMMA": "\N{GREEK CAPITAL LETTER GAMMA}"}
_CHARACTER_WIDTH = 0.55  # of the font's size


def label_axis(axis: Axis, space: SearchSpace, name: str) -> None:
    """Label `axes.xaxis` or `axes.yaxis` as a space's axis `name`. A path has a tick and a line at each corner."""
    axis.set_label_text(axis_label(space, name), **AS_TYPED)
    mark_corners(axis, space, name)


def mark_corners(axis: Axis, space: SearchSpace, name: str) -> None:
    """The ticks alone, if `name` runs along a path."""
    if name == "q" and isinstance(space.slice, QPath):
        axis.set_major_locator(FixedLocator(space.slice.distances.tolist()))
        axis.set_major_formatter(_CornerFormatter(space.slice))
        axis.grid(True, color="0.6", linewidth=0.6)


def axis_label(space: SearchSpace, name: str) -> str:
    """Such as "(h, h, 3) (r.l.u.)". On a plane of Q it also says which letter is the axis."""
    cut = space.slice
    if cut is None or name not in _GREEK or name not in cut.bounds or space.labels[name] != cut.label(name):
        return space.labels[name]
    if isinstance(cut, QPath):
        return "Q (r.l.u.)"
    letters, hkl = _in_letters(cut)
    return f"{letters[name]} in {hkl} (r.l.u.)" if len(letters) > 1 else f"{hkl} (r.l.u.)"


def _in_letters(cut: Slice) -> tuple[dict[str, str], str]:
    """An axis is called h, k or l only where it equals that index. Otherwise a reader would take it for the index."""
    origin = cut.points(np.zeros(len(cut.bounds)))[0, :3]
    steps = {name: step[:3] for name, step in zip(cut.bounds, cut.basis, strict=True) if name in _GREEK}
    alone = (origin == 0) & (np.count_nonzero(list(steps.values()), axis=0) == 1)
    letters = {
        name: next(("hkl"[i] for i in np.flatnonzero(alone & (step == 1))), _GREEK[name])
        for name, step in steps.items()
    }
    written = []
    for i in range(3):
        terms = [indices.number(origin[i])] if origin[i] else []
        for name, step in steps.items():
            if step[i]:
                size = "" if abs(step[i]) == 1 else f"{abs(step[i]):g}"
                terms.append(f"{'+' if step[i] > 0 else '-'}{size}{letters[name]}")
        written.append("".join(terms).removeprefix("+") or "0")
    return letters, f"({', '.join(written)})".replace("-", _MINUS)


def held_fixed(space: SearchSpace) -> str:
    """The energy of a map that has no such axis, and the Q of one that has none of those; or ""."""
    cut = space.slice
    if cut is None:
        return ""
    *hkl, en = cut.points(cut.vertices())[0]
    parts = [] if set(cut.bounds) - {"en"} else [f"Q = {indices.written(hkl)}"]
    parts += [] if "en" in cut.bounds else [f"E = {en:g} meV"]
    return ", ".join(parts).replace("-", _MINUS)


def place_in_words(space: SearchSpace, value: float) -> str:
    """A value of the first axis, as "(0.5, 0.5, 3)" where it alone sets Q, and with its label at a path's corner."""
    cut = space.slice
    name = space.names[0]
    if cut is None or [axis for axis in cut.bounds if axis != "en"] != [name]:
        return f"{name} = {value:.4g}"
    if isinstance(cut, QPath) and (gaps := np.abs(cut.distances - value)).min() < 1e-4:
        return cut.corner_name(int(gaps.argmin()))
    return indices.written(cut.points([value, 0.0][: len(cut.bounds)])[0, :3].round(3))


class _CornerFormatter(Formatter):
    """Each corner's label above its indices. Those stand in a column where a row would touch its neighbour."""

    def __init__(self, path: QPath) -> None:
        self._path = path

    def __call__(self, x: float, pos: int | None = None) -> str:
        """What the window shows for the cursor."""
        return indices.written(self._path.points([x, 0.0])[0, :3].round(3))

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        path = self._path
        corners = [int(np.abs(path.distances - value).argmin()) for value in values]
        rows = [indices.written(path.corners[corner]) for corner in corners]
        if self._crowded(values, rows):
            rows = ["\n".join(map(indices.number, path.corners[corner])) for corner in corners]
        rows = [row.replace("-", _MINUS) for row in rows]
        if path.labels is None:
            return rows
        # A tick has no switch for mathematics, and a "$" in a user's label is none.
        names = [_SPELT_OUT.get(label, label).replace("$", r"\$") for label in path.labels]
        return [f"{names[corner]}\n{row}" for corner, row in zip(corners, rows, strict=True)]

    def _crowded(self, values: Sequence[float], rows: Sequence[str]) -> bool:
        axis = self.axis
        if not isinstance(axis, XAxis) or (figure := axis.axes.get_figure(root=True)) is None:
            return False
        # By the room that the panel is given. Its own width depends on the labels, and the layout would never settle.
        cell = axis.axes.get_subplotspec()
        share = axis.axes.get_position().width if cell is None else cell.get_position(figure).width
        gaps = np.diff(values) / np.ptp(axis.get_view_interval()) * share * figure.get_figwidth() * 72
        size = float(axis.get_major_ticks(1)[0].label1.get_fontsize())
        widths = _CHARACTER_WIDTH * size * np.array([len(row) for row in rows])
        return bool((gaps < (widths[1:] + widths[:-1]) / 2).any())
