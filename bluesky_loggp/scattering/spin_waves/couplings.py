"""The energy of small deviations from the ordered state, for many sets of parameters.

Each S is sqrt(S) (x e1 + y e2) + (S - (x^2 + y^2) / 2) e3, with [x, y] = i. It points along the magnetic moment, and so
against the electrons' spin, which makes the frame left-handed.

With z = (all x, all y), the energy is the sum over q of z* K(q) z / 2, and K(q) is a sum over the offsets d of
even cos(2 pi q.d) + i odd sin(2 pi q.d). Its blocks are P between the x, and R between the y. Where nothing joins an x
to a y, the problem has half the size.
"""

import copy
import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ...checks import Array, Indices
from .magnet import Magnet, Order, perpendicular, planes

Complex = NDArray[np.complex128]

# As shares of the scale:
_NEGLIGIBLE = 1e-10
_NEGATIVE = 1e-7


class BondSums:
    """What gathers the bonds of a magnet into the coefficients of its distinct offsets, of which zero is the first."""

    def __init__(self, magnet: Magnet) -> None:
        offsets = np.vstack([np.zeros(3), magnet.offsets])
        rounded = offsets.round(9)
        signs = np.sign(rounded[np.arange(len(rounded)), (rounded != 0).argmax(axis=1)])
        _, firsts, numbers = np.unique(rounded * signs[:, None] + 0.0, axis=0, return_index=True, return_inverse=True)
        self.offsets: Array = (offsets * signs[:, None])[firsts]
        bonds = np.arange(len(magnet.first))
        slots = (numbers.ravel()[1:] * magnet.size + magnet.first) * magnet.size + magnet.second
        roots = np.sqrt(magnet.spins[magnet.first] * magnet.spins[magnet.second])
        shape = (len(self.offsets) * magnet.size**2, len(bonds))
        self.even = sparse.csr_array((roots, (slots, bonds)), shape)
        self.odd = sparse.csr_array((roots * signs[1:], (slots, bonds)), shape)
        self.field = sparse.csr_array((magnet.spins[magnet.second], (magnet.first, bonds)), (magnet.size, len(bonds)))


class EnergyCoefficients(NamedTuple):
    """Of the energy about an order. All but the frames are linear in the parameters."""

    frames: Array  # (sets or 1, sites, 3, 3): the rows e1, e2 and e3 of each site
    even: Array  # (offsets, 2 sites, 2 sites, sets)
    odd: Array
    torques: Array  # (sites, 2, sets): the field across each spin, in meV

    @classmethod
    def of(cls, magnet: Magnet, sums: BondSums, values: Array, order: Order) -> "EnergyCoefficients":
        """For rows of `values`."""
        size = magnet.size
        sets = len(values)
        matrices = magnet.turned_matrices(order.k)
        frames = _frames(magnet, order.directions, matrices)
        local = (frames[:, magnet.first] @ matrices @ frames[:, magnet.second].mT).transpose(1, 2, 3, 0)
        strengths = values.T[magnet.terms]
        across = (local[:, :2, :2] * strengths[:, None, None]).reshape(-1, 4 * sets)
        even = _by_component(sums.even @ across, size)
        field = (sums.field @ (local[:, :, 2] * strengths[:, None]).reshape(-1, 3 * sets)).reshape(size, 3, sets)
        field -= (frames @ np.tensordot(values, magnet.zeeman, 1)[..., None])[..., 0].transpose(1, 2, 0)
        even[0, range(2 * size), range(2 * size)] -= np.tile(field[:, 2], (2, 1))
        return cls(frames, even, _by_component(sums.odd @ across, size), field[:, :2])

    def combined(self, values: Array) -> "EnergyCoefficients":
        """For rows of `values`, if these have one set for each parameter, in which only that is 1."""
        even, odd, torques = (np.tensordot(part, values.T, 1) for part in self[1:])
        return EnergyCoefficients(self.frames, even, odd, torques)


