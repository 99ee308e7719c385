"""Sequential design by the Bayes risk of a quantity of interest.

Equation numbers are those of "GaussED: A Python Package for Sequential Experimental Design".
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..acquisition.bayes_risk import Sampling
from ..acquisition.count_risk import RiskGains
from ..acquisition.risk_goal import Goal
from ..acquisition.settings import MappingSettings, usual_first_points
from ..checks import Array
from ..gp.threads import one_blas_thread
from ..inference.observations import Observations
from ..inference.quantities import QUANTITIES as QUANTITIES
from ..inference.quantities import (
    DispersionCurve,
    Estimate,
    Function,
    Integral,
    Maximum,
    OwnQuantity,
    PeakEnergy,
    Quantity,
    QuantityLike,
    Warp,
    as_quantity,
)
from ..inference.spectral.functionals import (
    Derivative,
    Functional,
    FunctionalLike,
    Gradient,
    Laplacian,
    LineIntegrals,
    OwnFunctional,
    ResolutionAverage,
    Value,
)
from ..inference.spectral.problem import FunctionalOptions, FunctionalProblem
from ..inference.spectral.process import Modes, SpectralProcess
from ..inference.spurion_review import BRIGHT
from ..inference.structure import KernelLike, Structure, SymmetryLike
from ..kernels.tied import Anova, Isotropic
from ..legacy import moved_names
from ..space.design_sets import Box, DesignSet, DesignsLike, Listed
from ..space.regions import IGNORE, SURVEY, MaskLike, Region, Regions, ShapeLike
from ..space.search_space import SearchSpace
from ..storage import to_json
from ._risk_policies import FunctionalPolicy, counting_policy, estimate_from_counts
from .base import Agent, Point
from .mapping import CountingPolicy

__all__ = [
    "Anova",
    "BayesRiskAgent",
    "Box",
    "Derivative",
    "DesignSet",
    "Dispersion",  # noqa: F822 (DispersionCurve, by the legacy table)
    "DispersionCurve",
    "Estimate",
    "Function",
    "Functional",
    "Gradient",
    "Integral",
    "Isotropic",
    "Laplacian",
    "LineIntegrals",
    "Listed",
    "Maximum",
    "OwnFunctional",
    "OwnQuantity",
    "PeakEnergy",
    "Quantity",
    "ResolutionAverage",
    "SpectralProcess",
    "Value",
    "Warp",
]
__getattr__ = moved_names(__name__)


class BayesRiskAgent(Agent):
    """Chooses each measurement to lower the expected squared error of a quantity of interest.

    Without `observe` it counts neutrons, and the function is their rate. With `observe` the function is a spectral
    Gaussian process, of which each experiment gives linear functionals. `estimate()` reports the quantity.

    Parameters
    ----------
    space, count_time, seed
        As for `LogGPAgent`.
    quantity : optional
        "intensity", "integrated_intensity", "peak_energy", "dispersion", "function", "warp", "integral" or "maximum";
        JSON such as {"kind": "peak_energy", "region": {"q": 1.0}}; a `Quantity`; or a function (values, x) of a sample.
    precision : float, optional
        Stop once the quantity's standard deviation is this, in its own units; the rms of them, if it has many.
    kernel : optional
        On axes scaled to run from 0 to 1. With `observe` it needs a spectral density.
    first_points : int, optional
        How many are spread evenly before it uses its model.
    mask : list of shapes, optional
        Where never to measure, as for `LogGPAgent`.
    monte_carlo : True or dict, optional
        Use nested Monte Carlo even where there is a closed form. {"outer": 7, "inner": 32} sets its sizes.
    min_count_time, max_count_time, weights, symmetry, spurions : optional
        As for `LogGPAgent`, and only without `observe`.
    observe : optional
        "value", "gradient", "laplacian" or "resolution"; a `Functional` or its JSON; a function (f, x); or a list.
    outputs : list of str, optional
        Their names in measurements: by default "y", or "y1", "y2"... "counts" makes the one output a count rate.
    designs : optional
        A `Box` or a `Listed`, which also hold the noise and the costs; or rows of coordinates. By default the space.
    domain : dict, optional
        The bounds of the function's axes, where those are not the space's.
    modes, boundary, padding : optional
        Of the `SpectralProcess`.
    fit_after : int or False, optional
        The measurements after which hyperparameters are fitted: 10. False keeps the kernel as it is stated.
    acquisition_rule : str, optional
        "bayes_risk", or "expected_improvement" for a comparison on a maximum.
    """

    method = "bayes_risk"
    _policy: CountingPolicy[RiskGains] | FunctionalPolicy

    def __init__(
        self,
        space: SearchSpace,
        count_time: float = 60.0,
        seed: int = 0,
        *,
        quantity: QuantityLike = "intensity",
        precision: float | None = None,
        kernel: KernelLike | None = None,
        first_points: int | None = None,
        mask: MaskLike = None,
        monte_carlo: bool | Mapping[str, int | None] | None = None,
        min_count_time: float | None = None,
        max_count_time: float | None = None,
        weights: Sequence[tuple[ShapeLike, float]] | None = None,
        symmetry: SymmetryLike | None = None,
        observe: FunctionalLike | Sequence[FunctionalLike] | None = None,
        outputs: Sequence[str] | str | None = None,
        designs: DesignsLike | None = None,
        domain: Mapping[str, Sequence[float]] | None = None,
        modes: Modes | None = None,
        boundary: str | None = None,
        padding: float | None = None,
        fit_after: int | None = None,
        acquisition_rule: str | None = None,
        spurions: str = SURVEY,
    ) -> None:
        super().__init__(space, count_time, seed)
        wanted_error = None if precision is None else checks.positive("precision", precision)
        self._goal = Goal(as_quantity(quantity), wanted_error, Sampling.checked(monte_carlo))
        regions = Regions(space, mask, weights, spurions)
        weights = weights or None  # stored settings have an empty list
        if observe is None:
            _refuse(
                "needs observe, which says what a measurement gives: 'value', say",
                outputs=outputs,
                designs=designs,
                domain=domain,
                modes=modes,
                boundary=boundary,
                padding=padding,
                fit_after=fit_after,
                acquisition_rule=acquisition_rule,
            )
            if not self._goal.is_whole_map:
                _refuse("is only for the whole intensity map. Give the quantity a region", weights=weights)
                if first_points is None:
                    first_points = usual_first_points(len(Region.of_quantity(space, self._goal.quantity.region).free))
            self.structure = Structure(space, kernel, symmetry)
            settings = MappingSettings.checked(
                space, self.count_time, min_count_time, max_count_time, first_points, None, regions
            )
            self._policy = counting_policy(space, self.observations, self.seed, settings, self.structure, self._goal)
        else:
            _refuse(
                "is for counts with a log-Gaussian rate, and does not go with observe",
                min_count_time=min_count_time,
                max_count_time=max_count_time,
                weights=weights,
                symmetry=symmetry,
                spurions=None if spurions == SURVEY else spurions,
            )
            options = FunctionalOptions(observe, kernel, outputs, designs, domain, modes, boundary, padding, fit_after)
            problem = FunctionalProblem(space, regions, self.seed, options)
            self.observations = Observations(space.names, self.failures, problem.outputs)
            self.capacity = problem.capacity
            self._policy = FunctionalPolicy(
                problem, self.observations, self._goal, self.count_time, first_points, acquisition_rule
            )

    def settings(self) -> dict[str, Any]:
        policy = self._policy
        own = policy.settings() if isinstance(policy, FunctionalPolicy) else policy.settings.to_dict()
        return dict(to_json(super().settings() | own | self._goal.to_dict()))

    def estimate(self) -> Estimate:
        """What is known of the quantity of interest.

        Returns
        -------
        Estimate
            Its value and uncertainty, and any reasons not to trust them.
        """
        with one_blas_thread():
            if isinstance(self._policy, FunctionalPolicy):
                return self._policy.risk.estimate()
            if not len(self.observations):
                raise ValueError("there is no estimate yet: the agent has no measurements")
            estimate = estimate_from_counts(self._policy, self._goal, self.space, self.predict)
            nodes = self._policy.places
            touched = (
                {} if self._policy.settings.regions.spurions == IGNORE else self.rate_map.spurions.zones(nodes, BRIGHT)
            )
        return estimate.doubting(f"it may be spoilt by a spurion: {'; '.join(touched)}") if touched else estimate

    @property
    def precision(self) -> float:
        """The root of the Bayes risk, in the quantity's units. NaN during the first points of counting."""
        with one_blas_thread():
            return self._policy.error()

    def acquisition(self, x: ArrayLike) -> Array:
        """What a measurement at each of some places is expected to take from the risk.

        Parameters
        ----------
        x : array of shape (n, d)
            Rows of coordinates.

        Returns
        -------
        array of shape (n,)
            In the quantity's units, squared; NaN where it is not yet known.
        """
        points = self.space.as_points(x)
        with one_blas_thread():
            return self._policy.gains(points) if len(points) else np.empty(0)

    def predict(self, x: ArrayLike) -> tuple[Array, Array]:
        """What would be measured: the count rate, or else the first output.

        Parameters
        ----------
        x : array of shape (n, d)
            Rows of the space's coordinates.

        Returns
        -------
        value, std : arrays of shape (n,)
        """
        if not isinstance(self._policy, FunctionalPolicy):
            return super().predict(x)
        with one_blas_thread():
            return self._policy.regression.predict(self.space.as_points(x), observed=True)

    @property
    def domain(self) -> SearchSpace:
        """The function's axes."""
        return self._policy.problem.process.domain if isinstance(self._policy, FunctionalPolicy) else self.space

    def function(self, x: ArrayLike) -> tuple[Array, Array]:
        """The function itself, which with `observe` may differ from what is measured.

        Parameters
        ----------
        x : array of shape (n, d)
            Rows of the domain's coordinates.

        Returns
        -------
        value, std : arrays of shape (n,)
        """
        if not isinstance(self._policy, FunctionalPolicy):
            return self.predict(x)
        with one_blas_thread():
            return self._policy.regression.predict(self.domain.as_points(x), observed=False)

    def run(self, experiment: Callable[..., ArrayLike], steps: int) -> Self:
        """Make experiments without a RunEngine, and so without a record.

        Parameters
        ----------
        experiment : callable
            Takes the coordinates in their order, and gives the outputs. To count, it also takes `count_time`.
        steps : int
            The most experiments to make.

        Returns
        -------
        BayesRiskAgent
            Itself.
        """
        names = self.observations.outputs or ("counts",)
        for _ in range(checks.whole("steps", steps)):
            if not (points := self.suggest(1)):
                break
            try:
                seconds = {} if self.observations.outputs else {"count_time": points[0]["count_time"]}
                values = np.ravel(experiment(*(points[0][name] for name in self.space.names), **seconds)).tolist()
                if len(values) != len(names):
                    raise ValueError(f"the experiment must give {len(names)} numbers, {names}, not {len(values)}")
                self.ingest([points[0] | dict(zip(names, values, strict=True))])
            finally:
                self.withdraw(points)
        return self

    def get_best_points(self) -> list[tuple[Any, Point, Point]]:
        """The `_id`, coordinates and outcomes of the measurement with the highest rate, or first output."""
        seen = self.observations
        if not seen.outputs or not len(seen):
            return super().get_best_points()
        best = int(seen.values[:, 0].argmax())
        place = dict(zip(self.space.names, seen.x[best].tolist(), strict=True))
        return [(self._ids[best], place, dict(zip(seen.outputs, seen.values[best].tolist(), strict=True)))]


def _refuse(why: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} {why}")
