"""Whether an ordered state is a minimum of the classical energy, against deviations of every wave vector."""

import itertools
from typing import NamedTuple

import numpy as np

from ...checks import Array, Indices, Mask
from .couplings import Couplings, Waves
from .magnet import Magnet, is_reciprocal
from .solvers import lowest_eigenvalue

_TORQUE = 1e-4  # as a share of the scale: directions are often rounded, as 0.866 is
_GRID_SIDES = (1, 48, 18, 6)  # at least and at most, by the dimension of the net of bonds
_MAX_GRID_SIDES = (1, 96, 48, 24)
_NEAR = 0.01  # of the zone: how far from a point of symmetry its curvature is taken
_CLOSER = (0.3, 0.1, 0.03)  # and shares of that
_FLAT = 0.5  # a least curvature, over the least rise that the stencil has, below which a lower way may lie between
_VALLEYS = 3  # of the grid, that are followed down
_DESCENTS = 5
_NUMBERS = 1 << 16  # that are worked on at once


class UnstableStructure(ValueError):
    """The ordered state is no minimum of the energy for these parameters, and so has no spin waves."""


class Stability(NamedTuple):
    """For each set of parameters."""

    stationary: Mask
    minimal: Mask
    softest: Array  # (sets, 3): where a state that is not minimal gives way, in r.l.u.

    @property
    def stable(self) -> Mask:
        return self.stationary & self.minimal