class Couplings:
    """The coefficients of K, and which shortcuts they allow.

    Attributes
    ----------
    scale : array (sets,)
        A bound on the eigenvalues of K, in meV.
    tolerance : array (sets,)
        How far below zero one of them may lie, by round-off or because the directions were rounded.
    """

    def __init__(self, offsets: Array, order: Order, coefficients: EnergyCoefficients) -> None:
        self.offsets = offsets
        self.order = order
        self.frames, self.even, self.odd, self.torques = coefficients
        self.size, _, self.sets = self.torques.shape
        sizes = np.abs(self.even)
        self._row_sums = np.maximum(sizes, np.abs(self.odd), out=sizes).sum(axis=0).sum(axis=1)
        self.scale: Array = np.maximum(self._row_sums.max(axis=0), 1e-30)
        self.tolerance: Array = _NEGATIVE * self.scale + 2 * np.abs(self.torques).max(axis=(0, 1))

    def take(self, sets: Indices) -> "Couplings":
        """Those of some sets. They keep the shortcuts that have been found for all."""
        some = self._copy()
        some.sets = len(sets)
        some.order = Order(*(part if len(part) == 1 else part[sets] for part in self.order))
        some.frames = self.frames if len(self.frames) == 1 else self.frames[sets]
        for name in ("even", "odd", "torques", "scale", "tolerance", "_row_sums"):
            setattr(some, name, getattr(self, name).take(sets, axis=-1))
        return some

    def moved_to(self, centres: Array) -> "Couplings":
        """Those of K(centre + q), with a centre for each set. They multiply all cosines of q, and then all sines."""
        angles = (2 * np.pi * self.offsets @ centres.T)[:, None, None]
        cosines = np.cos(angles)
        sines = np.sin(angles)
        moved = self._copy()
        moved.even = np.concatenate([self.even * cosines, self.even * -sines])
        if not self.is_real:
            moved.odd = np.concatenate([self.odd * sines, self.odd * cosines])
        return moved

    def _copy(self) -> "Couplings":
        other = copy.copy(self)
        vars(other).update(is_real=self.is_real, is_split=self.is_split)
        vars(other).pop("oscillators", None)
        return other

    def lower_bound(self) -> Array:
        """Gershgorin's, on the eigenvalues of K at any q. It is not below zero where no bond is frustrated."""
        own = np.diagonal(self.even[0]).T
        return np.asarray((own + np.abs(own) - self._row_sums).min(axis=0))

    def is_negligible(self, coefficients: Array) -> bool:
        return bool((np.abs(coefficients).reshape(-1, self.sets).max(axis=0) <= _NEGLIGIBLE * self.scale).all())

    @functools.cached_property
    def is_real(self) -> bool:
        return self.is_negligible(self.odd)

    @functools.cached_property
    def is_split(self) -> bool:
        """Whether nothing joins an x to a y."""
        return all(self.is_negligible(part[:, : self.size, self.size :]) for part in (self.even, self.odd))

    @functools.cached_property
    def oscillators(self) -> list["Oscillator"]:
        """The modes, if they are the same at every q: those of one site, or of two that are alike. Else none."""
        if not self.is_split or self.size > 2:
            return []
        p = self.even[:, : self.size, : self.size]
        r = self.even[:, self.size :, self.size :]
        if self.size == 1:
            return [Oscillator(np.ones(1), p[:, 0, 0], r[:, 0, 0])]
        if not (self.is_real and all(self.is_negligible(part[:, 0, 0] - part[:, 1, 1]) for part in (p, r))):
            return []
        return [
            Oscillator(np.array([1, sign]) / np.sqrt(2), p[:, 0, 0] + sign * p[:, 0, 1], r[:, 0, 0] + sign * r[:, 0, 1])
            for sign in (1, -1)
        ]

    @functools.cached_property
    def is_degenerate(self) -> bool:
        """Whether two oscillators only exchange P and R, as those of an antiferromagnet with an easy axis do."""
        one, other = self.oscillators
        return self.is_negligible(one.p - other.r) and self.is_negligible(one.r - other.p)


class Oscillator(NamedTuple):
    """An eigenvector of both P and R, with the coefficients (offsets, sets) of its two eigenvalues."""

    vector: Array
    p: Array
    r: Array


