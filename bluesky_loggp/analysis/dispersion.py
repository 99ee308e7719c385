"""Peak energies against Q, with errors.

The map says where the peaks are, but not how well their places are known. So each is fitted again to the counts
around it, as a short piece of a branch, by the Poisson likelihood. The error is that of this fit.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares
from scipy.signal import find_peaks, peak_widths
from scipy.special import expit, xlogy

from ..agents import Agent
from ..checks import Array

MAX_PLACES = 1000
_NODES = 401
_STEPS = 21
_POINTS_OF_A_SCAN = 8
_SAME_Q = 0.003  # of the range of q
_HALF_WINDOWS = (_SAME_Q, 0.02, 0.035, 0.05, 0.075, 0.1)  # in q, of its range: the first with enough points is used
_STEP = 1e-5
_WIDTHS_FITTED = 2.5  # on each side of a peak


class _Guess(NamedTuple):
    energy: float
    width: float  # full, at half maximum
    height: float
    floor: float
    low: float  # the valleys on either side
    high: float


def find(agent: Agent, q: ArrayLike | None, span: tuple[float, float], significance: float) -> tuple[Array, Array]:
    """The places in q, and (place, peak, 4) of energy, error, width and height, by rising energy and then NaN."""
    space = agent.space
    places = _places(agent) if q is None else np.atleast_1d(np.asarray(q, dtype=float))
    if (
        places.ndim != 1
        or not 0 < len(places) <= MAX_PLACES
        or not ((places >= space.low[0]) & (places <= space.high[0])).all()
    ):
        raise ValueError(
            f"q must be 1 to {MAX_PLACES} numbers from {space.low[0]:g} to {space.high[0]:g}, not {q!r:.80}"
        )
    energies = np.linspace(max(span[0], space.low[1]), min(span[1], space.high[1]), _NODES)
    if energies[0] >= energies[-1]:
        raise ValueError(f"en = {span} is outside the map, which runs from {space.low[1]:g} to {space.high[1]:g}")
    found = []
    for place in places:
        fits = (_fit(agent, place, guess, significance) for guess in _guesses(agent, place, energies))
        found.append(_distinct([fit for fit in fits if fit is not None and energies[0] <= fit[0] <= energies[-1]]))
    peaks = np.full((len(places), max(1, *map(len, found)), 4), np.nan)
    for row, fitted in zip(peaks, found, strict=True):
        row[: len(fitted)] = np.reshape(fitted, (-1, 4))
    return places, peaks


def _places(agent: Agent) -> Array:
    """Those of the constant-Q scans, if most points are in such."""
    space, q = agent.space, np.sort(agent.observations.x[:, 0])
    groups = np.split(q, np.flatnonzero(np.diff(q) > _SAME_Q * space.span[0]) + 1)
    scans = [
        group for group in groups if len(group) >= _POINTS_OF_A_SCAN and np.ptp(group) < 2 * _SAME_Q * space.span[0]
    ]
    if sum(map(len, scans)) < 0.6 * len(q):
        return np.linspace(space.low[0], space.high[0], _STEPS)
    return np.clip([np.median(scan).round(4) for scan in scans], space.low[0], space.high[0])


def _guesses(agent: Agent, place: float, energies: Array) -> list[_Guess]:
    rate, std = agent.predict(np.column_stack([np.full(len(energies), place), energies]))
    tops, shape = find_peaks(rate, prominence=0)
    # Generous, since the counts have the last word.
    clear = shape["prominences"] > np.maximum(0.5 * std[tops], 0.15 * rate[tops])
    tops, heights = tops[clear], shape["prominences"][clear]
    widths = peak_widths(rate, tops)[0] * (energies[1] - energies[0])
    ends = [0, *tops, len(rate) - 1]
    valleys = [energies[start + rate[start : stop + 1].argmin()] for start, stop in pairwise(ends)]
    return [
        _Guess(energies[top], widths[i], heights[i], rate[top] - heights[i], valleys[i], valleys[i + 1])
        for i, top in enumerate(tops)
    ]


def _slope(agent: Agent, place: float, guess: _Guess) -> float:
    """dE/dq along the ridge: the direction in which the map falls least."""
    span = agent.space.span
    turns = np.radians(np.linspace(-85, 85, 69))
    steps = 0.03 * np.column_stack([np.cos(turns), np.sin(turns)]) * span
    sides = [agent.predict((place, guess.energy) + sign * steps)[0] for sign in (-1, 1)]
    best = steps[(sides[0] * sides[1]).argmax()]
    return float(best[1] / best[0])


def _fit(agent: Agent, place: float, guess: _Guess, significance: float) -> Array | None:
    seen, span = agent.observations, agent.space.span
    slope = _slope(agent, place, guess)
    dq = seen.x[:, 0] - place
    de = seen.x[:, 1] - guess.energy - slope * dq
    beside = (
        (np.abs(de) <= _WIDTHS_FITTED * guess.width)
        & (de >= guess.low - guess.energy)
        & (de <= guess.high - guess.energy)
    )
    for half in _HALF_WINDOWS:
        near = beside & (np.abs(dq) <= half * span[0])
        on_peak = (near & (np.abs(de) <= 0.75 * guess.width)).sum()
        if near.sum() >= (7 if half == _SAME_Q else 14) and on_peak >= (2 if half == _SAME_Q else 6):
            break
    else:
        if near.sum() < 8 or on_peak < 3:
            return None
    # In these units every parameter is of order one.
    u, v = dq[near] / (half * span[0]), de[near] / guess.width
    counts, seconds = seen.counts[near], seen.exposures()[near]
    along = half * span[0] * max(abs(slope), span[1] / span[0]) / guess.width
    floor = max(guess.floor, 0.01 * guess.height)
    # Weak priors hold what the points leave open. The order is that of the names below; `share` is the Lorentzian one.
    priors = np.array([3.0, 0.5 * along, 6 * half * along, 0.7, 2.0, 5 * half, 1.5, 1.5, 0.3, 5 * half, 0.15])

    def residuals(p: Array, peak: float = 1.0) -> Array:
        """A row for each row of parameters. Widths, heights and levels are logarithms."""
        bounded = np.clip(p, -6 * priors, 6 * priors).T[..., None]
        centre, tilt, bend, width, height, fading, share, level, rise, widening, skew = bounded
        z = 2 * (v - centre - tilt * u - bend * u**2) / np.exp(width + widening * u)
        z = z * np.exp(skew * np.tanh(z))
        line = (1 - expit(share - 1)) * 0.5 ** (z**2) + expit(share - 1) / (1 + z**2)
        expected = seconds * (
            peak * guess.height * np.exp(height + fading * u) * line + floor * np.exp(level + rise * v)
        )
        deviance = 2 * (expected - counts + xlogy(counts, counts / expected))
        return np.hstack([np.sign(counts - expected) * np.sqrt(np.maximum(deviance, 0)), p / priors])

    flat = _solve(lambda p: residuals(p, peak=0.0), len(priors))
    if 2 * flat.cost < significance**2:
        return None
    fit = _solve(residuals, len(priors))
    covariance = np.linalg.inv(fit.jac.T @ fit.jac)
    # Where the line shape does not fit, the errors grow with the misfit.
    freedom = len(counts) - (len(priors) - (np.diag(covariance) / priors**2).sum())
    misfit = max(1.0, 2 * fit.cost / max(freedom, 1.0))
    energy, width = guess.energy + fit.x[0] * guess.width, guess.width * np.exp(fit.x[3])
    error = guess.width * np.sqrt(covariance[0, 0] * misfit)
    if 2 * (flat.cost - fit.cost) < misfit * significance**2 or not guess.low < energy < guess.high or error > width:
        return None
    # A rise at the end of a scan has only one flank, and need be no peak.
    offsets = v - fit.x[0] - fit.x[1] * u - fit.x[2] * u**2
    if min(offsets.max(), -offsets.min()) < 0.25 * width / guess.width:
        return None
    return np.array([energy, error, width, guess.height * np.exp(fit.x[4])])


def _solve(residuals: Callable[[Array], Array], size: int) -> Any:
    def jacobian(p: Array) -> Array:
        rows = residuals(p + _STEP * np.vstack([np.zeros(size), np.eye(size)]))
        return np.asarray((rows[1:] - rows[0]).T / _STEP)

    return least_squares(
        lambda p: residuals(p[None])[0], np.zeros(size), jacobian, method="lm", ftol=1e-5, max_nfev=100
    )


def _distinct(fits: list[Array]) -> list[Array]:
    """Two bumps of the map may be one peak of the counts."""
    kept: list[Array] = []
    for fit in sorted(fits, key=lambda fit: fit[1]):
        if all(abs(fit[0] - other[0]) > min(fit[2], other[2]) / 2 for other in kept):
            kept.append(fit)
    return sorted(kept, key=lambda fit: fit[0])
