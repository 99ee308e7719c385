"""The statistical model by which counting agents choose: a Gaussian process on the log rate, fitted to the counts.

The final map also tries an additive background. Choosing by that gains nothing, since it takes dark places for known.

Acquisitions use only the public names of `RateFit`, `QuantityProcess` and `RatePosterior`, so the model can change
behind those. All places are rows of the unit cube, as `Structure.model_unit` gives them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..checks import Array, Mask
from ..gp.counts import CountData
from ..gp.covariance import Covariance
from ..gp.family import Family
from ..gp.latent import LatentProcess, WithUnresolved
from ..gp.learning import Learnt, ModelParameters, TrainingSet, learning
from ..gp.stationary import SquaredExponential
from ..gp.steps import Steps
from .rate_posterior import SURPRISE, RatePosterior
from .spurion_review import SpurionReview
from .structure import Structure

_MOST_POINTS = 1000  # in a plane. Flat ground is pooled, since choices need little of it; each further axis doubles it
_MOST_POINTS_AT_ALL = 2000
_FIRST_STEPS = 8  # of the optimiser, from a kernel's starting values
_LATER_STEPS = 3  # from the last fit, which is near
_RESTART_GROWTH = (
    1.7  # of the data. A warp that was learnt from few counts may be wrong, and small steps never leave it
)
_LEAD_OF_WARP = 10.0  # in the log evidence. A wrong warp is sure that nothing is there, and never counts to find out
_HOPELESS = 30.0  # so far behind, a warp is given up until the next restart
_MODE_TOLERANCE = 0.3  # in the log rate: choices need a rougher mode than the final map does
# A short-ranged term beside the fitted kernel, for structure that the counts are still too sparse to show.
_UNRESOLVED_VARIANCE = 0.025
_UNRESOLVED_LENGTH = 0.05
# A quantity is measured at few places. On the kernel's own scale that term would be gone at once, and a steep flank
# that the kernel has smoothed would bias the estimate.
_FINER_FOR_QUANTITY = 0.25
# Times the background. The brightest peak is what a quantity is about, and taken for rough it would stay unknown
# between the points of a scan, however long those were counted.
_SMOOTH_FOR_QUANTITY = 300.0
_UNRESOLVED_FOR_QUANTITY = 0.01  # it is in the stated error, where for a map it only spreads the counts


class _Rivals(NamedTuple):
    """The fits from one start of the kernel's family."""

    stationary: Learnt
    bent: Learnt | None  # unless the kernel has no warp, or that was given up


class _Scored(NamedTuple):
    score: float
    process: LatentProcess
    learnt: Learnt
    stationary: Learnt  # itself, or the fit that it has bent


@dataclass(frozen=True)
class RateFit:
    """The kernel and the levels, as fitted to the first `measurements` observations."""

    measurements: int
    hyperparameters: dict[str, float]  # by the names that `hyperparameter_names` gives
    counted: CountData  # without pooling, and with those on spurions, which the fit leaves out
    surprising: Array  # the places of the counts that lie far above what the others predict
    _restarted_at: int  # measurements
    _rivals: list[_Rivals]
    _process: LatentProcess
    _lengths: Array  # of the stationary kernel, along each axis
    spurions: SpurionReview | None = None  # unless they are ignored

    def on_spurions(self, points: Array) -> Mask:
        """At which rows of the space's own coordinates it takes no counts."""
        return np.zeros(len(points), dtype=bool) if self.spurions is None else self.spurions.covered(points)

    def unrewarding(self, points: Array) -> Mask:
        """At which of those brightness earns no time."""
        return np.zeros(len(points), dtype=bool) if self.spurions is None else self.spurions.unrewarding(points)

    def map_posterior(self, places: Array) -> Steps[RatePosterior]:
        """The posterior at `places`, which must be spread evenly over the map."""
        prior = WithUnresolved(self._process, SquaredExponential(_UNRESOLVED_VARIANCE, self._unresolved_lengths()))
        yield
        process = yield from prior.conditioning(places)
        yield
        return RatePosterior(prior, process, places, centred=False)

    def quantity_process(self, axes: Sequence[int]) -> "QuantityProcess":
        """The process for a quantity that depends on the rate along these `axes`."""
        lengths = self._unresolved_lengths()
        lengths[list(axes)] *= _FINER_FOR_QUANTITY
        return QuantityProcess(WithUnresolved(self._process, SquaredExponential(_UNRESOLVED_FOR_QUANTITY, lengths)))

    def _unresolved_lengths(self) -> Array:
        return np.fmin(self._lengths, _UNRESOLVED_LENGTH)


