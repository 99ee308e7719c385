"""The energies and weights of the modes, by the quickest method that the couplings allow.

A mode z solves omega z = sigma K z, with sigma = [[0, i], [-i, 0]] and z* sigma z = 1 (Colpa, Physica A 93, 327).
The quick methods lose digits near zero energy, and leave those modes to the general one.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...checks import Array, Indices, Mask
from .couplings import Complex, Waves

# As shares of the scale of the couplings:
_SOFT = 1e-3  # an energy that is left to the general method
_SHIFT = 1e-11  # what that adds to K, so that a Goldstone mode has a Cholesky factor
_ZERO = 1e-6  # an energy that is taken as none
_DIVERGENT = 1e3  # z* z of a mode at zero energy whose weight has no limit
_ROUND_OFF = 1e-12

Modes = tuple[list[Array], list[Array]]  # energies and weights, each (points, columns), the lowest first


class Scattering(NamedTuple):
    """The weight of a mode z is a* tensor a, where the vector a is the sum of z times `amplitudes` and `factors`."""

    amplitudes: Array | Complex  # (sets or 1, 2 sites, 3)
    tensors: Array  # (points, 3, 3)
    factors: Array | None  # (points, 2 sites), if the sites differ in them

    def pick(self, points: Indices | slice) -> "Scattering":
        return Scattering(self.amplitudes, self.tensors[points], None if self.factors is None else self.factors[points])

    def weights(self, waves: Waves, vectors: Array | Complex) -> Array:
        """Of the columns of `vectors` (points, columns, 2 sites, modes)."""
        if self.factors is not None:
            vectors = vectors * self.factors[:, None, :, None]
        scattered = waves.of_sets(self.amplitudes).mT @ vectors
        projected = self.tensors[:, None] @ scattered
        return np.asarray(np.maximum((scattered.conj() * projected).real.sum(axis=2), 0))

    def form(self, waves: Waves, basis: Array) -> Array | Complex:
        """The G (rows, rows, points, columns or 1) for which a weight is z* G z, with z in the rows of `basis`."""
        amplitudes = self.amplitudes if self.factors is not None else basis @ self.amplitudes
        products = np.einsum("sax,sby->xyabs", amplitudes.conj(), amplitudes)
        form = waves.sum(self.tensors.reshape(-1, 9), products.reshape(9, *products.shape[2:]))
        if self.factors is not None:
            scaled = basis * self.factors[:, None, :]
            form = np.einsum("nia,najm->nijm", scaled, np.einsum("njb,nabm->najm", scaled, form))
        return np.ascontiguousarray(np.moveaxis(form, 0, 2))


def solve(waves: Waves, scattering: Scattering, stable: Mask) -> Modes:
    """The result means nothing for the sets that are not `stable`. It is NaN where K is found to be negative."""
    couplings = waves.couplings
    with np.errstate(all="ignore"):
        if couplings.oscillators:
            energies, weights = _oscillators(waves, scattering)
        elif couplings.is_split and couplings.size == 2:
            energies, weights = _two_sites(waves, scattering)
        elif couplings.is_split:
            energies, weights = _split(waves, scattering, stable)
        elif couplings.is_real and not np.iscomplexobj(scattering.amplitudes):
            energies, weights = _real(waves, scattering, stable)
        else:
            return _general(waves, scattering, stable)
    is_soft = ~(energies[0] > waves.of_sets(_SOFT * couplings.scale))
    if is_soft.any() and (is_soft := is_soft & waves.of_sets(stable)).any():
        points, columns = np.nonzero(is_soft)
        exact = _general(waves.pick(points, columns), scattering.pick(points), stable)
        for array, values in zip([*energies, *weights], [*exact[0], *exact[1]], strict=True):
            array[points, columns] = values[:, 0]
    return energies, weights


def lowest_eigenvalue(waves: Waves) -> Array:
    """Of K, as (points, columns)."""
    couplings = waves.couplings
    if couplings.oscillators:
        values = [value for mode in couplings.oscillators for value in waves.along(mode)]
    elif couplings.is_split and couplings.size == 2:
        values = [_Hermitian.of(waves, first).lowest() for first in (0, 2)]
    else:
        blocks = waves.blocks() if couplings.is_split else [waves.matrices()]
        values = [np.asarray(np.linalg.eigvalsh(block)[..., 0], dtype=float) for block in blocks]
    return functools.reduce(np.minimum, values)


def _oscillators(waves: Waves, scattering: Scattering) -> Modes:
    """Each has omega^2 = p r, x^2 = r / 2 omega, y^2 = p / 2 omega and y x = -i / 2."""
    couplings = waves.couplings
    is_degenerate = couplings.size == 2 and couplings.is_degenerate
    energies: list[Array] = []
    weights: list[Array] = []
    for number, mode in enumerate(couplings.oscillators):
        form = scattering.form(waves, np.kron(np.eye(2), mode.vector).astype(float))
        if number == 0 or not is_degenerate:
            p, r = waves.along(mode)
            energy = np.sqrt(p) * np.sqrt(r)
        else:
            p, r = r, p
        weight = r * (np.abs(form[0, 0].real) / 2)
        weight += p * (np.abs(form[1, 1].real) / 2)
        weight /= energy
        if np.iscomplexobj(form) and np.abs(form[0, 1].imag).max() > _ROUND_OFF * np.abs(form).max():
            np.maximum(weight + form[0, 1].imag, 0, out=weight)
        energies.append(energy)
        weights.append(weight)
    if couplings.size == 1 or is_degenerate:
        return energies, weights
    is_lower = energies[0] < energies[1]
    in_order = [np.where(is_lower, weights[0], weights[1]), np.where(is_lower, weights[1], weights[0])]
    return [np.minimum(energies[0], energies[1]), np.maximum(energies[0], energies[1])], in_order


class _Hermitian(NamedTuple):
    """[[first, real + i imaginary], [real - i imaginary, second]]"""

    first: Array
    second: Array
    real: Array
    imaginary: Array | float

    @classmethod
    def of(cls, waves: Waves, at: int) -> "_Hermitian":
        return cls(waves.real(at, at), waves.real(at + 1, at + 1), waves.real(at, at + 1), waves.imaginary(at, at + 1))

    @classmethod
    def within(cls, matrix: Array | Complex, at: int) -> "_Hermitian":
        corner = matrix[at, at + 1]
        return cls(matrix[at, at].real, matrix[at + 1, at + 1].real, corner.real, corner.imag)

    def determinant(self) -> Array:
        return self.first * self.second - self.real**2 - self.imaginary**2

    def lowest(self) -> Array:
        half_gap = np.sqrt((self.first - self.second) ** 2 / 4 + self.real**2 + self.imaginary**2)
        return np.asarray((self.first + self.second) / 2 - half_gap)

    def traces(self, other: "_Hermitian") -> tuple[Array, Array]:
        """Of its product with the other, and with the other's adjugate."""
        corners = 2 * self.real * other.real + 2 * self.imaginary * other.imaginary
        straight = self.first * other.first + self.second * other.second
        return straight + corners, self.first * other.second + self.second * other.first - corners


