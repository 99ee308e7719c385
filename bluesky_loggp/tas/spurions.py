"""Where elastic scattering is counted as if it were inelastic.

Currat-Axe peaks and powder lines need one crystal to leak neutrons that it is not set for. Higher orders are reflected
by both. The rules are those of Shirane, Shapiro and Tranquada, Neutron Scattering with a Triple-Axis Spectrometer.
"""

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array, Mask
from . import resolution
from .space_groups import is_reflection
from .spurion_sources import powder_lines, transmitted

if TYPE_CHECKING:
    from .spectrometer import Spectrometer

CURRAT_AXE, HIGHER_ORDER, POWDER = KINDS = ("currat_axe", "higher_order", "powder")
REACH = 2.5  # standard deviations of the resolution, within which a point touches a spurion
_FURTHEST = 6.0  # a spurion that is further from all points is not listed
_MISALIGNMENT = np.radians(0.3)  # a standard deviation: on a real crystal, Currat-Axe peaks lay up to 0.7 degrees off


class PredictedSpurion(NamedTuple):
    """One peak or line that the geometry allows. Whether it is strong enough to be seen, only counts can tell."""

    kind: str
    name: str
    distances: Array  # of each point from it, in standard deviations; infinite where it cannot occur
    is_line: bool  # it runs through a map, where a peak lies at one place
    alike: Mask | None = None  # the points with which it may be compared, if not all


def predicted_spurions(spectrometer: "Spectrometer", points: ArrayLike) -> list[PredictedSpurion]:
    """All that lie near any of these rows of (h, k, l, en)."""
    points = np.atleast_2d(np.asarray(points, dtype=float))
    angles = spectrometer.angles(points)
    possible = np.isfinite(angles).all(axis=1)
    if not possible.any():
        return []
    setting = _Settings(spectrometer, points[possible], angles[possible])
    found = []
    for spurion in itertools.chain(setting.leaks(), setting.higher_orders()):
        if spurion.distances.min() < _FURTHEST:
            distances = np.full(len(points), np.inf)
            distances[possible] = spurion.distances
            alike = np.zeros(len(points), dtype=bool)
            alike[possible] = True if spurion.alike is None else spurion.alike
            found.append(spurion._replace(distances=distances, alike=alike))
    return found


def touched(spectrometer: "Spectrometer", points: ArrayLike) -> dict[str, Mask]:
    """For each kind, which rows of (h, k, l, en) lie within reach of one."""
    masks = {kind: np.zeros(len(np.atleast_2d(np.asarray(points))), dtype=bool) for kind in KINDS}
    for spurion in predicted_spurions(spectrometer, points):
        masks[spurion.kind] |= spurion.distances < REACH
    return masks