class QuantityProcess:
    """A fit whose errors may be averaged over a region. Its mean can say where the quantity's nodes should lie."""

    def __init__(self, prior: WithUnresolved) -> None:
        self._prior = prior

    def mean(self, places: Array) -> Array:
        """Numbers that rise with the estimated rate."""
        return self._prior.process.mean(places)

    def posterior(self, nodes: Array) -> Steps[RatePosterior]:
        """The posterior at `nodes`, with the covariances among all of them.

        It is centred on the mean of the log rate. Poisson's likelihood is skewed, so the mode lies higher. At one place
        that is far less than the error, but it does not average out over a region. To first order, each datum is
        lowered by half of the variance that is left there.
        """
        at_data = yield from self._prior.conditioning(self._prior.process.data.x)
        process = yield from self._prior.conditioning(nodes, lowered_by=at_data.watched_variance / 2)
        posterior = RatePosterior(self._prior, process, nodes, centred=True)
        posterior.restrict(np.arange(len(nodes)), len(nodes))
        return posterior


def hyperparameter_names(structure: Structure) -> list[str]:
    """The keys of `RateFit.hyperparameters`, which a run must know before its first fit."""
    return list(structure.described(structure.family.starts[0]))


def fit_rate(
    structure: Structure, data: CountData, measurements: int, last: RateFit | None, whole_map: bool = True
) -> Steps[RateFit]:
    """Fit the kernel to `data`, the usable ones of the first `measurements`, starting from the `last` fit."""
    family = structure.family
    most = min(_MOST_POINTS * 2 ** max(data.x.shape[1] - 2, 0), _MOST_POINTS_AT_ALL)
    training = TrainingSet.of(data, most, family.channels, 0.0 if whole_map else _SMOOTH_FOR_QUANTITY)
    all_rivals = []
    if last is None or measurements > _RESTART_GROWTH * last._restarted_at:
        restarted_at = measurements
        for start in family.starts:
            all_rivals.append((yield from _afresh(start, family, training)))
    else:
        restarted_at = last._restarted_at
        for rivals in last._rivals:
            all_rivals.append((yield from _continued(rivals, training)))

    scored = []
    for number, rivals in enumerate(all_rivals):
        yield
        # The neighbourhoods' own evidence cannot tell that a warp has folded one of them onto another.
        process = LatentProcess(rivals.stationary, _MODE_TOLERANCE)
        scored.append(_Scored(process.log_evidence, process, rivals.stationary, rivals.stationary))
        if rivals.bent is not None:
            yield
            bent = LatentProcess(rivals.bent, _MODE_TOLERANCE)
            scored.append(_Scored(bent.log_evidence - _LEAD_OF_WARP, bent, rivals.bent, rivals.stationary))
            if bent.log_evidence < process.log_evidence - _HOPELESS:
                all_rivals[number] = _Rivals(rivals.stationary, None)
    best = max(scored, key=lambda one: one.score)
    return RateFit(
        measurements,
        structure.described(best.process.kernel),
        counted=data,
        surprising=training.data.x[best.learnt.surprises > SURPRISE],
        _restarted_at=restarted_at,
        _rivals=all_rivals,
        _process=best.process,
        _lengths=best.stationary.parameters.kernel.axis_lengths(data.x.shape[1]),
    )


def _afresh(start: Covariance, family: Family, training: TrainingSet) -> Steps[_Rivals]:
    stationary = yield from learning(ModelParameters(start), training, _FIRST_STEPS)
    if not family.bends:
        return _Rivals(stationary, None)
    bent = yield from learning(stationary.parameters.bending(family.bends[0]), training, _FIRST_STEPS)
    return _Rivals(stationary, bent)


def _continued(last: _Rivals, training: TrainingSet) -> Steps[_Rivals]:
    if last.bent is None:
        return _Rivals((yield from learning(last.stationary.parameters, training, _LATER_STEPS)), None)
    stationary = yield from learning(last.stationary.parameters, training, 1)
    bent = yield from learning(last.bent.parameters, training, _LATER_STEPS)
    return _Rivals(stationary, bent)
