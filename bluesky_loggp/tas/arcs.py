"""The two arcs of a goniometer, which tilt the sample on its table."""

from dataclasses import dataclass

import numpy as np

from .. import checks
from ..checks import Array

ARC_AXES = ("gl", "gu")


@dataclass(frozen=True)
class Arcs:
    """The lower arc `gl` turns about the sample table's x. It carries the upper arc `gu`, which turns about y.

    Parameters
    ----------
    level : (float, float)
        Their readings, in degrees, at which the orientation's scattering plane is horizontal.
    senses : (int, int)
        +1 if a rising reading turns counter-clockwise, as seen from the tip of the axis.
    """

    level: tuple[float, ...] = (0.0, 0.0)
    senses: tuple[int, ...] = (1, 1)

    def __post_init__(self) -> None:
        senses = checks.vector("the arcs' senses", self.senses, 2)
        object.__setattr__(self, "level", checks.vector("the arcs' level", self.level, 2))
        object.__setattr__(self, "senses", tuple(int(checks.one_of("each sense", s, (1, -1))) for s in senses))

    def tilts(self, readings: Array) -> Array:
        """(n, 3, 3): the turns from the level position to rows of (gl, gu)."""
        return np.asarray(self._from_zero(readings) @ self._from_zero(np.array([self.level])).mT)

    def levelling(self, normals: Array) -> Array:
        """Rows of (gl, gu) that turn these directions, as they lie in the level position, to point up."""
        x, y, z = (normals @ self._from_zero(np.array([self.level]))[0]).T
        return np.asarray(np.degrees(np.column_stack([np.arctan2(y, np.hypot(x, z)), np.arctan2(-x, z)])) * self.senses)

    def readings_for(self, q: Array) -> Array:
        """Rows of (gl, gu) that make each of `q` horizontal by the least tilt."""
        normals = np.array([0.0, 0.0, 1.0]) * (q**2).sum(axis=1, keepdims=True) - q * q[:, 2:]
        return self.levelling(np.where(normals[:, 2:] > 0, normals, np.nan))

    def _from_zero(self, readings: Array) -> Array:
        lower, upper = np.radians(readings * self.senses).T
        turn = [
            [np.cos(upper), 0 * upper, np.sin(upper)],
            [np.sin(lower) * np.sin(upper), np.cos(lower), -np.sin(lower) * np.cos(upper)],
            [-np.cos(lower) * np.sin(upper), np.sin(lower), np.cos(lower) * np.cos(upper)],
        ]
        return np.moveaxis(np.array(turn), -1, 0)
