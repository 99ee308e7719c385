"""The classical ground state that lies downhill of the stated one, for many sets of parameters at once."""

import numpy as np

from ...checks import Array, Indices
from .bonds import cross_matrix
from .magnet import Magnet, Order, perpendicular

_STEPS = 100
_LONGEST_STEP = 0.5  # radians
_SETTLED = 1e-12  # of the torque, as a share of the largest field
_FLAT = 1e-9  # and of a curvature
_ROUND_OFF = 1e-14
_LEANING = np.array([1, 1e-5, 1e-5])  # spins that may fall any way fall towards x


def relaxed(magnet: Magnet, values: Array, free_k: bool) -> Order:
    """Newton's method on the spheres of the spins, and in k, within a region of trust. It rolls off saddles."""
    landscape = _Landscape(magnet, values, free_k)
    directions = np.tile(magnet.directions, (len(values), 1, 1))
    k = np.tile(magnet.k, (len(values), 1))
    trust = np.full(len(values), _LONGEST_STEP)
    moving = np.arange(len(values))
    for _ in range(_STEPS):
        here = Order(directions[moving], k[moving])
        first = perpendicular(here.directions)
        tangents = np.stack([first, np.cross(here.directions, first)], axis=2)
        slope, curvature = landscape.derivatives(moving, here, tangents)
        curvatures, axes = np.linalg.eigh(curvature)
        unsettled = (np.abs(slope).max(axis=1) > _SETTLED) | (curvatures[:, 0] < -_FLAT)
        if not unsettled.any():
            break
        step = _step(slope, curvatures, axes, trust[moving], tangents)
        turns = step[:, : 2 * magnet.size].reshape(-1, magnet.size, 2)
        tried = here.directions + np.einsum("sia,siax->six", turns, tangents)
        tried_k = here.k + step[:, -3:] @ landscape.to_k if free_k else here.k
        there = Order(tried / np.linalg.norm(tried, axis=2, keepdims=True), tried_k)
        lower = unsettled & (landscape.energy(moving, there) <= landscape.energy(moving, here) + _ROUND_OFF)
        directions[moving[lower]] = there.directions[lower]
        k[moving[lower]] = there.k[lower]
        trust[moving] = np.where(lower, np.minimum(2 * trust[moving], _LONGEST_STEP), np.abs(step).max(axis=1) / 3)
        moving = moving[unsettled]
    return Order(directions, k if free_k else k[:1])


def _step(slope: Array, curvatures: Array, axes: Array, trust: Array, tangents: Array) -> Array:
    along = np.einsum("sa,sam->sm", slope, axes)
    # Along a symmetry, the curvature away from the minimum is of the order of the slope, and must not attract.
    lengths = -along / (np.abs(curvatures) + np.linalg.norm(slope, axis=1, keepdims=True) + _FLAT)
    on_saddle = (curvatures[:, 0] < -_FLAT) & (np.abs(slope).max(axis=1) < -0.01 * curvatures[:, 0])
    # Where several ways down are alike, the choice must not be left to round-off, or neighbouring sets would differ.
    is_steepest = curvatures < (1 - 1e-6) * curvatures[:, :1]
    leaning = (tangents @ _LEANING * np.cos(np.arange(tangents.shape[1]))[:, None]).reshape(len(axes), -1)
    leaning = np.einsum("sa,sam->sm", np.pad(leaning, [(0, 0), (0, axes.shape[1] - leaning.shape[1])], "edge"), axes)
    is_level = np.abs(along * is_steepest).max(axis=1, keepdims=True) <= _SETTLED
    downhill = (np.where(is_level, leaning, -along) * is_steepest)[on_saddle]
    lengths[on_saddle] += trust[on_saddle, None] * downhill / (np.linalg.norm(downhill, axis=1, keepdims=True) + 1e-300)
    step = np.einsum("sam,sm->sa", axes, lengths)
    return np.asarray(step * np.minimum(1, trust / np.maximum(np.abs(step).max(axis=1), 1e-300))[:, None])


