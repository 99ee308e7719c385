"""The fit of all counts at once, by models that may describe them only by_ratio.

Under Poisson's law alone, the brightest few points would rule such a fit. So the counts may also scatter about the
model by a share of its rate, which is found from the residuals. A point of the mean m then has the weight
1 / (1 + share^2 m), as in a negative binomial fit. For a right model the share is zero, and the fit is Poisson's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import poisson
from ...checks import Array
from ...scattering.convolved import ConvolvedModel
from . import tuning
from .data import FitData
from .posterior import ModelPosterior


class WholeFit(NamedTuple):
    posteriors: list[ModelPosterior]  # all of the same weighted counts, so that their evidences can be compared
    scatter: float  # of the counts about the best, as a share of its rate
    outliers: int  # counts that lie far from it even so, and have less weight

    @property
    def best(self) -> ModelPosterior:
        return max(self.posteriors, key=lambda posterior: posterior.log_evidence)


def fit_at_once(models: Sequence[ConvolvedModel], data: FitData, seed: int, samples: int) -> WholeFit:
    """Search the priors, and then give the counts more weight in stages, as far as their scatter allows."""
    rng = np.random.default_rng(seed)

    def searched(weighted: FitData) -> list[ModelPosterior]:
        size = min(samples, tuning.SAMPLES)
        return [ModelPosterior.broad(model, weighted, [seed], tuning.LATER_SEARCH_POINTS, size) for model in models]

    light = data.weighted(tuning.BROADEST_COUNTS / np.maximum(data.counts, tuning.BROADEST_COUNTS))
    broad = searched(light)
    most = tuning.BROADEST_SIGNAL
    limited = light.tempered(most)
    broad = [_grown(posterior, limited, data.size // tuning.FEW_FOR_A_SEARCH, rng) for posterior in broad]
    # With few points the search has had nearly all of them, and their weights must not fall.
    few = data.size < tuning.FEW_FOR_A_SEARCH * tuning.LATER_SEARCH_POINTS
    limited = limited.weighted(np.full(data.size, 1.0 if few else tuning.FIRST_WEIGHT))
    fit = WholeFit([_to_all(posterior, limited, rng) for posterior in broad], 0.0, 0)
    stages = [limited]
    for _ in range(tuning.MOST_REWEIGHTINGS):
        most *= tuning.SHARPENING
        fit, weighted = _reweighted(fit, data)
        limited = weighted.tempered(most)
        fit = fit._replace(
            posteriors=[posterior.carried_to(limited, rng, by_ratio=True) for posterior in fit.posteriors]
        )
        if len(stages) > 1 and most >= weighted.signal.max() and _have_settled(stages[-1], limited):
            break
        stages.append(limited)
    if _has_widened(fit.best, stages):  # samples follow a posterior that narrows, and no other
        tempered = limited.tempered(tuning.BROADEST_SIGNAL)
        posteriors = [
            _to_all(one, tempered, rng).sharpened(limited, rng, by_ratio=True)
            for one in (searched(limited) if few else broad)
        ]
    else:
        posteriors = [posterior.refitted(limited, rng, by_ratio=True) for posterior in fit.posteriors]
    return fit._replace(posteriors=[posterior.resized(samples, rng) for posterior in posteriors])


def _grown(posterior: ModelPosterior, data: FitData, most: int, rng: np.random.Generator) -> ModelPosterior:
    """To ever more of the points, but at most so many. Only a narrow posterior's quadratics spare the convolution."""
    while (size := tuning.MORE_POINTS * posterior.data.size) <= most:
        posterior = posterior.carried_to(data.thinned(size), rng, by_ratio=True)
    return posterior


def _to_all(posterior: ModelPosterior, data: FitData, rng: np.random.Generator) -> ModelPosterior:
    return _grown(posterior, data, data.size // 2, rng).carried_to(data, rng, by_ratio=True)


def _reweighted(fit: WholeFit, data: FitData) -> tuple[WholeFit, FitData]:
    expected = fit.best.expected.total * data.exposures
    scatter = scatter_about(data.counts, expected)
    weights = 1 / (1 + scatter**2 * expected)
    deviances = weights * poisson.deviance(data.counts, expected)
    weights *= tuning.OUTLIER_DEVIANCE / np.maximum(deviances, tuning.OUTLIER_DEVIANCE)
    outliers = int((deviances > tuning.OUTLIER_DEVIANCE).sum())
    return fit._replace(scatter=scatter, outliers=outliers), data.weighted(weights)


def _has_widened(last: ModelPosterior, stages: Sequence[FitData]) -> bool:
    """Whether the signal weighed more in any of the earlier stages than it does in the last posterior."""
    information = last.data.exposures * last.expected.signal**2 / last.expected.total
    earlier = max(float(information @ (stage.weights / last.data.weights)) for stage in stages)
    return bool(earlier > tuning.LOST_WEIGHT * information.sum())


def _have_settled(old: FitData, new: FitData) -> bool:
    changes = np.abs(np.log(new.weights / old.weights))
    return bool(np.average(changes, weights=new.signal + 1e-3) < tuning.SETTLED_WEIGHTS)


def scatter_about(counts: Array, expected: Array) -> float:
    """The share of the `expected` counts by which the `counts` differ beyond Poisson's law; 0 unless that is sure.

    It has the highest normal likelihood, in which no count is taken to lie further off than an outlier.
    """
    variances = expected[:, None] * (1 + tuning.SCATTERS**2 * expected[:, None]) + 1e-12
    squares = np.minimum((counts - expected)[:, None] ** 2 / variances, tuning.OUTLIER_DEVIANCE)
    logs = -(squares + np.log(variances)).sum(axis=0) / 2
    return float(tuning.SCATTERS[logs.argmax()]) if logs.max() - logs[0] > tuning.SCATTER_EVIDENCE else 0.0
