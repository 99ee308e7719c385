"""Counts that stand out more sharply than the resolution allows.

Whatever a sample scatters is a sum of copies of the resolution, exp(-x M x / 2). The logarithm of such a sum curves
down by no more than M. So round each count there is a slope s with which every neighbour, at an offset d, has

    log rate(d) >= log rate(0) + s d - d M d / 2.

This needs no model of the signal, and holds for any dispersion.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ..checks import Array, Mask
from ..gp.neighbours import nearest
from ..space.search_space import SearchSpace

NARROWEST = 0.75  # of the resolution's widths, since Gaussian optics are no better than that
_NEIGHBOURS = 12
_OWN_DEVIATIONS = 3.0  # each count is given the benefit of the doubt, by so many of Poisson's
_NEIGHBOUR_DEVIATIONS = 2.0
_LEAST_EXCESS = 0.2  # in the log rate, for scatter beyond Poisson's law
_STEEPEST = 6.0  # slope, as on a Bragg peak's tail at so many standard deviations
_MOST_TESTED = 500  # counts: those that stand out most


def resolution_roots(space: SearchSpace, x: Array) -> Array:
    """(n, d, d) factors L of M = L L^T, so that offsets times L are in standard deviations. NaN without angles."""
    matrices = space.resolution(x)
    known = np.isfinite(matrices).all(axis=(1, 2))
    values, vectors = np.linalg.eigh(matrices[known])
    roots = np.full(matrices.shape, np.nan)
    roots[known] = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
    return roots


def too_sharp(space: SearchSpace, x: Array, counts: Array, exposures: Array) -> Mask:
    """Which of the counts lie on a feature that is narrower than the resolution. None do if that is not known."""
    sharp = np.zeros(len(x), dtype=bool)
    if not space.has_reliable_resolution or len(x) < 3:
        return sharp
    roots = resolution_roots(space, x) / NARROWEST
    known = np.asarray(np.isfinite(roots).all(axis=(1, 2)))
    if not known.any():
        return sharp
    scaled = x @ roots[known][known.sum() // 2]
    near = nearest(scaled, scaled, _NEIGHBOURS + 1)[1]
    offsets = (x[near] - x[:, None]) @ np.nan_to_num(roots)
    least = np.maximum(np.sqrt(counts) - _OWN_DEVIATIONS / 2, 1e-3) ** 2 / exposures
    most = (np.sqrt(counts + 1) + _NEIGHBOUR_DEVIATIONS / 2) ** 2 / exposures
    shortfalls = np.log(least[:, None] / most[near]) - (offsets**2).sum(axis=2) / 2 - _LEAST_EXCESS
    # A count at the same place that differs is a matter of spikes.
    shortfalls[~known[:, None] | ((offsets**2).sum(axis=2) < 1e-3)] = -1e3
    # At a path's corner the slope s changes, so the next leg says nothing.
    legs = space.legs(x)
    shortfalls[legs[near] != legs[:, None]] = -1e3
    rows = np.argsort(-shortfalls.max(axis=1), kind="stable")[:_MOST_TESTED]
    rows = rows[shortfalls[rows].max(axis=1) > 0]
    if len(rows):
        sharp[rows] = _least_shortfall(shortfalls[rows], offsets[rows]) > 0
    return sharp


def _least_shortfall(shortfalls: Array, offsets: Array) -> Array:
    """For each row, the least over s of the largest shortfall + s d. All rows are solved as one linear program."""
    rows, neighbours, dimension = offsets.shape
    blocks = np.concatenate([offsets, -np.ones((rows, neighbours, 1))], axis=2)
    constraints = sparse.bsr_array((blocks, np.arange(rows), np.arange(rows + 1)))
    bounds = ([(-_STEEPEST, _STEEPEST)] * dimension + [(-1.0, None)]) * rows
    costs = np.tile(np.eye(dimension + 1)[-1], rows)
    solution = linprog(costs, constraints.tocsr(), -shortfalls.ravel(), bounds=bounds)
    return np.asarray(solution.x[dimension :: dimension + 1] if solution.success else np.zeros(rows))
