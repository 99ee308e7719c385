"""The resolution of a triple-axis spectrometer, in the Gaussian approximation.

The methods are those of Cooper and Nathans (Acta Cryst. 23, 357), and of Popovici (Acta Cryst. A31, 507), which adds
the sizes and curvatures of the parts. Each gives the spread of ki and kf at the sample, from which all else follows.
"""

import numpy as np

from ..checks import Array
from .optics import OPTIMAL, Optics, Radius
from .units import FWHM_PER_SIGMA, MEV_PER_K2

SIGMA_PER_ARCMIN = np.radians(1 / 60) / FWHM_PER_SIGMA

# The places at which a neutron meets the parts are 13 coordinates. These pick each part's width, height and depth.
_PICK = np.eye(13)
_SOURCE, _MONOCHROMATOR, _SAMPLE, _ANALYSER, _DETECTOR = np.split(_PICK, [2, 5, 8, 11])


def covariance(optics: Optics, ki: Array, kf: Array, a2: Array, a4: Array, a6: Array) -> Array:
    """(n, 4, 4) covariance of (Q along, Q across, Q up, E) for signed scattering angles in degrees.

    Q = ki - kf, and "across" is counter-clockwise from Q.
    """
    two_theta = np.radians(a4)
    q = ki - kf * np.exp(1j * two_theta)
    heading = np.angle(q)
    jacobian = np.concatenate([_in_q_and_energy(ki, -heading), -_in_q_and_energy(kf, two_theta - heading)], axis=2)
    total = jacobian @ wave_vector_covariance(optics, ki, kf, a2, a4, a6) @ jacobian.mT
    smear = (np.abs(q) * optics.sample_mosaic * SIGMA_PER_ARCMIN) ** 2
    total[:, 1, 1] += smear
    total[:, 2, 2] += smear
    return np.asarray(total)


def wave_vector_covariance(optics: Optics, ki: Array, kf: Array, a2: Array, a4: Array, a6: Array) -> Array:
    """(n, 6, 6) covariance of ki and then kf, each along itself, across and up. It is NaN where an angle is."""
    known = np.isfinite(ki + kf + a2 + a4 + a6)
    k = np.column_stack([ki, kf])[known]
    theta = np.radians(np.column_stack([a2, a6])[known]) / 2
    if optics.distances is None:
        relative = _cooper_nathans(optics, theta)
    else:
        relative = _popovici(optics, k, theta, np.radians(a4[known]))
    scale = np.repeat(k, 3, axis=1)
    spread = np.full((len(ki), 6, 6), np.nan)
    spread[known] = relative * scale[:, :, None] * scale[:, None, :]
    return spread


def _cooper_nathans(optics: Optics, theta: Array) -> Array:
    """The two arms spread their wave vectors independently."""
    h = np.multiply(optics.horizontal, SIGMA_PER_ARCMIN)
    v = np.multiply(optics.vertical, SIGMA_PER_ARCMIN)
    spread = np.zeros((len(theta), 6, 6))
    spread[:, :3, :3] = _arm(theta[:, 0], optics.monochromator_mosaic, near=(h[1], v[1]), far=(h[0], v[0]))
    # Seen backwards from the sample, the analyser turns the other way.
    spread[:, 3:, 3:] = _arm(-theta[:, 1], optics.analyser_mosaic, near=(h[2], v[2]), far=(h[3], v[3]))
    return spread


def _arm(theta: Array, mosaic: float, near: tuple[float, float], far: tuple[float, float]) -> Array:
    """(n, 3, 3) covariance of a wave vector at the sample, over its length, behind a crystal at angle theta."""
    eta = mosaic * SIGMA_PER_ARCMIN
    # With k off by a share s and the ray off by g, Bragg's law needs a mosaic block at g + s tan(theta),
    # and a ray on the crystal's far side at g + 2 s tan(theta). Each of the three has a Gaussian acceptance.
    acceptance = np.zeros((len(theta), 2, 2))
    for turns, width in enumerate((near[0], eta, far[0])):
        condition = np.column_stack([turns * np.tan(theta), np.ones(len(theta))]) / width
        acceptance += condition[:, :, None] * condition[:, None, :]
    spread = np.zeros((len(theta), 3, 3))
    spread[:, :2, :2] = np.linalg.inv(acceptance)
    spread[:, 2, 2] = 1 / (1 / near[1] ** 2 + 1 / (far[1] ** 2 + (2 * eta * np.sin(theta)) ** 2))
    return spread


