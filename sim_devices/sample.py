"""What a sample scatters into a spectrometer that stands at given angles."""

import functools
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import norm, qmc

from bluesky_loggp import checks
from bluesky_loggp.checks import Array
from bluesky_loggp.tas import Spectrometer
from bluesky_loggp.tas.spurion_sources import checked_powders
from bluesky_loggp.tas.units import FWHM_PER_SIGMA

from .models import Model
from .spurions import ElasticLeaks


@dataclass(frozen=True)
class Spurion:
    """A sharp peak of `rate` counts a second, seen through the resolution. At en = 0 it is a Bragg peak.

    `widths`, the standard deviations in h, k, l and en, make it broader than that.
    """

    hkl: Sequence[float]
    en: float
    rate: float
    widths: Sequence[float] = (0.0, 0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        checks.vector("a spurion's hkl", self.hkl, 3)
        checks.finite("a spurion's en", self.en)
        checks.non_negative("a spurion's rate", self.rate)
        checks.vector("a spurion's widths", self.widths, 4)


@dataclass(frozen=True)
class Sample:
    """Rates are counts a second at the nominal flux. `elastic` is the height of the incoherent line at en = 0.

    `currat_axe`, `higher_order` and `powder` are the heights of each spurion of that kind. `powders` are those that
    are really in the beam, stated as for `Spectrometer`. That also has the filters and the space group.
    """

    model: Model
    temperature: float = 10.0
    background: float = 0.2
    elastic: float = 20.0
    spurions: Sequence[Spurion] = ()
    _: KW_ONLY
    currat_axe: float = 0.0
    higher_order: float = 0.0
    powder: float = 0.0
    powders: Any = ("Al",)

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise ValueError(
                f"model must be a Model, not {self.model!r}. Wrap a function in UserModel, and spin waves in Modes"
            )
        for name in ("temperature", "background", "elastic", "currat_axe", "higher_order", "powder"):
            checks.non_negative(name, getattr(self, name))
        checked_powders(self.powders)

    def rate(self, spectrometer: Spectrometer, angles: ArrayLike, temperature: float | None = None) -> Array:
        """The expected count rate at each row of A1 to A6."""
        angles = np.atleast_2d(np.asarray(angles, dtype=float))
        centres = spectrometer.points(angles)
        # An arm that stands straight selects no energy, and the direct beam has no Q.
        scattering = np.isfinite(centres).all(axis=1) & (np.abs(centres[:, :3]).sum(axis=1) > 0)
        scattering &= np.sin(np.radians(angles[:, 3])) != 0
        kelvin = self.temperature if temperature is None else temperature
        signal = np.zeros(len(angles))
        spreads = spectrometer.hkle_covariance(angles[scattering])
        signal[scattering] = [self._fold(c, s, kelvin) for c, s in zip(centres[scattering], spreads, strict=True)]
        signal[scattering] *= _accepted(spectrometer, angles[scattering])
        signal[scattering] += self.leaked(spectrometer, angles[scattering])
        return self.background + signal * rocking(angles[:, 4], angles[:, 5], spectrometer.optics.analyser_mosaic)

    def leaked(self, spectrometer: Spectrometer, angles: Array) -> Array:
        """The part of the rate that the three kinds of spurion make."""
        if not (self.currat_axe or self.higher_order or self.powder):
            return np.zeros(len(angles))
        leaks = ElasticLeaks(spectrometer, angles)
        powder = self.powder * leaks.powder(checked_powders(self.powders))
        return self.currat_axe * leaks.currat_axe() + self.higher_order * leaks.higher_orders() + powder

    def _fold(self, centre: Array, covariance: Array, temperature: float) -> float:
        values, vectors = np.linalg.eigh(covariance)
        cloud = centre + _normal_cloud() @ (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1].T
        rate = self.model(cloud, temperature).mean() + self.elastic * np.exp(-0.5 * centre[3] ** 2 / covariance[3, 3])
        for spurion in self.spurions:
            offset = centre - (*spurion.hkl, spurion.en)
            spread = covariance + np.diag(np.square(spurion.widths))
            rate += spurion.rate * np.exp(-0.5 * offset @ np.linalg.solve(spread, offset))
        return float(rate)


def _accepted(spectrometer: Spectrometer, angles: Array) -> Array:
    """The analyser's kf^3 cot(theta), which is cos(theta) / sin(theta)^4, over its value at the fixed wave number."""
    theta = np.abs(np.radians(angles[:, 5])) / 2
    usual = np.arcsin(min(np.pi / (spectrometer.da * spectrometer.k_fixed), 0.999))
    return np.asarray(np.cos(theta) / np.cos(usual) * (np.sin(usual) / np.sin(theta)) ** 4)


def rocking(theta: Array, two_theta: Array, mosaic: float) -> Array:
    """The share that a crystal reflects when it is not at half of its arm's angle."""
    return np.exp(-0.5 * ((theta - two_theta / 2) * 60 * FWHM_PER_SIGMA / mosaic) ** 2)


@functools.cache
def _normal_cloud() -> Array:
    """The same points every time, so that the folded S is smooth and repeatable."""
    return np.asarray(norm.ppf(qmc.Sobol(4, rng=np.random.default_rng(0)).random(4096)))
