"""A sum of lines on a straight background, fitted to the counts of one scan by the Poisson likelihood."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import voigt_profile

from ... import poisson
from ...checks import Array, Mask
from ...tas import lineshapes
from ...tas.units import FWHM_PER_SIGMA
from ..goodness import GoodnessOfFit

GAUSSIAN = "gaussian"
LORENTZIAN = "lorentzian"
VOIGT = "voigt"
OSCILLATOR = "oscillator"
SHAPES = (GAUSSIAN, LORENTZIAN, VOIGT, OSCILLATOR)

_MISFIT_P_VALUE = 0.01  # below this, the counts are taken to scatter by more than Poisson's law
_LEAST_COUNTS = 1e-6  # expected of the background at a point, so that no logarithm meets zero
_LEAST_DAMPING = 1 / 25  # of a stated resolution
_DIFFERENCE_STEP = 1e-6
_MOST_STEPS = 60


def parameters_of(shape: str) -> int:
    return 4 if shape == VOIGT else 3


class Line(NamedTuple):
    """One peak. An oscillator's `centre` is its undamped energy, and its `fwhm` is its damping."""

    shape: str
    centre: float
    fwhm: float
    area: float
    lorentzian: float = 0.3  # of a Voigt profile: the Lorentzian's width over the whole width

    @property
    def size(self) -> int:
        return parameters_of(self.shape)

    def parameters(self) -> list[float]:
        return [self.centre, math.log(self.fwhm), math.log(self.area), self.lorentzian][: self.size]

    def with_parameters(self, values: Array) -> "Line":
        return Line(self.shape, values[0], math.exp(values[1]), math.exp(values[2]), *values[3:])


@dataclass(frozen=True, eq=False)
class ScanCounts:
    """The points of a scan in rising order of `x`, and what its line shapes depend on."""

    x: Array
    counts: Array
    exposures: Array
    temperature: float = 0.0
    resolution: float = 0.0  # the full width of a Gaussian, through which Lorentzians and oscillators are seen

    @property
    def span(self) -> float:
        return float(self.x[-1] - self.x[0])

    @cached_property
    def step(self) -> float:
        """The usual gap between places. The readbacks of a place that was counted twice differ by far less."""
        gaps = np.sort(np.diff(self.x))
        wide = gaps[np.searchsorted(np.cumsum(gaps), self.span / 2)]
        return float(np.median(gaps[gaps > min(0.05 * wide, self.span / len(self.x) / 2)]))

    def profile(self, line: Line, x: Array) -> Array:
        """The rate that a line gives."""
        if line.shape == OSCILLATOR:
            unit = lineshapes.damped_oscillator(x, line.centre, line.fwhm, self.temperature, self.resolution)
            return np.asarray(line.area * unit)
        gaussian, lorentzian = self.parts(line)
        # Not our quicker `voigt`, whose error the counts of a Bragg peak would show.
        return np.asarray(line.area * voigt_profile(x - line.centre, gaussian / FWHM_PER_SIGMA, lorentzian / 2))

    def parts(self, line: Line) -> tuple[float, float]:
        """The full widths of the Gaussian and of the Lorentzian in a line."""
        if line.shape == GAUSSIAN:
            return line.fwhm, 0.0
        if line.shape == VOIGT:
            return lineshapes.gaussian_part(line.fwhm, line.lorentzian * line.fwhm), line.lorentzian * line.fwhm
        return self.resolution, line.fwhm

    def seen_width(self, line: Line) -> float:
        """The full width in the counts, with the resolution."""
        return lineshapes.voigt_width(*self.parts(line))

    def bounds(self, line: Line) -> Array:
        """A row of (low, high) for each parameter. A centre may lie outside the scan, which then shows a tail."""
        margin = self.span / 2
        centres = [self.x[0] - margin, self.x[-1] + margin]
        if line.shape == OSCILLATOR:
            centres = [self.step / 10, np.abs(centres).max()]
        folded = self.resolution and line.shape in (LORENTZIAN, OSCILLATOR)
        widest = 2 * self.span
        narrowest = min(_LEAST_DAMPING * self.resolution, widest / 2) if folded else self.step / 2
        least = _LEAST_COUNTS * self.step / self.exposures.max()
        most = 1e6 * self.span * ((self.counts + 1) / self.exposures).max()
        return np.array([centres, np.log([narrowest, widest]), np.log([least, most]), [0, 1]][: line.size])


