"""The ground state, the stability and the spectrum of one magnetic domain."""

import functools
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ...checks import Array, Indices, Mask
from .bonds import cross_matrix
from .couplings import BondSums, Coefficients, Complex, Couplings, Waves
from .layout import Layout
from .magnet import Magnet, is_reciprocal
from .relaxation import relaxed
from .solvers import Scattering, solve
from .stability import Stability, ZoneSearch

_COEFFICIENTS = 1 << 21  # numbers in the couplings of the sets that are expanded at once
_ELEMENTS = 1 << 18  # and in the matrices that are solved at once, so that they stay in the cache
_REMEMBERED = 4  # a fit asks for the same sets at one block of points after another
_REMEMBERED_ROWS = 1 << 15  # and for their stability before their spectra


class Expansion(NamedTuple):
    couplings: Couplings
    stability: Stability


class Spectrum(NamedTuple):
    """The energies and weights (modes, points, columns). Both are zero where it is not `stable` (points, columns)."""

    energies: Array
    weights: Array
    stable: Mask


class Hamiltonian:
    """`relax` names what follows the parameters: "directions", "k", both or neither."""

    def __init__(self, magnet: Magnet, relax: Collection[str]) -> None:
        self.magnet = magnet
        self._relax = relax
        self._sums = BondSums(magnet)
        self._search = ZoneSearch(magnet)
        self._branches = _branches(magnet, "k" in relax)
        self._most_sets = max(
            _COEFFICIENTS // (max(len(self._sums.offsets) * magnet.size**2, len(magnet.first)) * 4), 1
        )
        self._remembered: dict[tuple[tuple[int, ...], bytes], Expansion] = {}
        self._stable_rows: set[bytes] = set()
        self.modes = magnet.size * len(self._branches)

    def expand(self, values: Array) -> Expansion:
        """For `values` (groups, columns, parameters), whose sets are numbered group by group."""
        key = (values.shape, values.tobytes())
        if (expansion := self._remembered.get(key)) is None:
            rows = values.reshape(-1, values.shape[2])
            couplings = self._couplings(rows)
            stability = self._search(couplings, self._known_as_stable(values))
            expansion = Expansion(couplings, stability)
            self._remembered = dict([*self._remembered.items(), (key, expansion)][-_REMEMBERED:])
            if len(self._stable_rows) > _REMEMBERED_ROWS:
                self._stable_rows = set()
            if len(values) == 1:
                self._stable_rows.update(map(np.ndarray.tobytes, rows[stability.stable]))
        return expansion

    def stable(self, rows: Array) -> Mask:
        stable = self._known_as_stable(rows[None])
        unknown = np.flatnonzero(~stable)
        for some in _slices(len(unknown), self._most_sets):
            stable[unknown[some]] = self.expand(rows[None, unknown[some]]).stability.stable
        return stable

    def spectrum(self, layout: Layout, tensors: Array, factors: Array | None) -> Spectrum:
        """`tensors` (points, 3, 3) weigh the components of the spins, and `factors` (points, stated sites) the sites."""
        groups, columns, _ = layout.values.shape
        shape = (len(layout.hkl), columns)
        found = Spectrum(np.empty((self.modes, *shape)), np.empty((self.modes, *shape)), np.empty(shape, dtype=bool))
        if factors is not None:
            factors = factors[:, np.tile(self.magnet.origins, 2)]
        seen = Scattering(np.empty(0), tensors * self.magnet.per_cell, factors)
        for across in _slices(columns, self._most_sets):
            width = across.stop - across.start
            for some in _slices(groups, max(self._most_sets // width, 1)):
                couplings, stability = self.expand(layout.values[some, across])
                for points, sets in self._blocks(layout, some, width):
                    block = self._solve(couplings, stability.stable, layout.hkl[points], sets, seen.pick(points))
                    for whole, part in zip(found[:2], block, strict=True):
                        for mode, array in enumerate(part):
                            whole[mode, points, across] = array
                    found.stable[points, across] = stability.stable if sets is None else stability.stable[sets]
        if not found.stable.all() or np.isnan(found.energies.sum()):
            found.stable[np.isnan(found.energies).any(axis=0)] = False
            np.copyto(found.energies, 0, where=~found.stable)
            np.copyto(found.weights, 0, where=~found.stable)
        return found

    def generic_spectrum(self, hkl: Array, tensors: Array, factors: Array | None) -> tuple[Array, Array]:
        """(modes, points), for parameters in no special ratio, made stable by a field that breaks no symmetry."""
        values = np.random.default_rng(0).uniform(0.5, 1.5, (1, len(self.magnet.zeeman)))
        couplings = self._couplings(values)
        diagonal = range(2 * self.magnet.size)
        couplings.even[0, diagonal, diagonal] += 1.5 * couplings.scale
        seen = Scattering(
            np.empty(0), tensors, None if factors is None else factors[:, np.tile(self.magnet.origins, 2)]
        )
        energies, weights = self._solve(couplings, np.ones(1, dtype=bool), hkl, None, seen)
        return np.array(energies)[..., 0], np.array(weights)[..., 0]

    def _couplings(self, rows: Array) -> Couplings:
        if not self._relax:
            return Couplings(self._sums.offsets, self.magnet.stated_order, self._of_each_term.combined(rows))
        order = relaxed(self.magnet, rows, "k" in self._relax)
        return Couplings(self._sums.offsets, order, Coefficients.of(self.magnet, self._sums, rows, order))

    @functools.cached_property
    def _of_each_term(self) -> Coefficients:
        return Coefficients.of(self.magnet, self._sums, np.eye(len(self.magnet.zeeman)), self.magnet.stated_order)

    def _known_as_stable(self, values: Array) -> Mask:
        if len(values) == 1:
            return np.array([row.tobytes() in self._stable_rows for row in values[0]], dtype=bool)
        if self._relax or (values != values[0]).any(axis=(0, 1)).sum() != 1:
            return np.zeros(values.shape[0] * values.shape[1], dtype=bool)
        # K is linear in the parameters, so a set between two stable ones is stable. The groups are in order.
        return np.tile(self.stable(values[0]) & self.stable(values[-1]), len(values))

    def _blocks(self, layout: Layout, some: slice, width: int) -> Iterator[tuple[slice | Indices, Indices | None]]:
        """The points of some groups, a few at a time, with the sets of each if they differ."""
        step = max(_ELEMENTS // (width * (2 * max(self.magnet.size, 2)) ** 2), 1)
        if len(layout.values) == 1:
            yield from ((points, None) for points in _slices(len(layout.hkl), step))
            return
        members = np.flatnonzero((layout.groups >= some.start) & (layout.groups < some.stop))
        for part in _slices(len(members), max(step // 4, 1)):
            yield members[part], (layout.groups[members[part], None] - some.start) * width + np.arange(width)

    def _solve(
        self, couplings: Couplings, stable: Mask, hkl: Array, sets: Indices | None, seen: Scattering
    ) -> tuple[list[Array], list[Array]]:
        magnet = self.magnet
        k = couplings.order.k
        shape = (len(hkl), couplings.sets if sets is None else sets.shape[1])
        if len(k) > 1:  # each set has wave vectors of its own
            sets = np.broadcast_to(np.arange(couplings.sets) if sets is None else sets, shape).reshape(-1, 1)
            points = np.repeat(np.arange(shape[0]), shape[1])
            hkl = hkl[points]
            seen = seen.pick(points)
        across = couplings.frames[:, :, :2] * np.sqrt(magnet.spins)[:, None, None]
        energies: list[Array] = []
        weights: list[Array] = []
        for shift, projector in self._branches:
            amplitudes = across @ projector.T
            if shift:
                # A phase that all sites share has no effect, and without it the amplitudes are often real.
                phases = np.exp(-2j * np.pi * shift * k @ (magnet.positions - magnet.positions[0]).T)
                amplitudes = np.real_if_close(amplitudes * phases[:, :, None, None])
            amplitudes = amplitudes.swapaxes(1, 2).reshape(len(amplitudes), -1, 3)
            q = hkl - shift * (k if sets is None or len(k) == 1 else k[sets[:, 0]])
            modes = solve(Waves.at(couplings, q, sets), seen._replace(amplitudes=amplitudes), stable)
            energies += [energy.reshape(shape) for energy in modes[0]]
            weights += [weight.reshape(shape) for weight in modes[1]]
        return energies, weights


def _branches(magnet: Magnet, free_k: bool) -> list[tuple[int, Array | Complex]]:
    """A neutron at Q sees the modes at Q - shift k, each through one Fourier component of the spiral's rotation."""
    if magnet.normal is None:
        return [(0, np.eye(3))]
    along = np.outer(magnet.normal, magnet.normal)
    if is_reciprocal(2 * magnet.k, magnet.primitive) and not free_k:  # Q + k and Q - k are then one
        return [(0, along), (1, np.eye(3) - along)]
    turning = (np.eye(3) - along - 1j * cross_matrix(magnet.normal)) / 2
    return [(0, along), (1, turning), (-1, turning.conj())]


def _slices(length: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, length)) for start in range(0, length, step))
