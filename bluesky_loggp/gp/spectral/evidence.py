"""Hyperparameters of a spectral process, by the marginal likelihood (Section 2.6)."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.optimize import minimize

from ...checks import Array
from ..solver import Cholesky
from .spectrum import Spectrum

_JITTER = 1e-11  # of each datum's prior variance
_EXACT = 1e-6  # of an output's typical size: the least error that a fit believes in
_USUAL_NOISE = 0.03  # a share of an output's scatter
_NOISE_SPREAD = 6.0  # in the logarithm of a variance
_FURTHEST = 5.0  # prior deviations
_SCALE_RANGE = 40.0
_STEPS = 60


class Hyperparameters(NamedTuple):
    theta: Array  # the kernel's
    scale: float  # a factor on the whole covariance
    noise: Array | None = None  # the variance of each output, where that is learnt

    def variances(self, spectrum: Spectrum) -> Array:
        return np.asarray(self.scale * np.exp(spectrum.log_variances(self.theta)[0]))


class Evidence:
    """Minus the log marginal likelihood of `values` (n, outputs) = `rows` (n, outputs, m) @ coefficients + errors.

    The errors have the variances `noise`, times a level for each output. Data beyond the size of the basis are
    reduced to as many as it has functions, which changes nothing, so that the cost stops growing there.
    """

    def __init__(self, spectrum: Spectrum, rows: Array, values: Array, noise: Array) -> None:
        count, outputs, size = rows.shape
        tables = np.concatenate([rows, values[..., None]], axis=2) / np.sqrt(noise)[..., None]
        tables = tables.transpose(1, 0, 2)
        self._misfits = np.zeros(outputs)
        self._folded = max(count - size, 0)
        if self._folded:
            tables = np.array([qr(table, mode="r", check_finite=False)[0][: size + 1] for table in tables])
            self._misfits = tables[:, size, size] ** 2
            tables = tables[:, :size]
        self._spectrum = spectrum
        self._outputs = outputs
        self._rows = tables[..., :size].reshape(-1, size)
        self._values = tables[..., size].ravel()

    def __call__(self, theta: Array, log_scale: float, log_levels: Array) -> tuple[float, Array]:
        """Its value, and its derivatives in all the arguments, end to end."""
        log_variances, slopes = self._spectrum.log_variances(theta)
        features = self._rows * np.exp((log_variances + log_scale) / 2)
        levels = np.repeat(np.exp(log_levels), len(features) // self._outputs)
        covariance = features @ features.T
        solver = Cholesky(covariance, levels + _JITTER * covariance.diagonal(), overwrite=True)
        alpha = solver.solve(self._values)
        inverse = solver.whiten(np.eye(len(alpha)))
        whitened = inverse @ features
        by_datum = np.einsum("ij,ij->j", inverse, inverse) - alpha**2
        by_variance = np.einsum("ij,ij->j", whitened, whitened) - (alpha @ features) ** 2
        by_variance += _JITTER * (by_datum @ features**2)
        misfits = self._misfits / np.exp(log_levels)
        by_level = (levels * by_datum).reshape(self._outputs, -1).sum(axis=1) + self._folded - misfits
        twice = self._values @ alpha + 2 * solver.half_log_determinant() + (self._folded * log_levels + misfits).sum()
        return float(twice / 2), np.r_[by_variance @ slopes, by_variance.sum(), by_level] / 2


def fit_spectrum(spectrum: Spectrum, spread: Array, rows: Array, values: Array, noise: Array | None) -> Hyperparameters:
    """The likeliest, where theta has normal priors of deviation `spread`. The scale is free, so units do not matter.

    The arrays are those of `Evidence`. Without `noise`, each output's is learnt.
    """
    size = len(spread)
    outputs = values.shape[1]
    stated = Hyperparameters(np.zeros(size), 1.0)
    if not values.any():
        return stated
    observed = np.mean(values**2, axis=0)
    expected = np.mean(rows**2 @ stated.variances(spectrum), axis=0)
    scale = float(np.max(observed / np.maximum(expected, 1e-9 * expected.max())))
    least = _EXACT**2 * np.where(observed > 0, observed, scale * expected.max())
    usual = _USUAL_NOISE**2 * values.var(axis=0) + least
    evidence = Evidence(
        spectrum, rows, values, np.broadcast_to(usual, values.shape) if noise is None else noise + least
    )
    # In units of the priors' deviations. The scale has no prior.
    units = np.r_[spread, 2.0, np.full(outputs if noise is None else 0, _NOISE_SPREAD)]
    weighed = np.arange(len(units)) != size

    def loss(p: Array) -> tuple[float, Array]:
        theta, log_scale, log_levels = np.split(p * units, [size, size + 1])
        value, slope = evidence(theta, np.log(scale) + log_scale[0], log_levels if noise is None else np.zeros(outputs))
        return value + 0.5 * p @ (weighed * p), slope[: len(p)] * units + weighed * p

    reach = np.where(weighed, _FURTHEST, _SCALE_RANGE / 2)
    start = np.zeros(len(units))
    # The first step is as long as the slope is steep, and would otherwise end in a corner of the bounds.
    steepness = max(float(np.abs(loss(start)[1]).max()), 1.0)
    found = minimize(
        lambda p: tuple(part / steepness for part in loss(p)),
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=np.column_stack([-reach, reach]),
        options={"maxiter": _STEPS, "ftol": 1e-12, "gtol": 0.2 / steepness},
    )
    theta, log_scale, log_levels = np.split(found.x * units, [size, size + 1])
    return Hyperparameters(
        theta, scale * float(np.exp(log_scale[0])), usual * np.exp(log_levels) if noise is None else None
    )
