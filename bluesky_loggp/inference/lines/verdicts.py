"""Which lines of a fit are peaks that can be believed, and why the others cannot."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from ...checks import Array
from . import search
from .fitting import OSCILLATOR, Line, LineFit, ScanCounts

INSIGNIFICANT = "not significant"
CUT_OFF = "cut off by the end of the scan"
SHOULDER = "a shoulder, with no clear maximum of its own"
TOO_NARROW = "narrower than the step"
UNDETERMINED = "not determined by the counts"

_FLANK = 0.6  # of its height: a peak must fall to this on both sides, within the scan
_LEAST_FALL = 0.3  # of a peak's height, by which all lines together must somewhere lie lower on each side of it
_LEAST_STEPS = 1.25  # in a peak's width. Two high counts side by side fit as a peak of about one
_DIP = 0.03  # of the lower of two maxima, by which the rate must fall between them
_WIDEST_CHANGE = 3.0  # the factor by which a merged line's width may differ from that of its parts


class PeakVerdict(NamedTuple):
    """On one line."""

    top: float  # where in the scan it is highest
    significance: float  # in standard deviations
    doubt: str  # "" if there is none


class JudgedFit(NamedTuple):
    fit: LineFit
    verdicts: list[PeakVerdict]
    merged: list[float]  # the tops of peaks that fit better as several lines


def fine_grid(scan: ScanCounts, lines: Sequence[Line]) -> Array:
    """Places in the scan, close enough together to show each line."""
    parts = [np.linspace(scan.x[0], scan.x[-1], 201)]
    for line in lines:
        around = line.centre + scan.seen_width(line) * np.linspace(-2, 2, 81)
        parts += [around, -around] if line.shape == OSCILLATOR else [around]
    return np.unique(np.clip(np.concatenate(parts), scan.x[0], scan.x[-1]))


def judge_stated(fit: LineFit, *, may_level: bool) -> JudgedFit:
    """For lines that the user asked for."""
    fit = search.levelled(fit) if may_level else fit
    # Peaks that were not asked for are misfit, and no reason to doubt a line that stands out of them.
    scatter = min(fit.misfit, _robust_misfit(fit))
    return JudgedFit(fit, [_verdict(fit, number, scatter) for number in range(len(fit.lines))], [])


def judge_found(fit: LineFit, *, may_level: bool) -> JudgedFit:
    """For lines that a search found. Those that make up one maximum become one line."""
    scan = fit.scan
    scatter = fit.misfit
    fit = _without_needless_lines(fit)
    lines: list[Line] = []
    others: list[tuple[Line, str]] = []  # they are not reported, so as many may stay as fit best
    merged = []
    for group, aside in _maxima(fit):
        others += [(line, CUT_OFF if _is_cut_off(scan, [line]) else SHOULDER) for line in aside]
        if _is_cut_off(scan, group):
            others += [(line, CUT_OFF) for line in group]
        elif not _stands_out(fit, group):
            others += [(line, SHOULDER) for line in group]
        elif len(group) == 1:
            lines += group
        else:
            lines.append(_merged(scan, group))
            merged.append(_top(scan, group))
    limits = None
    fit = replace(fit, lines=(*lines, *(line for line, _ in others)))
    if merged:
        # Or a weak line would leave its own peak, to mend the shape of a bright one.
        limits = [_near(scan, line) for line in fit.lines]
        fit = fit.solved(limits)
    fit = search.levelled(fit, limits) if may_level else fit
    verdicts = [_verdict(fit, number, scatter, refit=not merged) for number in range(len(lines))]
    verdicts += [PeakVerdict(_top(scan, [line]), math.nan, doubt) for line, doubt in others]
    return JudgedFit(fit, verdicts, merged)


def _robust_misfit(fit: LineFit) -> float:
    """From the median of the points' deviances, which is 0.455 for a chi-square of one degree of freedom."""
    return max(float(np.median(fit.deviances[fit.used])) / 0.455, 1.0)


def _without_needless_lines(fit: LineFit) -> LineFit:
    """Later lines may have taken over the work of an early one."""
    while len(fit.lines) > 1:
        fewer = min((search.without_line(fit, n) for n in range(len(fit.lines))), key=lambda each: each.deviance)
        if fewer.deviance - fit.deviance >= search.least_gain(fit.scan):
            break
        fit = fewer
    return fit