class ZoneSearch:
    """Looks for a negative eigenvalue of K: on a grid, close to the points of symmetry, and down the grid's valleys."""

    def __init__(self, magnet: Magnet) -> None:
        to_steps = np.linalg.inv(magnet.primitive)
        joined = np.abs(magnet.cells @ to_steps).max(axis=0, initial=0) > 0.5
        reach = np.abs(magnet.offsets @ to_steps).max(axis=0, initial=0)[joined]
        self._dimension = dimension = int(joined.sum())
        self._basis = to_steps.T[joined]
        self._primitive = magnet.primitive
        self._is_spiral = magnet.normal is not None
        sides = np.clip(2 * np.ceil(3 * reach - 1e-6), _GRID_SIDES[dimension], _MAX_GRID_SIDES[dimension]).astype(int)
        self._spacing = self._basis / sides[:, None]

        # The eigenvalues at q and -q are the same, so half of the grid will do.
        steps = np.array(list(np.ndindex(*sides)), dtype=int)
        strides = np.array([np.prod(sides[axis + 1 :]) for axis in range(dimension)], dtype=int)
        opposite = (-steps % sides) @ strides
        half, in_half = np.unique(np.minimum(opposite, range(len(steps))), return_inverse=True)
        self._grid = steps[half] @ self._spacing
        self._is_symmetric = opposite[half] == half
        moves = np.vstack([np.eye(dimension, dtype=int), -np.eye(dimension, dtype=int)])
        self._neighbours = in_half[((steps[half] + moves[:, None]) % sides) @ strides]

        stencil = np.array(list(itertools.product((0, -1, 1), repeat=dimension)))
        self._stencil = stencil[np.abs(stencil).sum(axis=1) <= 2]
        squares = (self._stencil[:, :, None] * self._stencil[:, None, :]).reshape(len(self._stencil), -1)
        self._to_paraboloid = np.linalg.pinv(np.column_stack([np.ones(len(squares)), self._stencil, squares / 2]))

    def __call__(self, couplings: Couplings, known: Mask) -> Stability:
        """The sets that are `known` to be stable are not searched."""
        stationary = np.abs(couplings.torques).max(axis=(0, 1)) <= _TORQUE * couplings.scale
        found = Stability(stationary, np.ones(couplings.sets, dtype=bool), np.zeros((couplings.sets, 3)))
        doubtful = np.flatnonzero(stationary & ~known & (couplings.lower_bound() < -couplings.tolerance))
        if len(doubtful):
            lowest, found.softest[doubtful] = self._search(couplings.take(doubtful))
            found.minimal[doubtful] = lowest >= -couplings.tolerance[doubtful]
        return found

    def _search(self, couplings: Couplings) -> tuple[Array, Array]:
        """The lowest eigenvalue that is seen for each set, and its q."""
        grid = _lowest_on(couplings, self._grid)
        lowest = grid.min(axis=0)
        where = self._grid[(grid == lowest).argmax(axis=0)]
        zero = couplings.tolerance
        if not self._dimension:
            return lowest, where
        places, sets = self._valleys(grid, lowest >= -zero, zero)
        is_symmetric = self._is_symmetric[places]
        starts = [(sets[~is_symmetric], self._grid[places[~is_symmetric]])]
        # At a point of symmetry the slope is zero, and the curvature tells whether anything near it is lower.
        # There, too, a Goldstone mode loses its stiffness long before the grid shows it.
        centres = [(self._grid[None, place], sets[places == place]) for place in np.unique(places[is_symmetric])]
        if self._is_spiral and not is_reciprocal(2 * couplings.order.k, self._primitive):
            centres.append((couplings.order.k, np.flatnonzero(lowest >= -zero)))
        for centre, sets in centres:
            height, sets, seen, best = self._look_around(couplings, sets, centre)
            _note(lowest, where, sets, seen, best)
            falls = seen < height - zero[sets] / 100
            starts.append((sets[falls], best[falls]))

        sets, best = (np.concatenate(part) for part in zip(*starts, strict=True))
        for level in range(1, _DESCENTS + 1):
            kept = lowest[sets] >= -zero[sets]
            sets = sets[kept]
            seen, best, rise = self._probe(couplings, sets, best[kept], self._spacing / 2**level)
            _note(lowest, where, sets, seen, best)
            sets = sets[seen < rise]
            best = best[seen < rise]
        return lowest, where

    def _look_around(self, couplings: Couplings, sets: Indices, centres: Array) -> tuple[Array, Indices, Array, Array]:
        """Of the sets whose centre is not clearly a minimum: its value, the sets, and the least near it with its q."""
        spacing = _NEAR * self._basis
        size = len(self._stencil)
        # A slight slope, as DM exchange or a wrong k gives, makes a dip that lies within the stencil.
        along_axes = np.vstack([spacing, -spacing])
        offsets = np.vstack([self._stencil @ spacing, *(along_axes * share for share in _CLOSER)])
        if len(centres) == 1:
            values = _lowest_on(couplings, centres + offsets).T[sets]
        else:
            values = _lowest_about(couplings, sets, centres[sets], offsets)
        least_rise = values[:, 1:size].min(axis=1) - values[:, 0]
        curvature = self._paraboloid(values[:, :size])[1] - _FLAT * least_rise[:, None, None] * np.eye(self._dimension)
        minors = [np.linalg.det(curvature[:, :size, :size]) for size in range(1, self._dimension + 1)]
        dips = values.min(axis=1) < values[:, 0] - couplings.tolerance[sets] / 100
        doubtful = dips | (np.min(minors, axis=0) <= 0)
        sets = sets[doubtful]
        values = values[doubtful]
        own = np.broadcast_to(centres, (couplings.sets, 3))[sets]
        seen, best, _ = self._probe(couplings, sets, own, spacing)
        best = np.where((values.min(axis=1) < seen)[:, None], own + offsets[values.argmin(axis=1)], best)
        return values[:, 0], sets, np.minimum(seen, values.min(axis=1)), best

    def _valleys(self, grid: Array, is_open: Mask, zero: Array) -> tuple[Indices, Indices]:
        """The places and sets of the grid's lowest minima, but for those too high to hide a negative value."""
        around = np.full(grid.shape, np.inf)
        for neighbours in self._neighbours:
            np.minimum(around, grid[neighbours], out=around)
        places, sets = np.nonzero((grid <= around + zero / 100) & is_open)
        heights = grid[places, sets]
        rise = (grid[self._neighbours[:, places], sets] - heights).sum(axis=0)
        kept = np.flatnonzero(np.where(rise > zero[sets], heights < rise, (places == 0) & (heights < zero[sets])))
        kept = kept[np.lexsort((heights[kept], sets[kept]))]
        # Symmetry repeats a valley, with the same height.
        is_new = (np.diff(sets[kept], prepend=-1) > 0) | (np.diff(heights[kept], prepend=0) > 1e-6 * zero[sets[kept]])
        kept = kept[is_new | self._is_symmetric[places[kept]]]
        ranks = np.arange(len(kept)) - np.searchsorted(sets[kept], sets[kept])
        kept = kept[(ranks < _VALLEYS) | self._is_symmetric[places[kept]]]
        return places[kept], sets[kept]

    def _paraboloid(self, values: Array) -> tuple[Array, Array]:
        """The slope and the curvature of the one that fits each row of values on the stencil."""
        fitted = values @ self._to_paraboloid.T
        size = self._dimension
        return fitted[:, 1 : 1 + size], fitted[:, 1 + size :].reshape(-1, size, size)

    def _probe(self, couplings: Couplings, sets: Indices, centres: Array, spacing: Array) -> tuple[Array, Array, Array]:
        """Try a stencil about each centre, and where a paraboloid through it is low.

        It gives the lowest value of each, its place, and by how much the stencil rises.
        """
        if not len(sets):
            return np.empty(0), np.empty((0, 3)), np.empty(0)
        places = centres[:, None, :] + self._stencil @ spacing
        values = _lowest_about(couplings, sets, centres, self._stencil @ spacing)
        rise = np.ptp(values, axis=1)
        slope, curvature = self._paraboloid(values)
        curvatures, axes = np.linalg.eigh(curvature)
        lengths = -np.einsum("sa,sam->sm", slope, axes) / np.maximum(curvatures, 1e-12 * couplings.scale[sets, None])
        to_bottom = np.einsum("sam,sm->sa", axes, np.clip(lengths, -2, 2))
        further = centres[:, None, :] + np.stack([to_bottom, axes[:, :, 0], -axes[:, :, 0]], axis=1) @ spacing
        places = np.concatenate([places, further], axis=1)
        values = np.hstack([values, _lowest_at(couplings, sets, further)])
        return values.min(axis=1), places[np.arange(len(sets)), values.argmin(axis=1)], rise


