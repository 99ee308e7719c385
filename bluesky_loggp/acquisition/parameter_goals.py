"""Which of a model's parameters the user wants to know, and how well."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from .. import checks
from ..checks import Array
from ..inference.model import tuning
from ..sampling import Samples
from ..scattering.models import ScatteringModel


class ParameterGoals:
    """A goal is a standard deviation of the posterior: a share of the parameter's value, or in its own units.

    The arguments are `ModelAgent`'s, where `relative` is called `precision`, and `absolute` is `absolute_precision`.
    """

    def __init__(
        self,
        models: Sequence[ScatteringModel],
        parameters: Sequence[str] | None,
        relative: float | Mapping[str, float] | None,
        absolute: Mapping[str, float] | None,
        confidence: float,
    ) -> None:
        free = list(dict.fromkeys(name for model in models for name in model.priors.names))
        self.absolute = _by_parameter("absolute_precision", {} if absolute is None else absolute, free)
        self.relative = _by_parameter("precision", relative, free) if isinstance(relative, Mapping) else {}
        if parameters is None:
            parameters = free if checks.is_number(relative) or not (self.relative or self.absolute) else []
        elif isinstance(parameters, str) or not isinstance(parameters, Sequence) or not parameters:
            raise ValueError(f"parameters must be a list of some of {', '.join(free)}, not {parameters!r}")
        chosen = [checks.one_of("each of parameters", name, free) for name in parameters]
        if relative is not None and not isinstance(relative, Mapping):
            without_goal = [name for name in chosen if name not in self.absolute]
            self.relative = {name: checks.positive("precision", relative) for name in without_goal}
        if max(self.relative.values(), default=0) >= 1:
            raise ValueError(f"precision is a share of a parameter's value, such as 0.01 for 1%, not {relative!r}")
        self.parameters = [name for name in free if name in (*chosen, *self.relative, *self.absolute)]
        self.confidence = checks.finite("confidence", confidence)
        if not 0.5 < self.confidence < 1:
            raise ValueError(f"confidence is a model's probability, above 0.5 and below 1, not {confidence!r}")

    def to_dict(self) -> dict[str, object]:
        """As `ModelAgent`'s keywords."""
        return {
            "parameters": self.parameters,
            "precision": self.relative or None,
            "absolute_precision": self.absolute or None,
            "confidence": self.confidence,
        }

    def _wanted_std(self, samples: Samples) -> Array:
        """The goal of each parameter; zero where it has none."""
        pairs = zip(samples.names, samples.mean, strict=True)
        return np.array(
            [max(self.relative.get(name, 0) * abs(mean), self.absolute.get(name, 0)) for name, mean in pairs]
        )

    def shortfalls(self, samples: Samples) -> Array:
        """Each parameter's standard deviation over its goal, with a margin for the noise of the samples."""
        goals = self._wanted_std(samples)
        deviations = samples.std * (1 + 1 / math.sqrt(2 * samples.effective_size))
        return np.asarray(np.divide(deviations, goals, out=np.zeros(len(goals)), where=goals > 0))

    def are_met(self, best: Samples, probability: float) -> bool:
        """For the samples and the probability of the likeliest model. Never, if there is no goal."""
        if not (self.relative or self.absolute):
            return False
        return probability >= self.confidence and bool((self.shortfalls(best) <= 1).all())

    def loss_weights(self, samples: Samples) -> Array:
        """Of each parameter's squared error. One without a goal is measured against its present variance."""
        goals = self._wanted_std(samples)
        scales = np.maximum(np.where(goals > 0, goals, samples.std), 1e-3 * samples.std + 1e-150)
        weights = np.isin(samples.names, self.parameters) / scales**2
        met = (goals > 0) & (self.shortfalls(samples) <= 1)
        return np.asarray(np.where(met, tuning.MET_GOAL_WEIGHT * weights, weights))

    def model_choice_loss(self, one: float, other: float) -> float:
        """Of not knowing which of two models with these probabilities is right: 1 at the goal."""
        loss = one * other / (self.confidence * (1 - self.confidence))
        return loss if max(one, other) < self.confidence else tuning.MET_GOAL_WEIGHT * loss


def _by_parameter(option: str, given: object, free: Sequence[str]) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise ValueError(f"{option} must map parameters to numbers, like {{{free[0]!r}: 0.01}}, not {given!r}")
    return {
        checks.one_of(f"a parameter in {option}", name, free): checks.positive(f"the {option} of {name}", value)
        for name, value in given.items()
    }