class _Landscape:
    """The classical energy, scaled for each set. The variables of k are its angles along the primitive vectors."""

    def __init__(self, magnet: Magnet, values: Array, free_k: bool) -> None:
        self._magnet = magnet
        self._free_k = free_k
        strengths = values[:, magnet.terms] * magnet.spins[magnet.first] * magnet.spins[magnet.second]
        zeeman = np.einsum("sp,pix->six", values, magnet.zeeman) * magnet.spins[:, None]
        scale = np.abs(strengths).sum(axis=1) + np.abs(zeeman).sum(axis=(1, 2)) + 1e-300
        self._strengths = strengths / scale[:, None]
        self._zeeman = zeeman / scale[:, None, None]
        self._to_pairs = np.arange(magnet.size**2)[:, None] == magnet.first * magnet.size + magnet.second
        self._steps = magnet.cells @ np.linalg.inv(magnet.primitive)
        self.to_k = np.linalg.inv(magnet.primitive).T / (2 * np.pi)
        self._fixed = None if free_k else self._summed(self._bonds(np.arange(len(values)), magnet.k[None]))

    def energy(self, sets: Indices, order: Order) -> Array:
        field = np.einsum("sijxy,sjy->six", self._exchange(sets, order), order.directions)
        return np.asarray(np.einsum("six,six->s", field / 2 - self._zeeman[sets], order.directions))

    def derivatives(self, sets: Indices, order: Order, tangents: Array) -> tuple[Array, Array]:
        """The first and the second."""
        size = 2 * self._magnet.size
        exchange = self._exchange(sets, order)
        field = np.einsum("sijxy,sjy->six", exchange, order.directions) - self._zeeman[sets]
        slope = np.einsum("siax,six->sia", tangents, field).reshape(-1, size)
        blocks = tangents[:, :, None] @ exchange @ tangents[:, None].mT
        curvature = blocks.transpose(0, 1, 3, 2, 4).reshape(-1, size, size)
        curvature[:, range(size), range(size)] -= np.einsum("six,six->si", field, order.directions).repeat(2, axis=1)
        if not self._free_k:
            return slope, curvature
        by_k, mixed, twice_by_k = self._derivatives_by_k(sets, order, tangents)
        return np.hstack([slope, by_k]), np.block([[curvature, mixed], [mixed.mT, twice_by_k]])

    def _derivatives_by_k(self, sets: Indices, order: Order, tangents: Array) -> tuple[Array, Array, Array]:
        magnet = self._magnet
        assert magnet.normal is not None
        turn = cross_matrix(magnet.normal)
        bonds = self._bonds(sets, order.k)
        ones = order.directions[:, magnet.first]
        others = order.directions[:, magnet.second] @ turn.T
        fields = np.einsum("sbxy,sby->sbx", bonds, others)
        once = np.einsum("sbx,sbx->sb", ones, fields) / 2
        twice = np.einsum("sbx,sbxy,sby->sb", ones, bonds, others @ turn.T) / 2
        torques = np.einsum("sbax,sbx->sba", tangents[:, magnet.first], fields)
        mixed = np.einsum("bi,sba,bc->siac", np.eye(magnet.size)[magnet.first], torques, self._steps)
        twice_by_k = np.einsum("sb,bc,bd->scd", twice, self._steps, self._steps)
        return once @ self._steps, mixed.reshape(len(sets), -1, 3), twice_by_k

    def _exchange(self, sets: Indices, order: Order) -> Array:
        return self._summed(self._bonds(sets, order.k)) if self._fixed is None else self._fixed[sets]

    def _bonds(self, sets: Indices, k: Array) -> Array:
        return np.asarray(self._strengths[sets, :, None, None] * self._magnet.turned_matrices(k))

    def _summed(self, bonds: Array) -> Array:
        """(sets, sites, sites, 3, 3)"""
        size = self._magnet.size
        return np.asarray(self._to_pairs @ bonds.reshape(len(bonds), -1, 9)).reshape(-1, size, size, 3, 3)
