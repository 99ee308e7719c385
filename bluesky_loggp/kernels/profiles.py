"""The Matern correlation of any order (Eq. 14), as a function of the squared distance."""

import math
from typing import Any

import numpy as np
from scipy.special import gammaln, kve

from .. import checks
from ..checks import Array

MAX_ORDER = 30.0
_FURTHEST = 60.0  # in the exponent: smaller correlations breed subnormal numbers, which slow LAPACK
_NEAREST = 1e-12


def checked_order(nu: Any) -> float:
    if checks.positive("nu", nu) > MAX_ORDER:
        raise ValueError(f"nu is at most {MAX_ORDER:g}, not {nu!r}. RBF is the limit of high orders")
    return float(nu)


def correlation(nu: float, squared: Array) -> Array:
    """An infinite order is the RBF."""
    if nu == math.inf:
        return np.exp(np.maximum(-0.5 * squared, -_FURTHEST))
    return _matern(nu, _argument(nu, squared))


def decline(nu: float, squared: Array) -> Array:
    """-2 times the derivative of `correlation`. Where that is infinite, at no distance, it only ever multiplies 0."""
    if nu == math.inf:
        return correlation(nu, squared)
    r = _argument(nu, squared)
    if nu > 1:
        return nu / (nu - 1) * _matern(nu - 1, r)
    r = np.maximum(r, _NEAREST)
    return np.exp(-r) / r if nu == 0.5 else 2 * nu * _bessel_form(nu, nu - 1, r)


def _argument(nu: float, squared: Array) -> Array:
    return np.minimum(np.sqrt(2 * nu * squared), _FURTHEST + 2 * nu)


def _matern(nu: float, r: Array) -> Array:
    if nu % 1 == 0.5:  # a polynomial times exp(-r), many times quicker than Bessel's function
        p = int(nu)
        terms = [2**k * math.comb(p, k) / math.perm(2 * p, k) for k in range(p + 1)]
        return np.asarray(np.polyval(terms[::-1], r) * np.exp(-r))
    nearest = 10 ** (-200 / max(nu, 1))  # any nearer, Bessel's function overflows
    return np.where(r < nearest, 1.0, _bessel_form(nu, nu, np.maximum(r, nearest)))


def _bessel_form(nu: float, order: float, r: Array) -> Array:
    return np.asarray(np.exp((1 - nu) * math.log(2) - gammaln(nu) + order * np.log(r) - r) * kve(order, r))
