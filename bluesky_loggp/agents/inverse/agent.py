"""Agents whose coordinates are a model's parameters, and whose measurements are calls to it."""

import logging
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from ... import checks
from ...checks import Array, Mask
from ...gp.counts import on_grain
from ...gp.threads import one_blas_thread
from ...inference.observations import Observations
from ...kernels.profiles import checked_order
from ...sampling import Samples
from ...sampling.smc import MAX_SIZE, MIN_SIZE
from ...space.candidates import reachable_candidates
from ...space.search_space import SearchSpace
from ..base import Agent, Point
from . import criteria
from .calling import call_model, checked_outputs
from .counts import Counts, ObservedCounts
from .fitting import fit
from .observed import Observed
from .posterior import Posterior
from .prior import Belief
from .search import maximise
from .surrogate import Surrogate

logger = logging.getLogger(__name__)

MAX_VALUES = 1500  # calls times the surrogate's outputs: a fit takes the cube of this
_CANDIDATES = 1024
_SAMPLES = 2000  # for what the user asks of the posterior
_APART, _TAKEN, _OFF_TARGET = 1e-6, 1e-3, 0.01  # in the unit cube: between any calls, first calls, a call and its aim
_MOST_FAILURES = 20  # in a row
_REMEMBERED = 50  # failures


class _Fit(NamedTuple):
    surrogate: Surrogate
    posterior: Posterior