def _two_sites(waves: Waves, scattering: Scattering) -> Modes:
    """The omega^2 are the eigenvalues, mean +- half_gap, of R P. Its projectors are 1/2 +- (R P - mean) / 2 half_gap.

    A mode has x x* = projector R / 2 omega, y y* = P projector / 2 omega, and y x* = -i projector* / 2.
    """
    p = _Hermitian.of(waves, 0)
    r = _Hermitian.of(waves, 2)
    form = scattering.form(waves, np.eye(4))
    xx = _Hermitian.within(form, 0)
    yy = _Hermitian.within(form, 2)
    mean = (p.first * r.first + p.second * r.second) / 2 + p.real * r.real + p.imaginary * r.imaginary
    of_p = p.determinant()
    of_r = r.determinant()
    half_gap = np.sqrt(np.abs(mean**2 - of_p * of_r))
    # Between modes that are all but degenerate, any division of the weight will do.
    inverse = 1 / np.maximum(half_gap, 1e-5 * mean)
    total = xx.traces(r)[0] + yy.traces(p)[0]
    excess = (mean * total - of_r * xx.traces(p)[1] - of_p * yy.traces(r)[1]) * inverse
    energies = [np.sqrt(mean - half_gap), np.sqrt(mean + half_gap)]
    weights = [(total - excess) / (4 * energies[0]), (total + excess) / (4 * energies[1])]
    if np.abs(xy := form[:2, 2:]).max() > _ROUND_OFF * np.abs(form).max():
        moved = _mixed_trace(xy, p, r) * inverse / 2
        shared = (xy[0, 0] + xy[1, 1]).imag / 2
        weights = [weights[0] + shared - moved, weights[1] + shared + moved]
    return energies, [np.maximum(weight, 0, out=weight) for weight in weights]


