"""The two errors by which a map of counts is judged: one that bright signal rules, and one for faint features."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import grey_opening
from scipy.stats import qmc

from bluesky_loggp.checks import Array, Mask

from .maps import Truth
from .trial import DARK_WEIGHT, error

_PLACES = 2048  # scattered, so that no grid's nodes coincide with them
_WIDEST_FEATURE = 1 / 3  # of each range: what is broader in both directions counts as surroundings
_CONTRAST = 2.0
_LEAST_SHARE = 0.01  # of the map: with less in features there is no faint score


class Errors(NamedTuple):
    bright: float  # Eq. 7 of the log-GP paper
    faint: float  # the rms error of the log rate over the features; NaN if there are none


def surroundings(rates: Array) -> Array:
    """A table of rates with its peaks and branches cut off, by a morphological opening."""
    window = [2 * round(_WIDEST_FEATURE * side / 2) + 1 for side in rates.shape]
    return np.asarray(grey_opening(rates, window, mode="reflect"))


def spline(table: Array, degree: int = 3) -> RectBivariateSpline:
    """Through the nodes of a grid that spans the unit square."""
    across, up = (np.linspace(0, 1, side) for side in table.shape)
    return RectBivariateSpline(across, up, table, kx=degree, ky=degree)


class Scorer:
    """A true map, and the errors of estimates at its `places`.

    The rate is a spline through the truth's table, both for counting and for scoring, since a grid of a thousand
    points would otherwise take longer to simulate than to fit.
    """

    def __init__(self, truth: Truth) -> None:
        self.truth = truth
        rates = truth.table + truth.background
        self._log_rate = spline(np.log(rates))
        self.places = qmc.Sobol(2, rng=np.random.default_rng(0)).random(_PLACES)
        self._true = self.rate(self.places)
        self.in_feature = self._true >= _CONTRAST * spline(surroundings(rates), 1).ev(*self.places.T)

    def rate(self, unit: Array) -> Array:
        """With the background, at rows of the unit square."""
        return np.asarray(np.exp(self._log_rate.ev(*np.atleast_2d(unit).T)))

    def errors(self, rates: Array) -> Errors:
        return _errors(self._true, rates, self.truth.background, self.in_feature)


def errors_at_nodes(truth: Truth, rates: Array) -> Errors:
    """Of `rates` at the nodes of the truth's own table, which may then be too coarse for a spline."""
    true = truth.table + truth.background
    return _errors(true.ravel(), rates, truth.background, (true >= _CONTRAST * surroundings(true)).ravel())


def _errors(true: Array, rates: Array, background: float, in_feature: Mask) -> Errors:
    bright = error(np.maximum(true - background, 0), rates - background, DARK_WEIGHT)
    if in_feature.mean() < _LEAST_SHARE:
        return Errors(bright, np.nan)
    return Errors(bright, float(np.sqrt(np.mean(np.log(rates / true)[in_feature] ** 2))))
