"""The fit of rival models, brought up to date after each batch of counts."""

import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ...checks import Array, Mask
from ...scattering.convolved import ConvolvedModel
from ...scattering.models import ScatteringModel
from ...space.regions import IGNORE, Regions
from ...space.search_space import SearchSpace
from ..observations import Observations
from ..spikes import CountReview, has_repeat
from ..spurion_review import BRIGHT, SpurionReview, Verdict
from . import tuning
from .data import BackgroundShapes, FitData
from .misfit import MisfitEvidence, MisfitWindows
from .posterior import ModelPosterior
from .sensitivity import BranchSensitivity


class ModelComparison(NamedTuple):
    """The models' posteriors from the same counts, and what those say of each model."""

    posteriors: tuple[ModelPosterior, ...]
    probabilities: Array
    log_signal: float  # the logarithm of the models' evidence over that of the background alone
    misfit_evidence: MisfitEvidence  # against the best

    @property
    def data(self) -> FitData:
        return self.posteriors[0].data

    @property
    def best(self) -> ModelPosterior:
        return self.posteriors[int(self.probabilities.argmax())]

    @property
    def signal_found(self) -> bool:
        return self.log_signal >= tuning.SIGNAL_FOUND

    def has_samples_of(self, other: "ModelComparison") -> bool:
        """Whether the two differ only in the weights of their samples."""
        pairs = zip(self.posteriors, other.posteriors, strict=True)
        return all(ours.population.x is theirs.population.x for ours, theirs in pairs)


class FitState(NamedTuple):
    """It is replaced whole, so a model that raises, or an interruption, leaves nothing half done."""

    comparison: ModelComparison | None = None
    searched: tuple[int, ...] = ()  # the points that each model had when its whole prior was last searched
    searched_misfit: float = 0.0  # the evidence for a misfit that last set off those searches


class _Purpose(enum.IntEnum):
    """Each use of random numbers has a stream of its own."""

    UPDATE = 0
    SEARCH = 1
    RESIZE = 2
    SHARPEN = 3


