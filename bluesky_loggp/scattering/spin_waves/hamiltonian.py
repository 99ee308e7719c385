"""The ground state, the stability and the spectrum of one magnetic domain."""

import functools
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ...checks import Array, Indices, Mask
from .bonds import cross_matrix
from .couplings import BondSums, Complex, Couplings, EnergyCoefficients, Waves
from .layout import Layout
from .magnet import Magnet, is_reciprocal
from .relaxation import relaxed
from .solvers import Modes, Scattering, solve
from .stability import Stability, ZoneSearch

_COEFFICIENTS = 1 << 21  # numbers in the couplings of the sets that are expanded at once
_ELEMENTS = 1 << 19  # and in the matrices that are solved at once, so that they stay in the cache
_REMEMBERED = 4  # a fit asks for the same sets at one block of points after another
_REMEMBERED_ROWS = 1 << 15  # and for their stability before their spectra


class Expansion(NamedTuple):
    couplings: Couplings
    stability: Stability


class ModeSpectrum(NamedTuple):
    """The energies and weights (modes, points, columns). Both are zero where it is not `stable` (points, columns)."""

    energies: Array
    weights: Array
    stable: Mask


class _PointBlock(NamedTuple):
    """Some points with the couplings that they meet. `sets` and `gains` are as for `Waves`."""

    couplings: Couplings
    stable: Mask
    points: slice | Indices
    sets: Indices | None = None
    gains: Array | float = 1.0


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
        self._stable_range: tuple[object, float, float] = (None, 0.0, 0.0)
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

    def spectrum(self, layout: Layout, tensors: Array, factors: Array | None) -> ModeSpectrum:
        """`tensors` (points, 3, 3) weigh the spins' components, and `factors` (points, stated sites) the sites."""
        columns = layout.values.shape[1]
        shape = (len(layout.hkl), columns)
        found = ModeSpectrum(
            np.empty((self.modes, *shape)), np.empty((self.modes, *shape)), np.empty(shape, dtype=bool)
        )
        if factors is not None:
            factors = factors[:, np.tile(self.magnet.origins, 2)]
        seen = Scattering(np.empty(0), tensors * self.magnet.per_cell, factors)
        for across in _slices(columns, self._most_sets):
            for block in self._blocks(layout, layout.values[:, across]):
                points = block.points
                modes = self._solve(block, layout.hkl[points], seen.pick(points))
                for whole, part in zip(found[:2], modes, strict=True):
                    for mode, array in enumerate(part):
                        whole[mode, points, across] = array
                found.stable[points, across] = block.stable if block.sets is None else block.stable[block.sets]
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
        energies, weights = self._solve(_PointBlock(couplings, np.ones(1, dtype=bool), slice(None)), hkl, seen)
        return np.array(energies)[..., 0], np.array(weights)[..., 0]

    def _couplings(self, rows: Array) -> Couplings:
        if not self._relax:
            return Couplings(self._sums.offsets, self.magnet.stated_order, self._of_each_term.combined(rows))
        order = relaxed(self.magnet, rows, "k" in self._relax)
        return Couplings(self._sums.offsets, order, EnergyCoefficients.of(self.magnet, self._sums, rows, order))

    @functools.cached_property
    def _of_each_term(self) -> EnergyCoefficients:
        return EnergyCoefficients.of(self.magnet, self._sums, np.eye(len(self.magnet.zeeman)), self.magnet.stated_order)

    def _known_as_stable(self, values: Array) -> Mask:
        if len(values) == 1:
            return np.array([row.tobytes() in self._stable_rows for row in values[0]], dtype=bool)
        if self._only_changing(values) is None:
            return np.zeros(values.shape[0] * values.shape[1], dtype=bool)
        return np.tile(self.stable(values[0]) & self.stable(values[-1]), len(values))

    def _only_changing(self, values: Array) -> int | None:
        """The one parameter that rises from group to group, if K is linear in it.

        A set that lies between two stable ones is then stable too.
        """
        changing = np.flatnonzero((values[:, 0] != values[0, 0]).any(axis=0))
        return int(changing[0]) if len(changing) == 1 and not self._relax else None

    def _is_stable_throughout(self, values: Array, changing: int) -> bool:
        others = (changing, np.delete(values[0], changing, axis=1).tobytes())
        known, low, high = self._stable_range
        if known != others:
            low = np.inf
            high = -np.inf
        lowest, highest = values[[0, -1], 0, changing]
        if (lowest < low and not self.stable(values[0]).all()) or (
            highest > high and not self.stable(values[-1]).all()
        ):
            return False
        self._stable_range = (others, min(low, lowest), max(high, highest))
        return True

    def _blocks(self, layout: Layout, values: Array) -> Iterator[_PointBlock]:
        """All points, a few at a time, for some columns of the layout's values."""
        groups, columns, _ = values.shape
        step = max(_ELEMENTS // (columns * (2 * max(self.magnet.size, 2)) ** 2), 1)
        if groups == 1:
            couplings, stability = self.expand(values)
            yield from (_PointBlock(couplings, stability.stable, points) for points in _slices(len(layout.hkl), step))
        elif (changing := self._only_changing(values)) is not None and self._is_stable_throughout(values, changing):
            couplings, gains = self._along(values, changing)
            for points in _slices(len(layout.hkl), step):
                yield _PointBlock(couplings, np.ones(columns, dtype=bool), points, gains=gains[layout.groups[points]])
        else:
            for some in _slices(groups, max(self._most_sets // columns, 1)):
                couplings, stability = self.expand(values[some])
                members = np.flatnonzero((layout.groups >= some.start) & (layout.groups < some.stop))
                for part in _slices(len(members), max(step // 4, 1)):
                    sets = (layout.groups[members[part], None] - some.start) * columns + np.arange(columns)
                    yield _PointBlock(couplings, stability.stable, members[part], sets)

    def _along(self, values: Array, changing: int) -> tuple[Couplings, Array]:
        """The couplings in the middle of one parameter's range, with those of its change as further offsets.

        Each group has gains for them, so that all groups share one product of matrices.
        """
        middle = (values[0] + values[-1]) / 2
        half = (values[-1] - values[0]) / 2
        base = self._of_each_term.combined(middle)
        change = self._of_each_term.combined(half)
        used = np.flatnonzero(change.even.any(axis=(1, 2, 3)) | change.odd.any(axis=(1, 2, 3)))
        even = np.concatenate([base.even, change.even[used]])
        odd = np.concatenate([base.odd, change.odd[used]])
        both = EnergyCoefficients(base.frames, even, odd, np.abs(base.torques) + np.abs(change.torques))
        offsets = np.concatenate([self._sums.offsets, self._sums.offsets[used]])
        gains = np.ones((len(values), len(offsets)))
        gains[:, len(base.even) :] = ((values[:, 0, changing] - middle[0, changing]) / half[0, changing])[:, None]
        return Couplings(offsets, self.magnet.stated_order, both), gains

    def _solve(self, block: _PointBlock, hkl: Array, seen: Scattering) -> Modes:
        magnet = self.magnet
        couplings = block.couplings
        sets = block.sets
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
            modes = solve(Waves.at(couplings, q, sets, block.gains), seen._replace(amplitudes=amplitudes), block.stable)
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
