"""Peak energies against Q, with errors.

The map says where the peaks are, but not how well their places are known. So each is fitted again to the counts
around it, as a short piece of a branch, by the Poisson likelihood. The error is that of this fit. (`PeakEnergy`, by
which `BayesRiskAgent` chooses, is instead the centroid of a sample of the map, since it is needed thousands of times.)
At the corner of a path, the piece has a kink.
"""

from collections.abc import Callable, Iterable
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, least_squares
from scipy.signal import find_peaks, peak_widths
from scipy.special import expit

from ..checks import Array, Mask
from ..inference.rate_map import Predictor
from ..poisson import deviance_residuals
from ..space.regions import Region
from ..tas import QPath
from .corrected import CorrectedMap
from .quality import rate_map_of, spikes, supported
from .ridges import Ridge

MAX_PLACES = 1000

# Where to look. Shares are of the range of q.
_SAME_Q = 0.003  # what readbacks within one constant-Q scan differ by
_POINTS_OF_A_SCAN = 8
_SHARE_IN_SCANS = 0.6  # of the points: with fewer in scans, the places are even steps
_EVEN_STEPS = 21
_STEPS_A_LEG = 10  # on average, along a path
_NODES = 401  # in energy, at which the map is searched for peaks
# A bump of the map is tried if it stands out by both of these. They are generous, since the counts have the last word.
_LEAST_DEVIATIONS = 0.5
_LEAST_CONTRAST = 0.15

# Which counts to fit. Energies are in widths of the guess.
_WIDTHS_FITTED = 2.5  # on each side of a peak
_WIDTHS_ON_PEAK = 0.75
_LEAST_FLANK = 0.25  # fitted widths on each side: a rise at the end of a scan has one flank, and need be no peak
_LEAST_FLOOR = 0.01  # of the height, since the floor is fitted by its logarithm
_DIFFERENCE_STEP = 1e-5  # for derivatives by parameters that are of order one
_FURTHEST = 6  # prior deviations: beyond these the exponentials could overflow


class _Window(NamedTuple):
    """A range of q, and the counts that it must hold to be used."""

    half_width: float  # of the range of q
    points: int
    on_peak: int


# The first with enough counts is used. Within one scan no slope need be fitted, so fewer will do.
_WINDOWS = (
    _Window(_SAME_Q, points=7, on_peak=2),
    *(_Window(half_width, points=14, on_peak=6) for half_width in (0.02, 0.035, 0.05, 0.075, 0.1)),
    _Window(0.1, points=8, on_peak=3),
)


class _Guess(NamedTuple):
    """A peak of the map."""

    energy: float
    width: float  # full, at half maximum
    height: float
    floor: float
    low: float  # the valleys on either side
    high: float


class _FittedPeak(NamedTuple):
    energy: float
    error: float
    width: float
    height: float


class _Branch(NamedTuple):
    """How a short piece of a branch differs from its guess, in units that make each of order one."""

    centre: Array | float
    tilt: Array | float  # of the centre, along q
    bend: Array | float
    log_width: Array | float
    log_height: Array | float
    fading: Array | float  # of the height, along q
    lorentzian: Array | float  # the logit of its share of the line shape, less that of the usual share
    log_floor: Array | float
    rise: Array | float  # of the floor, along the energy
    widening: Array | float  # along q
    skew: Array | float
    # What is added to the tilt, the bend and the fading, past the corner of a path.
    further_tilt: Array | float = 0.0
    further_bend: Array | float = 0.0
    further_fading: Array | float = 0.0

    @classmethod
    def prior_deviations(cls, half_width: float, energy_range: float) -> "_Branch":
        """Weak priors, which hold what the counts leave open. A branch may cross `energy_range` within the window."""
        return cls(
            centre=3.0,
            tilt=0.5 * energy_range,
            bend=6 * half_width * energy_range,
            log_width=0.7,
            log_height=2.0,
            fading=5 * half_width,
            lorentzian=1.5,
            log_floor=1.5,
            rise=0.3,
            widening=5 * half_width,
            skew=0.15,
            further_tilt=0.5 * energy_range,
            further_bend=6 * half_width * energy_range,
            further_fading=10 * half_width,
        )

    def offsets(self, q: Array, beyond: Array | None, energy: Array) -> Array:
        """How far points lie above the branch. They lie so far `beyond` any corner."""
        offsets = energy - self.centre - self.tilt * q - self.bend * q**2
        return offsets if beyond is None else offsets - self.further_tilt * beyond - self.further_bend * beyond**2

    def signal(self, q: Array, beyond: Array | None, energy: Array, height: float) -> Array:
        """A skewed pseudo-Voigt line."""
        z = 2 * self.offsets(q, beyond, energy) / np.exp(self.log_width + self.widening * q)
        z = z * np.exp(self.skew * np.tanh(z))
        share = expit(self.lorentzian - 1)
        line = (1 - share) * 0.5 ** (z**2) + share / (1 + z**2)
        fading = self.fading * q + (0.0 if beyond is None else self.further_fading * beyond)
        return np.asarray(height * np.exp(self.log_height + fading) * line)

    def background(self, energy: Array, floor: float) -> Array:
        return np.asarray(floor * np.exp(self.log_floor + self.rise * energy))


