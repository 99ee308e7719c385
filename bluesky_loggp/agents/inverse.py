"""Agents for inverse problems with few calls to a costly model, after Lartaud, Humbert and Garnier.

Their coordinates are the model's parameters, and their measurements are calls to it.
"""

import logging
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..acquisition.call_criteria import CRITERIA
from ..checks import Array
from ..gp.threads import one_blas_thread
from ..inference.goodness import GoodnessOfFit
from ..inference.observations import Observations
from ..inference.surrogate import tuning
from ..inference.surrogate.calls import call_model, checked_outputs
from ..inference.surrogate.counts import Counts
from ..inference.surrogate.posterior import CubePosterior
from ..inference.surrogate.prior import GivenPrior
from ..inference.surrogate.problem import GivenObservations, InverseProblem, SurrogateFit, read_observations
from ..kernels.profiles import checked_order
from ..sampling import Samples
from ..sampling.smc import MAX_SIZE, MIN_SIZE
from ..space.search_space import SearchSpace
from ._inverse_policy import InversePolicy, InverseSettings
from .base import Agent, Point

__all__ = ["CSQAgent", "Counts", "IPSURAgent", "InverseAgent"]

logger = logging.getLogger(__name__)

MAX_SAMPLES = 100_000  # for choosing a call
_SAMPLES = 2000  # for what the user asks of the posterior
_POOR_FIT_REMEDY = (
    "Check that the model has all that was observed, and that the space and the prior hold its true parameters; "
    "or make more calls"
)


T = TypeVar("T")