def _note(lowest: Array, where: Array, sets: Indices, values: Array, places: Array) -> None:
    """Keep what is lower than before. A set may come more than once."""
    np.minimum.at(lowest, sets, values)
    is_lowest = values == lowest[sets]
    where[sets[is_lowest]] = places[is_lowest]


def _lowest_on(couplings: Couplings, places: Array) -> Array:
    """(places, sets), where all sets share the places."""
    step = max(_NUMBERS // (couplings.sets * couplings.size**2), 1)
    parts = [lowest_eigenvalue(Waves.at(couplings, places[at : at + step])) for at in range(0, len(places), step)]
    return np.concatenate(parts)


def _lowest_about(couplings: Couplings, sets: Indices, centres: Array, stencil: Array) -> Array:
    """(sets, stencil), where each set has a centre of its own."""
    step = max(_NUMBERS * 4 // couplings.even[..., 0].size, 1)
    parts = [
        lowest_eigenvalue(Waves.about(couplings.take(sets[at : at + step]), centres[at : at + step], stencil))
        for at in range(0, len(sets), step)
    ]
    return np.hstack([np.empty((len(stencil), 0)), *parts]).T


def _lowest_at(couplings: Couplings, sets: Indices, places: Array) -> Array:
    """(sets, places), where each set has places of its own."""
    count = places.shape[1]
    step = max(_NUMBERS // (count * couplings.size**2), 1)
    parts = [
        Waves.at(couplings, places[at : at + step].reshape(-1, 3), sets[at : at + step].repeat(count)[:, None])
        for at in range(0, len(sets), step)
    ]
    return np.concatenate([lowest_eigenvalue(waves) for waves in parts]).reshape(-1, count)
