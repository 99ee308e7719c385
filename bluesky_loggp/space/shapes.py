"""Parts of a space that are no box in its own axes: boxes in h, k, l or angles, polygons and functions."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from scipy.stats import qmc

from .. import checks
from ..checks import Array, Mask
from ..storage import to_json
from .search_space import HKLE, SearchSpace

MAX_CORNERS = 1000
_SAMPLE = 1024  # places, which show what each variable runs over
_MARGIN = 0.03  # of that range, which the sample may have missed


class Shape(Protocol):
    """A part of a space."""

    @property
    def extents(self) -> Any:
        """As plain JSON."""

    def contains(self, points: Array) -> Mask:
        """Which rows of coordinates lie in it."""


class Variables:
    """Some of a space's axes, of h, k, l and en, and of the spectrometer's angles. Errors call their owner `option`."""

    def __init__(self, space: SearchSpace, names: Sequence[str], option: str) -> None:
        known = [*space.names, *(HKLE if space.slice is not None else ())]
        known += space.spectrometer.axes if space.spectrometer is not None else ()
        self._space = space
        self._option = option
        self.names = [checks.one_of(f"an axis in {option}", name, list(dict.fromkeys(known))) for name in names]

    def at(self, points: Array) -> Array:
        """A column for each."""
        space = self._space
        columns = dict(zip(space.names, points.T, strict=True))
        if not set(self.names) <= set(columns):
            hkle = space.hkle(points)
            columns = dict(zip(HKLE, hkle.T, strict=True)) | columns
        if not set(self.names) <= set(columns):
            assert space.spectrometer is not None
            columns = dict(zip(space.spectrometer.axes, space.spectrometer.angles(hkle).T, strict=True)) | columns
        return np.column_stack([columns[name] for name in self.names])

    def sample(self) -> Array:
        """Coordinates from all over the space."""
        return self._space.from_unit(qmc.Sobol(self._space.dimension, scramble=False).random(_SAMPLE))

    def check_overlap(self, low: Array, high: Array) -> None:
        """A shape that misses the space is a mistake, such as the sign of an angle."""
        for name, values, start, end in zip(self.names, self.at(self.sample()).T, low, high, strict=True):
            values = values[np.isfinite(values)]
            margin = _MARGIN * np.ptp(values) if len(values) else 0.0
            if len(values) and (end < values.min() - margin or start > values.max() + margin):
                raise ValueError(
                    f"{name} from {start:g} to {end:g} in {self._option} covers nothing: on this map it runs from "
                    f"{values.min():.4g} to {values.max():.4g}"
                )


class VariableBox:
    """Ranges of any variables. `extents` are checked ones."""

    def __init__(self, space: SearchSpace, extents: Mapping[str, Any], option: str) -> None:
        self.extents = extents
        self._variables = Variables(space, list(extents), option)
        for name, extent in extents.items():
            if not isinstance(extent, list):
                raise ValueError(f"the range of {name} in {option} must be (low, high), not {extent!r}")
        self._low, self._high = np.transpose([checks.limits(name, extent) for name, extent in extents.items()])
        self._variables.check_overlap(self._low, self._high)

    def contains(self, points: Array) -> Mask:
        values = self._variables.at(points)
        return np.asarray(((self._low <= values) & (values <= self._high)).all(axis=1))


class Polygon:
    """Such as {"polygon": [(0, 2), (1, 2), (1, 5)], "axes": ("q", "en")}. The axes are by default the first two."""

    def __init__(self, space: SearchSpace, given: Mapping[str, Any], option: str) -> None:
        for key in given:
            checks.one_of(f"a key of a polygon in {option}", key, ("polygon", "axes"))
        axes = given.get("axes", space.names[:2])
        corners = given["polygon"]
        if not isinstance(axes, list | tuple) or len(axes) != 2 or axes[0] == axes[1]:
            raise ValueError(f"a polygon in {option} needs two different axes, not {axes!r:.80}")
        if not isinstance(corners, list | tuple | np.ndarray) or not 3 <= len(corners) <= MAX_CORNERS:
            raise ValueError(f"a polygon in {option} has 3 to {MAX_CORNERS} corners, not {corners!r:.80}")
        self._variables = Variables(space, axes, option)
        self._corners = np.array([checks.vector(f"a corner in {option}", corner, 2) for corner in corners])
        self._variables.check_overlap(self._corners.min(axis=0), self._corners.max(axis=0))
        self.extents = {"polygon": self._corners.tolist(), "axes": list(axes)}

    def contains(self, points: Array) -> Mask:
        """A point is inside if a ray from it crosses an odd number of edges."""
        x, y = self._variables.at(points).T
        inside = np.zeros(len(points), dtype=bool)
        for (x0, y0), (x1, y1) in zip(self._corners, np.roll(self._corners, 1, axis=0), strict=True):
            if y0 != y1:
                inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
        return inside


class FunctionShape:
    """A function of arrays, whose parameters name the variables that it wants, as in lambda h, en: en < 3 * h."""

    def __init__(self, space: SearchSpace, function: Callable[..., Any], option: str) -> None:
        parameters = inspect.signature(function).parameters.values()
        wanted = [
            p.name for p in parameters if p.default is p.empty and p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
        ]
        if not wanted:
            raise ValueError(f"a function in {option} must name its axes, as in lambda {space.names[-1]}: ...")
        self._variables = Variables(space, wanted, option)
        self._function = function
        self._option = option
        self.extents = to_json(function)
        self.contains(self._variables.sample())

    def contains(self, points: Array) -> Mask:
        arguments = dict(zip(self._variables.names, self._variables.at(points).T, strict=True))
        wanted = f"a function in {self._option} takes arrays, and must give a bool for each place"
        try:
            inside = np.asarray(self._function(**arguments))
        except (ValueError, TypeError) as error:
            raise ValueError(f"{wanted}. Use & and | for 'and' and 'or'. This one failed: {error}") from error
        if inside.shape != (len(points),) or inside.dtype != bool:
            raise ValueError(f"{wanted}. This one gave {inside.dtype} of shape {inside.shape}")
        return inside