def _mixed_trace(xy: Array | Complex, p: _Hermitian, r: _Hermitian) -> Array | float:
    """The imaginary part of the trace of xy (P R - mean)."""
    across = xy[0, 0] - xy[1, 1]
    trace: Array | float = 0.0
    if np.ndim(p.imaginary):
        trace = across.real * (r.real * p.imaginary - r.imaginary * p.real)
        trace += p.imaginary * (xy[1, 0].real * r.second - xy[0, 1].real * r.first)
        trace += r.imaginary * (xy[1, 0].real * p.first - xy[0, 1].real * p.second)
    if np.iscomplexobj(xy):
        trace = trace + across.imag / 2 * (r.first * p.first - r.second * p.second)
        trace += p.real * (xy[1, 0].imag * r.second + xy[0, 1].imag * r.first)
        trace += r.real * (xy[1, 0].imag * p.first + xy[0, 1].imag * p.second)
    return trace


def _split(waves: Waves, scattering: Scattering, stable: Mask) -> Modes:
    """With R = L L*, the omega^2 are the eigenvalues of L* P L."""
    p, r = waves.blocks()
    root, _ = _root(waves, r, stable)
    squares, vectors = np.linalg.eigh(root.conj().mT @ p @ root)
    energies = np.sqrt(squares)[..., None, :]
    x = root @ vectors / np.sqrt(2 * energies)
    y = p @ x / energies
    weights = scattering.weights(waves, np.concatenate([x, -1j * y], axis=2))
    return list(np.moveaxis(energies[..., 0, :], 2, 0)), list(np.moveaxis(weights, 2, 0))


def _real(waves: Waves, scattering: Scattering, stable: Mask) -> Modes:
    """With a real K = L L*, the matrix L* sigma L is imaginary. Its square is real, and has each omega^2 twice.

    The two eigenvectors are the real and the imaginary part of a mode, whose weights add.
    """
    size = waves.couplings.size
    root, _ = _root(waves, waves.matrices(), stable)
    turned = np.concatenate([root[..., size:, :], -root[..., :size, :]], axis=2)
    antisymmetric = root.mT @ turned
    squares, vectors = np.linalg.eigh(antisymmetric.mT @ antisymmetric)
    energies = np.sqrt(squares[..., ::2])
    parts = scattering.weights(waves, turned @ vectors)
    weights = (parts[..., ::2] + parts[..., 1::2]) / (2 * energies)
    return list(np.moveaxis(energies, 2, 0)), list(np.moveaxis(weights, 2, 0))


def _general(waves: Waves, scattering: Scattering, stable: Mask) -> Modes:
    """With K = L L*, the omega are the upper half of the eigenvalues of L* sigma L."""
    size = waves.couplings.size
    scale = waves.of_sets(waves.couplings.scale)[..., None]
    root, is_negative = _root(waves, waves.matrices(), stable)
    turned = 1j * np.concatenate([root[..., size:, :], -root[..., :size, :]], axis=2)
    energies, vectors = np.linalg.eigh(root.conj().mT @ turned)
    energies = np.maximum(energies[..., size:], _SHIFT * scale / 2)
    modes = turned @ vectors[..., size:] / np.sqrt(energies)[..., None, :]
    weights = scattering.weights(waves, modes)
    # The shift has raised each omega by z* z times itself, and that of a Goldstone mode by all that it has.
    norms = (modes.real**2 + modes.imag**2).sum(axis=2)
    energies = np.sqrt(np.maximum(energies * (energies - 2 * _SHIFT * scale * norms), 0))
    # What diverges there is part of the Bragg peak. A ferromagnet's weight has a limit, and keeps it.
    weights[(energies < _ZERO * scale) & (norms > _DIVERGENT)] = 0
    energies[is_negative] = np.nan
    return list(np.moveaxis(energies, 2, 0)), list(np.moveaxis(weights, 2, 0))


def _root(waves: Waves, matrices: Array | Complex, stable: Mask) -> tuple[Array | Complex, Mask]:
    """An L for which L L* is each matrix, shifted a little; and which of them are clearly negative."""
    scale = waves.of_sets(waves.couplings.scale)[..., None]
    identity = np.eye(matrices.shape[-1])
    if not stable.all():
        matrices = np.where(waves.of_sets(stable)[..., None, None], matrices, identity)
    try:
        root: np.ndarray = np.linalg.cholesky(matrices + _SHIFT * scale[..., None] * identity)
        is_negative: np.ndarray = np.zeros(matrices.shape[:2], dtype=bool)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        root = vectors * np.sqrt(np.maximum(values, 0) + _SHIFT * scale)[..., None, :]
        is_negative = values[..., 0] < -waves.of_sets(waves.couplings.tolerance)
    return root, is_negative
