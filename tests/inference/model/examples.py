"""A peak on a line, and its likelihood by quadrature."""

import numpy as np
from scipy import stats

X = np.linspace(0, 1, 40)


def peak(x, centre):
    return np.exp(-0.5 * ((x - centre) / 0.08) ** 2)


def on_a_grid(signal, counts, seconds, means, scales, backgrounds):
    """The logarithm of likelihood times prior times cell, for even grids of the two amplitudes."""
    expected = seconds * (scales[:, None, None] * signal + backgrounds[:, None])
    prior = stats.expon.logpdf(scales, scale=means[0])[:, None] + stats.expon.logpdf(backgrounds, scale=means[1])
    cell = np.log(np.diff(scales)[0] * np.diff(backgrounds)[0])
    return (counts * np.log(expected) - expected).sum(axis=2) + prior + cell
