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

from ... import poisson
from ...checks import Array, Indices
from ...space.search_space import SearchSpace
from . import tuning
from .tuning import WINDOWS


@dataclass(frozen=True)
class Misfit:
    """The place where the counts disagree most with a fit.

    Attributes
    ----------
    box : dict
        The (low, high) of each axis.
    points : int
        How many points in it disagree.
    counts, expected : float
        The sum of their counts, as measured and as the fit has them.
    log_bayes_factor : float
        The natural logarithm of the evidence for a misfit.
    """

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


class MisfitEvidence(NamedTuple):
    log_bayes_factor: float
    misfit: Misfit | None  # if it is to be reported
    worst_place: Array  # of the count that speaks most against the fit
    seconds: float  # that another count there needs, to say much either way


class MisfitWindows:
    """Slabs that are thin along the energy, at all slopes, as a piece of a branch is."""

    def __init__(self, space: SearchSpace, seed: int) -> None:
        self._space = space
        self._energy = space.names.index("en") if "en" in space.names else space.ranges - 1
        rng = np.random.default_rng(seed)
        shape = (space.dimension, WINDOWS)
        self._centres = rng.random(shape)
        lengths = loguniform.rvs(*tuning.WINDOW_HALF_LENGTH, size=shape, random_state=rng)
        self._halves = lengths ** (1 / max(space.dimension - 1, 1))
        self._halves[self._energy] = loguniform.rvs(*tuning.WINDOW_HALF_THICKNESS, size=WINDOWS, random_state=rng)
        self._slopes = np.tan(tuning.STEEPEST_WINDOW * rng.uniform(-1, 1, shape) * rng.random(WINDOWS))
        self._slopes[self._energy] = 1
        self._members = sparse.csr_array((0, WINDOWS))  # of the points of the longest list so far

    def members(self, x: Array) -> sparse.csr_array:
        """(points, windows): 1 where the window holds the point."""
        rows = [np.empty(0, dtype=int)]
        for unit in self._space.to_unit(x):
            offsets = unit[:, None] - self._centres
            offsets[self._energy] = (offsets * self._slopes).sum(axis=0)
            rows.append(np.flatnonzero((np.abs(offsets) < self._halves).all(axis=0)))
        ends = np.cumsum([len(row) for row in rows])
        return sparse.csr_array((np.ones(ends[-1]), np.concatenate(rows), ends), (len(x), WINDOWS))

    def members_of_run(self, x: Array) -> sparse.csr_array:
        """`members`, kept from call to call. Of any two calls, one's `x` must begin with the other's."""
        if len(x) > (known := self._members.shape[0]):
            self._members = sparse.vstack([self._members, self.members(x[known:])], format="csr")
        return self._members if len(x) == self._members.shape[0] else self._members[: len(x)]

    def judge(self, x: Array, counts: Array, exposures: Array, signal: Array, background: Array) -> MisfitEvidence:
        """`signal` and `background` are the fit's rates."""
        members = self.members_of_run(x)
        rate = signal + background
        rivals = _rival_rates(rate[:, None], float(np.median(background)))
        ratios = poisson.log_likelihood_ratio(counts[:, None], exposures[:, None], rivals, rate[:, None])
        in_windows = members.T @ ratios + math.log((1 - tuning.LONE_SHARE) / WINDOWS)
        alone = ratios + math.log(tuning.LONE_SHARE / len(x))
        logs = np.vstack([in_windows, alone])
        window, rival = np.unravel_index(logs.argmax(), logs.shape)
        top = logs[window, rival]
        log_factor = float(top + np.log(np.exp(np.maximum(logs - top, -40)).sum() / logs.shape[1]))

        inside = _points_in(int(window), members, ratios[:, rival])
        worst = inside[ratios[inside, rival].argmax()]
        # After this time, the fit and its rival are 2.8 standard deviations apart.
        seconds = 2 / (np.sqrt(rivals[worst, rival]) - np.sqrt(rate[worst])) ** 2
        misfit = None
        if log_factor >= tuning.MISFIT_REPORTED:
            ends = zip(x[inside].min(axis=0).tolist(), x[inside].max(axis=0).tolist(), strict=True)
            misfit = Misfit(
                box=dict(zip(self._space.names, ends, strict=True)),
                points=len(inside),
                counts=float(counts[inside].sum()),
                expected=float(exposures[inside] @ rate[inside]),
                log_bayes_factor=log_factor,
            )
        return MisfitEvidence(log_factor, misfit, x[worst], float(seconds))


def _rival_rates(rate: Array, background: float) -> Array:
    """(points, rivals), from a column of the fit's rates."""
    raised = rate + np.maximum(tuning.LEAST_ADDITION * rate, tuning.RIVAL_ADDITIONS * background)
    return np.hstack([rate * tuning.RIVAL_FACTORS, raised])


def _points_in(window: int, members: sparse.csr_array, ratios: Array) -> Indices:
    """Past the last window come those of one point. For one that is empty, it is the point of the highest ratio."""
    if window >= WINDOWS:
        return np.array([window - WINDOWS])
    inside, _ = members[:, [window]].nonzero()
    return inside if len(inside) else np.array([ratios.argmax()])
