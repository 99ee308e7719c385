"""Scan Bragg peaks, and set the crystal's orientation from them.

A queue server runs this plan, and needs real annotations (no `from __future__`) and defaults that are plain values.
"""

import json
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np

from .. import checks
from ..analysis.one_axis import ALIGNMENT_PLAN
from ..checks import Array
from ..tas import Spectrometer, UnreachableError
from ..tas.alignment import Alignment, align, align_direction
from ..tas.crystal import are_parallel
from ..tas.spectrometer import spectrometer_of
from .centring import LEAST_POINTS, AngleLine, Centring, PeakNotFoundError, Sweep
from .counting import AUTO
from .docstrings import with_shared_parameters
from .map_request import InstrumentArguments
from .messages import ComputedFields, Plan, has_engine, on_loop
from .scans import checked_metadata
from .stepping import MAX_STEPS, Stepper

REFLECTIONS = "reflections"  # the stream with a row for each peak that was found

_MOST_REFLECTIONS = 20
_WIDEST = 90.0  # degrees of a scan: beyond this, it would meet a reflection's equivalents
_USUAL_TIME = 1.0
_UNCHANGED = "The orientation is as it was"
_OF_A_PEAK = ("centre_error", "fwhm", "area", "height", "reduced_deviance")


class AlignmentError(RuntimeError):
    """The crystal could not be aligned, and its orientation is as it was."""


@with_shared_parameters
def align_crystal(
    detectors: Sequence[Any],
    tas: Any,
    reflections: Sequence[Sequence[float]] | Sequence[float],
    *,
    width: float = 3.0,
    num: int = 21,
    search: float = 12.0,
    two_theta: float | None = None,
    tilt: float | None = None,
    refine: bool | Sequence[str] | None = None,
    tolerance: float = 1.0,
    apply: bool = True,
    count_time: float | None = None,
    monitor: float | None = None,
    counts_field: str = AUTO,
    monitor_field: str | None = AUTO,
    time_field: str | None = AUTO,
    angle_tolerance: float = InstrumentArguments.angle_tolerance,
    md: dict[str, Any] | None = None,
) -> Plan[Alignment | None]:
    """Rock the crystal through one or more Bragg peaks, and set its orientation from their tops.

    Each scan is a run. A last run holds the peaks that were found, and the spectrometer before and after. If a peak is
    not found, or the peaks do not fit one crystal, the plan fails and the orientation stays as it was.

    Parameters
    ----------
    {detectors}
    tas : TripleAxis
        The spectrometer. It ends on the last reflection.
    reflections : (h, k, l), or a list of those
        One turns the orientation by the least that brings it onto its peak. Two that are not parallel fix it wholly.
    width : float
        The degrees of A3 that a rocking scan covers. A peak at its end, or too sharp for its steps, is scanned again.
    num : int
        The points of each scan, at least 9.
    search : float
        The degrees of A3 that are scanned, in the same steps, if the first scan shows nothing. With 0, none are.
    two_theta : float, optional
        Also make a theta-2theta scan over so many degrees of A4, which measures the lattice.
    tilt : float, optional
        Also scan so many degrees of the arc that lifts the reflection. The spectrometer must have arcs.
    refine : bool or list of str, optional
        Whether to fit the lattice, as for `align`. By default it is fitted if `two_theta` is given.
    tolerance : float
        The degrees by which a reflection may miss the orientation that fits all best.
    apply : bool
        With False, the result is printed and recorded, and `tas` keeps its orientation.
    count_time : float, optional
        Seconds a point. Without this or `monitor`, it is 1.
    monitor : float, optional
        Count to this monitor preset instead.
    {fields}
    angle_tolerance : float
        The degrees by which an angle of the spectrometer may miss its target.
    md : dict, optional
        Metadata for the start document of every run.

    Returns
    -------
    Alignment
        As from `align`.
    """
    spectrometer = spectrometer_of(tas)
    if not hasattr(tas, "angle_fields"):
        raise ValueError(
            f"{tas.name} works out its angles itself, so its orientation cannot be set from here. Align it in its own "
            "way, and give the same orientation to its spectrometer"
        )
    stepper = Stepper(
        detectors,
        count_time=count_time,
        monitor=monitor,
        usual_time=_USUAL_TIME,
        fields=(counts_field, monitor_field, time_field),
    )
    if not isinstance(apply, bool):
        raise ValueError(f"apply must be True or False, not {apply!r}")
    if tilt is not None and spectrometer.arcs is None:
        raise ValueError("tilt scans an arc, and this spectrometer has none")
    if refine and two_theta is None:
        raise ValueError("a rocking scan says nothing of the lattice. To refine it, give two_theta, such as 3")
    settings = _AlignmentSettings(
        reflections=_checked_reflections(reflections),
        width=_degrees("width", width),
        num=checks.whole("num", num, LEAST_POINTS, MAX_STEPS),
        search=checks.non_negative("search", search) and _degrees("search", search),
        two_theta=None if two_theta is None else _degrees("two_theta", two_theta),
        tilt=None if tilt is None else _degrees("tilt", tilt),
        refine=two_theta is not None if refine is None else refine,
        tolerance=checks.positive("tolerance", tolerance),
        apply=apply,
        angle_tolerance=checks.positive("angle_tolerance", angle_tolerance),
    )
    return (yield from _Aligner(tas, stepper, settings, checked_metadata(md)).plan())