class _Setting(Generic[T]):
    """An attribute of the agent that is kept in its policy's settings."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, agent: "InverseAgent | None", owner: type) -> T:
        return getattr(agent._settings, self._name) if agent is not None else self  # type: ignore[return-value]

    def __set__(self, agent: "InverseAgent", value: T) -> None:
        setattr(agent._settings, self._name, value)


class InverseAgent(Agent):
    """What the strategies share. `IPSURAgent` describes the arguments."""

    first_points = _Setting[int]()
    tolerance = _Setting[float | None]()
    smoothness = _Setting[float]()
    samples = _Setting[int]()

    def __init__(
        self,
        space: SearchSpace,
        outputs: Sequence[str],
        observations: GivenObservations,
        noise_covariance: ArrayLike | None,
        seed: int,
        prior: GivenPrior,
        first_points: int | None,
        tolerance: float | None,
        smoothness: float,
        samples: int,
        count_time: float,
    ) -> None:
        super().__init__(space, count_time, seed)
        if space.channels:
            raise ValueError(f"a model's parameters must be ranges, and {space.names[-1]} is a choice of channels")
        self.outputs = checked_outputs(outputs, space.names)
        self.observations = Observations(space.names, self.failures, self.outputs)
        observed = read_observations(self.outputs, observations, noise_covariance, space.dimension)
        self.capacity = tuning.MAX_VALUES // observed.size
        if first_points is None:
            first_points = max(tuning.FIRST_CALLS, 2 * max(space.dimension, observed.size) + 2)
        self._settings = InverseSettings(
            first_points=checks.whole("first_points", first_points, 2, self.capacity),
            tolerance=None if tolerance is None else checks.positive("tolerance", tolerance),
            smoothness=checked_order(checks.positive("smoothness", smoothness)),
            samples=checks.whole("samples", samples, MIN_SIZE, MAX_SAMPLES),
        )
        self._problem = InverseProblem(space, self.observations, observed, prior, self.seed)
        self._policy = InversePolicy(self._problem, self.failures, self._settings)

    def _fitted(self) -> SurrogateFit:
        return self._problem.fitted(self.smoothness)

    def settings(self) -> dict[str, Any]:
        options = ("seed", "first_points", "tolerance", "smoothness", "samples", "count_time")
        return {
            "outputs": list(self.outputs),
            **self._problem.observed.settings(),
            "prior": self._problem.prior.to_json(),
            **{name: getattr(self, name) for name in options},
        }

    def call(self, model: Callable[..., object], calls: int) -> None:
        """Call a model here, without Bluesky.

        A call that fails or gives NaN is logged and kept among the `failures`. With a `checkpoint_path`, each is saved.

        Parameters
        ----------
        model : callable
            `model(**parameters)` gives the outputs, in their order or by name.
        calls : int
            The most to make. There are fewer if the agent stops.
        """
        if not callable(model):
            raise ValueError(f"model must be a function of {', '.join(self.space.names)}, not {model!r}")
        in_a_row = 0
        for _ in range(checks.whole("calls", calls)):
            points = self.suggest(1)
            if not points:
                return
            at = {name: points[0][name] for name in self.space.names}
            try:
                values = call_model(model, at, self.outputs)
                values = {name: checks.finite(name, value) for name, value in values.items()}
            except Exception as error:
                logger.warning("the model failed at %s, whose surroundings are now avoided: %r", at, error)
                self.register_failures(points)
                in_a_row += 1
                if in_a_row >= min(tuning.FAILURES_IN_A_ROW, max(calls, 2)):
                    raise RuntimeError(f"{in_a_row} calls in a row failed. The last, at {at}: {error!r}") from error
            else:
                self.ingest([{**points[0], **values}])
                in_a_row = 0
            finally:
                self.withdraw(points)
                if self.checkpoint_path is not None:
                    self.checkpoint()

    def predict(self, x: ArrayLike) -> tuple[Array, Array]:
        """The surrogate's outputs. For `Counts`, they are the reduced outputs.

        Parameters
        ----------
        x : array (n, parameters)

        Returns
        -------
        mean, std : array (n, outputs)
        """
        mean, covariance = self.predict_jointly(x)
        return mean, np.sqrt(covariance.diagonal(axis1=1, axis2=2))

    def predict_jointly(self, x: ArrayLike) -> tuple[Array, Array]:
        """As `predict`, with the covariance between the outputs.

        Parameters
        ----------
        x : array (n, parameters)

        Returns
        -------
        mean : array (n, outputs)
        covariance : array (n, outputs, outputs)
        """
        unit = self.space.to_unit(self.space.as_points(x))
        with one_blas_thread():
            mean, covariance = self._fitted().process.moments(unit)
        return mean.T, np.moveaxis(covariance, -1, 0)

    @property
    def nuggets(self) -> Array:
        """The variance of the noise that the surrogate finds on each output of a call."""
        with one_blas_thread():
            return self._fitted().process.model.nuggets.copy()

    def background(self, x: ArrayLike) -> Array:
        """Raise a `ValueError`, since only counts have a background."""
        raise ValueError("a model's outputs have no background: predict gives them")

    def log_posterior(self, x: ArrayLike) -> Array:
        """The logarithm of the posterior's density, up to a constant.

        Parameters
        ----------
        x : array (n, parameters)

        Returns
        -------
        array (n,)
        """
        unit = self.space.to_unit(self.space.as_points(x))
        with one_blas_thread():
            return self._fitted().posterior.log_density(unit)

    def posterior(self, n: int = _SAMPLES) -> Samples:
        """Sample the posterior of the parameters. It warns if the fit is poor, or the samples are worth few.

        Parameters
        ----------
        n : int
            How many samples.

        Returns
        -------
        Samples
            With their intervals and effective size.
        """
        return self._sampled(checks.whole("n", n, MIN_SIZE, MAX_SIZE))

    def posterior_samples(self, n: int = _SAMPLES) -> Array:
        """As `posterior`, as a plain array.

        Parameters
        ----------
        n : int
            How many samples.

        Returns
        -------
        array (n, parameters)
            Rows of equal weight.
        """
        n = checks.whole("n", n, 1, MAX_SIZE)
        return self._sampled(max(n, _SAMPLES)).x[:n]

    def _sampled(self, size: int) -> Samples:
        with one_blas_thread():
            found = self._fitted().posterior.samples(size)
        found.warn_if_poor(stacklevel=3)
        if len(self.observations):
            self._goodness(size).warn_if_poor("the model", _POOR_FIT_REMEDY, stacklevel=3)
        return Samples(self.space.names, self.space.from_unit(found.x), found.weights, found.redundancy)

    def measures(
        self, reference: "InverseAgent | Callable[..., object] | None" = None, n: int = _SAMPLES
    ) -> dict[str, float]:
        """The paper's measures of the surrogate and its posterior.

        Parameters
        ----------
        reference : InverseAgent or callable, optional
            Another agent on the same space; or the model itself, if it is cheap and takes arrays of parameters.
        n : int
            How many samples they are taken from.

        Returns
        -------
        dict
            "integrated_variance", "surrogate_error", "effective_size" and "entropy". With a reference, also the
            "kl_divergence" from its posterior.
        """
        n = checks.whole("n", n, MIN_SIZE, MAX_SIZE)
        with one_blas_thread():
            other = None if reference is None else self._posterior_of(reference)
            fit = self._fitted()
            found = fit.measures(n)
            found["entropy"] = fit.posterior.entropy(n) + float(np.log(self.space.span).sum())
            fit.posterior.samples(n).warn_if_poor()
            if other is not None:
                found["kl_divergence"] = fit.posterior.divergence_from(other, n)
        return found

    def _posterior_of(self, reference: "InverseAgent | Callable[..., object]") -> CubePosterior:
        bounds = list(self.space.bounds.items())
        if isinstance(reference, InverseAgent) and list(reference.space.bounds.items()) == bounds:
            return reference._fitted().posterior
        if not callable(reference) or self._problem.has_counts:
            raise ValueError(f"reference must be an agent on the same space, or without Counts a model: {reference!r}")
        return self._problem.exact_posterior(reference)

    def goodness_of_fit(self) -> GoodnessOfFit:
        """How near the model can come to the observations, as far as the calls and their surrogate know.

        Returns
        -------
        GoodnessOfFit
            If it is `poor`, the posterior does not hold, however narrow it is.
        """
        if not len(self.observations):
            raise ValueError("there is no fit yet: the agent has made no calls")
        return self._goodness(self.samples)

    def _goodness(self, samples: int) -> GoodnessOfFit:
        with one_blas_thread():
            return self._problem.goodness(self.smoothness, samples)

    def misfit(self) -> tuple[float, int]:
        """How near the best call came to the observations.

        Returns
        -------
        float
            Its chi-square, or for `Counts` its deviance.
        int
            About what a right model would give.
        """
        if not len(self.observations):
            raise ValueError("there is no misfit yet: the agent has made no calls")
        observed = self._problem.observed
        return float(observed.deviances(self.observations.values).min()), observed.degrees_of_freedom

    def get_best_points(self) -> list[tuple[Any, Point, Point]]:
        """The call that is nearest to the observations.

        Returns
        -------
        list
            Its `_id`, parameters and outputs as one tuple; [] if there is no call.
        """
        seen = self.observations
        if not len(seen):
            return []
        best = int(np.argmin(self._problem.observed.deviances(seen.values)))
        place = dict(zip(self.space.names, seen.x[best].tolist(), strict=True))
        return [(self._ids[best], place, dict(zip(self.outputs, seen.values[best].tolist(), strict=True)))]


class IPSURAgent(InverseAgent):
    """Calls a model where that leaves its surrogate the least variance over the posterior.

    The variance at a place is the determinant of the covariance of the surrogate's outputs there. Each call is the one
    after which the integral of that variance, weighted by the present posterior, is least. The method is the IP-SUR of
    Lartaud, Humbert and Garnier.

    Parameters
    ----------
    space : SearchSpace
        The model's parameters, up to 8. The posterior is zero outside it, and where it is not reachable.
    outputs : list of str
        The names under which `ingest` takes the model's outputs: up to 12, or with `Counts` up to 500.
    observations : array (N, d), or Counts
        N noisy observations of the d outputs.
    noise_covariance : array (d, d)
        Of one observation.
    seed : int
        The same seed and the same outputs give the same calls.
    prior : dict, function or Priors, optional
        Priors for some of the parameters, or the log-density of rows of all. It is uniform by default.
    first_points : int, optional
        Calls that fill the space before any is chosen: 10, or more with many parameters or outputs.
    tolerance : float, optional
        Stop when the surrogate's error over the posterior is below this share of the noise.
    smoothness : float
        The order of the Matern kernels; by default 2.5.
    samples : int
        Of the posterior, for choosing each call; by default 500.
    count_time : float
        The seconds that a call is expected to take, for a budget in hours.
    criterion : str
        Or one of the paper's baselines: "d_optimal", "i_optimal", "sinsbeck_nowak".
    """

    method = "ip_sur"
    criterion = _Setting[str]()

    def __init__(
        self,
        space: SearchSpace,
        outputs: Sequence[str],
        observations: GivenObservations,
        noise_covariance: ArrayLike | None = None,
        seed: int = 0,
        *,
        prior: GivenPrior = None,
        first_points: int | None = None,
        tolerance: float | None = None,
        smoothness: float = 2.5,
        samples: int = 500,
        count_time: float = 60.0,
        criterion: str = "ip_sur",
    ) -> None:
        super().__init__(
            space,
            outputs,
            observations,
            noise_covariance,
            seed=seed,
            prior=prior,
            first_points=first_points,
            tolerance=tolerance,
            smoothness=smoothness,
            samples=samples,
            count_time=count_time,
        )
        self.criterion = checks.one_of("criterion", criterion, CRITERIA)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "criterion": self.criterion}


class CSQAgent(InverseAgent):
    """Calls a model where its surrogate is least sure, among the places that the posterior favours.

    Each call is where the determinant of the covariance of the surrogate's outputs is largest, among the places whose
    log-posterior is within `h` of its maximum. The method is the CSQ of Lartaud, Humbert and Garnier.

    Parameters
    ----------
    h : float
        It calls only where the log-posterior is within this of its top; by default 3.
    space, outputs, observations, noise_covariance, seed, prior
        As for `IPSURAgent`.
    first_points, tolerance, smoothness, samples, count_time
        Likewise.
    """

    method = "csq"
    h = _Setting[float]()

    def __init__(
        self,
        space: SearchSpace,
        outputs: Sequence[str],
        observations: GivenObservations,
        noise_covariance: ArrayLike | None = None,
        seed: int = 0,
        *,
        h: float = 3.0,
        prior: GivenPrior = None,
        first_points: int | None = None,
        tolerance: float | None = None,
        smoothness: float = 2.5,
        samples: int = 500,
        count_time: float = 60.0,
    ) -> None:
        super().__init__(
            space,
            outputs,
            observations,
            noise_covariance,
            seed=seed,
            prior=prior,
            first_points=first_points,
            tolerance=tolerance,
            smoothness=smoothness,
            samples=samples,
            count_time=count_time,
        )
        self._settings.criterion = "csq"
        self.h = checks.positive("h", h)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "h": self.h}
