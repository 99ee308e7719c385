"""What a file says of the crystal and the instrument, and the spectrometer that follows from it."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..checks import Array
from ..tas import Lattice, Optics, Orientation, Spectrometer
from ..tas.units import MEV_PER_K2, PG002
from .errors import ScanError, ScanWarning

Numbers = tuple[float, ...]

OPEN = 600.0  # minutes of arc, for a place that has no collimator
_A3_AGREEMENT = 0.1  # degrees


@dataclass(frozen=True)
class Header:
    """What a scan file says of the crystal and the instrument.

    None or "" stands for what the file does not say. Widths are minutes of arc.

    Attributes
    ----------
    file, format : str
        The file's path, and the name of its format.
    instrument, title, sample : str
        The names that the file gives.
    lattice : tuple of float
        a, b and c in Angstrom, then alpha, beta and gamma in degrees.
    u, v : tuple of float
        Two (h, k, l) in the scattering plane.
    ub : tuple of float
        The UB matrix row by row, without 2 pi and with z up.
    plane_normal : tuple of float
        The normal of the scattering plane, in the frame of `ub`.
    fixed, k_fixed : str and float
        Which of "ki" and "kf" is fixed, and its value in 1/Angstrom.
    dm, da : float
        The d-spacings of monochromator and analyser.
    senses : tuple of int
        The scattering senses of monochromator, sample and analyser.
    collimation, vertical_collimation : tuple of float
        The four collimations, from the source to the detector.
    monochromator_mosaic, analyser_mosaic, sample_mosaic : float
        The mosaic spreads.
    a3_readings : tuple
        (h, k, l, en, A3) at a few points, from which the zero of A3 follows.
    polarisation : str
        The commands that set the polarisation channels up.
    scanned : str
        The column of `read_scans` that was scanned, such as "en", "temperature" or "a3".
    """

    file: str
    format: str
    instrument: str = ""
    title: str = ""
    sample: str = ""
    lattice: Numbers | None = None
    u: Numbers | None = None
    v: Numbers | None = None
    ub: Numbers | None = None
    plane_normal: Numbers | None = None
    fixed: str | None = None
    k_fixed: float | None = None
    dm: float | None = None
    da: float | None = None
    senses: tuple[int, ...] | None = None
    collimation: Numbers | None = None
    vertical_collimation: Numbers | None = None
    monochromator_mosaic: float | None = None
    analyser_mosaic: float | None = None
    sample_mosaic: float | None = None
    a3_readings: tuple[Numbers, ...] = ()
    polarisation: str = ""
    scanned: str = ""

    @classmethod
    def of(cls, spectrometer: Spectrometer, **fields: Any) -> Self:
        """Describe a spectrometer as a header.

        Parameters
        ----------
        spectrometer : Spectrometer
            What to describe.
        **fields
            The other attributes, among them `file` and `format`.

        Returns
        -------
        Header
        """
        orientation = spectrometer.orientation
        optics = spectrometer.optics
        u, v = (tuple((hkl / np.abs(hkl).max()).tolist()) for hkl in orientation.to_hkl(np.eye(3)[:2]))
        return cls(
            lattice=tuple(vars(orientation.lattice).values()),
            u=u,
            v=v,
            ub=tuple((orientation.matrix / (2 * np.pi)).ravel().tolist()),
            collimation=optics.horizontal,
            vertical_collimation=optics.vertical,
            **{name: getattr(spectrometer, name) for name in ("fixed", "k_fixed", "dm", "da", "senses")},
            **{name: width for name, width in vars(optics).items() if name.endswith("mosaic")},
            **fields,
        )

    def orientation(self) -> Orientation:
        """The crystal's orientation, from the UB matrix or else from the lattice and two vectors.

        Returns
        -------
        Orientation
        """
        try:
            if self.ub is not None and any(self.ub):
                normal = self.plane_normal if self.plane_normal and any(self.plane_normal) else (0, 0, 1)
                return Orientation.from_ub(np.reshape(self.ub, (3, 3)), plane_normal=normal)
            if self.lattice is not None and self.u is not None and self.v is not None:
                return Orientation.from_vectors(Lattice(*self.lattice), self.u, self.v)
        except ValueError as error:
            raise ScanError(self.file, f"its header gives no orientation: {error}") from None
        raise ScanError(self.file, "its header has neither a UB matrix, nor a lattice and two vectors")

    def spectrometer(self, **changes: Any) -> Spectrometer:
        """The spectrometer that took the scan.

        No format holds the motors' limits and velocities. What else is missing is assumed, with a warning.

        Parameters
        ----------
        **changes
            Keywords of `Spectrometer`, which add to the header or overrule it.

        Returns
        -------
        Spectrometer
        """
        spectrometer = self.spectrometer_with_assumptions(**changes)
        if spectrometer.assumed:
            assumed = ", ".join(spectrometer.assumed)
            warnings.warn(f"{self.file} does not settle these, so {assumed}", ScanWarning, stacklevel=2)
        return spectrometer

    def spectrometer_with_assumptions(self, **changes: Any) -> Spectrometer:
        """As `spectrometer`, without the warning. What it would name is in the spectrometer's `assumed`.

        Parameters
        ----------
        **changes
            Keywords of `Spectrometer`.

        Returns
        -------
        Spectrometer
        """
        stated = {name: getattr(self, name) for name in ("fixed", "k_fixed", "dm", "da", "senses")}
        settings = {**{name: value for name, value in stated.items() if value is not None}, **changes}
        if "orientation" not in settings:
            settings["orientation"] = self.orientation()
        if "k_fixed" not in settings:
            raise ScanError(self.file, "its header has no fixed ki or kf. Give fixed= and k_fixed=")
        widths = self._widths()
        optics = Optics(**{name: width for name, width in widths.items() if width})
        spectrometer = Spectrometer(**{"optics": optics, **settings})
        assumed = [f"{name} = {getattr(spectrometer, name)}" for name in stated if name not in settings]
        if "optics" not in changes:
            # A perfect sample can be stated, where a crystal without a mosaic reflects nothing.
            unknown = [name for name, width in widths.items() if not width and (name, width) != ("sample_mosaic", 0)]
            assumed += [f"{name} = {getattr(optics, name)}" for name in unknown]
        if "a3_zero" not in changes:
            senses = [changes["a3_sense"]] if "a3_sense" in changes else [1, -1]
            fits = (self._with_a3_zero(replace(spectrometer, a3_sense=sense)) for sense in senses)
            if calibrated := next((fit for fit in fits if fit is not None), None):
                spectrometer = calibrated
            else:
                assumed.append("a3_zero = 0.0")
        return replace(spectrometer, assumed=assumed)

    def _widths(self) -> dict[str, Any]:
        """The keywords of `Optics`, with None for those that are not stated."""
        widths: dict[str, Any] = {}
        for name, stated in (("horizontal", self.collimation), ("vertical", self.vertical_collimation)):
            widths[name] = tuple(width if width > 0 else OPEN for width in stated) if stated and any(stated) else None
        return widths | {name: value for name, value in vars(self).items() if name.endswith("mosaic")}

    def _with_a3_zero(self, spectrometer: Spectrometer) -> Spectrometer | None:
        """Facilities differ in the zero and sense of A3, so they are taken from the angles that were recorded."""
        readings = np.reshape(self.a3_readings, (-1, 5))
        tolerant = replace(spectrometer, a3_zero=0.0, plane_tolerance=1.0)
        turns = np.exp(1j * np.radians(readings[:, 4] - tolerant.angles(readings[:, :4])[:, 2]))
        turns = turns[np.isfinite(turns)]
        if not len(turns) or np.abs(np.angle(turns / turns[0], deg=True)).max() > 2 * _A3_AGREEMENT:
            return None
        return replace(spectrometer, a3_zero=round(float(np.angle(turns.mean(), deg=True)), 4))


def a3_readings(*columns: Array) -> tuple[Numbers, ...]:
    """The first, middle and last of the rows (h, k, l, en, A3) that are whole."""
    rows = np.column_stack(columns)
    rows = rows[np.isfinite(rows).all(axis=1) & (np.abs(rows[:, :3]) < 100).all(axis=1)]
    return tuple(tuple(rows[i].tolist()) for i in sorted({0, len(rows) // 2, len(rows) - 1})) if len(rows) else ()


def recorded_senses(*angles: Array) -> tuple[int, ...] | None:
    """From the signs of A2, A4 and A6."""
    first = [_first(angle) for angle in angles]
    return tuple(1 if angle > 0 else -1 for angle in first) if all(abs(angle) > 0 for angle in first) else None


def fixed_arm(ei: Array, ef: Array, usually: str = "kf") -> dict[str, Any]:
    """`fixed` and `k_fixed`, from the energy that stood still. `usually` decides where both did."""
    energies = {arm: values[(values > 0) & (values < 1e5)] for arm, values in (("ki", ei), ("kf", ef))}
    energies = {arm: values for arm, values in energies.items() if len(values)}
    if not energies:
        return {}
    arm = min(energies, key=lambda arm: (np.ptp(energies[arm]) > 0.05, arm != usually))
    return {"fixed": arm, "k_fixed": wave_number(float(energies[arm].mean()))}


def wave_number(energy: float | None) -> float | None:
    return math.sqrt(energy / MEV_PER_K2) if energy and energy > 0 else None


def d_spacing(crystal: str, energy: Array, two_theta: Array) -> float | None:
    """By Bragg's law from what was recorded, since a crystal's name seldom gives its reflection; else by name."""
    k = wave_number(_first(energy))
    sine = abs(math.sin(math.radians(_first(two_theta)) / 2))
    if k and sine > 0.01:
        return round(math.pi / (k * sine), 5)
    return PG002 if "".join(filter(str.isalnum, crystal)).lower() in ("pg", "pg002") else None


def _first(values: Array) -> float:
    return float(values[0]) if len(values) and math.isfinite(values[0]) else math.nan