class SequentialFit:
    """Takes a `FitState` to the next. `sample` are points that are evenly spread over what is open."""

    def __init__(
        self,
        space: SearchSpace,
        seen: Observations,
        models: Sequence[ScatteringModel],
        regions: Regions,
        sample: Array,
        *,
        sloping: bool,
        seed: int,
        first_fit: int,
    ) -> None:
        self.space = space
        self._seen = seen
        self._regions = regions
        self._seed = seed
        self._first_fit = first_fit
        self._reviewed: tuple[int, SpurionReview] | None = None
        self._early: dict[int, ModelPosterior | None] = {}
        self.background = BackgroundShapes(space, sloping, sample)
        self._models: list[ConvolvedModel] = []
        for model in models:
            self._models.append(ConvolvedModel(model, space, sample, self._models))
            if space.ranges > 2 and model.has_modes:
                self._models[-1].seek_brightest(regions.unmasked(space))
        self._windows = MisfitWindows(space, seed)
        self.sensitivity = BranchSensitivity(space, self._windows, sample)

    def prepare(self) -> None:
        """Until the first fit is due there is time to spare: the rules are tried, and then each prior is searched."""
        count = len(self._seen)
        if count >= self._first_fit:
            return
        if (model := count - self._first_fit + len(self._models)) >= 0:
            self._early_search(model)
        else:
            self._models[count % len(self._models)].refinement.prepare()

    def _early_search(self, model: int) -> ModelPosterior | None:
        """With a few counts less than the first fit, so that no one decision has to search the priors of all models."""
        if model not in self._early:
            count = max(self._first_fit - len(self._models) + model, 0)
            data = self._data(np.zeros(count, dtype=bool), None) if count > self._first_fit / 2 else None
            seed = self._seeds(count, _Purpose.UPDATE, model)
            self._early[model] = ModelPosterior.broad(self._models[model], data, seed) if data and data.size else None
        return self._early[model]

    def _data(self, spikes: Mask, old: FitData | None) -> FitData:
        return FitData.of(self.space, self._seen, spikes, self._regions, self.background, old)

    def advanced(self, state: FitState, count: int) -> FitState:
        """After the first `count` observations. It is `state` itself if no update is due."""
        old = state.comparison
        due = self._first_fit if old is None else int(old.data.read * (1 + tuning.GROWTH))
        if (
            old is not None
            and count > old.data.read
            and has_repeat(self.space, self._seen.targets[:count], old.data.read)
        ):
            due = count  # it may have shown a spike
        if count < due or (comparison := self._updated(old, count)) is None:
            return state
        if old is None:
            return FitState(comparison, searched=(count,) * len(self._models))
        searched = list(state.searched)
        searched_misfit = state.searched_misfit
        misfit = comparison.misfit_evidence.misfit
        if misfit and misfit.log_bayes_factor > 2 * searched_misfit:  # a poor fit may be only the wrong one of several
            searched = [0] * len(searched)
            searched_misfit = misfit.log_bayes_factor
        stalest = int(np.argmin(searched))  # one model at a time, so that no decision takes long
        if count >= 2 * searched[stalest]:
            searched[stalest] = count
            posteriors = list(comparison.posteriors)
            posteriors[stalest] = posteriors[stalest].searched_again(self._seeds(count, _Purpose.SEARCH, stalest))
            comparison = self._compared(posteriors)
        return FitState(comparison, tuple(searched), searched_misfit)

    def of_all_counts(self, state: FitState, samples: int | None = None) -> ModelComparison | None:
        """Even if no update is due, and with so many `samples`. None if there is no count to fit."""
        comparison = state.comparison
        count = len(self._seen)
        if comparison is None or comparison.data.read < count:
            comparison = self._updated(comparison, count)
        if comparison is None or samples is None:
            return comparison
        rng = np.random.default_rng(self._seeds(count, _Purpose.RESIZE))
        return self._compared([posterior.resized(samples, rng) for posterior in comparison.posteriors])

    def covered(self, x: Array, count: int) -> Mask:
        """Which rows of coordinates lie on spurions, as the first `count` observations show them.

        They are reviewed only now and then, since each change makes the fit start afresh.
        """
        if self._regions.spurions == IGNORE or count < self._first_fit:
            return np.zeros(len(x), dtype=bool)
        due = self._first_fit
        while (later := math.ceil(tuning.SPURION_REVIEW_GROWTH * due)) <= count:
            due = later
        if self._reviewed is None or self._reviewed[0] != due:
            self._reviewed = (due, self._review(due))
        return self._reviewed[1].covered(x)

    def on_spurions(self, comparison: ModelComparison) -> list[str]:
        """Sentences on the spurions that the counts touch, and on what the fit has done with those counts."""
        if self._regions.spurions == IGNORE:
            return []
        count = comparison.data.read
        x = self._seen.x[:count]
        left_out = self.covered(x, count)
        used = ~(self._regions.masked(x) | comparison.data.spikes)
        sentences = on_touched_spurions(self._review(count), x[used])
        if left_out.any():
            assert self._reviewed is not None
            sentences.append(on_seen_spurions(self._reviewed[1], x[left_out]))
        return sentences

    def _review(self, count: int) -> SpurionReview:
        left_out = self._regions.masked(self._seen.x[:count]) | CountReview(self.space, self._seen, count).spikes
        return SpurionReview(self.space, self._seen, count, left_out)

    def _updated(self, old: ModelComparison | None, count: int) -> ModelComparison | None:
        spikes = CountReview(self.space, self._seen, count).spikes | self.covered(self._seen.x[:count], count)
        if old is not None and (spikes[: old.data.read] != old.data.spikes).any():
            old = None  # a count cannot be taken out of the samples
        data = self._data(spikes, old.data if old else None)
        if not data.size:
            return None
        seeds = [self._seeds(count, _Purpose.UPDATE, model) for model in range(len(self._models))]
        if old is not None:
            data = _downweighted(data, old.posteriors, first=old.data.size, margin=1.0)
            return self._compared([one.updated(data, seed) for one, seed in zip(old.posteriors, seeds, strict=True)])
        on_time = count == self._first_fit and not spikes.any()
        broad = [
            (self._early_search(number) if on_time else None) or ModelPosterior.broad(model, data, seeds[number])
            for number, model in enumerate(self._models)
        ]
        data = _downweighted(data, broad, first=0, margin=tuning.BROAD_FIT_MARGIN)
        rng = np.random.default_rng(self._seeds(count, _Purpose.SHARPEN))
        return self._compared([posterior.sharpened(data, rng) for posterior in broad])

    def _seeds(self, count: int, purpose: _Purpose, model: int = 0) -> list[int]:
        return [self._seed, count, model, purpose.value]

    def _compared(self, posteriors: Sequence[ModelPosterior]) -> ModelComparison:
        data = posteriors[0].data
        logs = np.array([posterior.log_evidence for posterior in posteriors])
        log_signal = float(logsumexp(logs)) - math.log(len(logs)) - data.log_evidence_of_background()
        rates = posteriors[int(logs.argmax())].expected
        evidence = self._windows.judge(
            data.places.x, data.counts / data.weights, data.exposures / data.weights, rates.signal, rates.background
        )
        return ModelComparison(tuple(posteriors), softmax(logs), log_signal, evidence)


def _downweighted(data: FitData, posteriors: Sequence[ModelPosterior], first: int, margin: float) -> FitData:
    """Only what no model expects loses weight, and alike for all, so that their evidences stay comparable."""
    if first == data.size:
        return data
    lowest, highest = zip(*(posterior.envelope(data, first) for posterior in posteriors), strict=True)
    return data.with_outliers_downweighted(np.min(lowest, axis=0) / margin, np.max(highest, axis=0) * margin)


def on_touched_spurions(review: SpurionReview, fitted: Array) -> list[str]:
    """A sentence for each bright place that may be a spurion, among the rows of coordinates that were `fitted`."""
    zones = review.zones(fitted, BRIGHT)
    return [f"SPURION? {rows.sum()} of the fitted counts lie on {name}" for name, rows in zones.items()]


def on_seen_spurions(review: SpurionReview, left_out: Array) -> str:
    """A sentence on the rows of coordinates that the review has `covered`."""
    names = "; ".join(review.zones(left_out, [Verdict.SEEN]))
    return f"{len(left_out)} counts lie on spurions, and are left out: {names}"
