"""A posterior over the unit cube, and the paper's measures of one (Section 4.1)."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, log_softmax

from ...checks import Array, Mask
from ...sampling import Population, Priors, sample_posterior

_KEPT = 3  # sets of samples


class CubePosterior:
    """`priors` are uniform on the cube, with any other as their joint factor."""

    def __init__(self, log_likelihood: Callable[[Array], Array], priors: Priors, seed: list[int]) -> None:
        self._log_likelihood = log_likelihood
        self._priors = priors
        self._seed = seed
        self._samples: dict[int, Population] = {}

    def log_density(self, unit: Array) -> Array:
        """Up to a constant."""
        logs = self._priors.log_density(unit)
        if (allowed := np.isfinite(logs)).any():
            logs[allowed] += self._log_likelihood(unit[allowed])
        return logs

    def allows(self, unit: Array) -> Mask:
        """Where the prior is not zero."""
        return np.isfinite(self._priors.log_density(unit))

    def samples(self, size: int) -> Population:
        if size not in self._samples:
            found = sample_posterior(self._log_likelihood, self._priors, size, [*self._seed, size], warn=False)
            if len(self._samples) == _KEPT:
                del self._samples[next(iter(self._samples))]  # the oldest
            self._samples[size] = found
        return self._samples[size]

    def entropy(self, size: int) -> float:
        """From the density itself and the sampler's evidence: a kernel estimate would blur a thin ridge."""
        samples = self.samples(size)
        return float(samples.log_evidence + samples.log_prior_mass - samples.weights @ samples.log_density)

    def divergence_from(self, reference: "CubePosterior", size: int) -> float:
        """KL(this | reference), on the samples of both.

        The ratio of the densities' constants is Bennett's. Both are then weights on the same points, so that the
        estimate is never negative, keeps its digits when it is small, and sees a mode that one of them lacks.
        """
        x = np.vstack([self.samples(size).x, reference.samples(size).x])
        own = self.log_density(x)
        other = reference.log_density(x)
        if np.isneginf(other[:size]).any():
            return np.inf
        ratios = np.maximum(own - other, -1e100)
        reach = np.abs(ratios[ratios > -1e100]).max() + 50
        ratios -= brentq(lambda shift: expit(ratios - shift).mean() - 0.5, -reach, reach, maxiter=500)
        ours = log_softmax(-np.logaddexp(0, -ratios))
        theirs = log_softmax(-np.logaddexp(0, ratios))
        return max(float(np.exp(ours) @ (ours - theirs)), 0.0)
