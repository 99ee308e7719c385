"""How faint a branch the test for a misfit could have missed, and where.

A good fit says little if nearly all the time went to the model's own peaks.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...checks import Array, Indices
from ...scattering.convolved import Places
from ...space.search_space import SearchSpace
from . import tuning
from .misfit import MisfitWindows
from .posterior import ModelPosterior
from .tuning import BLIND_SHARE, BRANCH_AREA, BRANCH_EVIDENCE

_SHARES = np.geomspace(0.01, 10, 43)  # of the fit's intensity, among which the faintest branch is sought


class _LargeWindows(NamedTuple):
    numbers: Indices
    areas: Array
    members: sparse.csr_array  # (places, windows)


class BranchSensitivity:
    """`places` are evenly spread over what is open. A branch's intensity is a share of the fit's, summed over them."""

    def __init__(self, space: SearchSpace, windows: MisfitWindows, places: Array) -> None:
        self._space = space
        self._windows = windows
        self.places = places

    @functools.cached_property
    def _with_resolution(self) -> Places:
        return Places.of(self._space, self.places)

    @functools.cached_property
    def _large(self) -> _LargeWindows:
        members = self._windows.members(self.places)
        areas = members.sum(axis=0) / len(self.places)
        numbers = np.flatnonzero(areas >= min(tuning.LEAST_WINDOW_AREA, np.quantile(areas[areas > 0], 0.75)))
        return _LargeWindows(numbers, areas[numbers], members[:, numbers])

    def _heights(self, posterior: ModelPosterior, shares: Array) -> Array:
        """The rates of branches with these shares of the intensity."""
        best = np.array([posterior.population.log_density.argmax()])
        intensity = posterior.convolved(self._with_resolution, posterior.population.x[best], 0)
        return np.asarray(shares * posterior.amplitudes[best, 0] * intensity.mean() / BRANCH_AREA)

    def _evidence(self, posterior: ModelPosterior, heights: Array) -> Array:
        """(windows, heights): the expected evidence of a whole branch, were it all counted as each window was."""
        data = posterior.data
        of_points = data.exposures[:, None] * _divergence(posterior.expected.total[:, None], heights)
        of_windows = self._windows.members_of_run(data.places.x).T @ of_points
        return np.asarray(of_windows[self._large.numbers] * (BRANCH_AREA / self._large.areas[:, None]))

    def faintest(self, posterior: ModelPosterior) -> float:
        """The least share with which a branch would likely have shown; infinite if none would."""
        evidence = self._evidence(posterior, self._heights(posterior, _SHARES))
        enough = np.quantile(evidence, BLIND_SHARE, axis=0) >= BRANCH_EVIDENCE
        return float(_SHARES[enough.argmax()]) if enough.any() else math.inf

    def blind_spots(
        self, posterior: ModelPosterior, share: float, pending: Array, seconds: Sequence[float]
    ) -> tuple[Array, float]:
        """What a count at each place is worth, and its seconds. All are worth nothing once enough has been seen."""
        large = self._large
        height = self._heights(posterior, np.array([share]))
        [per_second] = _divergence(float(np.median(posterior.expected.background)), height)
        pending_seconds = (self._windows.members(pending).T @ seconds)[large.numbers]
        evidence = self._evidence(posterior, height)[:, 0] + pending_seconds * per_second * BRANCH_AREA / large.areas
        if not per_second > 0 or np.quantile(evidence, BLIND_SHARE) >= BRANCH_EVIDENCE:
            return np.zeros(len(self.places)), 0.0
        worth = large.members @ (np.maximum(1 - evidence / BRANCH_EVIDENCE, 0) / large.areas)
        return worth, BRANCH_EVIDENCE / per_second / tuning.POINTS_ON_A_BRANCH


def _divergence(rate: Array | float, added: Array) -> Array:
    """Kullback and Leibler's, for a second of counting."""
    return np.asarray((rate + added) * np.log1p(added / rate) - added)
