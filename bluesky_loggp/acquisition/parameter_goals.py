"""What the user wants to know, and how well."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..sampling import Samples
from ..scattering.models import Model

_MET_WEIGHT = 0.2  # of the loss of a quantity that has reached its goal


class Goals:
    """A goal is a standard deviation of the posterior: a share of the parameter's value, or in its own units."""

    def __init__(
        self, models: Sequence[Model], parameters: Any, precision: Any, absolute: Any, confidence: Any
    ) -> None:
        free = list(dict.fromkeys(name for model in models for name in model.priors.names))
        self.absolute = _by_parameter("absolute_precision", {} if absolute is None else absolute, free)
        shares = _by_parameter("precision", precision, free) if isinstance(precision, Mapping) else {}
        if parameters is None:
            parameters = free if checks.is_number(precision) or not (shares or self.absolute) else []
        elif isinstance(parameters, str) or not isinstance(parameters, Sequence) or not parameters:
            raise ValueError(f"parameters must be a list of some of {', '.join(free)}, not {parameters!r}")
        chosen = [checks.one_of("each of parameters", name, free) for name in parameters]
        if precision is not None and not isinstance(precision, Mapping):
            shares = {name: checks.positive("precision", precision) for name in chosen if name not in self.absolute}
        if max(shares.values(), default=0) >= 1:
            raise ValueError(f"precision is a share of a parameter's value, such as 0.01 for 1%, not {precision!r}")
        self.shares = shares
        self.parameters = [name for name in free if name in (*chosen, *shares, *self.absolute)]
        self.confidence = checks.finite("confidence", confidence)
        if not 0.5 < self.confidence < 1:
            raise ValueError(f"confidence is a model's probability, above 0.5 and below 1, not {confidence!r}")

    def to_dict(self) -> dict[str, Any]:
        return {
            "parameters": self.parameters,
            "precision": self.shares or None,
            "absolute_precision": self.absolute or None,
            "confidence": self.confidence,
        }

    def _stated(self, samples: Samples) -> Array:
        """The goal of each parameter; zero where it has none."""
        pairs = zip(samples.names, samples.mean, strict=True)
        return np.array([max(self.shares.get(n, 0) * abs(mean), self.absolute.get(n, 0)) for n, mean in pairs])

    def shortfalls(self, samples: Samples) -> Array:
        """Each parameter's standard deviation over its goal, with a margin for the noise of the samples."""
        goals = self._stated(samples)
        deviations = samples.std * (1 + 1 / math.sqrt(2 * samples.effective_size))
        return np.asarray(np.divide(deviations, goals, out=np.zeros(len(goals)), where=goals > 0))

    def are_met(self, best: Samples, probability: float) -> bool:
        stated = bool(self.shares or self.absolute)
        return stated and probability >= self.confidence and bool((self.shortfalls(best) <= 1).all())

    def loss_weights(self, samples: Samples) -> Array:
        """Of each parameter's squared error. One without a goal is measured against its present variance."""
        goals, chosen = self._stated(samples), np.isin(samples.names, self.parameters)
        weights = chosen / np.maximum(np.where(goals > 0, goals, samples.std), 1e-3 * samples.std + 1e-150) ** 2
        return np.asarray(np.where((goals > 0) & (self.shortfalls(samples) <= 1), _MET_WEIGHT * weights, weights))

    def doubt(self, one: float, other: float) -> float:
        """The loss of not knowing which of two models with these probabilities is right: 1 at the goal."""
        loss = one * other / (self.confidence * (1 - self.confidence))
        return loss if max(one, other) < self.confidence else _MET_WEIGHT * loss


def _by_parameter(option: str, given: Any, free: Sequence[str]) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise ValueError(f"{option} must map parameters to numbers, like {{{free[0]!r}: 0.01}}, not {given!r}")
    return {
        checks.one_of(f"a parameter in {option}", name, free): checks.positive(f"the {option} of {name}", value)
        for name, value in given.items()
    }