def find(
    rate_map: Predictor, q: ArrayLike | None, span: tuple[float, float], significance: float
) -> tuple[Array, Array]:
    """The places in q, and (place, peak, 4) of energy, error, width and height, by rising energy and then NaN."""
    space = rate_map.space
    q_low, q_high = space.bounds[space.names[0]]
    places = _places(rate_map) if q is None else _stated_places(rate_map, q)
    if places.ndim != 1 or not 0 < len(places) <= MAX_PLACES or not ((places >= q_low) & (places <= q_high)).all():
        raise ValueError(f"q must be 1 to {MAX_PLACES} numbers from {q_low:g} to {q_high:g}, not {q!r:.80}")
    region = Region(space, {"en": span})
    if "en" not in region.names:
        raise ValueError(f"en = {span} is outside the map, which runs from {space.low[1]:g} to {space.high[1]:g}")

    found = []
    usable = ~spikes(rate_map)
    raw = rate_map_of(rate_map)
    on_spurions = np.zeros(len(usable), dtype=bool) if raw is None else raw.spurions.covered(raw.observations.x)
    clean = rate_map
    if raw is not None and on_spurions.any():
        clean = raw.beneath_spurions()
        clean = rate_map.of(clean) if isinstance(rate_map, CorrectedMap) else clean
    for place, scan in zip(places, region.scans(along=1, count=_NODES, across=0, places=places), strict=True):
        fits = _fits(clean, scan, _guesses(clean, scan), usable & ~on_spurions, significance)
        if raw is not None and on_spurions.any():
            # A sharp spurion would hide a broad branch beside it, so the two are looked for apart.
            guesses = _guesses(rate_map, scan)
            tops = np.reshape([(place, guess.energy) for guess in guesses], (-1, 2))
            fits += _fits(rate_map, scan, compress(guesses, raw.spurions.covered(tops)), usable, significance)
        found.append(_distinct(fits))
    columns = len(_FittedPeak._fields)
    peaks = np.full((len(places), max(1, *map(len, found)), columns), np.nan)
    for row, fitted in zip(peaks, found, strict=True):
        row[: len(fitted)] = np.reshape(fitted, (-1, columns))
    return places, peaks


def _fits(
    rate_map: Predictor, scan: Array, guesses: Iterable[_Guess], kept: Mask, significance: float
) -> list[_FittedPeak]:
    """Those that lie on the scan, where there is a map."""
    place = scan[0, 0]
    fits = [fit for guess in guesses if (fit := _fit(rate_map, place, guess, kept, significance))]
    tops = np.reshape([(place, fit.energy) for fit in fits], (-1, 2))
    on_scan = (scan[0, 1] <= tops[:, 1]) & (tops[:, 1] <= scan[-1, 1])
    return list(compress(fits, on_scan & rate_map.space.reachable(tops) & supported(rate_map, tops))) if fits else []


def _places(rate_map: Predictor) -> Array:
    """Those of the constant-Q scans, if most points are in such."""
    space = rate_map.space
    q = np.sort(rate_map.observations.x[:, 0])
    same = _SAME_Q * space.span[0]
    groups = np.split(q, np.flatnonzero(np.diff(q) > same) + 1)
    scans = [group for group in groups if len(group) >= _POINTS_OF_A_SCAN and np.ptp(group) < 2 * same]
    if sum(map(len, scans)) < _SHARE_IN_SCANS * len(q):
        return _even_steps(rate_map)
    return np.clip([np.median(scan).round(4) for scan in scans], space.low[0], space.high[0])


def _even_steps(rate_map: Predictor) -> Array:
    """Along a path, each leg has steps of its own, so that every corner is among them."""
    space = rate_map.space
    ends = np.r_[space.low[0], space.kinks, space.high[0]]
    step = space.span[0] / max(_EVEN_STEPS - 1, _STEPS_A_LEG * (len(ends) - 1))
    legs = [np.linspace(start, end, max(round((end - start) / step), 1) + 1) for start, end in pairwise(ends)]
    return np.unique(np.concatenate(legs))


def _stated_places(rate_map: Predictor, q: Any) -> Array:
    """A label stands for every corner of a path that has it."""
    path = rate_map.space.slice
    given = [q] if isinstance(q, str) else q
    if isinstance(path, QPath) and isinstance(given, list | tuple) and any(isinstance(one, str) for one in given):
        given = np.unique(np.hstack([path.distances_of(one) if isinstance(one, str) else one for one in given]))
    return np.atleast_1d(np.asarray(given, dtype=float))


