"""The convolution of S(Q, E) with a Gaussian resolution.

`Ellipsoids` hold the resolution at some points. A `Convolution` says at which nodes S is needed, and averages what it
is then given. So it calls no model itself, and serves any geometry that can name the (h, k, l, en) of its points.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..checks import Array, Indices, Mask, Rows
from .lineshapes import Floats, bose_occupation, voigt
from .quadrature import VARIANTS, CellRule, Rule
from .spectrometer import Spectrometer

_ANTI_STOKES_REACH = 5  # widths above zero energy, past which no line of negative energy is seen


class Ellipsoids(NamedTuple):
    """The resolution at some points.

    Attributes
    ----------
    centres : array (points, d)
    factors : array (points, d, d)
        They take standard normal numbers to offsets from the centres. They are NaN where there are no angles.
    variants : array (points,)
        Which set of a rule's nodes each point takes.
    """

    centres: Array
    factors: Array
    variants: Indices

    @classmethod
    def of(cls, centres: Array, factors: Array, first: int = 0) -> "Ellipsoids":
        """`first` is the number of the first point in a longer list."""
        return cls(centres, factors, (first + np.arange(len(centres))) % VARIANTS)

    @classmethod
    def at(cls, spectrometer: Spectrometer, hkle: Array, first: int = 0) -> "Ellipsoids":
        """At rows of (h, k, l, en), as `Convolution.of_modes` needs them.

        The first two normal numbers move Q along the long and the short axis in the plane, the third moves it
        vertically, and the last moves the energy alone.
        """
        angles = spectrometer.angles(hkle)
        closed = np.isfinite(angles).all(axis=1)
        factors = np.full((len(hkle), 4, 4), np.nan)
        if closed.any():
            to_table = np.eye(4)
            to_table[:3, :3] = spectrometer.orientation.matrix
            covariances = to_table @ spectrometer.hkle_covariance(angles[closed]) @ to_table.T
            roots = np.linalg.cholesky(covariances)
            # So that a rule which is finer along one axis suits every direction of Q.
            roots[:, :, :2] = roots[:, :, :2] @ np.linalg.svd(roots[:, :2, :2]).Vh.mT
            factors[closed] = np.linalg.inv(to_table) @ roots
        return cls.of(hkle, factors, first)

    @classmethod
    def along_principal_axes(cls, centres: Array, covariances: Array) -> "Ellipsoids":
        """The longest axis comes first, since the first coordinates of quasi-random nodes are the most even."""
        variances, axes = np.linalg.eigh(covariances)
        factors = axes * np.sqrt(np.maximum(variances, 0))[:, None, :]
        return cls.of(centres, factors[:, :, ::-1])

    @property
    def possible(self) -> Mask:
        """Which points the instrument has angles for."""
        return np.asarray(np.isfinite(self.factors).all(axis=(1, 2)))

    def take(self, rows: Rows) -> "Ellipsoids":
        return Ellipsoids(self.centres[rows], self.factors[rows], self.variants[rows])

    def joined(self, other: "Ellipsoids") -> "Ellipsoids":
        return Ellipsoids(
            np.concatenate([self.centres, other.centres]),
            np.concatenate([self.factors, other.factors]),
            np.concatenate([self.variants, other.variants]),
        )

    def in_next_variants(self) -> "Ellipsoids":
        """The same, with other nodes."""
        return self._replace(variants=(self.variants + 1) % VARIANTS)

    def elastic_line(self) -> Array:
        """The height at each point of a line that is sharp at zero energy, as a share of its top."""
        variances = (self.factors[:, 3] ** 2).sum(axis=1)
        return np.asarray(np.exp(-0.5 * np.minimum(self.centres[:, 3] ** 2 / variances, 200)))


class Convolution:
    """The average over each of some ellipsoids, by one rule.

    Values at the nodes are arrays that broadcast to (nodes, sets), with a column for each set of a model's parameters.

    Parameters
    ----------
    ellipsoids : Ellipsoids
    rule : Rule
        For `of_modes`, a rule in three dimensions. For `of_intensity`, a Sobol rule in all of them.

    Attributes
    ----------
    nodes : array (d, points times the rule's size)
        A row for each coordinate. The nodes of one point lie together.
    """

    def __init__(self, ellipsoids: Ellipsoids, rule: Rule) -> None:
        self._ellipsoids = ellipsoids
        self._points = len(ellipsoids.centres)
        self.rule = rule
        offsets = rule.nodes(ellipsoids.variants) @ ellipsoids.factors[:, :, : rule.dimension].mT
        nodes = ellipsoids.centres[:, None, :] + offsets
        self.nodes: Array = np.ascontiguousarray(nodes.reshape(-1, nodes.shape[2]).T)

    def of_intensity(self, intensity: Array, sets: int = 1) -> Array:
        """Convolve S(Q, E).

        Parameters
        ----------
        intensity : array (nodes, sets)
        sets : int

        Returns
        -------
        array (points, sets)
        """
        at_nodes = np.broadcast_to(intensity, (self.nodes.shape[1], sets))
        return np.asarray(at_nodes.reshape(self._points, self.rule.size, sets).mean(axis=1))

    def of_modes(
        self,
        branches: Iterable[tuple[Array, Array]],
        width: Array | float = 0.0,
        temperature: Array | float = 0.0,
        sets: int = 1,
        dtype: type[np.floating] = np.float64,
    ) -> Array:
        """Convolve Lorentzian modes, however sharp. The integral over energy is analytic.

        Parameters
        ----------
        branches : pairs of arrays (nodes, sets)
            The energy and the weight of each branch, at the (h, k, l) of the nodes.
        width, temperature : float, array (sets,) or array (points, 1)
            The full width in meV, and the temperature of the Bose factor in K.
        sets : int
        dtype : type
            Single precision is quicker, and good enough for a likelihood.

        Returns
        -------
        array (points, sets)
        """
        if isinstance(self.rule, CellRule):
            cell_weights = self.rule.weights
        else:  # each node is a cell of no width
            cell_weights = np.full(self.rule.size, 1 / self.rule.size)

        def by_cell(values: Array) -> Floats:
            """(points, cells, nodes of a cell, sets), or what broadcasts to that."""
            shape = (self._points, len(cell_weights), -1) if len(values) > 1 else (1, 1, 1)
            return values.astype(dtype).reshape(*shape, values.shape[1])

        def by_point(values: Array | float) -> Array:
            values = np.asarray(values)
            return values[:, :, None, None] if values.ndim == 2 else values

        transfer = by_cell(self.nodes[3][:, None])
        sigma = self._ellipsoids.factors[:, 3, 3, None, None, None].astype(dtype)  # of the energy, at a fixed Q
        half_width = by_point(width / 2).astype(dtype)
        # Point by point, so that no result depends on which other points are convolved with it.
        near_zero = transfer.min(axis=(1, 2), keepdims=True) < _ANTI_STOKES_REACH * (sigma + half_width)
        total = np.zeros((self._points, sets))

        def line(offset: Floats, weight: Floats) -> Floats:
            return cell_weights @ _line_in_cells(offset, weight, sigma, half_width)[:, :, 0]

        for branch in branches:
            energy, weight = map(by_cell, branch)
            if not np.any(temperature):
                total += line(transfer - energy, weight)
                continue
            thermal = weight * bose_occupation(energy, by_point(temperature))
            total += line(transfer - energy, weight + thermal)
            if near_zero.any():
                total += line(transfer + energy, thermal * near_zero)
        return total


def _line_in_cells(offset: Floats, weight: Floats, sigma: Floats, half_width: Floats) -> Floats:
    """A mode in each cell, from its `offset` in energy and its `weight` at the nodes.

    The spread of the offsets adds to `sigma`.
    """
    weighted = weight * offset
    strength = np.broadcast_to(weight, weighted.shape).sum(axis=2, keepdims=True)
    inverse = 1 / (strength + np.float32(1e-30))
    mean = weighted.sum(axis=2, keepdims=True) * inverse
    weighted *= offset
    variance = np.abs(weighted.sum(axis=2, keepdims=True) * inverse - mean * mean) + sigma * sigma
    return strength / offset.shape[2] * voigt(mean, np.sqrt(variance), half_width)
