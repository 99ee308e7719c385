"""From (h, k, l, E) to the six angles and back; what is reachable, and how long a move takes."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array, Mask
from . import instrument_file, resolution, response, spurion_sources, spurions
from .arcs import ARC_AXES, Arcs
from .crystal import Orientation
from .optics import Optics
from .space_groups import is_laue_class, operations_of
from .units import FWHM_PER_SIGMA, MEV_PER_K2, PG002

AXES = ("a1", "a2", "a3", "a4", "a5", "a6")
_OPEN = (-math.inf, math.inf)
_MOST_PROPAGATION_VECTORS = 24


class UnreachableError(ValueError):
    """The spectrometer cannot be set to this (h, k, l, E)."""


@dataclass(frozen=True)
class Spectrometer:
    """An instrument with a crystal on it. Points are rows of (h, k, l, en); angles are rows of A1 to A6.

    With `arcs`, each row of angles ends in gl and gu.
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
        (low, high) in degrees, by axis from "a1" to "a6", and "gl" and "gu" for arcs. None leaves an end open.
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
    arcs : Arcs, optional
        A goniometer, with which Q may leave the scattering plane.
    space_group : str or int, optional
        Of the crystal, for the reflections that are absent. Without it, every whole (h, k, l) may give a spurion.
    propagation_vectors : list of (h, k, l)
        Of its magnetic order, whose Bragg peaks give spurions too.
    powders : list
        What else is in the beam: "Al", "Cu", or a name with its d-spacings, as in {"ice": [3.90, 3.67, 3.44]}.
    filters : list of str
        Those in the beam: "PG", "Be", "BeO", or a velocity "selector".
    max_order : int
        The highest order of the monochromator and the analyser that matters, up to 5.
    monitor_orders : list of (ki, factor)
        The instrument's table of how much too high its monitor reads, because of higher orders.
    assumed : list of str
        Settings that were guessed, as "name = value". Reports name those that still stand.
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
    arcs: Arcs | None = None
    space_group: str | int | None = None
    propagation_vectors: Sequence[Sequence[float]] = ()
    powders: Any = ("Al", "Cu")
    filters: Sequence[str] = ()
    max_order: int = 3
    monitor_orders: Any = ()
    assumed: Sequence[str] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        for name, kind in (("orientation", Orientation), ("optics", Optics)):
            if not isinstance(getattr(self, name), kind):
                raise ValueError(f"{name} must be an {kind.__name__}, not {getattr(self, name)!r}")
        checks.one_of("fixed", self.fixed, ("ki", "kf"))
        if not isinstance(self.arcs, Arcs | None):
            raise ValueError(f"arcs must be None or such as Arcs(level=(0, 0)), not {self.arcs!r}")
        for axis in (*self.limits, *self.velocities):
            checks.one_of("an axis in limits or velocities", axis, self.axes)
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
            "propagation_vectors": _propagation_vectors(self.propagation_vectors),
            "powders": spurion_sources.checked_powders(self.powders),
            "filters": spurion_sources.checked_filters(self.filters),
            "max_order": checks.whole("max_order", self.max_order, 1, spurion_sources.MAX_ORDER),
            "monitor_orders": response.checked_monitor_table(self.monitor_orders),
            "assumed": tuple(map(str, self.assumed)),
        }
        if self.space_group is not None:
            _check_space_group(self.space_group)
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

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the columns of a row of angles."""
        return AXES if self.arcs is None else (*AXES, *ARC_AXES)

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
            q = self.orientation.to_q(points[:, :3])
            tilt = np.empty((len(q), 0))
            if self.arcs is not None:
                tilt = self.arcs.readings_for(q)
                q = (self.arcs.tilts(tilt) @ q[:, :, None])[:, :, 0]
            qx, qy, qz = q.T
            a1 = self.senses[0] * np.degrees(np.arcsin(np.pi / (self.dm * ki)))
            a5 = self.senses[2] * np.degrees(np.arcsin(np.pi / (self.da * kf)))
            a4 = self.senses[1] * np.arccos((ki**2 + kf**2 - qx**2 - qy**2) / (2 * ki * kf))
            alpha = np.arctan2(-kf * np.sin(a4), ki - kf * np.cos(a4))
            a3 = self.a3_zero + self.a3_sense * np.degrees(alpha - np.arctan2(qy, qx))
            middle = self._a3_middle()
            a3 = middle + (a3 - middle + 180) % 360 - 180
        a3[(np.abs(qz) > self.plane_tolerance) | (np.hypot(qx, qy) == 0)] = np.nan
        return np.column_stack([a1, 2 * a1, a3, np.degrees(a4), a5, 2 * a5, tilt])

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
        q = ki - kf * np.exp(1j * np.radians(angles[:, 3]))
        hkl = (self.beam_to_hkl(angles)[:, :, :2] @ np.column_stack([q.real, q.imag])[:, :, None])[:, :, 0]
        return np.column_stack([hkl, MEV_PER_K2 * (ki**2 - kf**2)])

    def beam_to_hkl(self, angles: Array) -> Array:
        """How the crystal stands in the beam.

        Parameters
        ----------
        angles : ndarray
            Rows of A1 to A6. Arcs whose readings are left out are taken to be level.

        Returns
        -------
        ndarray, shape (n, 3, 3)
            The matrices that take Q in 1/Angstrom, with x along ki and z up, to (h, k, l).
        """
        turns = _about_z(-np.radians(self.a3_sense * (angles[:, 2] - self.a3_zero)))
        if self.arcs is not None and angles.shape[1] > len(AXES):
            turns = self.arcs.tilts(angles[:, len(AXES) :]).mT @ turns
        return self.orientation.to_hkl(turns.mT).mT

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
        low, high = np.array([self.limits.get(axis, _OPEN) for axis in self.axes]).T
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
        angles = dict(zip(self.axes, self.angles(point)[0], strict=True))
        q = self.orientation.to_q(point[:3])
        if abs(q[2]) > self.plane_tolerance and (self.arcs is None or not q[:2].any()):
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
        velocities = np.array([self.velocities.get(axis, np.inf) for axis in self.axes])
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
        ki, kf = self.selected_wave_numbers(angles)
        basis = np.zeros((len(angles), 4, 4))
        heading = np.angle(ki - kf * np.exp(1j * np.radians(angles[:, 3])))
        basis[:, :3, :3] = self.beam_to_hkl(angles) @ _about_z(heading)
        basis[:, 3, 3] = 1
        return basis @ self._covariance(angles) @ basis.transpose(0, 2, 1)

    def _covariance(self, angles: Array) -> Array:
        ki, kf = self.selected_wave_numbers(angles)
        return resolution.covariance(self.optics, ki, kf, angles[:, 1], angles[:, 3], angles[:, 5])

    def widths(self, points: ArrayLike) -> dict[str, Array]:
        """The resolution's full widths at half maximum at each point.

        Parameters
        ----------
        points : array_like
            Rows of (h, k, l, en).

        Returns
        -------
        dict of ndarray
            `vanadium` is that of a flat mode, in meV. Those of scans through a Bragg peak are `bragg_along`,
            `bragg_across` and `bragg_up` in 1/Angstrom, and `bragg_en` in meV.
        """
        covariance = self._covariance(self.angles(points))
        bragg = FWHM_PER_SIGMA / np.sqrt(np.linalg.inv(covariance).diagonal(axis1=1, axis2=2))
        names = ("bragg_along", "bragg_across", "bragg_up", "bragg_en")
        return {"vanadium": FWHM_PER_SIGMA * np.sqrt(covariance[:, 3, 3]), **dict(zip(names, bragg.T, strict=True))}

    def spurions(self, points: ArrayLike) -> dict[str, Mask]:
        """Find where elastic scattering can pass for a signal.

        Parameters
        ----------
        points : array_like
            Rows of (h, k, l, en).

        Returns
        -------
        dict of bool arrays
            For "currat_axe", "higher_order" and "powder": which points lie within 2.5 standard deviations of one.
        """
        return spurions.touched(self, points)

    def efficiency(self, en: ArrayLike) -> Array:
        """The factor by which the instrument changes the counts for a monitor, beside S(Q, E).

        Parameters
        ----------
        en : array_like
            Energy transfers in meV.

        Returns
        -------
        ndarray
            The analyser's kf^3 cot(theta), which is taken as 1 at `k_fixed`, over the factor of `monitor_orders`.
        """
        ki, kf = self.wave_numbers(np.atleast_1d(np.asarray(en, dtype=float)))
        excess = response.monitor_excess(self.monitor_orders, ki)
        return response.analyser_efficiency(kf, self.da, self.k_fixed) / excess

    def describe(self) -> str:
        """Say what a result rests on.

        Returns
        -------
        str
            A line with the fixed wave number and the optics, and one with any settings that were assumed.
        """
        text = f"Optics: {self.fixed} = {self.k_fixed:.4g} 1/Angstrom; {self.optics}"
        if self.optics.distances is None and not self.optics.reliable:
            text += ". With open or unstated collimators this can be many times too wide"
        assumed = ", ".join(self._still_assumed().values())
        return f"{text}\nASSUMED, since no file says: {assumed}" if assumed else text

    @property
    def has_reliable_resolution(self) -> bool:
        """Whether a feature that is narrower than the resolution says more of the feature than of these settings."""
        return self.optics.reliable and not {"horizontal", "senses", "fixed"} & set(self._still_assumed())

    def _still_assumed(self) -> dict[str, str]:
        settings = {name: f"{name} = {value}" for name, value in {**vars(self), **vars(self.optics)}.items()}
        return {name: setting for name, setting in settings.items() if setting in self.assumed}

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write every setting to a TOML file, which `load` reads.

        Parameters
        ----------
        path : path
        overwrite : bool
            Whether an existing file may be replaced.

        Returns
        -------
        pathlib.Path
        """
        return instrument_file.write_settings(self.to_dict(), path, overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a spectrometer from a TOML file.

        Parameters
        ----------
        path : path
            Its keys are the keywords of this class. `orientation`, `optics` and `arcs` are tables.

        Returns
        -------
        Spectrometer
        """
        try:
            settings = instrument_file.read_settings(path)
            for kind, table in (
                (cls, settings),
                (Optics, settings.get("optics", {})),
                (Arcs, settings.get("arcs", {})),
            ):
                for key in table:
                    checks.one_of(f"a key of the {kind.__name__.lower()}", key, [one.name for one in fields(kind)])
            return cls.from_dict({"min_scattering_angle": cls.min_scattering_angle, "optics": {}, **settings})
        except (ValueError, TypeError) as error:
            raise ValueError(f"{path} describes no spectrometer: {error}") from None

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
        arcs = None if stored.get("arcs") is None else Arcs(**stored["arcs"])
        settings: dict[str, Any] = {"min_scattering_angle": 0.0, **stored, **parts, "arcs": arcs}
        return cls(**settings)


def _about_z(angles: Array) -> Array:
    turns = np.zeros((len(angles), 3, 3))
    turns[:, 0, 0] = turns[:, 1, 1] = np.cos(angles)
    turns[:, 1, 0] = np.sin(angles)
    turns[:, 0, 1] = -turns[:, 1, 0]
    turns[:, 2, 2] = 1
    return turns


def _propagation_vectors(given: Any) -> tuple[tuple[float, ...], ...]:
    if not isinstance(given, list | tuple | np.ndarray) or len(given) > _MOST_PROPAGATION_VECTORS:
        raise ValueError(
            f"propagation_vectors must be a list of at most {_MOST_PROPAGATION_VECTORS} (h, k, l), not {given!r:.80}"
        )
    return tuple(checks.vector("each of propagation_vectors, a list such as [(0, 0, 0.5)],", one, 3) for one in given)


def _check_space_group(group: Any) -> None:
    if not isinstance(group, str | int) or is_laue_class(group):
        raise ValueError(f"space_group must be a symbol or a number, such as 'P42/mnm' or 136, not {group!r:.80}")
    operations_of(group)


def spectrometer_of(tas: Any) -> Spectrometer:
    """That of a `TripleAxis`, or of any device that stands for one."""
    spectrometer = getattr(tas, "spectrometer", None)
    if not isinstance(spectrometer, Spectrometer):
        raise ValueError(f"tas must be a TripleAxis, not {tas!r:.80}")
    return spectrometer
