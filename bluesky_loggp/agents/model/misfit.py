"""Whether the counts hold something that the fit does not.

The rival of the fit is the same rate, raised or lowered inside one of many windows that are drawn before any count.
The mean of the rivals' likelihood ratios is a Bayes factor. If the fit is the truth, the chance that it ever reaches
100 is at most 1 in 100, however the points are chosen and however often it is looked at (Ville's inequality).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.stats import loguniform

from ...checks import Array
from ...space.search_space import SearchSpace

REPORTED, SUSPECT = math.log(100), math.log(2)

_WINDOWS = 8192
_HALF_THICKNESS, _HALF_LENGTH = (0.015, 0.12), (0.03, 0.6)  # along the energy, and the other axes
_STEEPEST = 1.3  # radians
# No model is exact, so the rivals differ from it by a quarter at least.
_FACTORS = np.array([0.05, 0.3, 0.55, 0.75, 1.8])
_LEAST_ADDED, _ADDED = 0.3, np.array([0.3, 0.7, 1.5, 3, 6, 15, 50, 1000])  # of the rate, and of the background
_LONE_SHARE = 0.1  # of the rivals' prior: windows of one point


@dataclass(frozen=True)
class Misfit:
    """The `points` in `box` that disagree most with the fit: they have `counts`, where it `expected` others."""

    box: dict[str, tuple[float, float]]
    points: int
    counts: float
    expected: float
    log_bayes_factor: float

    def __str__(self) -> str:
        where = " and ".join(
            f"{name} from {low:.3g} to {high:.3g}" if f"{low:.3g}" != f"{high:.3g}" else f"{name} = {low:.3g}"
            for name, (low, high) in self.box.items()
        )
        cause = (
            "That may be a branch or a spurion that the model lacks"
            if self.counts > self.expected
            else "The model has intensity that the sample lacks"
        )
        points = "1 point has" if self.points == 1 else f"{self.points} points have"
        return f"with {where}, {points} {self.counts:.0f} counts where the fit expects {self.expected:.1f}. {cause}"


class Verdict(NamedTuple):
    log_bayes_factor: float
    misfit: Misfit | None  # if it is to be reported
    witness: Array  # the place of the count that speaks most against the fit
    seconds: float  # that another count there needs, to say much either way


class Windows:
    """Slabs that are thin along the energy, at all slopes, as a piece of a branch is."""

    def __init__(self, space: SearchSpace, seed: int) -> None:
        self._space, rng = space, np.random.default_rng(seed)
        shape = (space.dimension, _WINDOWS)
        self._energy = space.names.index("en") if "en" in space.names else space.ranges - 1
        self._centres = rng.random(shape)
        self._halves = loguniform.rvs(*_HALF_LENGTH, size=shape, random_state=rng) ** (1 / max(space.dimension - 1, 1))
        self._halves[self._energy] = loguniform.rvs(*_HALF_THICKNESS, size=_WINDOWS, random_state=rng)
        self._slopes = np.tan(_STEEPEST * rng.uniform(-1, 1, shape) * rng.random(_WINDOWS))
        self._slopes[self._energy] = 1
        self._members = sparse.csr_array((0, _WINDOWS))  # of the points of the longest list so far

    def members(self, x: Array) -> sparse.csr_array:
        """(points, windows): 1 where the window holds the point."""
        rows = [np.empty(0, dtype=int)]
        for unit in self._space.to_unit(x):
            offsets = unit[:, None] - self._centres
            offsets[self._energy] = (offsets * self._slopes).sum(axis=0)
            rows.append(np.flatnonzero((np.abs(offsets) < self._halves).all(axis=0)))
        ends = np.cumsum([len(row) for row in rows])
        return sparse.csr_array((np.ones(ends[-1]), np.concatenate(rows), ends), (len(x), _WINDOWS))

    def holding(self, x: Array) -> sparse.csr_array:
        """`members` of the points of a run. Of any two calls, one's `x` must begin with the other's."""
        if len(x) > (known := self._members.shape[0]):
            self._members = sparse.vstack([self._members, self.members(x[known:])], format="csr")
        return self._members if len(x) == self._members.shape[0] else self._members[: len(x)]

    def judge(self, x: Array, counts: Array, exposures: Array, signal: Array, background: Array) -> Verdict:
        """`signal` and `background` are the fit's rates."""
        members, rate = self.holding(x), (signal + background)[:, None]
        rivals = np.hstack([rate * _FACTORS, rate + np.maximum(_LEAST_ADDED * rate, _ADDED * np.median(background))])
        ratios = counts[:, None] * np.log(rivals / rate) - exposures[:, None] * (rivals - rate)
        logs = np.vstack(
            [members.T @ ratios + math.log((1 - _LONE_SHARE) / _WINDOWS), ratios + math.log(_LONE_SHARE / len(x))]
        )
        window, rival = np.unravel_index(logs.argmax(), logs.shape)
        top = logs[window, rival]
        log_factor = float(top + np.log(np.exp(np.maximum(logs - top, -40)).sum() / logs.shape[1]))

        inside = members[:, [window]].nonzero()[0] if window < _WINDOWS else np.array([], int)
        if not len(inside):
            inside = np.array([window - _WINDOWS if window >= _WINDOWS else ratios[:, rival].argmax()])
        witness = inside[ratios[inside, rival].argmax()]
        ours, theirs = rate[witness, 0], rivals[witness, rival]
        seconds = 2 / (np.sqrt(theirs) - np.sqrt(ours)) ** 2  # the two are then 2.8 standard deviations apart
        misfit = None
        if log_factor >= REPORTED:
            ends = zip(x[inside].min(axis=0).tolist(), x[inside].max(axis=0).tolist(), strict=True)
            box, expected = dict(zip(self._space.names, ends, strict=True)), exposures[inside] @ rate[inside, 0]
            misfit = Misfit(box, len(inside), float(counts[inside].sum()), float(expected), log_factor)
        return Verdict(log_factor, misfit, x[witness], float(seconds))
