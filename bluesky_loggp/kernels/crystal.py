"""The symmetry that a crystal gives to a slice of (Q, E)."""

from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..tas import QPath, Slice
from ..tas.space_groups import is_laue_class, operations_of
from .base import Space
from .groups import Operation
from .symmetry import Symmetry

_REACH = 8  # in each index: how far from the slice's origin equivalent zones are looked for
_SHORTEST_KEPT = 12
_STRAIN = 0.02
_EXACT = 1e-7
_TYPED = 1e-3  # by which a corner such as 0.333 may miss its fraction


class CrystalSymmetry(Symmetry):
    """The symmetry that a crystal gives to a slice of (Q, E).

    The map is taken to be the same at Q and at R Q, for each rotation or reflection R of the crystal that maps the
    slice onto itself, or a path onto itself end for end. Inversion is always among the candidates (Friedel's law). The
    map must know where it lies in (h, k, l), as that of `qe_map` does, and the lattice must have the symmetry.

    Parameters
    ----------
    group : str or int
        A Laue class, such as "m-3m", or a space group by its symbol or its number, such as "Fm-3m" or 225.
    zones : bool
        Whether Q may also move by a vector G of the reciprocal lattice, to R Q + G. This needs a space group. A
        dispersion obeys it, but intensities seldom do, so make it `soft`.
    soft : bool
        Whether it is to hold only as far as the counts bear it out.
    """

    def __init__(self, group: str | int, *, zones: bool = False, soft: bool = False) -> None:
        super().__init__(soft)
        if not isinstance(zones, bool):
            raise ValueError(f"zones must be True or False, not {zones!r}")
        self.group = group if isinstance(group, str) else checks.whole("the number of a space group", group, 1, 230)
        self.zones = zones
        if zones and is_laue_class(group):
            raise ValueError(f"zones=True needs a space group: the Laue class {group} does not tell the centring")
        operations_of(self.group)

    def operations(self, space: Space) -> list[Operation]:
        cut = getattr(space, "slice", None)
        if not isinstance(cut, Slice | QPath) or getattr(space, "spectrometer", None) is None:
            raise ValueError(
                "CrystalSymmetry must know where the map lies in (h, k, l): use it in qe_map or on a SliceSpace, "
                "or state Mirror, Rotation or Periodic in the map's own coordinates"
            )
        rotations, centrings = operations_of(self.group)
        self._check_lattice(rotations, space)
        if isinstance(cut, QPath):
            return self._of_path(cut, rotations, centrings, len(space.names))
        along = [axis for axis, name in enumerate(cut.bounds) if name != "en"]
        steps = cut.basis[along, :3].T
        origin = cut.points(np.zeros(len(cut.bounds)))[0, :3]
        onto = np.linalg.pinv(steps)
        reach = np.arange(-_REACH, _REACH + 1)
        off = np.eye(3) - steps @ onto
        near = np.stack(np.meshgrid(reach, reach, reach), axis=-1).reshape(-1, 3)
        found: dict[tuple[float, ...], Operation] = {}
        for rotation in rotations:
            if np.abs(off @ rotation @ steps).max(initial=0) > _EXACT:
                continue
            moved = rotation @ origin - origin
            zones = near - np.round(moved) if self.zones else np.zeros((1, 3))
            phases = zones @ centrings.T
            shifts = moved + zones[(np.abs(phases - np.round(phases)) < _EXACT).all(axis=1)]
            shifts = shifts[np.abs(shifts @ off).max(axis=1) < _EXACT]
            for shift in shifts[np.argsort(np.linalg.norm(shifts, axis=1), kind="stable")[:_SHORTEST_KEPT]]:
                matrix = np.eye(len(space.names))
                offset = np.zeros(len(space.names))
                matrix[np.ix_(along, along)] = onto @ rotation @ steps
                offset[along] = onto @ shift
                found[tuple(np.append(matrix, offset).round(6))] = matrix, offset
        if len(found) < 2:
            remedy = "" if self.zones else ". With a space group, zones=True also relates Brillouin zones"
            raise ValueError(f"no operation of {self.group} maps {cut} onto itself, other than in place{remedy}")
        return list(found.values())

    def _of_path(self, path: QPath, rotations: Array, centrings: Array, dimension: int) -> list[Operation]:
        """All that can map a path onto itself is to walk it backwards."""
        for rotation in rotations:
            shifts = path.corners[::-1] - path.corners @ rotation.T
            zone = np.round(shifts[0]) * self.zones
            phases = centrings @ zone
            if np.abs(shifts - zone).max() < _TYPED and np.abs(phases - np.round(phases)).max() < _EXACT:
                mirror = np.eye(dimension)
                mirror[0, 0] = -1
                length = path.distances[-1] * np.eye(dimension)[0]
                return [(np.eye(dimension), np.zeros(dimension)), (mirror, length)]
        raise ValueError(
            f"no operation of {self.group} maps the path onto itself, end for end, so the symmetry would save nothing. "
            "Leave it out"
        )

    def _check_lattice(self, rotations: Array, space: Any) -> None:
        orientation = space.spectrometer.orientation
        turns = orientation.matrix @ rotations @ np.linalg.inv(orientation.matrix)
        if np.abs(turns @ turns.swapaxes(1, 2) - np.eye(3)).max() > _STRAIN:
            cell = ", ".join(f"{value:.4g}" for value in vars(orientation.lattice).values())
            raise ValueError(
                f"the lattice ({cell}) does not have the symmetry {self.group}. Check both; for a setting other "
                "than the standard one, give the full symbol, such as 'P 1 1 2/m' or 'R-3m:R'"
            )
