"""How faint a branch the test for a misfit could have missed, and where.

A good fit says little if nearly all the time went to the model's own peaks.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...checks import Array
from ...space.search_space import SearchSpace
from .folding import Places
from .misfit import Windows
from .posterior import Posterior

_BRANCH_AREA = 0.12  # the share of the space that a branch is taken to cover
# The expected logarithm of a whole branch's likelihood ratio at which it is mostly reported. No window holds all of it.
_ENOUGH = 40.0
_BLIND_SHARE = 0.25  # of the windows: may have less than that
_LEAST_AREA = 0.02  # of a window that counts
_POINTS_ON_A_BRANCH = 20
_SHARES = np.geomspace(0.01, 10, 43)


class Lookout:
    """`places` are evenly spread over what is open. A branch's intensity is a share of the fit's, summed over them."""

    def __init__(self, space: SearchSpace, windows: Windows, places: Array) -> None:
        self._space, self._windows, self.places = space, windows, places

    @functools.cached_property
    def _layout(self) -> tuple[Places, sparse.csr_array, np.ndarray, Array]:
        """The places' resolution and membership of the large windows; which those are, and their areas."""
        members = self._windows.members(self.places)
        areas = members.sum(axis=0) / len(self.places)
        large = np.flatnonzero(areas >= min(_LEAST_AREA, np.quantile(areas[areas > 0], 0.75)))
        return Places.of(self._space, self.places), members[:, large], large, areas[large]

    def _seen(self, posterior: Posterior, shares: Array) -> tuple[Array, Array]:
        """For each share: the evidence (windows, shares) of a branch counted as each window was, and that a second."""
        (places, _, large, areas), data = self._layout, posterior.data
        best = np.array([posterior.population.log_density.argmax()])
        intensity = posterior.folded(places, posterior.population.x[best], 0)
        heights = shares * posterior.amplitudes[best, 0] * intensity.mean() / _BRANCH_AREA
        signal, background = posterior.expected
        each = data.exposures[:, None] * _divergence((signal + background)[:, None], heights)
        evidence = (self._windows.holding(data.places.x).T @ each)[large] * (_BRANCH_AREA / areas[:, None])
        return evidence, _divergence(float(np.median(background)), heights)

    def faintest(self, posterior: Posterior) -> float:
        enough = np.quantile(self._seen(posterior, _SHARES)[0], _BLIND_SHARE, axis=0) >= _ENOUGH
        return float(_SHARES[enough.argmax()]) if enough.any() else math.inf

    def blind_spots(
        self, posterior: Posterior, share: float, pending: Array, seconds: Sequence[float]
    ) -> tuple[Array, float]:
        """What a count at each place is worth, and its seconds. All are worth nothing once enough has been seen."""
        (_, members, large, areas), (evidence, [pace]) = self._layout, self._seen(posterior, np.array([share]))
        evidence = evidence[:, 0] + (self._windows.members(pending).T @ seconds)[large] * pace * _BRANCH_AREA / areas
        if not pace > 0 or np.quantile(evidence, _BLIND_SHARE) >= _ENOUGH:
            return np.zeros(len(self.places)), 0.0
        return members @ (np.maximum(1 - evidence / _ENOUGH, 0) / areas), _ENOUGH / pace / _POINTS_ON_A_BRANCH


def _divergence(rate: Array | float, added: Array) -> Array:
    """Kullback and Leibler's, for a second of counting."""
    return np.asarray((rate + added) * np.log1p(added / rate) - added)