@dataclass(frozen=True, eq=False)
class LineFit:
    """Lines and a background, beside the counts that they describe."""

    scan: ScanCounts
    used: Mask
    ends: tuple[float, ...]  # the background's rate at the two ends of the scan; one rate if it is flat
    lines: tuple[Line, ...]

    @classmethod
    def of_background(cls, scan: ScanCounts, *, sloping: bool) -> "LineFit":
        rate = max(scan.counts.sum(), 1.0) / scan.exposures.sum()
        return cls(scan, np.ones(len(scan.x), dtype=bool), (rate,) * (1 + sloping), ()).solved()

    @property
    def size(self) -> int:
        return len(self.ends) + sum(line.size for line in self.lines)

    def background(self, x: Array) -> Array:
        return np.asarray(self._background_terms(x) @ self.ends)

    def rate(self, x: Array) -> Array:
        return sum((self.scan.profile(line, x) for line in self.lines), self.background(x))

    @cached_property
    def expected(self) -> Array:
        """The counts at every point, used or not."""
        return self.scan.exposures * self.rate(self.scan.x)

    @cached_property
    def deviances(self) -> Array:
        return poisson.deviance(self.scan.counts, self.expected)

    @property
    def deviance(self) -> float:
        return float(self.deviances[self.used].sum())

    @cached_property
    def goodness(self) -> GoodnessOfFit:
        return GoodnessOfFit.of_counts(self.scan.counts[self.used], self.expected[self.used], self.size)

    @property
    def misfit(self) -> float:
        """The factor by which the counts scatter more about this fit than they should: 1 unless that is clear."""
        goodness = self.goodness
        return max(goodness.reduced_deviance, 1.0) if goodness.p_value < _MISFIT_P_VALUE else 1.0

    def solved(self, limits: Sequence[Array] | None = None) -> "LineFit":
        """The best fit near this one. `limits` take the place of each line's `bounds`."""
        scan = self.scan
        counts = scan.counts[self.used]
        floor = [[_LEAST_COUNTS / scan.exposures.max(), np.inf]] * len(self.ends)
        low, high = np.vstack([floor, *(limits or map(scan.bounds, self.lines))]).T

        def residuals(parameters: Array) -> Array:
            return poisson.deviance_residuals(counts, self._at(parameters).expected[self.used])

        def jacobian(parameters: Array) -> Array:
            fit = self._at(parameters)
            expected = fit.expected[self.used]
            misses = poisson.deviance_residuals(counts, expected)
            close = np.abs(misses) < 1e-4
            slopes = np.where(close, -(expected**-0.5), (1 - counts / expected) / np.where(close, 1, misses))
            return np.asarray(slopes[:, None] * fit._gradients())

        # The solver's first step is as long as the vector that it starts from, so that vector is all ones.
        start = np.clip(self._parameters(), low, high)
        scales = self._at(start)._scales()
        result = least_squares(
            lambda steps: residuals(np.clip(start + (steps - 1) * scales, low, high)),
            np.ones(len(start)),
            lambda steps: jacobian(np.clip(start + (steps - 1) * scales, low, high)) * scales,
            bounds=(1 + (low - start) / scales, 1 + (high - start) / scales),
            ftol=1e-5,
            xtol=1e-10,
            max_nfev=_MOST_STEPS,
        )
        return self._at(np.clip(start + (result.x - 1) * scales, low, high))

    def error(self, quantity: Callable[["LineFit"], float]) -> float:
        """The standard deviation of something that follows from the fit."""
        parameters = self._parameters()
        steps = _DIFFERENCE_STEP * self._scales()
        below = np.array([quantity(self._at(parameters - step)) for step in np.diag(steps)])
        gradient = (quantity(self) - below) / steps
        return float(np.linalg.norm(gradient @ self._root_covariance))

    @cached_property
    def _root_covariance(self) -> Array:
        """Of the parameters, from Fisher's information. In a poor fit, each count has the scatter that it shows.

        So a bright peak of the wrong shape widens its own errors, and spares those of a weak peak far from it.
        """
        weighted = self._gradients() / np.sqrt(self.expected[self.used])[:, None]
        norms = np.maximum(np.linalg.norm(weighted, axis=0), 1e-100)
        left, singular, right = np.linalg.svd(weighted / norms, full_matrices=False)
        root = (right.T / np.maximum(singular, 1e-12)) @ left.T / norms[:, None]
        if self.misfit == 1:
            return np.asarray(root)
        # A fit passes closer to a point the more it leans on it.
        unexplained = np.maximum(1 - (left**2).sum(axis=1), 0.1)
        return np.asarray(root * np.sqrt(np.maximum(self.deviances[self.used] / unexplained, 1)))

    def _background_terms(self, x: Array) -> Array:
        along = (x - self.scan.x[0]) / self.scan.span
        return np.ones((len(x), 1)) if len(self.ends) == 1 else np.column_stack([1 - along, along])

    def _parameters(self) -> Array:
        return np.concatenate([self.ends, *(line.parameters() for line in self.lines)])

    def _scales(self) -> Array:
        """For each parameter, a change that matters."""
        floor = max(*self.ends, 1 / self.scan.exposures.max())
        lines = ([self.scan.seen_width(line), 1.0, 1.0, 1.0][: line.size] for line in self.lines)
        return np.concatenate([[floor] * len(self.ends), *lines])

    def _at(self, parameters: Array) -> "LineFit":
        first = len(self.ends)
        lines = []
        for line in self.lines:
            lines.append(line.with_parameters(parameters[first : first + line.size]))
            first += line.size
        return LineFit(self.scan, self.used, tuple(parameters[: len(self.ends)]), tuple(lines))

    def _gradients(self) -> Array:
        """(used points, parameters): the derivatives of the expected counts."""
        scan = self.scan
        x = scan.x[self.used]
        columns = list(self._background_terms(x).T)
        for line in self.lines:
            here = scan.profile(line, x)
            moved = _DIFFERENCE_STEP * scan.seen_width(line)
            wider = line._replace(fwhm=line.fwhm * math.exp(_DIFFERENCE_STEP))
            columns.append((scan.profile(line._replace(centre=line.centre + moved), x) - here) / moved)
            columns.append((scan.profile(wider, x) - here) / _DIFFERENCE_STEP)
            columns.append(here)
            if line.shape == VOIGT:
                inwards = math.copysign(1e-4, 0.5 - line.lorentzian)
                columns.append((scan.profile(line._replace(lorentzian=line.lorentzian + inwards), x) - here) / inwards)
        return np.asarray(np.column_stack(columns) * scan.exposures[self.used, None])
