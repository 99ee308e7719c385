"""The fit of all counts at once, by models that may describe them only roughly.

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
from .sequential import downweighted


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
    limited = downweighted(light, broad, first=0, margin=tuning.BROAD_FIT_MARGIN).tempered(most)
    fit = WholeFit([posterior.carried_to(limited, rng) for posterior in broad], 0.0, 0)
    for _ in range(tuning.MOST_REWEIGHTINGS):
        most *= tuning.SHARPENING
        fit, weighted = _reweighted(fit, data)
        limited = weighted.tempered(most)
        if most >= weighted.signal.max() and _have_settled(fit.best.data, limited):
            break
        fit = fit._replace(posteriors=[posterior.carried_to(limited, rng) for posterior in fit.posteriors])
    if fit.scatter or fit.outliers:
        # Samples follow a posterior that narrows. Where counts have lost weight it has widened, and they have not.
        if data.size < tuning.FEW_FOR_A_SEARCH * tuning.LATER_SEARCH_POINTS:
            broad = searched(weighted)
        posteriors = [posterior.sharpened(weighted, rng) for posterior in broad]
    else:
        posteriors = [posterior.refitted(weighted, rng) for posterior in fit.posteriors]
    return fit._replace(posteriors=[posterior.resized(samples, rng) for posterior in posteriors])


def _reweighted(fit: WholeFit, data: FitData) -> tuple[WholeFit, FitData]:
    expected = fit.best.expected.total * data.exposures
    scatter = scatter_about(data.counts, expected)
    weights = 1 / (1 + scatter**2 * expected)
    deviances = weights * poisson.deviance(data.counts, expected)
    weights *= tuning.OUTLIER_DEVIANCE / np.maximum(deviances, tuning.OUTLIER_DEVIANCE)
    outliers = int((deviances > tuning.OUTLIER_DEVIANCE).sum())
    return fit._replace(scatter=scatter, outliers=outliers), data.weighted(weights)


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
