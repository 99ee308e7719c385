"""Wave vectors and parameters of any shapes that broadcast, arranged as points down and sets of parameters across."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...checks import Array, Indices

MAX_VALUES = 20_000_000  # of the energies that one call gives
MAX_POINTS = 2_000_000


class Layout(NamedTuple):
    """What depends on Q alone is then worked out once for all sets, and the reverse.

    Attributes
    ----------
    hkl : array (points, 3)
    values : array (groups, columns, parameters)
        There are several groups if a parameter changes from point to point, as the field of a map does.
    groups : array (points,)
        The group of each point.
    shape, axes : tuples
        The shape of the broadcast, and its axes in the order in which they are taken.
    """

    hkl: Array
    values: Array
    groups: Indices
    shape: tuple[int, ...]
    axes: tuple[int, ...]

    @classmethod
    def of(cls, indices: Sequence[Array], parameters: Sequence[Array]) -> "Layout":
        """From h, k and l, and the value of each parameter."""
        shape = np.broadcast_shapes(*(one.shape for one in (*indices, *parameters)))

        def varied(array: Array) -> set[int]:
            return {axis for axis, length in enumerate(array.shape, len(shape) - array.ndim) if length != 1}

        down = set().union(*map(varied, indices))
        while tied := [one for one in parameters if varied(one) & down and varied(one) - down]:
            down |= varied(tied[0])
        of_points = [length if axis in down else 1 for axis, length in enumerate(shape)]
        of_columns = [1 if axis in down else length for axis, length in enumerate(shape)]
        hkl = np.column_stack([np.broadcast_to(index, of_points).ravel() for index in indices])

        changing = [number for number, one in enumerate(parameters) if varied(one) & down]
        groups = np.zeros(len(hkl), dtype=np.intp)
        distinct = np.empty((1, 0))
        if changing:
            rows = np.column_stack([np.broadcast_to(parameters[number], of_points).ravel() for number in changing])
            distinct, groups = np.unique(rows, axis=0 if len(changing) > 1 else None, return_inverse=True)
        values = np.empty((len(distinct), math.prod(of_columns), len(parameters)))
        values[:, :, changing] = distinct.reshape(len(distinct), 1, len(changing))
        for number, one in enumerate(parameters):
            if number not in changing:
                values[:, :, number] = np.broadcast_to(one, of_columns).ravel()
        axes = (*sorted(down), *(axis for axis in range(len(shape)) if axis not in down))
        return cls(hkl, values, groups.ravel(), shape, axes)

    def restore(self, array: Array) -> Array:
        """From (points, columns) to the shape of the broadcast."""
        return array.reshape([self.shape[axis] for axis in self.axes]).transpose(np.argsort(self.axes))


def check_size(indices: Sequence[Array], parameters: Mapping[str, Array], modes: int) -> None:
    """Raise unless they broadcast, to a result that fits in memory."""
    points = np.broadcast_shapes(*(index.shape for index in indices))
    try:
        shape = np.broadcast_shapes(points, *(one.shape for one in parameters.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {one.shape}" for name, one in parameters.items())
        raise ValueError(
            f"the parameters must broadcast against the points {points}, and have the shapes {shapes}. "
            "For every value at every point, give a column: values[:, None]"
        ) from None
    if math.prod(shape) * modes > MAX_VALUES or math.prod(points) > MAX_POINTS:
        raise ValueError(
            f"one call gives at most {MAX_VALUES} energies, at {MAX_POINTS} points. Ask for fewer at a time"
        )
