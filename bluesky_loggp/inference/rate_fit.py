"""The statistical model by which counting agents choose: a Gaussian process on the log rate, fitted to the counts.

Acquisitions use only the public names of `RateFit`, `QuantityProcess` and `RatePosterior`, so the model can change
behind those. All places are rows of the unit cube, as `Structure.model_unit` gives them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..checks import Array
from ..gp import SquaredExponential
from ..gp.backdrop import Backdrop
from ..gp.counts import CountData
from ..gp.learning import Learnt, learn, learning
from ..gp.levels import rough_levels
from ..gp.poisson import MAX_CELLS
from ..gp.posterior import Posterior
from ..gp.prior import LatentProcess
from ..gp.steps import Steps
from .rate_posterior import RatePosterior
from .structure import Structure

_FIRST_STEPS = 8  # of the optimiser, from a kernel's starting values
_LATER_STEPS = 4  # from the last fit, which is near
_RESTART_GROWTH = 2  # once the data have grown this many times, the last fit is no longer a good start
_MODE_TOLERANCE = 0.3  # in the log rate: choices need a rougher mode than the final map does
# A short-ranged term beside the fitted kernel, for structure that the counts are still too sparse to show.
_UNRESOLVED_VARIANCE = 0.01
_UNRESOLVED_LENGTH = 0.05
# A quantity is measured at few places. On the kernel's own scale that term would be gone at once, and a steep flank
# that the kernel has smoothed would bias the estimate.
_FINER_FOR_QUANTITY = 0.25


@dataclass(frozen=True)
class RateFit:
    """The kernel and the levels, as fitted to the first `measurements` observations."""

    measurements: int
    hyperparameters: dict[str, float]  # by the names that `hyperparameter_names` gives
    _data: CountData
    _backdrop: Backdrop
    _rivals: list[Learnt]  # one for each start of the kernel's family
    _best: Learnt

    @property
    def x(self) -> Array:
        """Where the counts were made. Very many are pooled with their neighbours."""
        return self._data.x

    @property
    def exposures(self) -> Array:
        """The seconds of beam at each row of `x`."""
        return self._data.exposures

    def map_posterior(self, places: Array) -> Steps[RatePosterior]:
        """The posterior at `places`, which must be spread evenly over the map."""
        unresolved = SquaredExponential(_UNRESOLVED_VARIANCE, self._unresolved_lengths())
        prior = LatentProcess(self._best, self._backdrop, self._data, unresolved, tolerance=_MODE_TOLERANCE)
        yield
        process = yield from prior.conditioning(places)
        yield
        return RatePosterior(prior, process, places, centred=False)

    def quantity_process(self, axes: Sequence[int]) -> "QuantityProcess":
        """The process for a quantity that depends on the rate along these `axes`."""
        lengths = self._unresolved_lengths()
        lengths[list(axes)] *= _FINER_FOR_QUANTITY
        return QuantityProcess(
            _CentredPrior(self._best, self._backdrop, self._data, SquaredExponential(_UNRESOLVED_VARIANCE, lengths))
        )

    def _unresolved_lengths(self) -> Array:
        return np.fmin(self._best.kernel.axis_lengths(self.x.shape[1]), _UNRESOLVED_LENGTH)


class QuantityProcess:
    """A fit whose errors may be averaged over a region. Its mean can say where the quantity's nodes should lie."""

    def __init__(self, prior: LatentProcess) -> None:
        self._prior = prior

    def mean(self, places: Array) -> Array:
        """Numbers that rise with the estimated rate."""
        return self._prior.mean(places)

    def posterior(self, nodes: Array) -> Steps[RatePosterior]:
        """The posterior at `nodes`, with the covariances among all of them. Call it once only."""
        process = yield from self._prior.conditioning(nodes)
        posterior = RatePosterior(self._prior, process, nodes, centred=True)
        posterior.restrict(np.arange(len(nodes)), len(nodes))
        return posterior


class _CentredPrior(LatentProcess):
    """Its posterior is centred on the mean of the log rate, and not on its mode.

    Poisson's likelihood is skewed, so the mode lies higher. At one place that is far less than the error, but it does
    not average out over a region. To first order, each datum is lowered by half of the variance that is left there.
    """

    def conditioning(self, watched: Array | None) -> Steps[Posterior]:
        at_data = yield from super().conditioning(self.data.x)
        self._y = self._y - at_data.watched_variance / 2
        return (yield from super().conditioning(watched))


def hyperparameter_names(structure: Structure) -> list[str]:
    """The keys of `RateFit.hyperparameters`, which a run must know before its first fit."""
    return list(structure.described(structure.family.starts[0]))


def fit_rate(structure: Structure, data: CountData, measurements: int, last: RateFit | None) -> Steps[RateFit]:
    """Fit the kernel to `data`, the unmasked ones of the first `measurements`, starting from the `last` fit."""
    family = structure.family
    data = data.pooled(MAX_CELLS)
    levels = rough_levels(data)
    backdrop = Backdrop(data, levels.glare, family.channels)
    data = replace(data, level=levels.background)

    rivals = []
    for number, start in enumerate(family.starts):
        if last is None or measurements > _RESTART_GROWTH * last.measurements:
            learnt = learn(start, backdrop, data, _FIRST_STEPS)
            if family.bends:
                learnt = learn(learnt.kernel.bending(family.bends[0]), backdrop, data, _FIRST_STEPS)
        else:
            learnt = yield from learning(last._rivals[number].kernel, backdrop, data, _LATER_STEPS)
        rivals.append(learnt)

    best = rivals[0]
    if len(rivals) > 1:
        evidences = []
        for rival in rivals:
            yield
            evidences.append(LatentProcess(rival, backdrop, data, tolerance=_MODE_TOLERANCE).log_evidence)
        best = rivals[int(np.argmax(evidences))]
    return RateFit(measurements, structure.described(best.kernel), data, backdrop, rivals, best)
