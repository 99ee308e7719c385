"""An inverse problem, and what the calls so far say of it."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from ...checks import Array
from ...gp.counts import on_grain
from ...space.candidates import reachable_candidates
from ...space.search_space import SearchSpace
from ..goodness import GoodnessOfFit
from ..observations import Observations
from . import tuning
from .counts import Counts, ObservedCounts
from .fitting import fit
from .observed import NormalObservations, ObservedMean
from .posterior import CubePosterior
from .prior import CubePrior, GivenPrior
from .process import SurrogateProcess

GivenObservations = ArrayLike | Counts | Mapping[str, ArrayLike]


def read_observations(
    outputs: tuple[str, ...], observations: GivenObservations, noise_covariance: ArrayLike | None, parameters: int
) -> NormalObservations | ObservedCounts:
    """The agents' options of these names, checked."""
    if not isinstance(observations, Counts | Mapping):
        return NormalObservations(outputs, observations, noise_covariance)
    if noise_covariance is not None:
        raise ValueError("Counts have Poisson noise, so leave out noise_covariance")
    return ObservedCounts(outputs, observations, parameters)


class SurrogateFit(NamedTuple):
    """The surrogate, and the posterior of the parameters that it gives. Both are on the unit cube."""

    process: SurrogateProcess
    posterior: CubePosterior
    observed: ObservedMean

    def error(self, size: int) -> float:
        """The surrogate's standard deviation over the noise's: the root mean square over outputs and `size` samples."""
        _, covariance = self.process.moments(self.posterior.samples(size).x)
        return math.sqrt(np.linalg.solve(self.observed.noise, covariance.mean(-1)).trace() / self.process.size)

    def least_chi_square(self, size: int) -> float:
        """Of the surrogate's mean where the prior allows, sought from the best of `size` samples and the calls."""

        def chi_square(unit: Array) -> Array:
            mean, _ = self.process.moments(unit)
            return np.where(self.posterior.allows(unit), self.observed.chi_square(mean), 1e300)

        starts = np.vstack([self.posterior.samples(size).x, self.process.x])
        found = minimize(
            lambda place: chi_square(place[None])[0],
            starts[chi_square(starts).argmin()],
            method="Nelder-Mead",
            options={"maxfev": tuning.GOODNESS_EVALUATIONS, "xatol": np.inf, "fatol": 0.01},
        )
        return float(found.fun)

    def measures(self, size: int) -> dict[str, float]:
        """Those that each decision stores, from `size` samples."""
        samples = self.posterior.samples(size)
        with np.errstate(over="ignore"):
            integrated = float(np.exp(self.process.log_variance(samples.x)).mean())  # Eq. 8
        return {
            "integrated_variance": integrated,
            "surrogate_error": self.error(size),
            "effective_size": samples.effective_size,
        }


class InverseProblem:
    """What was `observed`, a prior, and the `calls` to the model, which it reads as they grow."""

    def __init__(
        self,
        space: SearchSpace,
        calls: Observations,
        observed: NormalObservations | ObservedCounts,
        prior: GivenPrior,
        seed: int,
    ) -> None:
        self.space = space
        self.calls = calls
        self.observed = observed
        self.seed = seed
        self.even_places = self.to_unit(reachable_candidates(space, tuning.EVEN_PLACES, seed))
        self.prior = CubePrior(space, prior, self.even_places)
        self._fit: SurrogateFit | None = None

    @property
    def has_counts(self) -> bool:
        return isinstance(self.observed, ObservedCounts)

    def to_unit(self, x: Array) -> Array:
        """Without the last digits, which depend on the parameters' units."""
        return on_grain(self.space.to_unit(x))

    def fitted(self, smoothness: float) -> SurrogateFit:
        """From all the calls. It is kept until there are more."""
        if self._fit is None or len(self._fit.process.x) != len(self.calls):
            self._fit = self._new_fit(smoothness)
        return self._fit

    def _new_fit(self, smoothness: float) -> SurrogateFit:
        x = self.to_unit(self.calls.x)
        order = np.lexsort(np.column_stack([x, self.calls.values]).T[::-1])  # so that their order changes nothing
        x = x[order]
        values = self.observed.reduced(self.calls.values[order])
        target = self.observed.target
        process = SurrogateProcess(fit(x, values, target.mean, target.noise.diagonal(), smoothness), x, values)

        def log_likelihood(unit: Array) -> Array:
            return target.log_likelihood(*process.moments(unit))

        return SurrogateFit(process, CubePosterior(log_likelihood, self.prior.priors, [self.seed, len(x)]), target)

    def goodness(self, smoothness: float, size: int) -> GoodnessOfFit:
        """Of the best fit that the calls and their surrogate know. There must be a call."""
        return self.observed.goodness(self.calls.values, self.fitted(smoothness).least_chi_square(size))

    def exact_posterior(self, model: Callable[..., object]) -> CubePosterior:
        """Without a surrogate, for a cheap model that takes arrays of parameters."""
        outputs = self.calls.outputs

        def log_likelihood(unit: Array) -> Array:
            result = model(**dict(zip(self.space.names, self.space.from_unit(unit).T, strict=True)))
            values = np.array([result[name] for name in outputs] if isinstance(result, Mapping) else result, float)
            if values.size != len(outputs) * len(unit) or values.shape[-1] != len(unit):
                raise ValueError(f"the reference must give an array for each of {outputs}, not {values.shape}")
            return self.observed.target.log_likelihood(values.reshape(-1, len(unit)))

        return CubePosterior(log_likelihood, self.prior.priors, [self.seed])
