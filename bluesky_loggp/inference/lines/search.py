"""Add one line after another to a fit, for as long as the counts ask for more, or up to a stated number."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...checks import Array, Indices, Mask
from .fitting import GAUSSIAN, OSCILLATOR, Line, LineFit, ScanCounts, parameters_of

MAX_PEAKS = 8
SPARE_POINTS = 1  # beyond the number of parameters

_SIGNIFICANCE = 3.5  # standard deviations, were there only one place at which to look
_CLEAR_GAIN = 9.0  # of the deviance, by which one explanation must beat a simpler one
_SLOPE_GAIN = 4.0  # of the deviance, for which a background may slope
_SPIKE_RATIO = 1.5  # a count that is nearer than this to the fit is no spike, however many deviations that makes
_POINTS_FOR_A_SPIKE = 7
_MOST_SPIKES = 5
_TRIED_PLACES = 3
_WIDTH_RATIO = 1.5  # between the widths that are tried
_GAUSSIAN_AREA = math.sqrt(math.pi / math.log(16))  # for unit height and full width


def least_gain(scan: ScanCounts) -> float:
    """The fall of the deviance that a peak must bring. The longer the scan, the more chances its noise has."""
    return _SIGNIFICANCE**2 + 2 * math.log(len(scan.x))


def by_evidence(start: LineFit, shape: str) -> LineFit:
    """With as many lines as the counts bear out. Several of those may make up one peak of another shape."""
    needed = least_gain(start.scan)
    path = [start]
    while _has_room(path[-1], shape) and path[-1].deviance >= needed:
        following = _next(path[-1], shape)
        if path[-1].deviance - following.deviance < needed:
            break
        path.append(following)
    # Until all peaks are in the fit, the others pass for scatter. So the steps are judged from the last.
    for before, after in reversed(list(pairwise(path))):
        if before.deviance - after.deviance >= needed * after.misfit:
            return _with_sound_points(after)
    return start


def line_for_slope(fit: LineFit, shape: str) -> LineFit:
    """A slope can hide a broad peak. So a flat background gets one more line, and is kept if it does clearly better."""
    flat = replace(fit, ends=(float(np.mean(fit.ends)),)).solved()
    credit = _CLEAR_GAIN * fit.misfit
    if flat.deviance - fit.deviance < credit or not _has_room(flat, shape):
        return fit
    rival = _next(flat, shape)
    return rival if fit.deviance - rival.deviance >= least_gain(fit.scan) * fit.misfit - credit else fit


def by_number(start: LineFit, shape: str, number: int) -> LineFit:
    """With that many lines."""
    fit = start
    while len(fit.lines) < number:
        fit = _next(fit, shape, still_to_add=number - len(fit.lines))
    return _without_spikes(fit)


def from_centres(start: LineFit, shapes: Sequence[str], centres: Sequence[float]) -> LineFit:
    """With a line that starts from each of the centres."""
    scan = start.scan
    rates = scan.counts / scan.exposures
    floor = float(np.quantile(rates, 0.2))
    heights = np.maximum(np.interp(centres, scan.x, rates) - floor, 1 / scan.exposures.max())
    # A line would run to a spike, so a start without the count that stands out most is tried too.
    starts = list(filter(None, [start, _without_worst_point(start, reserve=sum(map(parameters_of, shapes)))]))
    fits = []
    for width in np.geomspace(1.5 * scan.step, max(scan.span / 2 / len(centres), 2 * scan.step), 3):
        lines = tuple(_line(scan, *each, width) for each in zip(shapes, centres, heights, strict=True))
        fits += [replace(each, ends=(floor,) * len(start.ends), lines=lines).solved() for each in starts]
    if len(centres) > 1:
        fits.append(_one_by_one(replace(start, ends=(floor,) * len(start.ends)), shapes, centres, np.argsort(-heights)))
    return _without_spikes(min(fits, key=lambda fit: fit.deviance + least_gain(scan) * (~fit.used).sum()))


def _one_by_one(fit: LineFit, shapes: Sequence[str], centres: Sequence[float], order: Indices) -> LineFit:
    """For peaks of unlike widths: each starts from what those before it leave over."""
    scan = fit.scan
    for number in order:
        centre = centres[number]
        left = float(np.interp(centre, scan.x, (scan.counts - fit.expected) / scan.exposures))
        height = max(left, 1 / scan.exposures.max())
        widths = np.geomspace(2 * scan.step, max(scan.span / 3, 3 * scan.step), 3)
        guesses = (replace(fit, lines=(*fit.lines, _line(scan, shapes[number], centre, height, w))) for w in widths)
        fit = min((guess.solved() for guess in guesses), key=lambda each: each.deviance)
    return replace(fit, lines=tuple(fit.lines[place] for place in np.argsort(order)))


def levelled(fit: LineFit, limits: Sequence[Array] | None = None) -> LineFit:
    """With a flat background, unless the counts ask for the slope."""
    flat = replace(fit, ends=(float(np.mean(fit.ends)),)).solved(limits)
    return flat if flat.deviance - fit.deviance < _SLOPE_GAIN else fit


def without_line(fit: LineFit, number: int) -> LineFit:
    """The best fit of the other lines."""
    return replace(fit, lines=fit.lines[:number] + fit.lines[number + 1 :]).solved()


def _has_room(fit: LineFit, shape: str) -> bool:
    return len(fit.lines) < MAX_PEAKS and fit.size + parameters_of(shape) + SPARE_POINTS <= fit.used.sum()


def _next(fit: LineFit, shape: str, still_to_add: int = 1) -> LineFit:
    """With one more line; or without one more point, if that explains nearly as much."""
    added = min((guess.solved() for guess in _guesses(fit, shape)), key=lambda each: each.deviance)
    spared = _without_worst_point(fit, reserve=still_to_add * parameters_of(shape))
    if spared is not None and spared.deviance < added.deviance + _CLEAR_GAIN:
        return spared
    return added


def _without_worst_point(fit: LineFit, reserve: int = 0) -> LineFit | None:
    """None unless it is far off, and can be spared. `reserve` points are needed for lines that are to come."""
    scan = fit.scan
    allowed = min(len(scan.x) // _POINTS_FOR_A_SPIKE, _MOST_SPIKES)
    if (~fit.used).sum() >= allowed or fit.used.sum() <= fit.size + reserve + SPARE_POINTS:
        return None
    worst = int(np.argmax(fit.deviances * fit.used))
    if fit.deviances[worst] < _CLEAR_GAIN:
        return None
    spared = replace(fit, used=fit.used & (np.arange(len(scan.x)) != worst)).solved()
    return spared if _far_off(spared)[worst] and fit.deviance - spared.deviance >= least_gain(scan) else None


def _far_off(fit: LineFit) -> Mask:
    ratios = fit.scan.counts / fit.expected
    return (ratios > _SPIKE_RATIO) | (ratios < 1 / _SPIKE_RATIO)


def _without_spikes(fit: LineFit) -> LineFit:
    """A point of a peak that the fit lacks is no spike: the others must fit well without it."""
    trial: LineFit | None = fit
    while trial is not None and trial.misfit > 1:
        trial = _without_worst_point(trial)
    if trial is not None:
        trial = _without_worst_point(trial) or trial
    return _with_sound_points(trial or fit)


def _with_sound_points(fit: LineFit) -> LineFit:
    """A point may have stood out only while a line was missing."""
    sound = fit.used | ~_far_off(fit) | (fit.deviances < least_gain(fit.scan) * fit.misfit)
    return fit if (sound == fit.used).all() else replace(fit, used=sound).solved()


def _guesses(fit: LineFit, shape: str) -> Iterator[LineFit]:
    """Starts for a fit with one more line: where the counts most exceed this fit, and with a line split in two."""
    scan = fit.scan
    floor = float(np.quantile(scan.counts / scan.exposures, 0.2))
    ends = fit.ends if fit.lines else (floor,) * len(fit.ends)
    for centre, width, height in _excesses(fit):
        # The elastic line is no oscillator.
        its_shape = GAUSSIAN if shape == OSCILLATOR and abs(centre) < width else shape
        yield replace(fit, ends=ends, lines=(*fit.lines, _line(scan, its_shape, centre, height, width)))
        if its_shape != shape:
            yield replace(fit, ends=ends, lines=(*fit.lines, _line(scan, shape, width, height, 2 * width)))
    if fit.lines:
        misses = [(fit.deviances - 1) * fit.used @ _footprint(scan, line) for line in fit.lines]
        worst = int(np.argmax(misses))
        line = fit.lines[worst]
        apart = scan.seen_width(line) / 3
        half = line._replace(fwhm=0.6 * line.fwhm, area=line.area / 2)
        halves = (half._replace(centre=line.centre + side * apart) for side in (-1, 1))
        yield replace(fit, lines=(*fit.lines[:worst], *fit.lines[worst + 1 :], *halves))


def _footprint(scan: ScanCounts, line: Line) -> Array:
    profile = scan.profile(line, scan.x)
    return np.asarray(profile > 0.05 * profile.max(), dtype=float)


def _excesses(fit: LineFit) -> list[tuple[float, float, float]]:
    """The centre, width and height of the few Gaussians that best match what the fit leaves over."""
    scan = fit.scan
    x = scan.x[fit.used]
    noise = np.sqrt(np.maximum(fit.expected[fit.used], 0.3))
    weights = scan.exposures[fit.used] / noise
    misses = (scan.counts - fit.expected)[fit.used] / noise
    background, _ = np.linalg.qr(np.vander((x - x[0]) / scan.span, len(fit.ends)) * weights[:, None])
    matches = []
    widest = max(scan.span / 2, 2 * scan.step)
    for width in np.geomspace(scan.step, widest, 1 + math.ceil(math.log(widest / scan.step, _WIDTH_RATIO))):
        _, firsts = np.unique(np.floor(3 * (x - x[0]) / width), return_index=True)
        centres = np.union1d(x[firsts], x[-1:])
        # Each Gaussian is kept only where it is not yet nothing, or a long scan would take the square of its length.
        low, high = np.searchsorted(x, centres + np.array([[-2], [2]]) * width)
        near = low[:, None] + np.arange((high - low).max())
        inside = near < len(x)
        near = np.minimum(near, len(x) - 1)
        templates = inside * weights[near] * 0.0625 ** (((x[near] - centres[:, None]) / width) ** 2)
        # What the background could take up is no match.
        shared = np.einsum("cn,cnb->cb", templates, background[near])
        norms = np.sqrt(np.maximum((templates**2).sum(axis=1) - (shared**2).sum(axis=1), 1e-200))
        scores = ((templates * misses[near]).sum(axis=1) - shared @ (misses @ background)) / norms
        matches.append(np.column_stack([scores, centres, np.full(len(centres), width), scores / norms]))
    left = np.vstack(matches)
    found: list[tuple[float, float, float]] = []
    while len(left) and len(found) < _TRIED_PLACES:
        score, centre, width, height = left[left[:, 0].argmax()]
        if found and score < math.sqrt(_CLEAR_GAIN):
            break
        found.append((centre, width, max(height, 0.1 / scan.exposures.max())))
        elsewhere = np.abs(left[:, 1] - centre) > np.maximum(left[:, 2], width) / 2
        left = left[elsewhere | (np.abs(np.log(left[:, 2] / width)) > math.log(3))]
    return found


def _line(scan: ScanCounts, shape: str, centre: float, height: float, width: float) -> Line:
    if shape != OSCILLATOR:
        return Line(shape, centre, width, _GAUSSIAN_AREA * height * width)
    line = Line(shape, max(abs(centre), scan.step), width, 1.0)
    return line._replace(area=height / max(float(scan.profile(line, np.array([centre]))[0]), 1e-3 / width))
