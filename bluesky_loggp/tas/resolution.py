"""The resolution of a triple-axis spectrometer in the approximation of Cooper and Nathans (Acta Cryst. 23, 357)."""

from dataclasses import dataclass

import numpy as np

from .. import checks
from ..checks import Array
from .units import FWHM_PER_SIGMA, MEV_PER_K2

_SIGMA_PER_ARCMIN = np.radians(1 / 60) / FWHM_PER_SIGMA


@dataclass(frozen=True)
class Optics:
    """What sets the resolution. All are full widths at half maximum, in minutes of arc.

    Parameters
    ----------
    horizontal, vertical : four floats
        The collimations, from the source to the detector.
    monochromator_mosaic, analyser_mosaic, sample_mosaic : float
        The mosaic spreads: by default 30, 30, and 0 for a perfect sample.
    """

    horizontal: tuple[float, ...] = (80.0, 80.0, 80.0, 80.0)
    vertical: tuple[float, ...] = (120.0, 120.0, 120.0, 120.0)
    monochromator_mosaic: float = 30.0
    analyser_mosaic: float = 30.0
    sample_mosaic: float = 0.0

    def __post_init__(self) -> None:
        for name in ("horizontal", "vertical"):
            label = f"the {name} collimation"
            widths = tuple(checks.positive(label, width) for width in checks.vector(label, getattr(self, name), 4))
            object.__setattr__(self, name, widths)
        for name in ("monochromator_mosaic", "analyser_mosaic"):
            object.__setattr__(self, name, checks.positive(name, getattr(self, name)))
        object.__setattr__(self, "sample_mosaic", checks.non_negative("sample_mosaic", self.sample_mosaic))


def covariance(optics: Optics, ki: Array, kf: Array, a2: Array, a4: Array, a6: Array) -> Array:
    """(n, 4, 4) covariance of (Q along, Q across, Q up, E) for signed scattering angles in degrees.

    The two arms spread ki and kf independently, and Q = ki - kf. "Across" is counter-clockwise from Q.
    """
    h = np.multiply(optics.horizontal, _SIGMA_PER_ARCMIN)
    v = np.multiply(optics.vertical, _SIGMA_PER_ARCMIN)
    incoming = _arm(ki, np.radians(a2) / 2, optics.monochromator_mosaic, near=(h[1], v[1]), far=(h[0], v[0]))
    # Seen backwards from the sample, the analyser turns the other way.
    outgoing = _arm(kf, -np.radians(a6) / 2, optics.analyser_mosaic, near=(h[2], v[2]), far=(h[3], v[3]))

    two_theta = np.radians(a4)
    qx = ki - kf * np.cos(two_theta)
    qy = -kf * np.sin(two_theta)
    heading = np.arctan2(qy, qx)
    total = _in_q_and_energy(incoming, ki, -heading) + _in_q_and_energy(outgoing, kf, two_theta - heading)
    smear = (qx**2 + qy**2) * (optics.sample_mosaic * _SIGMA_PER_ARCMIN) ** 2
    total[:, 1, 1] += smear
    total[:, 2, 2] += smear
    return total


def _arm(k: Array, theta: Array, mosaic: float, near: tuple[float, float], far: tuple[float, float]) -> Array:
    """(n, 3, 3) covariance of a wave vector at the sample, (along, across, up), behind a crystal at angle theta."""
    eta = mosaic * _SIGMA_PER_ARCMIN
    # With k off by a share s and the ray off by g, Bragg's law needs a mosaic block at g + s tan(theta),
    # and a ray on the crystal's far side at g + 2 s tan(theta). Each of the three has a Gaussian acceptance.
    acceptance = np.zeros((len(k), 2, 2))
    for turns, width in enumerate((near[0], eta, far[0])):
        condition = np.column_stack([turns * np.tan(theta), np.ones(len(k))]) / width
        acceptance += condition[:, :, None] * condition[:, None, :]
    spread = np.zeros((len(k), 3, 3))
    spread[:, :2, :2] = np.linalg.inv(acceptance)
    spread[:, 2, 2] = 1 / (1 / near[1] ** 2 + 1 / (far[1] ** 2 + (2 * eta * np.sin(theta)) ** 2))
    return spread * k[:, None, None] ** 2


def _in_q_and_energy(spread: Array, k: Array, angle: Array) -> Array:
    """The share of a wave vector that lies at `angle` from Q."""
    jacobian = np.zeros((len(k), 4, 3))
    jacobian[:, 0, 0] = jacobian[:, 1, 1] = np.cos(angle)
    jacobian[:, 1, 0] = np.sin(angle)
    jacobian[:, 0, 1] = -np.sin(angle)
    jacobian[:, 2, 2] = 1
    jacobian[:, 3, 0] = 2 * MEV_PER_K2 * k
    return jacobian @ spread @ jacobian.transpose(0, 2, 1)