def _popovici(optics: Optics, k: Array, theta: Array, two_theta: Array) -> Array:
    """Every angle of a neutron's path is linear in its 13 coordinates, and is held here as a row of coefficients.

    Each collimator and mosaic accepts one of those angles, and each part one coordinate, with a Gaussian weight.
    """
    assert optics.distances is not None
    assert optics.radii is not None
    heading = np.angle(k[:, 0] - k[:, 1] * np.exp(1j * two_theta))
    # Of each of the four flights: how far to the left of its axis a neutron starts and ends.
    flights = [
        (_SOURCE[0], _to_the_left(_MONOCHROMATOR, theta[:, 0])),
        (_to_the_left(_MONOCHROMATOR, -theta[:, 0]), _to_the_left(_SAMPLE, heading)),
        (_to_the_left(_SAMPLE, heading - two_theta), _to_the_left(_ANALYSER, theta[:, 1])),
        (_to_the_left(_ANALYSER, -theta[:, 1]), _DETECTOR[0]),
    ]
    across = [(end - start) / length for (start, end), length in zip(flights, optics.distances, strict=True)]
    heights = [part[1] for part in (_SOURCE, _MONOCHROMATOR, _SAMPLE, _ANALYSER, _DETECTOR)]
    up = np.diff(heights, axis=0)[:, None] / np.reshape(optics.distances, (4, 1, 1)) * np.ones((len(k), 1))

    accepted = [*zip(across, optics.horizontal, strict=True), *zip(up, optics.vertical, strict=True)]
    shares = []  # by which the length of each wave vector is off
    for arm, (crystal, mosaic) in enumerate(
        ((_MONOCHROMATOR, optics.monochromator_mosaic), (_ANALYSER, optics.analyser_mosaic))
    ):
        before = 2 * arm
        after = before + 1
        angle = theta[:, arm, None]
        sine = np.abs(np.sin(angle))
        focus = (1 / optics.distances[before] + 1 / optics.distances[after]) / 2
        horizontal = _curvature(optics.radii[before], focus * sine) * np.sign(angle)
        vertical = _curvature(optics.radii[after], focus / sine)
        accepted.append(((across[before] + across[after]) / 2 - horizontal * crystal[0], mosaic))
        accepted.append(((up[after] - up[before]) / (2 * sine) + vertical * crystal[1], mosaic))
        shares.append((across[before] - across[after]) / (2 * np.tan(angle)))  # Bragg's law

    parts = (optics.source, optics.monochromator, optics.sample, optics.analyser, optics.detector)
    sizes = np.array([size for part in parts for size in part or ()])
    conditions = np.stack([row / (width * SIGMA_PER_ARCMIN) for row, width in accepted], axis=1)
    precision = np.diag(12 / sizes**2) + conditions.mT @ conditions  # a slab of width w has the variance w^2 / 12
    wanted = np.stack([shares[0], across[1], up[1], shares[1], across[2], up[2]], axis=1)
    return np.asarray(wanted @ np.linalg.solve(precision, wanted.mT))


def _to_the_left(part: Array, angle: Array) -> Array:
    """Of a beam, for a part whose width lies at `angle` from it."""
    return np.asarray(np.sin(angle)[:, None] * part[0] + np.cos(angle)[:, None] * part[2])


def _curvature(radius: Radius, optimal: Array) -> Array | float:
    if radius is None:
        return 0.0
    return optimal if radius == OPTIMAL else 1 / float(radius)


def _in_q_and_energy(k: Array, angle: Array) -> Array:
    """(n, 4, 3): the share of a wave vector that lies at `angle` from Q."""
    jacobian = np.zeros((len(k), 4, 3))
    jacobian[:, 0, 0] = jacobian[:, 1, 1] = np.cos(angle)
    jacobian[:, 1, 0] = np.sin(angle)
    jacobian[:, 0, 1] = -np.sin(angle)
    jacobian[:, 2, 2] = 1
    jacobian[:, 3, 0] = 2 * MEV_PER_K2 * k
    return jacobian