def _verdict(fit: LineFit, number: int, scatter: float, *, refit: bool = True) -> PeakVerdict:
    scan = fit.scan
    line = fit.lines[number]
    others = replace(fit, lines=fit.lines[:number] + fit.lines[number + 1 :])
    others = others.solved(None if refit else [_near(scan, other) for other in others.lines])
    gain = max(others.deviance - fit.deviance, 0.0) / scatter
    top = _top(scan, [line])
    width = scan.seen_width(line)
    x = scan.x[fit.used]
    after = np.clip(np.searchsorted(x, top), 1, len(x) - 1)
    doubt = ""
    if gain < search.least_gain(scan):
        doubt = INSIGNIFICANT
    elif _is_cut_off(scan, [line]):
        doubt = CUT_OFF
    elif width < _LEAST_STEPS * np.clip(x[after] - x[after - 1], scan.step, 2 * scan.step):
        doubt = TOO_NARROW
    elif not (
        fit.error(lambda each: each.lines[number].centre) < width / 2
        and fit.error(lambda each: scan.seen_width(each.lines[number])) < width
    ):
        doubt = UNDETERMINED
    return PeakVerdict(top, math.sqrt(gain), doubt)


def _outline(scan: ScanCounts, lines: Sequence[Line]) -> tuple[Array, Array]:
    x = fine_grid(scan, lines)
    return x, np.sum([scan.profile(line, x) for line in lines], axis=0)


def _top(scan: ScanCounts, lines: Sequence[Line]) -> float:
    x, rate = _outline(scan, lines)
    return float(x[rate.argmax()])


def _is_cut_off(scan: ScanCounts, lines: Sequence[Line]) -> bool:
    _, rate = _outline(scan, lines)
    top = rate.argmax()
    return bool(max(rate[: top + 1].min(), rate[top:].min()) >= _FLANK * rate[top])


def _stands_out(fit: LineFit, group: Sequence[Line]) -> bool:
    """Lines side by side can also make up a plateau, as beside a dip."""
    x, rate = _outline(fit.scan, fit.lines)
    own = np.sum([fit.scan.profile(line, x) for line in group], axis=0)
    top = own.argmax()
    return bool(rate[top] - max(rate[: top + 1].min(), rate[top:].min()) >= _LEAST_FALL * own[top])


def _maxima(fit: LineFit) -> list[tuple[list[Line], list[Line]]]:
    """For each maximum of the lines' sum: those that make it up, the highest first, and those far out on its flanks."""
    scan = fit.scan
    if not fit.lines:
        return []
    x, rate = _outline(scan, fit.lines)
    valleys, _ = find_peaks(-np.log(np.maximum(rate, 1e-30 * rate.max() + 1e-300)), prominence=_DIP)
    maxima: dict[int, tuple[list[Line], list[Line]]] = {}
    for line in sorted(fit.lines, key=lambda line: -_outline(scan, [line])[1].max()):
        top = _top(scan, [line])
        group, aside = maxima.setdefault(int(np.searchsorted(x[valleys], top)), ([], []))
        highest = group[0] if group else line
        near = abs(top - _top(scan, [highest])) < scan.seen_width(line) + scan.seen_width(highest)
        (group if near else aside).append(line)
    return list(maxima.values())


def _merged(scan: ScanCounts, group: Sequence[Line]) -> Line:
    x, rate = _outline(scan, group)
    upper = x[rate >= rate.max() / 2]
    highest = group[0]
    centre = float(upper[0] + upper[-1]) / 2
    line = highest._replace(centre=abs(centre) if highest.shape == OSCILLATOR else centre, area=1.0)
    line = line._replace(fwhm=max(float(np.ptp(upper)), scan.step / 2))
    return line._replace(area=float(rate.max() / _outline(scan, [line])[1].max()))


def _near(scan: ScanCounts, line: Line) -> Array:
    """Bounds that keep a line on its peak."""
    bounds = scan.bounds(line)
    reach = np.array([scan.seen_width(line) / 2, math.log(_WIDEST_CHANGE)])
    here = np.clip(line.parameters()[:2], *bounds[:2].T)
    bounds[:2] = np.column_stack([np.maximum(here - reach, bounds[:2, 0]), np.minimum(here + reach, bounds[:2, 1])])
    return bounds