@dataclass(frozen=True, kw_only=True)
class _AlignmentSettings:
    reflections: list[list[float]]
    width: float
    num: int
    search: float
    two_theta: float | None
    tilt: float | None
    refine: bool | Sequence[str]
    tolerance: float
    apply: bool
    angle_tolerance: float


@dataclass
class _Aligner:
    tas: Any
    stepper: Stepper
    settings: _AlignmentSettings
    md: Mapping[str, Any]
    _found: list[dict[str, Any]] = field(default_factory=list)  # as `align` takes them
    _peaks: list[Mapping[str, Any]] = field(default_factory=list)  # of their last rocking scans

    def __post_init__(self) -> None:
        self._before: Spectrometer = self.tas.spectrometer
        self._id = str(uuid.uuid4())
        self._centring = Centring(self.stepper, self.settings.num, self._scan_metadata)

    def plan(self) -> Plan[Alignment | None]:
        first_scans = self._check()
        if not (yield from has_engine()):  # only the first scan of each reflection is known beforehand
            for line, values in first_scans:
                yield from self._centring.scan(line, values)
            return None
        try:
            for hkl in self.settings.reflections:
                yield from self._find(hkl)
            result = self._fit_found()
        except AlignmentError as failure:
            yield from self._record(None, failure)
            raise
        yield from self._record(result, None)
        print(self._summary(result))
        last = (*self.settings.reflections[-1], 0.0)
        if self.settings.apply and self.tas.spectrometer.reachable(last)[0]:
            yield from bps.abs_set(self.tas, last, wait=True)
        return result

    def _stages(self, hkl: Sequence[float]) -> list[tuple[str, float]]:
        """Each axis to scan, with its degrees. The others move the rocking curve, so that comes last too."""
        settings = self.settings
        others = []
        if settings.tilt is not None:
            x, y, _ = np.abs(self._before.orientation.to_q(hkl))
            others.append(("gu" if x > y else "gl", settings.tilt))
        if settings.two_theta is not None:
            others.append(("a4", settings.two_theta))
        rocking = [("a3", settings.width)]
        return rocking + others + rocking * bool(others)

    def _check(self) -> list[tuple[AngleLine, Array]]:
        """Refuse what cannot work, before any motor moves. Returns the first scan of each reflection."""
        settings = self.settings
        first_scans = []
        expected = []
        for hkl in settings.reflections:
            self._before.check((*hkl, 0))
            angles = self._before.angles((*hkl, 0))[0]
            expected.append(self._reflection(hkl, angles))
            for axis, width in reversed(self._stages(hkl)):
                line = AngleLine(self.tas, angles, axis, settings.angle_tolerance)
                values = Sweep(line.centre, width, settings.num).values
                if obstacle := line.past_limits({axis: values[0]}) or line.past_limits({axis: values[-1]}):
                    raise UnreachableError(
                        "the scan of {} through ({:g} {:g} {:g}) is out of reach: ".format(axis, *hkl) + obstacle
                    )
            first_scans.append((line, values))
        self._fit(expected)  # which refuses a wrong `refine`
        return first_scans

    def _find(self, hkl: list[float]) -> Plan[None]:
        # The peaks so far say where to look, so that only the first needs a search.
        best = self._fit_found().spectrometer if self._found else self._before
        angles = best.angles((*hkl, 0))[0]
        search = self.settings.search
        for axis, width in self._stages(hkl):
            line = AngleLine(self.tas, angles, axis, self.settings.angle_tolerance)
            try:
                peak = yield from self._centring.find(line, width, search)
            except PeakNotFoundError as error:
                raise AlignmentError("at ({:g} {:g} {:g}), ".format(*hkl) + f"{error}. {_UNCHANGED}") from None
            angles = line.angles(peak["centre"])
            search = 0.0
        self._found.append(self._reflection(hkl, angles))
        self._peaks.append(peak)

    def _reflection(self, hkl: Sequence[float], angles: Array) -> dict[str, Any]:
        named = dict(zip(self._before.axes, angles.tolist(), strict=True))
        return {"hkl": hkl, **{axis: named[axis] for axis in ("a3", "a4", *self._before.axes[6:])}}

    def _fit(self, reflections: Sequence[Mapping[str, Any]]) -> Alignment:
        method = align_direction if are_parallel([each["hkl"] for each in reflections]) else align
        return method(self._before, reflections, refine=self.settings.refine, tolerance=self.settings.tolerance)

    def _fit_found(self) -> Alignment:
        try:
            return self._fit(self._found)
        except ValueError as error:
            raise AlignmentError(f"{error}. {_UNCHANGED}") from None

    def _scan_metadata(self, axis: str) -> dict[str, Any]:
        hkl = self.settings.reflections[len(self._found)]
        name = {"a3": "rocking_scan", "a4": "theta_2theta_scan"}.get(axis, "tilt_scan")
        return {"plan_name": name, "purpose": "alignment", "alignment_id": self._id, "reflection": hkl, **self.md}

    def _record(self, result: Alignment | None, failure: Exception | None) -> Plan[None]:
        """The last run. It has succeeded only if the orientation was set."""
        # The stated spectrometer, since the device's also has the limits that its motors happen to have now.
        configuration = yield from on_loop(self.tas.read_configuration)
        stated = Spectrometer.from_dict(json.loads(configuration[f"{self.tas.name}_spectrometer"]["value"]))
        after = None
        if result is not None:
            after = replace(stated, orientation=result.orientation, arcs=result.spectrometer.arcs)
        start = {
            "plan_name": ALIGNMENT_PLAN,
            "plan_args": {**self.stepper.plan_args, "tas": self.tas.name, **vars(self.settings)},
            "purpose": "alignment",
            "alignment_id": self._id,
            "scans": self._centring.scans,
            "spectrometer_before": stated.to_dict(),
            "spectrometer_after": None if after is None else after.to_dict(),
            **self.md,
        }
        fields = ComputedFields("reflection")

        def rows() -> Plan[None]:
            for row in self._rows(result):
                yield from bps.checkpoint()
                fields.values = row
                yield from bps.trigger_and_read([fields], name=REFLECTIONS)
            if failure is not None:
                raise failure
            if self.settings.apply:
                self.tas.spectrometer = after

        yield from bpp.run_wrapper(rows(), md=start)

    def _rows(self, result: Alignment | None) -> list[dict[str, float]]:
        rows = []
        for number, (found, peak) in enumerate(zip(self._found, self._peaks, strict=True)):
            row = dict(zip("hkl", found["hkl"], strict=True))
            row.update({axis: angle for axis, angle in found.items() if axis != "hkl"})
            row["a3_before"] = self._before.angles((*found["hkl"], 0))[0, 2]
            row.update({name.replace("centre", "a3"): peak[name] for name in _OF_A_PEAK})
            row["turn"] = np.nan if result is None else result.turns[number]
            row["strain"] = np.nan if result is None else result.strains[number]
            rows.append(row)
        return rows

    def _summary(self, result: Alignment) -> str:
        lines = [
            "({h:g} {k:g} {l:g}) is at a3 = {a3:.3f} +/- {a3_error:.3f}, not {a3_before:.3f}, ".format(**row)
            + f"and is {row['fwhm']:.2f} degrees wide"
            for row in self._rows(result)
        ]
        done = "The orientation is set" if self.settings.apply else "The orientation is left as it was"
        return "\n".join([*lines, f"{done}. With the new one:", repr(result)])


def _checked_reflections(given: Any) -> list[list[float]]:
    items = list(given) if np.iterable(given) and not isinstance(given, str | Mapping) else []
    if items and all(map(checks.is_number, items)):
        items = [items]
    if not 1 <= len(items) <= _MOST_REFLECTIONS:
        raise ValueError(f"reflections must be (h, k, l), or a list of 1 to {_MOST_REFLECTIONS}, not {given!r:.80}")
    return [list(checks.vector("each of reflections", hkl, 3)) for hkl in items]


def _degrees(name: str, value: Any) -> float:
    if checks.positive(f"{name}, the degrees that a scan covers,", value) > _WIDEST:
        raise ValueError(f"{name} must be at most {_WIDEST:g} degrees, not {value!r}")
    return float(value)