class InverseAgent(Agent):
    """What the strategies share. `IPSURAgent` describes the arguments."""

    def __init__(
        self,
        space: SearchSpace,
        outputs: Sequence[str],
        observations: Any,
        noise_covariance: ArrayLike | None,
        seed: int,
        prior: Any,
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
        self._observed: Observed | ObservedCounts
        if not isinstance(observations, Counts | Mapping):
            self._observed = Observed(self.outputs, observations, noise_covariance)
        elif noise_covariance is None:
            self._observed = ObservedCounts(self.outputs, observations, space.dimension)
        else:
            raise ValueError("Counts have Poisson noise, so leave out noise_covariance")
        self.capacity = MAX_VALUES // self._observed.size
        usual = max(10, 2 * max(space.dimension, self._observed.size) + 2)
        self.first_points = checks.whole(
            "first_points", usual if first_points is None else first_points, 2, self.capacity
        )
        self.tolerance = None if tolerance is None else checks.positive("tolerance", tolerance)
        self.smoothness = checked_order(checks.positive("smoothness", smoothness))
        self.samples = checks.whole("samples", samples, MIN_SIZE, 100_000)
        self._spread = self._unit(reachable_candidates(space, _CANDIDATES, self.seed))
        self._belief = Belief(space, prior, self._spread)
        self._fit: _Fit | None = None
        self._reasons: dict[str, float | str] = {}

    def settings(self) -> dict[str, Any]:
        options = ("seed", "first_points", "tolerance", "smoothness", "samples", "count_time")
        stated = {"outputs": list(self.outputs), **self._observed.settings(), "prior": self._belief.to_json()}
        return {**stated, **{name: getattr(self, name) for name in options}}

    def explain(self) -> dict[str, float | str]:
        blank = dict.fromkeys(("integrated_variance", "surrogate_error", "effective_size"), math.nan)
        return {"phase": "first", **blank, **self._reasons}

    def _unit(self, x: Array) -> Array:
        return on_grain(self.space.to_unit(x))

    def _learn(self, count: int) -> None:
        self._fit = None

    def _fitted(self) -> _Fit:
        if self._fit is None:
            x, values, target = self._unit(self.observations.x), self.observations.values, self._observed.target
            order = np.lexsort(np.column_stack([x, values]).T[::-1])  # so that the order of arrival changes nothing
            x, values = x[order], self._observed.reduced(values[order])
            surrogate = Surrogate(fit(x, values, target.mean, target.noise.diagonal(), self.smoothness), x, values)
            likelihood = lambda unit: target.log_likelihood(*surrogate.moments(unit))  # noqa: E731
            self._fit = _Fit(surrogate, Posterior(likelihood, self._belief.priors, [self.seed, len(x)]))
        return self._fit

    # Choosing.

    @abstractmethod
    def _search(self, setting: criteria.Setting) -> tuple[str, criteria.Search]:
        """The name of the strategy, and what it would have maximised."""

    def _allowed(self, unit: Array, apart: float) -> Mask:
        x, taken = self.space.from_unit(unit), self._unit(np.vstack([self.observations.targets, self.pending]))
        free = (cdist(unit, taken) > apart).all(axis=1)
        return np.asarray(free & self.space.reachable(x) & ~self.avoided(x))

    def _choose(self) -> Array | None:
        self._reasons = {}
        if len(self.observations) < self.first_points:
            chosen = next(iter(self._belief.likely[self._allowed(self._belief.likely, _TAKEN)]), None)
        else:
            chosen = self._best_call()
        if chosen is None:
            self.stop_reason = self.stop_reason or "calls have failed or been made at every reachable place"
        return None if chosen is None else self.space.from_unit(on_grain(chosen))

    def _best_call(self) -> Array | None:
        (surrogate, posterior), seen = self._fitted(), self.observations
        if self.tolerance is not None and (error := self._surrogate_error(self.samples)) < self.tolerance:
            self.stop_reason = f"the surrogate's error is {error:.2g} of the noise, within the tolerance"
            return None
        # A place that failed or was missed would otherwise stay the best for ever.
        aims = self._unit(seen.targets)
        missed = aims[np.abs(aims - self._unit(seen.x)).max(axis=1) > _OFF_TARGET]
        failed = np.reshape([failure.x for failure in self.failures], (-1, self.space.dimension))[-_REMEMBERED:]
        believing = surrogate.believing(np.vstack([missed, self._unit(failed), self._unit(self.pending)]))
        rng = np.random.default_rng([self.seed, len(seen), len(self._pending), len(self.failures)])
        setting = criteria.Setting(believing, self._observed.target, posterior, self.samples, self._spread, rng)
        phase, search = self._search(setting)

        def score(unit: Array) -> Array:
            scores = np.full(len(unit), -np.inf)
            if (allowed := self._allowed(on_grain(unit), _APART)).any():
                scores[allowed] = search.score(unit[allowed])
            return scores

        last_resort = self._spread[self._allowed(self._spread, _APART)][:8]
        best, value = maximise(score, np.vstack([search.starts, last_resort]), rng, search.costly)
        self._reasons = {"phase": phase}
        if phase not in ("d_optimal", "i_optimal"):  # which need no samples
            self._reasons.update(self._state(self.samples))
            if (samples := posterior.samples(self.samples)).poor:
                logger.warning("a call was chosen by only %.0f effective samples. Give more", samples.effective_size)
        return best if value > -np.inf else None

    def _surrogate_error(self, size: int) -> float:
        """Its standard deviation over the noise's: the root of the mean square over outputs and the posterior."""
        surrogate, posterior = self._fitted()
        _, covariance = surrogate.moments(posterior.samples(size).x)
        return math.sqrt(np.linalg.solve(self._observed.target.noise, covariance.mean(-1)).trace() / surrogate.size)

    def _state(self, size: int) -> dict[str, float]:
        surrogate, posterior = self._fitted()
        samples = posterior.samples(size)
        with np.errstate(over="ignore"):
            integrated = float(np.exp(surrogate.log_variance(samples.x)).mean())  # Eq. 8
        error = self._surrogate_error(size)
        return {"integrated_variance": integrated, "surrogate_error": error, "effective_size": samples.effective_size}

    def call(self, model: Callable[..., Any], calls: int) -> None:
        """Make up to `calls` calls to `model(**parameters)` here, without Bluesky.

        One that fails or gives NaN is logged and kept among the `failures`. With a `checkpoint_path`, each is saved.
        """
        if not callable(model):
            raise ValueError(f"model must be a function of {', '.join(self.space.names)}, not {model!r}")
        in_a_row = 0
        for _ in range(checks.whole("calls", calls)):
            if not (points := self.suggest(1)):
                return
            at = {name: points[0][name] for name in self.space.names}
            try:
                values = call_model(model, at, self.outputs)
                values = {name: checks.finite(name, value) for name, value in values.items()}
            except Exception as error:
                logger.warning("the model failed at %s, whose surroundings are now avoided: %r", at, error)
                self.register_failures(points)
                if (in_a_row := in_a_row + 1) >= min(_MOST_FAILURES, max(calls, 2)):
                    raise RuntimeError(f"{in_a_row} calls in a row failed. The last, at {at}: {error!r}") from error
            else:
                self.ingest([{**points[0], **values}])
                in_a_row = 0
            finally:
                self.withdraw(points)
                if self.checkpoint_path is not None:
                    self.checkpoint()

    # What it knows.

    def predict(self, x: ArrayLike) -> tuple[Array, Array]:
        """The surrogate's mean and standard deviation (n, outputs). For `Counts`, they are of the reduced outputs."""
        mean, covariance = self.predict_jointly(x)
        return mean, np.sqrt(covariance.diagonal(axis1=1, axis2=2))

    def predict_jointly(self, x: ArrayLike) -> tuple[Array, Array]:
        """The mean (n, outputs), and the covariance between the outputs (n, outputs, outputs)."""
        unit = self.space.to_unit(self.space.as_points(x))
        with one_blas_thread():
            mean, covariance = self._fitted().surrogate.moments(unit)
        return mean.T, np.moveaxis(covariance, -1, 0)

    @property
    def nuggets(self) -> Array:
        """The variance of the noise that the surrogate finds on each output of a call."""
        with one_blas_thread():
            return self._fitted().surrogate.model.nuggets.copy()

    def background(self, x: ArrayLike) -> Array:
        raise ValueError("a model's outputs have no background: predict gives them")

    def log_posterior(self, x: ArrayLike) -> Array:
        """Eq. 3 at rows of parameters, up to a constant."""
        unit = self.space.to_unit(self.space.as_points(x))
        with one_blas_thread():
            return self._fitted().posterior.log_density(unit)

    def posterior(self, n: int = _SAMPLES) -> Samples:
        """`n` samples, with their intervals and effective size. It warns if that is poor."""
        return self._sampled(checks.whole("n", n, MIN_SIZE, MAX_SIZE))

    def posterior_samples(self, n: int = _SAMPLES) -> Array:
        """`n` rows of parameters, of equal weight."""
        return self._sampled(max(checks.whole("n", n, 1, MAX_SIZE), _SAMPLES)).x[: int(n)]

    def _sampled(self, size: int) -> Samples:
        with one_blas_thread():
            found = self._fitted().posterior.samples(size)
        found.warn_if_poor(stacklevel=3)
        return Samples(self.space.names, self.space.from_unit(found.x), found.weights, found.redundancy)

    def measures(
        self, reference: "InverseAgent | Callable[..., Any] | None" = None, n: int = _SAMPLES
    ) -> dict[str, float]:
        """The integrated variance, entropy, surrogate's error and effective size, from `n` samples.

        With a `reference`, also the KL divergence from its posterior. That is another agent on the same space, or
        the model itself, if it is cheap and takes arrays of parameters.
        """
        n = checks.whole("n", n, MIN_SIZE, MAX_SIZE)
        with one_blas_thread():
            other = None if reference is None else self._posterior_of(reference)
            posterior = self._fitted().posterior
            found = {**self._state(n), "entropy": posterior.entropy(n) + float(np.log(self.space.span).sum())}
            posterior.samples(n).warn_if_poor()
            return found if other is None else {**found, "kl_divergence": posterior.divergence_from(other, n)}

    def _posterior_of(self, reference: Any) -> Posterior:
        if isinstance(reference, InverseAgent) and list(reference.space.bounds.items()) == list(
            self.space.bounds.items()
        ):
            return reference._fitted().posterior
        if not callable(reference) or isinstance(self._observed, ObservedCounts):
            raise ValueError(f"reference must be an agent on the same space, or without Counts a model: {reference!r}")

        def log_likelihood(unit: Array) -> Array:
            result = reference(**dict(zip(self.space.names, self.space.from_unit(unit).T, strict=True)))
            values = np.array([result[name] for name in self.outputs] if isinstance(result, Mapping) else result, float)
            if values.size != len(self.outputs) * len(unit) or values.shape[-1] != len(unit):
                raise ValueError(f"the reference must give an array for each of {self.outputs}, not {values.shape}")
            return self._observed.target.log_likelihood(values.reshape(-1, len(unit)))

        return Posterior(log_likelihood, self._belief.priors, [self.seed])

    def misfit(self) -> tuple[float, int]:
        """The chi-square of the best call, or for `Counts` its deviance, and what a right model would about give."""
        if not len(self.observations):
            raise ValueError("there is no misfit yet: the agent has made no calls")
        misfits, expected = self._observed.misfits(self.observations.values)
        return float(misfits.min()), expected

    def get_best_points(self) -> list[tuple[Any, Point, Point]]:
        """The `_id`, parameters and outputs of the call that is nearest to the observations; [] if there is none."""
        seen = self.observations
        if not len(seen):
            return []
        best = int(np.argmin(self._observed.misfits(seen.values)[0]))
        place = dict(zip(self.space.names, seen.x[best].tolist(), strict=True))
        return [(self._ids[best], place, dict(zip(self.outputs, seen.values[best].tolist(), strict=True)))]


class IPSURAgent(InverseAgent):
    """Calls a model where that leaves its surrogate the least variance over the posterior (Eq. 13-14).

    Parameters
    ----------
    space : SearchSpace
        The model's parameters. The posterior is zero outside it, and where it is not reachable.
    outputs : list of str
        The names under which `ingest` takes the model's outputs.
    observations : array (N, d), or Counts
        N noisy observations of the d outputs.
    noise_covariance : array (d, d)
        Of one observation.
    prior : dict, function or Priors, optional
        Priors for some of the parameters, or the log-density of rows of all. It is uniform by default.
    first_points : int, optional
        Calls that fill the space before any is chosen: 10, or more with many parameters or outputs.
    tolerance : float, optional
        Stop when the surrogate's error over the posterior is below this share of the noise.
    smoothness : float
        The order of the Matern kernels.
    samples : int
        Of the posterior, for choosing each call.
    count_time : float
        The seconds that a call is expected to take, for a budget in hours.
    criterion : str
        Or one of the paper's baselines: "d_optimal", "i_optimal", "sinsbeck_nowak".
    """

    method = "ip_sur"

    def __init__(
        self,
        space: SearchSpace,
        outputs: Sequence[str],
        observations: Any,
        noise_covariance: ArrayLike | None = None,
        seed: int = 0,
        *,
        prior: Any = None,
        first_points: int | None = None,
        tolerance: float | None = None,
        smoothness: float = 2.5,
        samples: int = 500,
        count_time: float = 60.0,
        criterion: str = "ip_sur",
    ) -> None:
        options = prior, first_points, tolerance, smoothness, samples, count_time
        super().__init__(space, outputs, observations, noise_covariance, seed, *options)
        self.criterion = checks.one_of("criterion", criterion, criteria.CRITERIA)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "criterion": self.criterion}

    def _search(self, setting: criteria.Setting) -> tuple[str, criteria.Search]:
        return self.criterion, criteria.CRITERIA[self.criterion](setting)


class CSQAgent(InverseAgent):
    """Calls a model where its surrogate is least sure, among places within `h` of the log-posterior's top (Eq. 6-7).

    The other arguments are those of `IPSURAgent`.
    """

    method = "csq"

    def __init__(
        self,
        space: SearchSpace,
        outputs: Sequence[str],
        observations: Any,
        noise_covariance: ArrayLike | None = None,
        seed: int = 0,
        *,
        h: float = 3.0,
        prior: Any = None,
        first_points: int | None = None,
        tolerance: float | None = None,
        smoothness: float = 2.5,
        samples: int = 500,
        count_time: float = 60.0,
    ) -> None:
        options = prior, first_points, tolerance, smoothness, samples, count_time
        super().__init__(space, outputs, observations, noise_covariance, seed, *options)
        self.h = checks.positive("h", h)

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "h": self.h}

    def _search(self, setting: criteria.Setting) -> tuple[str, criteria.Search]:
        return self.method, criteria.csq(setting, self.h)
