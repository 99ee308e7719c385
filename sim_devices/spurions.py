"""Elastic scattering that passes for inelastic, worked out from the angles.

It shares no formula with the package's prediction, and so checks that.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from bluesky_loggp.checks import Array, Mask
from bluesky_loggp.tas import Spectrometer
from bluesky_loggp.tas.space_groups import is_reflection
from bluesky_loggp.tas.spurion_sources import Powders, powder_lines, transmitted
from bluesky_loggp.tas.units import FWHM_PER_SIGMA

_SIGMA_PER_ARCMIN = np.radians(1 / 60) / FWHM_PER_SIGMA
_ARCMIN_PER_SLAB = 60 * np.degrees(1) * FWHM_PER_SIGMA / math.sqrt(12)  # for a width that equals its distance


class ElasticLeaks:
    """At rows of angles. Each method gives the sum of profiles whose tops are one."""

    def __init__(self, spectrometer: Spectrometer, angles: Array) -> None:
        self._spectrometer = spectrometer
        self._angles = angles
        self._k = spectrometer.selected_wave_numbers(angles)
        self._theta = np.abs(np.radians(angles[:, 3])) / 2
        optics = spectrometer.optics
        self._collimation = np.array(optics.horizontal)
        if optics.distances and optics.source and optics.monochromator and optics.analyser and optics.detector:
            # A crystal stands aslant, and shows the sample about a third of its width.
            widths = [optics.source[0], optics.monochromator[0] / 3, optics.analyser[0] / 3, optics.detector[0]]
            self._collimation = np.minimum(self._collimation, _ARCMIN_PER_SLAB * np.divide(widths, optics.distances))
        far, near, near_after, far_after = self._collimation
        self._spreads = (
            _spread(angles[:, 1], far, near, optics.monochromator_mosaic),
            _spread(angles[:, 5], far_after, near_after, optics.analyser_mosaic),
        )
        self._divergence = _SIGMA_PER_ARCMIN * math.hypot(near, near_after)
        self._radial = (
            _powder_width(angles[:, 1], angles[:, 3], far, near, near_after, optics.monochromator_mosaic),
            _powder_width(angles[:, 5], angles[:, 3], far_after, near_after, near, optics.analyser_mosaic),
        )

    def higher_orders(self) -> Array:
        """Where both crystals reflect one wave number, in different orders."""
        ki, kf = self._k
        total = np.zeros(len(ki))
        for m, n in itertools.permutations(range(1, self._spectrometer.max_order + 1), 2):
            profile = _bell(np.log(m * ki / (n * kf)) / np.hypot(*self._spreads))
            total += profile * transmitted(self._spectrometer.filters, ki, kf, (m, n)) * (math.gcd(m, n) == 1)
        return total

    def powder(self, powders: Powders) -> Array:
        """Where A4 is a line's Bragg angle for ki or for kf."""
        total = np.zeros(len(self._theta))
        for k, radial, passed, _ in self._leaks():
            for spacing in powder_lines(powders).values():
                miss = np.log(k * np.sin(self._theta) * spacing / np.pi)
                total += passed * _bell(miss / radial)
        return total

    def currat_axe(self) -> Array:
        """Where a Bragg peak would be counted if one crystal were set to the other's wave number."""
        spectrometer = self._spectrometer
        orientation = spectrometer.orientation
        turn = math.hypot(self._divergence / 2, _SIGMA_PER_ARCMIN * spectrometer.optics.sample_mosaic)
        shifts = [sign * np.array(vector) for vector in spectrometer.propagation_vectors for sign in (1, -1)]
        total = np.zeros(len(self._theta))
        for k, radial, passed, leaking in self._leaks():
            elastic = self._angles.copy()
            spacing = spectrometer.dm if leaking == 1 else spectrometer.da
            with np.errstate(invalid="ignore"):
                elastic[:, leaking] = 2 * np.degrees(np.arcsin(np.pi / (spacing * k)))
            hkl = np.nan_to_num(spectrometer.points(elastic)[:, :3])
            q = orientation.to_q(hkl)
            best = np.zeros(len(q))
            for number, shift in enumerate([np.zeros(3), *shifts]):
                nearest = np.rint(hkl - shift)
                peak = orientation.to_q(nearest + shift)
                with np.errstate(invalid="ignore", divide="ignore"):
                    lengths = np.linalg.norm(peak, axis=1)
                    along = (np.linalg.norm(q, axis=1) / lengths - 1) / radial
                    across = np.linalg.norm(np.cross(q, peak), axis=1) / lengths**2 / turn
                profile = np.nan_to_num(_bell(np.hypot(along, across)))
                for row in np.flatnonzero(profile > 1e-9):
                    if is_reflection(spectrometer.space_group, nearest[row], magnetic=number > 0):
                        best[row] = max(best[row], profile[row])
            total += passed * best
        return total

    def _leaks(self) -> Iterator[tuple[Array, Array, Mask, int]]:
        """The wave number, the relative spread of |Q|, whether it passes, and the column of the crystal that leaks."""
        for k, radial, orders, leaking in zip(self._k, self._radial, ((1, 0), (0, 1)), (5, 1), strict=True):
            yield k, radial, transmitted(self._spectrometer.filters, *self._k, orders), leaking


def _powder_width(crystal: Array, sample: Array, far: float, near: float, beyond: float, mosaic: float) -> Array:
    """Of a two-axis diffractometer with these scattering angles, as a share of |Q| (Caglioti, Paoletti and Ricci)."""
    tangent = np.tan(np.radians(sample) / 2)
    focusing = -tangent / np.tan(np.radians(crystal) / 2)
    dispersive = 4 * focusing**2 * (far**2 * near**2 + mosaic**2 * (far**2 + near**2))
    mixed = 4 * focusing * near**2 * (far**2 + 2 * mosaic**2)
    variance = beyond**2 + (near**2 * (far**2 + 4 * mosaic**2) - mixed + dispersive) / (
        far**2 + near**2 + 4 * mosaic**2
    )
    return np.asarray(_SIGMA_PER_ARCMIN * np.sqrt(variance) / np.abs(2 * tangent))


def _spread(two_theta: Array, one: float, other: float, mosaic: float) -> Array:
    """Of the wave number that a crystal between two collimators passes, relative."""
    variance = (one**2 * other**2 + mosaic**2 * (one**2 + other**2)) / (one**2 + other**2 + 4 * mosaic**2)
    return np.asarray(_SIGMA_PER_ARCMIN * math.sqrt(variance) / np.tan(np.abs(np.radians(two_theta)) / 2))


def _bell(deviations: Array) -> Array:
    return np.asarray(np.exp(-0.5 * deviations**2))