class Waves(NamedTuple):
    """Wave vectors, each of which meets all sets of the couplings, or else the sets in its row of `sets`."""

    couplings: Couplings
    cosines: Array  # of 2 pi q.d, (points, offsets)
    sines: Array | None
    sets: Indices | None

    @classmethod
    def at(cls, couplings: Couplings, q: Array, sets: Indices | None = None, gains: Array | float = 1.0) -> "Waves":
        """`gains` (points, offsets) multiply the coefficients."""
        angles = q @ (2 * np.pi * couplings.offsets.T)
        return cls(couplings, gains * np.cos(angles), None if couplings.is_real else gains * np.sin(angles), sets)

    @classmethod
    def about(cls, couplings: Couplings, centres: Array, q: Array) -> "Waves":
        """At q plus each set's own centre."""
        angles = q @ (2 * np.pi * couplings.offsets.T)
        features = np.hstack([np.cos(angles), np.sin(angles)])
        return cls(couplings.moved_to(centres), features, None if couplings.is_real else features, None)

    def pick(self, points: Indices, columns: Indices) -> "Waves":
        """Some pairs of a wave vector and a set, as one column."""
        sets = columns if self.sets is None else self.sets[points, columns]
        sines = None if self.sines is None else self.sines[points]
        return Waves(self.couplings, self.cosines[points], sines, sets[:, None])

    def of_sets(self, values: np.ndarray) -> np.ndarray:
        """What has a first axis of sets, or of length 1, as what broadcasts to (points, columns, ...)."""
        return values[None] if self.sets is None or len(values) == 1 else values[self.sets]

    def sum(self, features: Array, coefficients: Array) -> Array:
        """(points, f) and (f, ..., sets) give (points, ..., columns)."""
        if self.sets is None or coefficients.shape[-1] == 1:
            flat = features @ coefficients.reshape(len(coefficients), -1)
            return np.asarray(flat.reshape(len(features), *coefficients.shape[1:]))
        return np.asarray(np.einsum("nf,f...nm->n...m", features, coefficients[..., self.sets]))

    def real(self, row: int, column: int) -> Array:
        """Of an element of K."""
        return self.sum(self.cosines, self.couplings.even[:, row, column])

    def imaginary(self, row: int, column: int) -> Array | float:
        return 0.0 if self.sines is None else self.sum(self.sines, self.couplings.odd[:, row, column])

    def matrices(self, part: slice = slice(None)) -> Array | Complex:
        """K, or a block on its diagonal, as (points, columns, rows, rows)."""
        matrices: Array | Complex = self.sum(self.cosines, self.couplings.even[:, part, part])
        if self.sines is not None:
            matrices = matrices + 1j * self.sum(self.sines, self.couplings.odd[:, part, part])
        return np.moveaxis(matrices, 3, 1)

    def blocks(self) -> tuple[Array | Complex, Array | Complex]:
        """P and R."""
        size = self.couplings.size
        return self.matrices(slice(size)), self.matrices(slice(size, None))

    def along(self, mode: Oscillator) -> tuple[Array, Array]:
        """Its eigenvalues of P and of R."""
        return self.sum(self.cosines, mode.p), self.sum(self.cosines, mode.r)


def _by_component(blocks: Array, size: int) -> Array:
    """From a 2 x 2 block for each offset and pair of sites, to (offsets, 2 sites, 2 sites, sets)."""
    sets = blocks.shape[1] // 4
    return blocks.reshape(-1, size, size, 2, 2, sets).transpose(0, 3, 1, 4, 2, 5).reshape(-1, 2 * size, 2 * size, sets)


def _frames(magnet: Magnet, directions: Array, matrices: Array) -> Array:
    """With e2 chosen, where that can be done, so that nothing joins an x to a y."""
    some = np.unique(np.linspace(0, len(directions) - 1, 3).astype(int))
    tried = matrices[some] if len(matrices) > 1 else matrices
    normals = planes(directions, magnet.axes if magnet.normal is None else np.vstack([magnet.normal, magnet.axes]))
    for normal in normals:
        frames = _frames_towards(normal[some], directions[some])
        joining = np.einsum("...x,...xy,...y", frames[:, magnet.first, 0], tried, frames[:, magnet.second, 1])
        if (np.abs(joining) < _NEGLIGIBLE).all():
            break
    return _frames_towards(normal, directions)


def _frames_towards(normal: Array, directions: Array) -> Array:
    first = np.cross(normal[:, None, :], directions)
    lengths = np.linalg.norm(first, axis=2, keepdims=True)
    first = np.where(lengths > 1e-6, first / np.maximum(lengths, 1e-6), perpendicular(directions))
    return np.stack([first, np.cross(first, directions), directions], axis=2)
