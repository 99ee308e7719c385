"""Whether an ordered state is a minimum of the classical energy, against deviations of every wave vector."""

import itertools
from typing import NamedTuple

import numpy as np

from ...checks import Array, Indices, Mask
from .couplings import Couplings, Waves
from .magnet import Magnet
from .solvers import NEGATIVE, lowest_eigenvalue

_TORQUE = 1e-4  # as a share of the scale: directions are often rounded, as 0.866 is
_GRID_SIDES = (1, 48, 18, 6)  # at least, by the dimension of the net of bonds
_MAX_GRID_SIDE = 24
_NEAR_ZERO = 0.01  # r.l.u., at which a Goldstone mode shows its stiffness
_VALLEYS = 3  # of the grid, that are followed down
_DESCENTS = 5
_NUMBERS = 1 << 18  # that are worked on at once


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
    """Looks for a negative eigenvalue of K: on a grid, around the Goldstone modes, and down the grid's valleys."""

    def __init__(self, magnet: Magnet) -> None:
        steps = np.abs(magnet.cells @ np.linalg.inv(magnet.primitive)).max(axis=0, initial=0).round()
        joined = steps > 0
        self._dimension = int(joined.sum())
        self._basis = np.linalg.inv(magnet.primitive).T[joined]
        self._is_spiral = magnet.normal is not None
        sides = np.maximum(np.minimum(6 * steps[joined], _MAX_GRID_SIDE), _GRID_SIDES[self._dimension]).astype(int)
        self._sides = tuple(sides.tolist())
        self._spacing = self._basis / sides[:, None]
        self._grid = np.array(list(np.ndindex(self._sides))) @ self._spacing
        # The eigenvalues at q and -q are the same.
        opposite = np.arange(len(self._grid)).reshape(self._sides)
        for axis in range(self._dimension):
            opposite = np.roll(np.flip(opposite, axis), 1, axis)
        self._half, self._from_half = np.unique(np.minimum(opposite.ravel(), range(opposite.size)), return_inverse=True)
        stencil = np.array(list(itertools.product((-1, 0, 1), repeat=self._dimension)))
        self._stencil = stencil[np.abs(stencil).sum(axis=1) <= 2]
        squares = (self._stencil[:, :, None] * self._stencil[:, None, :]).reshape(len(self._stencil), -1)
        self._to_paraboloid = np.linalg.pinv(np.column_stack([np.ones(len(squares)), self._stencil, squares / 2]))

    def __call__(self, couplings: Couplings, known: Mask | None = None) -> Stability:
        """The sets that are `known` to be stable are not searched."""
        stationary = couplings.torques.max(axis=0) <= _TORQUE * couplings.scale
        found = Stability(stationary, np.ones(couplings.sets, dtype=bool), np.zeros((couplings.sets, 3)))
        doubtful = stationary & (couplings.lower_bound() < -NEGATIVE * couplings.scale)
        if known is not None:
            doubtful &= ~known
        if doubtful.any():
            self._search(couplings, np.flatnonzero(doubtful), found)
        return found

    def _search(self, couplings: Couplings, sets: Indices, found: Stability) -> None:
        some = couplings.take(sets)
        step = max(_NUMBERS // (len(sets) * couplings.size**2), 1)
        half = self._grid[self._half]
        parts = [lowest_eigenvalue(Waves.at(some, half[at : at + step])) for at in range(0, len(half), step)]
        grid = np.concatenate(parts)[self._from_half]
        found.minimal[sets] = grid.min(axis=0) >= -NEGATIVE * some.scale
        found.softest[sets] = self._grid[grid.argmin(axis=0)]
        if not self._dimension:
            return
        # A Goldstone mode can lose its stiffness long before the grid shows it.
        centres = [np.zeros((1, 3)), couplings.order.k] if self._is_spiral else [np.zeros((1, 3))]
        for centre in centres:
            left = sets[found.minimal[sets]]
            self._probe(couplings, left, centre if len(centre) == 1 else centre[left], _NEAR_ZERO * self._basis, found)
        columns, starts = self._valleys(grid, some)
        kept = found.minimal[sets[columns]]
        spacing = self._spacing / 2
        for _ in range(_DESCENTS):
            columns = columns[kept]
            starts = self._probe(couplings, sets[columns], starts[kept], spacing, found)
            kept = found.minimal[sets[columns]]
            spacing = spacing / 2

    def _valleys(self, grid: Array, couplings: Couplings) -> tuple[Indices, Array]:
        """The sets and places of the lowest minima of the grid, but for those too high to hide a negative value."""
        shaped = grid.reshape(*self._sides, -1)
        is_lowest = np.ones(shaped.shape, dtype=bool)
        rise = np.zeros(shaped.shape)
        for axis in range(self._dimension):
            before = np.roll(shaped, 1, axis)
            after = np.roll(shaped, -1, axis)
            is_lowest &= shaped <= np.minimum(before, after)
            rise += before + after - 2 * shaped
        may_dip = (is_lowest & (shaped < rise)).reshape(grid.shape)
        may_dip[0] &= grid[0] > NEGATIVE * couplings.scale  # a Goldstone mode has been looked at
        heights = np.where(may_dip, grid, np.inf)[self._half]
        lowest = np.argsort(heights, axis=0)[:_VALLEYS]
        ranks, columns = np.nonzero(np.isfinite(np.take_along_axis(heights, lowest, axis=0)))
        return columns, self._grid[self._half[lowest[ranks, columns]]]

    def _probe(self, couplings: Couplings, sets: Indices, centres: Array, spacing: Array, found: Stability) -> Array:
        """Try a stencil about each centre, and where a paraboloid through it is lowest. Give the best place of each."""
        if not len(sets):
            return np.empty((0, 3))
        places = centres[:, None, :] + self._stencil @ spacing
        if len(centres) == 1:
            values = lowest_eigenvalue(Waves.at(couplings.take(sets), places[0])).T
            places = np.broadcast_to(places, (*values.shape, 3))
        else:
            values = _lowest_at(couplings, sets, places)
        paraboloid = values @ self._to_paraboloid.T
        slope = paraboloid[:, 1 : 1 + self._dimension]
        curvatures, axes = np.linalg.eigh(paraboloid[:, 1 + self._dimension :].reshape(len(sets), self._dimension, -1))
        lengths = -np.einsum("sa,sam->sm", slope, axes) / np.maximum(curvatures, 1e-12 * couplings.scale[sets, None])
        steps = np.stack(
            [np.einsum("sam,sm->sa", axes, np.clip(lengths, -2, 2)), axes[:, :, 0], -axes[:, :, 0]], axis=1
        )
        further = centres[:, None, :] + steps @ spacing
        places = np.concatenate([places, further], axis=1)
        values = np.hstack([values, _lowest_at(couplings, sets, further)])
        best = places[np.arange(len(sets)), values.argmin(axis=1)]
        is_negative = values.min(axis=1) < -NEGATIVE * couplings.scale[sets]
        found.minimal[sets[is_negative]] = False
        found.softest[sets[is_negative]] = best[is_negative]
        return np.asarray(best)


def _lowest_at(couplings: Couplings, sets: Indices, places: Array) -> Array:
    """(sets, places), where each set has places of its own."""
    columns = [lowest_eigenvalue(Waves.at(couplings, q, sets[:, None])) for q in places.transpose(1, 0, 2)]
    return np.hstack(columns)