def _guesses(rate_map: Predictor, scan: Array) -> list[_Guess]:
    energies = scan[:, 1]
    rate, std = rate_map.predict(scan)
    tops, shape = find_peaks(rate, prominence=0)
    clear = shape["prominences"] > np.maximum(_LEAST_DEVIATIONS * std[tops], _LEAST_CONTRAST * rate[tops])
    tops = tops[clear]
    heights = shape["prominences"][clear]
    widths = peak_widths(rate, tops)[0] * (energies[1] - energies[0])
    ends = [0, *tops, len(rate) - 1]
    valleys = [energies[start + rate[start : stop + 1].argmin()] for start, stop in pairwise(ends)]
    return [
        _Guess(energies[top], width, height, rate[top] - height, low, high)
        for top, width, height, (low, high) in zip(tops, widths, heights, pairwise(valleys), strict=True)
    ]


def _window(dq: Array, de: Array, guess: _Guess, q_range: float) -> tuple[float, Mask] | None:
    """The half width of the first window with enough counts, and which those are."""
    between_valleys = (de >= guess.low - guess.energy) & (de <= guess.high - guess.energy)
    beside = between_valleys & (np.abs(de) <= _WIDTHS_FITTED * guess.width)
    on_peak = np.abs(de) <= _WIDTHS_ON_PEAK * guess.width
    for window in _WINDOWS:
        near = beside & (np.abs(dq) <= window.half_width * q_range)
        if near.sum() >= window.points and (near & on_peak).sum() >= window.on_peak:
            return window.half_width, near
    return None


def _fit(rate_map: Predictor, place: float, guess: _Guess, kept: Mask, significance: float) -> _FittedPeak | None:
    seen = rate_map.observations
    q_range, energy_range = rate_map.space.span
    ridge = Ridge.through(rate_map, place, guess.energy, guess.width, _WINDOWS[-1].half_width * q_range)
    kept = kept & ridge.covers(seen.x[:, 0] - place)
    dq = seen.x[kept, 0] - place
    de = seen.x[kept, 1] - guess.energy - ridge.rise(dq)
    window = _window(dq, de, guess, q_range)
    if window is None:
        return None
    half_width, near = window
    q = dq[near] / (half_width * q_range)
    energy = de[near] / guess.width
    counts = seen.counts[kept][near]
    seconds = seen.exposures()[kept][near]
    floor = max(guess.floor, _LEAST_FLOOR * guess.height)
    crossed = half_width * q_range * max(abs(ridge.slope), energy_range / q_range) / guess.width
    priors = np.array(_Branch.prior_deviations(half_width, crossed))
    past_corner = ridge.beyond(dq[near]) / (half_width * q_range)
    beyond = past_corner if past_corner.any() else None
    if beyond is None:
        priors = priors[: -len(_Branch._field_defaults)]

    def residuals(parameters: Array, height: float) -> Array:
        """A row for each row of parameters."""
        branch = _Branch(*np.clip(parameters, -_FURTHEST * priors, _FURTHEST * priors).T[..., None])
        expected = seconds * (branch.signal(q, beyond, energy, height) + branch.background(energy, floor))
        return np.hstack([deviance_residuals(counts, expected), parameters / priors])

    flat = _solve(lambda parameters: residuals(parameters, 0.0), len(priors))
    if 2 * flat.cost < significance**2:
        return None
    fit = _solve(lambda parameters: residuals(parameters, guess.height), len(priors))
    variances = np.diag(np.linalg.inv(fit.jac.T @ fit.jac))
    # Where the line shape does not fit, the errors grow with the misfit.
    freedom = len(counts) - (len(priors) - (variances / priors**2).sum())
    misfit = max(1.0, 2 * fit.cost / max(freedom, 1.0))
    branch = _Branch(*fit.x)
    peak = _FittedPeak(
        energy=float(guess.energy + branch.centre * guess.width),
        error=float(guess.width * np.sqrt(_Branch(*variances).centre * misfit)),
        width=float(guess.width * np.exp(branch.log_width)),
        height=float(guess.height * np.exp(branch.log_height)),
    )
    if 2 * (flat.cost - fit.cost) < misfit * significance**2:
        return None
    if not guess.low < peak.energy < guess.high or peak.error > peak.width:
        return None
    offsets = branch.offsets(q, beyond, energy)
    if min(offsets.max(), -offsets.min()) < _LEAST_FLANK * peak.width / guess.width:
        return None
    return peak


def _solve(residuals: Callable[[Array], Array], size: int) -> OptimizeResult:
    def jacobian(parameters: Array) -> Array:
        rows = residuals(parameters + _DIFFERENCE_STEP * np.vstack([np.zeros(size), np.eye(size)]))
        return np.asarray((rows[1:] - rows[0]).T / _DIFFERENCE_STEP)

    return least_squares(
        lambda parameters: residuals(parameters[None])[0],
        np.zeros(size),
        jacobian,
        method="lm",
        ftol=1e-5,
        max_nfev=100,
    )


def _distinct(fits: list[_FittedPeak]) -> list[_FittedPeak]:
    """Two bumps of the map may be one peak of the counts. The better fit is kept."""
    kept: list[_FittedPeak] = []
    for fit in sorted(fits, key=lambda fit: fit.error):
        if all(abs(fit.energy - other.energy) > min(fit.width, other.width) / 2 for other in kept):
            kept.append(fit)
    return sorted(kept, key=lambda fit: fit.energy)