class _Settings:
    """A spectrometer at some points. Vectors are in the beam's frame: x along ki, and z up."""

    def __init__(self, spectrometer: "Spectrometer", points: Array, angles: Array) -> None:
        self._spectrometer = spectrometer
        self._points = points
        self._angles = angles
        self._ki, self._kf = spectrometer.wave_numbers(points[:, 3])
        self._spread = resolution.wave_vector_covariance(
            spectrometer.optics, self._ki, self._kf, angles[:, 1], angles[:, 3], angles[:, 5]
        )
        self._to_hkl = spectrometer.beam_to_hkl(angles)
        self._elastic = self._mismatch(1, 1) < REACH
        self._lines = powder_lines(spectrometer.powders)

    def _mismatch(self, m: int, n: int) -> Array:
        """Of m ki from n kf, in standard deviations."""
        variance = m**2 * self._spread[:, 0, 0] + n**2 * self._spread[:, 3, 3] - 2 * m * n * self._spread[:, 0, 3]
        return np.asarray(np.abs(m * self._ki - n * self._kf) / np.sqrt(variance))

    def _passed(self, orders: tuple[int, int]) -> Mask:
        return transmitted(self._spectrometer.filters, self._ki, self._kf, orders)

    def leaks(self) -> Iterator[PredictedSpurion]:
        for arm, crystal, orders in (("ki", "analyser", (1, 0)), ("kf", "monochromator", (0, 1))):
            q, covariance = self._elastic_q(arm)
            passed = self._passed(orders)
            # On the elastic line, a Currat-Axe peak is the Bragg peak itself, and the two sets of lines are one.
            for peak, distances in self._bragg_peaks(q, covariance, passed & ~self._elastic):
                yield PredictedSpurion(CURRAT_AXE, f"Currat-Axe peak of {peak} through the {crystal}", distances, False)
            for line, distances in self._powder_lines(q, covariance, passed):
                yield PredictedSpurion(POWDER, f"powder line {line} at {arm}", distances, True)

    def higher_orders(self) -> Iterator[PredictedSpurion]:
        orders = range(1, self._spectrometer.max_order + 1)
        for m, n in itertools.product(orders, orders):
            if m != n and math.gcd(m, n) == 1:
                multiples = [(m * times, n * times) for times in orders if max(m, n) * times in orders]
                passed = np.any([self._passed(pair) for pair in multiples], axis=0)
                name = f"higher order {m} ki = {n} kf".replace(" 1 k", " k")
                yield PredictedSpurion(HIGHER_ORDER, name, np.where(passed, self._mismatch(m, n), np.inf), True)
        mismatch = self._mismatch(1, 1)
        if mismatch.min() > _FURTHEST:
            return
        # On the elastic line both crystals reflect every order, which shows each Bragg peak at a fraction of its Q.
        q, covariance = self._elastic_q("ki")
        elastic = mismatch < 1  # the line is bright by itself, so only other points on it can tell
        for n in orders[1:]:
            passed = self._passed((n, n)) & (mismatch < _FURTHEST)
            for peak, distances in self._bragg_peaks(n * q, n**2 * covariance, passed & ~self._on_a_peak(q, n)):
                yield PredictedSpurion(
                    HIGHER_ORDER, f"order {n} of {peak}", np.hypot(distances, mismatch), False, elastic
                )
            for line, distances in self._powder_lines(n * q, n**2 * covariance, passed) if n == 2 else ():
                yield PredictedSpurion(
                    POWDER, f"order {n} of powder line {line}", np.hypot(distances, mismatch), True, elastic
                )

    def _elastic_q(self, arm: str) -> tuple[Array, Array]:
        """The Q of a neutron that keeps the wave number of this arm, and its covariance."""
        two_theta = np.radians(self._angles[:, 3])
        zero = np.zeros(len(two_theta))
        k = self._ki if arm == "ki" else self._kf
        direction = np.column_stack([1 - np.cos(two_theta), -np.sin(two_theta), zero])
        jacobian = np.zeros((len(k), 3, 6))
        jacobian[:, :, 0 if arm == "ki" else 3] = direction
        jacobian[:, 1, 1] = jacobian[:, 2, 2] = k / self._ki
        jacobian[:, :2, 4] = (k / self._kf * [np.sin(two_theta), -np.cos(two_theta)]).T
        jacobian[:, 2, 5] = -k / self._kf
        return k[:, None] * direction, jacobian @ self._spread @ jacobian.mT

    def _powder_lines(self, q: Array, covariance: Array, possible: Mask) -> Iterator[tuple[str, Array]]:
        length = np.linalg.norm(q, axis=1)
        deviation = np.sqrt(np.einsum("ni,nij,nj->n", q, covariance, q)) / length
        for name, spacing in self._lines.items():
            yield name, np.where(possible, np.abs(length - 2 * np.pi / spacing) / deviation, np.inf)

    def _bragg_peaks(self, q: Array, covariance: Array, possible: Mask) -> Iterator[tuple[str, Array]]:
        spectrometer = self._spectrometer
        rows = np.flatnonzero(possible)
        q = q[rows]
        to_hkl = self._to_hkl[rows]
        turned = (q**2).sum(axis=1)[:, None, None] * np.eye(3) - q[:, :, None] * q[:, None, :]
        mosaic = np.hypot(spectrometer.optics.sample_mosaic * resolution.SIGMA_PER_ARCMIN, _MISALIGNMENT)
        precision = np.linalg.inv(to_hkl @ (covariance[rows] + turned * mosaic**2) @ to_hkl.mT)
        hkl = (to_hkl @ q[:, :, None])[:, :, 0]
        shifts = [sign * np.array(vector) for vector in spectrometer.propagation_vectors for sign in (1, -1)]
        found: dict[str, Array] = {}
        for number, shift in enumerate([np.zeros(3), *shifts]):
            nearest = np.rint(hkl - shift)
            offsets = hkl - shift - nearest
            distances = np.sqrt(np.einsum("ni,nij,nj->n", offsets, precision, offsets))
            near = (distances < _FURTHEST) & (nearest + shift).any(axis=1)
            for indices in np.unique(nearest[near], axis=0):
                if is_reflection(spectrometer.space_group, indices, magnetic=number > 0):
                    name = "({:g} {:g} {:g})".format(*(indices + shift + 0.0))
                    own = near & (nearest == indices).all(axis=1)
                    np.minimum.at(found.setdefault(name, np.full(len(possible), np.inf)), rows[own], distances[own])
        yield from found.items()

    def _on_a_peak(self, q: Array, order: int) -> Mask:
        """Whether the first order is at a reflection too, which then outshines the higher one."""
        hkl = np.rint(order * (self._to_hkl @ q[:, :, None])[:, :, 0]) / order
        whole = (hkl == np.rint(hkl)).all(axis=1)
        for indices in np.unique(hkl[whole], axis=0):
            if not is_reflection(self._spectrometer.space_group, indices):
                whole &= (hkl != indices).any(axis=1)
        return np.asarray(whole)
