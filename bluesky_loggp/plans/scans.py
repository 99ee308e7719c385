"""The two ordinary scans of a triple-axis spectrometer: at constant Q, and at constant energy.

A queue server runs these plans, and needs real annotations (no `from __future__`) and defaults that are plain values.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import checks
from ..agents import SliceSpace
from ..checks import Array
from ..tas import Slice, Spectrometer, UnreachableError
from ..tas.spectrometer import spectrometer_of
from .axes import SliceAxes
from .counting import AUTO
from .docstrings import with_shared_parameters
from .map_request import InstrumentArguments
from .messages import Plan
from .stepping import MAX_STEPS, Stepper
from .tolerances import Tolerances

_USUAL_TIME = 60.0


@with_shared_parameters
def const_q(
    detectors: Sequence[Any],
    tas: Any,
    hkl: Sequence[float],
    en: Sequence[float],
    num: int | None = None,
    *,
    step: float | None = None,
    count_time: float | None = None,
    monitor: float | None = None,
    counts_field: str = AUTO,
    monitor_field: str | None = AUTO,
    time_field: str | None = AUTO,
    angle_tolerance: float = InstrumentArguments.angle_tolerance,
    count_timeout: float | None = None,
    max_hours_without_beam: float = Tolerances.max_hours_without_beam,
    md: dict[str, Any] | None = None,
) -> Plan[str]:
    """Scan the energy transfer at one Q.

    No motor moves unless every point is in reach. A count that had no beam, or that a pause spoilt, is made again.

    Parameters
    ----------
    {detectors}
    tas : TripleAxis
        The spectrometer.
    hkl : (h, k, l)
        In r.l.u.
    en : (first, last)
        Ei - Ef in meV. The scan may run downwards.
    num : int, optional
        The number of points, from 2 to 5,000.
    step : float, optional
        In place of `num`: the meV from one point to the next. The scan does not pass its last energy.
    count_time : float, optional
        Seconds a point. Without this or `monitor`, it is 60.
    monitor : float, optional
        Count to this monitor preset instead.
    {fields}
    angle_tolerance : float
        The degrees by which an angle of the spectrometer may miss its target.
    count_timeout : float, optional
        Seconds by which a count may overrun. To a monitor it is the whole time, by default an hour.
    max_hours_without_beam : float
        The scan ends after waiting so long for the beam.
    md : dict, optional
        Metadata for the start document.

    Returns
    -------
    str
        The run's uid.
    """
    hkl = checks.vector("hkl", hkl, 3)
    first, last = checks.vector("en, as (first, last),", en, 2)
    if first == last:
        raise ValueError(f"en begins and ends at {first:g} meV, so there is nothing to scan")
    energies = _steps(first, last, num, step)
    stepper = Stepper(
        detectors,
        count_time=count_time,
        monitor=monitor,
        usual_time=_USUAL_TIME,
        fields=(counts_field, monitor_field, time_field),
        count_timeout=count_timeout,
        max_hours_without_beam=max_hours_without_beam,
    )
    line = Slice(hkl, en=sorted((first, last)))
    arguments = {"hkl": list(hkl), "en": [first, last]}
    return (yield from _scan("const_q", stepper, tas, line, energies, angle_tolerance, arguments, md))


@with_shared_parameters
def const_e(
    detectors: Sequence[Any],
    tas: Any,
    start: Sequence[float],
    stop: Sequence[float],
    en: float,
    num: int | None = None,
    *,
    step: float | None = None,
    count_time: float | None = None,
    monitor: float | None = None,
    counts_field: str = AUTO,
    monitor_field: str | None = AUTO,
    time_field: str | None = AUTO,
    angle_tolerance: float = InstrumentArguments.angle_tolerance,
    count_timeout: float | None = None,
    max_hours_without_beam: float = Tolerances.max_hours_without_beam,
    md: dict[str, Any] | None = None,
) -> Plan[str]:
    """Scan Q along a straight line, at one energy transfer.

    No motor moves unless every point is in reach. A count that had no beam, or that a pause spoilt, is made again.

    Parameters
    ----------
    {detectors}
    tas : TripleAxis
        The spectrometer.
    start, stop : (h, k, l)
        The ends of the line, in r.l.u.
    en : float
        Ei - Ef in meV.
    num : int, optional
        The number of points, from 2 to 5,000.
    step : float, optional
        In place of `num`: the step of the index that changes most. The scan does not pass `stop`.
    count_time : float, optional
        Seconds a point. Without this or `monitor`, it is 60.
    monitor : float, optional
        Count to this monitor preset instead.
    {fields}
    angle_tolerance : float
        The degrees by which an angle of the spectrometer may miss its target.
    count_timeout : float, optional
        Seconds by which a count may overrun. To a monitor it is the whole time, by default an hour.
    max_hours_without_beam : float
        The scan ends after waiting so long for the beam.
    md : dict, optional
        Metadata for the start document.

    Returns
    -------
    str
        The run's uid.
    """
    first = np.array(checks.vector("start", start, 3))
    last = np.array(checks.vector("stop", stop, 3))
    en = checks.finite("en", en)
    if (first == last).all():
        raise ValueError(f"start and stop are both {tuple(start)}, so there is nothing to scan")
    # The line's coordinate q is the index that changes most.
    index = int(np.abs(last - first).round(9).argmax())
    direction = (last - first) / (last - first)[index]
    ends = (float(first[index]), float(last[index]))
    places = _steps(*ends, num, step)
    stepper = Stepper(
        detectors,
        count_time=count_time,
        monitor=monitor,
        usual_time=_USUAL_TIME,
        fields=(counts_field, monitor_field, time_field),
        count_timeout=count_timeout,
        max_hours_without_beam=max_hours_without_beam,
    )
    line = Slice(first - ends[0] * direction, direction, sorted(ends), en=en)
    arguments = {"start": first.tolist(), "stop": last.tolist(), "en": en}
    return (yield from _scan("const_e", stepper, tas, line, places, angle_tolerance, arguments, md))


def checked_metadata(md: Any) -> dict[str, Any]:
    if not isinstance(md, Mapping | None):
        raise ValueError(f"md must be a dict, not {md!r:.80}")
    return dict(md or {})


def _steps(first: float, last: float, num: int | None, step: float | None) -> Array:
    if (num is None) == (step is None):
        raise ValueError("give either num, the number of points, or step")
    if step is None:
        return np.linspace(first, last, checks.whole("num", num, 2, MAX_STEPS))
    size = checks.positive("the size of step", abs(checks.finite("step", step)))
    intervals = abs(last - first) / size + 1e-6
    if not 1 <= intervals < MAX_STEPS:
        raise ValueError(f"a step of {size:g} from {first:g} to {last:g} must give 2 to {MAX_STEPS} points")
    values = first + math.copysign(size, last - first) * np.arange(int(intervals) + 1)
    return np.clip(values.round(12), min(first, last), max(first, last))


def _check_reach(spectrometer: Spectrometer, points: Array) -> None:
    reachable = spectrometer.reachable(points)
    try:
        spectrometer.check(points[reachable.argmin()])
    except UnreachableError as error:
        raise UnreachableError(
            f"{(~reachable).sum()} of the {len(points)} points cannot be counted, so nothing was moved. {error}"
        ) from None


def _scan(
    name: str,
    stepper: Stepper,
    tas: Any,
    line: Slice,
    places: Array,
    angle_tolerance: float,
    arguments: Mapping[str, Any],
    md: Any,
) -> Plan[str]:
    spectrometer = spectrometer_of(tas)
    points = line.points(places[:, None])
    _check_reach(spectrometer, points)
    axes = SliceAxes(tas, SliceSpace(spectrometer, line), {}, angle_tolerance)
    spreads = np.ptp(points, axis=0).round(9)
    scanned = [tas.pseudo_positioners[i].name for i in np.argsort(-spreads, kind="stable") if spreads[i]]
    plan_args = {**stepper.plan_args, "tas": tas.name, **arguments, "num": len(places)}
    metadata = {"plan_name": name, "plan_args": plan_args, "spectrometer": spectrometer.to_dict()}
    targets = [{axes.names[0]: place} for place in places.tolist()]
    record = yield from stepper.scan(axes, targets, scanned, {**metadata, **checked_metadata(md)})
    return str(record.start.get("uid", ""))
