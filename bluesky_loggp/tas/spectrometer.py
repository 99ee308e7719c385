"""From (h, k, l, E) to the six angles and back; what is reachable, and how long a move takes."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, asdict, dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, Mask
from . import resolution
from .crystal import Orientation
from .resolution import Optics
from .units import MEV_PER_K2, PG002

AXES = ("a1", "a2", "a3", "a4", "a5", "a6")
_OPEN = (-math.inf, math.inf)


class UnreachableError(ValueError):
    """The spectrometer cannot be set to this (h, k, l, E)."""


@dataclass(frozen=True)
class Spectrometer:
    """An instrument with a crystal on it. Points are rows of (h, k, l, en); angles are rows of A1 to A6.

    A3 = a3_zero + a3_sense * (alpha - psi): alpha is the angle of Q = ki - kf from the incoming beam,
    and psi its angle from the sample table's x, both counter-clockwise.

    Parameters
    ----------
    orientation : Orientation
        How the crystal is mounted.
    fixed : {"kf", "ki"}
        Which wave number is held.
    k_fixed : float
        Its value, in 1/Angstrom.
    dm, da : float
        The plane spacings of the monochromator and the analyser, in Angstrom.
    senses : tuple of int
        The scattering senses of the monochromator, sample and analyser. +1 is counter-clockwise from above.
    a3_zero : float
        The zero of A3 in the equation above, in degrees.
    a3_sense : {1, -1}
        The sense of A3 in that equation.
    limits : dict, optional
        (low, high) in degrees, by axis from "a1" to "a6". None leaves an end open.
    velocities : dict, optional
        Degrees a second, by axis. An axis that is left out takes no time.
    settle_time : float
        Seconds that are added to every move.
    optics : Optics, optional
        What the resolution depends on.
    plane_tolerance : float
        How far Q may lie above or below the scattering plane, in 1/Angstrom.
    min_scattering_angle : float
        The degrees of A4 that maps keep from the direct beam, on either side. Other moves may go closer.
    """

    orientation: Orientation
    _: KW_ONLY
    fixed: str = "kf"
    k_fixed: float = 2.662
    dm: float = PG002
    da: float = PG002
    senses: tuple[int, ...] = (1, -1, 1)
    a3_zero: float = 0.0
    a3_sense: int = 1
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    velocities: Mapping[str, float] = field(default_factory=dict)
    settle_time: float = 0.0
    optics: Optics = field(default_factory=Optics)
    plane_tolerance: float = 0.005
    min_scattering_angle: float = 5.0

    def __post_init__(self) -> None:
        for name, kind in (("orientation", Orientation), ("optics", Optics)):
            if not isinstance(getattr(self, name), kind):
                raise ValueError(f"{name} must be an {kind.__name__}, not {getattr(self, name)!r}")
        checks.one_of("fixed", self.fixed, ("ki", "kf"))
        for axis in (*self.limits, *self.velocities):
            checks.one_of("an axis in limits or velocities", axis, AXES)
        senses = checks.vector("senses", self.senses, 3)
        clean = {
            **{name: checks.positive(name, getattr(self, name)) for name in ("k_fixed", "dm", "da", "plane_tolerance")},
            "senses": tuple(int(checks.one_of("each sense", sense, (1, -1))) for sense in senses),
            "a3_zero": checks.finite("a3_zero", self.a3_zero),
            "a3_sense": int(checks.one_of("a3_sense", self.a3_sense, (1, -1))),
            "limits": {axis: checks.limits(axis, pair) for axis, pair in self.limits.items()},
            "velocities": {axis: checks.positive(f"the velocity of {axis}", v) for axis, v in self.velocities.items()},
            "settle_time": checks.non_negative("settle_time", self.settle_time),
            "min_scattering_angle": checks.non_negative("min_scattering_angle", self.min_scattering_angle),
        }
        if self.min_scattering_angle >= 180:
            raise ValueError(f"min_scattering_angle must be below 180 degrees, not {self.min_scattering_angle!r}")
        for name, value in clean.items():
            object.__setattr__(self, name, value)
        spacing = self.da if self.fixed == "kf" else self.dm
        if self.k_fixed <= np.pi / spacing:
            raise ValueError(
                f"a crystal with d = {spacing} Angstrom reflects nothing below {np.pi / spacing:.3f} 1/Angstrom, "
                f"and k_fixed is {self.k_fixed}"
            )

    def wave_numbers(self, en: Array) -> tuple[Array, Array]:
        """The wave numbers that give these energy transfers.

        Parameters
        ----------
        en : ndarray
            Ei - Ef in meV.

        Returns
        -------
        ki, kf : ndarray
            In 1/Angstrom; NaN where the neutron would have no energy left.
        """
        fixed = np.full_like(en, self.k_fixed)
        with np.errstate(invalid="ignore"):
            if self.fixed == "kf":
                return np.sqrt(fixed**2 + en / MEV_PER_K2), fixed
            return fixed, np.sqrt(fixed**2 - en / MEV_PER_K2)

    def angles(self, points: ArrayLike) -> Array:
        """The angles at which these points are counted. Limits are not applied.

        Parameters
        ----------
        points : array_like
            Rows of (h, k, l, en).

        Returns
        -------
        ndarray
            Rows of A1 to A6, with NaN where the geometry has no solution.
        """
        points = np.atleast_2d(np.asarray(points, dtype=float))
        ki, kf = self.wave_numbers(points[:, 3])
        with np.errstate(invalid="ignore", divide="ignore"):
            qx, qy, qz = self.orientation.to_q(points[:, :3]).T
            a1 = self.senses[0] * np.degrees(np.arcsin(np.pi / (self.dm * ki)))
            a5 = self.senses[2] * np.degrees(np.arcsin(np.pi / (self.da * kf)))
            a4 = self.senses[1] * np.arccos((ki**2 + kf**2 - qx**2 - qy**2) / (2 * ki * kf))
            alpha = np.arctan2(-kf * np.sin(a4), ki - kf * np.cos(a4))
            a3 = self.a3_zero + self.a3_sense * np.degrees(alpha - np.arctan2(qy, qx))
            middle = self._a3_middle()
            a3 = middle + (a3 - middle + 180) % 360 - 180
        a3[(np.abs(qz) > self.plane_tolerance) | (np.hypot(qx, qy) == 0)] = np.nan
        return np.column_stack([a1, 2 * a1, a3, np.degrees(a4), a5, 2 * a5])

    def _a3_middle(self) -> float:
        """The middle of the full turn in which A3 is given. Beside an open end, the turn that is nearest to zero."""
        low, high = self.limits.get("a3", _OPEN)
        if math.isfinite(low) and math.isfinite(high):
            return (low + high) / 2
        return min(max(0.0, low + 180), high - 180)

    def selected_wave_numbers(self, angles: Array) -> tuple[Array, Array]:
        """The wave numbers that A2 and A6 select.

        Parameters
        ----------
        angles : ndarray
            Rows of A1 to A6.

        Returns
        -------
        ki, kf : ndarray
            In 1/Angstrom; NaN for an arm that stands straight.
        """
        sines = np.abs(np.sin(np.radians(angles[:, [1, 5]]) / 2))
        ki, kf = (np.pi / np.where(sines > 0, sines, np.nan) / (self.dm, self.da)).T
        return ki, kf

    def points(self, angles: ArrayLike) -> Array:
        """The points that are counted at these angles.

        Parameters
        ----------
        angles : array_like
            Rows of A1 to A6.

        Returns
        -------
        ndarray
            Rows of (h, k, l, en).
        """
        angles = np.atleast_2d(np.asarray(angles, dtype=float))
        ki, kf = self.selected_wave_numbers(angles)
        q = (ki - kf * np.exp(1j * np.radians(angles[:, 3]))) * self._table_turn(angles)
        hkl = self.orientation.to_hkl(np.column_stack([q.real, q.imag, np.zeros(len(q))]))
        return np.column_stack([hkl, MEV_PER_K2 * (ki**2 - kf**2)])

    def _table_turn(self, angles: Array) -> Any:
        """The complex factor that takes a horizontal vector from the beam's frame to the table's."""
        return np.exp(-1j * np.radians(self.a3_sense * (angles[:, 2] - self.a3_zero)))

    def reachable(self, points: ArrayLike) -> Mask:
        """Whether the spectrometer can be set to each point.

        Parameters
        ----------
        points : array_like
            Rows of (h, k, l, en).

        Returns
        -------
        ndarray of bool
            True where there are angles for the point, and all lie within their limits.
        """
        return self._within_limits(self.angles(points))

    def mappable(self, points: ArrayLike) -> Mask:
        """Whether a map may choose each point.

        Parameters
        ----------
        points : array_like
            Rows of (h, k, l, en).

        Returns
        -------
        ndarray of bool
            True where the point is reachable, and A4 is at least `min_scattering_angle` from the direct beam.
        """
        angles = self.angles(points)
        return self._within_limits(angles) & (np.abs(angles[:, 3]) >= self.min_scattering_angle)

    def _within_limits(self, angles: Array) -> Mask:
        low, high = np.array([self.limits.get(axis, _OPEN) for axis in AXES]).T
        return np.asarray(((angles >= low) & (angles <= high)).all(axis=1))

    def check(self, point: ArrayLike) -> None:
        """Make sure that the spectrometer can be set to one point.

        Parameters
        ----------
        point : array_like
            (h, k, l, en).

        Raises
        ------
        UnreachableError
            With the cause, if it cannot.
        """
        point = np.asarray(point, dtype=float)
        if self.reachable(point)[0]:
            return
        where = ", ".join(f"{value:.4g}" for value in point)
        raise UnreachableError(f"(h, k, l, en) = ({where}) is out of reach: {self._obstacle(point)}")

    def check_mappable(self, point: ArrayLike) -> None:
        """Make sure that a map may choose one point.

        Parameters
        ----------
        point : array_like
            (h, k, l, en).

        Raises
        ------
        UnreachableError
            With the cause, if it is out of reach or too close to the direct beam.
        """
        self.check(point)
        if not self.mappable(point)[0]:
            raise UnreachableError(
                f"a4 would be at {self.angles(point)[0, 3]:.2f} degrees, and maps keep {self.min_scattering_angle:g} "
                "degrees from the direct beam. To go closer, lower the spectrometer's min_scattering_angle"
            )

    def _obstacle(self, point: Array) -> str:
        if not np.isfinite(point).all():
            return "it holds a value that is not a finite number"
        angles = dict(zip(AXES, self.angles(point)[0], strict=True))
        q = self.orientation.to_q(point[:3])
        if abs(q[2]) > self.plane_tolerance:
            return f"it lies {abs(q[2]):.3g} 1/Angstrom out of the scattering plane"
        for axis, crystal in (("a2", "monochromator"), ("a6", "analyser")):
            if np.isnan(angles[axis]):
                return f"the {crystal} cannot reflect the energy that this needs at {self.fixed} = {self.k_fixed:.4g}"
        if np.isnan(angles["a3"]):
            return f"the scattering triangle does not close for |Q| = {np.linalg.norm(q):.4g} 1/Angstrom"
        return "; ".join(
            f"{axis} would be at {angles[axis]:.2f} degrees, outside its limits of {low:g} to {high:g}"
            for axis, (low, high) in self.limits.items()
            if not low <= angles[axis] <= high
        )

    def turn_time(self, start: ArrayLike, targets: ArrayLike) -> Array:
        """The time of a move between angles: that of the slowest axis, and then the settling.

        Parameters
        ----------
        start : array_like
            A1 to A6.
        targets : array_like
            Rows of A1 to A6.

        Returns
        -------
        ndarray
            Seconds to each target; infinite where an angle is NaN.
        """
        velocities = np.array([self.velocities.get(axis, np.inf) for axis in AXES])
        seconds = (np.abs(np.atleast_2d(targets) - np.asarray(start)) / velocities).max(axis=1) + self.settle_time
        return np.where(np.isnan(seconds), np.inf, seconds)

    def move_time(self, start: ArrayLike, targets: ArrayLike) -> Array:
        """The time of a move between points.

        Parameters
        ----------
        start : array_like
            (h, k, l, en).
        targets : array_like
            Rows of (h, k, l, en).

        Returns
        -------
        ndarray
            Seconds to each target; infinite where either end has no angles.
        """
        return self.turn_time(self.angles(start), self.angles(targets))

    def resolution(self, points: ArrayLike) -> Array:
        """The resolution matrix at each point.

        Parameters
        ----------
        points : array_like
            Rows of (h, k, l, en).

        Returns
        -------
        ndarray, shape (n, 4, 4)
            M of exp(-x M x / 2), where x = (Q along, Q across, Q up, E) in 1/Angstrom and meV.
        """
        return np.asarray(np.linalg.inv(self._covariance(self.angles(points))), dtype=float)

    def hkle_covariance(self, angles: ArrayLike) -> Array:
        """The resolution in the crystal's own coordinates.

        Parameters
        ----------
        angles : array_like
            Rows of A1 to A6.

        Returns
        -------
        ndarray, shape (n, 4, 4)
            The covariance of the (h, k, l, en) that are counted at these angles.
        """
        angles = np.atleast_2d(np.asarray(angles, dtype=float))
        q = self.orientation.to_q(self.points(angles)[:, :3])
        along = q / np.linalg.norm(q, axis=1, keepdims=True)
        up = np.broadcast_to([0.0, 0.0, 1.0], q.shape)
        basis = np.zeros((len(q), 4, 4))
        for column, direction in enumerate((along, np.cross(up, along), up)):
            basis[:, :3, column] = self.orientation.to_hkl(direction)
        basis[:, 3, 3] = 1
        return basis @ self._covariance(angles) @ basis.transpose(0, 2, 1)

    def _covariance(self, angles: Array) -> Array:
        ki, kf = self.selected_wave_numbers(angles)
        return resolution.covariance(self.optics, ki, kf, angles[:, 1], angles[:, 3], angles[:, 5])

    def to_dict(self) -> dict[str, Any]:
        """The settings as a run stores them.

        Returns
        -------
        dict
            Fit for JSON, which has no infinity: an open end of a limit is None.
        """
        limits = {axis: tuple(None if math.isinf(end) else end for end in ends) for axis, ends in self.limits.items()}
        return {**asdict(self), "orientation": self.orientation.matrix.tolist(), "limits": limits}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Rebuild a spectrometer.

        Parameters
        ----------
        stored : dict
            What `to_dict` gave.

        Returns
        -------
        Spectrometer
            A run that stored no `min_scattering_angle` kept no such distance, and is replayed with none.
        """
        parts = {"orientation": Orientation(stored["orientation"]), "optics": Optics(**stored["optics"])}
        settings: dict[str, Any] = {"min_scattering_angle": 0.0, **stored, **parts}
        return cls(**settings)
