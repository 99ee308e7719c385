"""The agent that is told what is wanted, and designs the measurements."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ... import checks
from ...checks import Array
from ...gp.threads import one_blas_thread
from ...inference.observations import Observations
from ...inference.structure import Structure
from ...space.regions import Box, Regions
from ...space.search_space import SearchSpace
from ...storage import to_json
from ..base import Agent, Point
from ..mapping import MappingSettings
from ..mapping.method import MAX_PENDING
from ..mapping.settings import usual_first_points
from .counting import CountingMethod, is_whole_map
from .estimates import Estimate
from .goal import Goal, as_quantity
from .linear_setup import LinearSetup
from .region import Region
from .risk import Sampling


class BayesRiskAgent(Agent):
    """Chooses each measurement to lower the expected squared error of a quantity of interest.

    Without `observe` it counts neutrons, and the function is their rate. With `observe` the function is a spectral
    Gaussian process, of which each experiment gives linear functionals. `estimate()` reports the quantity.

    Parameters
    ----------
    quantity : optional
        "intensity", "integrated_intensity", "peak_energy", "dispersion", "function", "warp", "integral" or "maximum";
        JSON such as {"kind": "peak_energy", "region": {"q": 1.0}}; a `Quantity`; or a function (values, x) of a sample.
    precision : float, optional
        Stop once the quantity's standard deviation is this, in its own units; the rms of them, if it has many.
    kernel : optional
        On axes scaled to run from 0 to 1. With `observe` it needs a spectral density.
    first_points : int, optional
        How many are spread evenly before it steers.
    mask : list of boxes, optional
        Where never to measure, as for `LogGPAgent`.
    monte_carlo : True or dict, optional
        Use nested Monte Carlo even where there is a closed form. {"outer": 7, "inner": 32} sets its sizes.
    min_count_time, max_count_time, weights, symmetry : optional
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

    def __init__(
        self,
        space: SearchSpace,
        count_time: float = 60.0,
        seed: int = 0,
        *,
        quantity: Any = "intensity",
        precision: float | None = None,
        kernel: Any = None,
        first_points: int | None = None,
        mask: Box | Sequence[Box] | None = None,
        monte_carlo: bool | Mapping[str, int | None] | None = None,
        min_count_time: float | None = None,
        max_count_time: float | None = None,
        weights: Sequence[tuple[Box, float]] | None = None,
        symmetry: Any = None,
        observe: Any = None,
        outputs: Sequence[str] | str | None = None,
        designs: Any = None,
        domain: Mapping[str, Sequence[float]] | None = None,
        modes: int | Sequence[int] | Mapping[str, int] | None = None,
        boundary: str | None = None,
        padding: float | None = None,
        fit_after: int | None = None,
        acquisition_rule: str | None = None,
    ) -> None:
        given = dict(locals())
        super().__init__(space, count_time, seed)
        precision = None if precision is None else checks.positive("precision", precision)
        self._goal = goal = Goal(as_quantity(quantity), precision, Sampling.checked(monte_carlo))
        self._linear: LinearSetup | None = None
        regions = Regions(space, mask, weights)
        if observe is not None:
            _refuse(given, _FOR_COUNTS, "is for counts with a log-Gaussian rate, and does not go with observe")
            options = {name: given[name] for name in ("observe", "kernel", *_FOR_FUNCTIONALS)}
            self._linear = LinearSetup(space, regions, self.seed, **options)
            self.observations = Observations(space.names, self.failures, self._linear.outputs)
            self._method: Any = self._linear.method(self.observations, goal, self.count_time, first_points)
            self._settings, self.capacity = self._linear.settings, self._linear.capacity
        else:
            _refuse(given, _FOR_FUNCTIONALS, "needs observe, which says what a measurement gives: 'value', say")
            if not is_whole_map(goal):
                _refuse(given, ["weights"], "is only for the whole intensity map. Give the quantity a region")
                if first_points is None:
                    first_points = usual_first_points(len(Region(space, goal.quantity.region).free))
            self.structure = Structure(space, kernel, symmetry)
            times = self.count_time, min_count_time, max_count_time
            settings = MappingSettings.checked(space, *times, first_points, None, regions)
            self._method = CountingMethod(space, self.observations, self.seed, settings, self.structure, goal)
            self._settings = settings.to_dict()
        self._chosen_seconds = self.count_time

    def settings(self) -> dict[str, Any]:
        return dict(to_json(super().settings() | self._settings | self._goal.to_dict()))

    def explain(self) -> dict[str, float | str]:
        return dict(self._method.explain())

    def estimate(self) -> Estimate:
        """The quantity of interest, with its uncertainty."""
        with one_blas_thread():
            estimate: Estimate = self._method.estimate() if self._linear else self._method.estimate(self.predict)
        return estimate

    @property
    def precision(self) -> float:
        """The root of the Bayes risk, in the quantity's units. NaN during the first points of counting."""
        with one_blas_thread():
            return float(self._method.precision())

    def acquisition(self, x: ArrayLike) -> Array:
        """What a measurement at each row of coordinates is expected to take from the risk; NaN where not yet known."""
        points = self.space.as_points(x)
        with one_blas_thread():
            gains = self._method.acquisition(points) if len(points) else None
        return np.full(len(points), np.nan) if gains is None else gains

    def predict(self, x: ArrayLike) -> tuple[Array, Array]:
        """What would be measured at rows of coordinates, and its standard deviation: the rate, or the first output."""
        if self._linear is None:
            return super().predict(x)
        with one_blas_thread():
            return self._linear.model.predict(self.space.as_points(x), observed=True)

    @property
    def domain(self) -> SearchSpace:
        """The function's axes."""
        return self.space if self._linear is None else self._linear.process.domain

    def function(self, x: ArrayLike) -> tuple[Array, Array]:
        """The function itself at rows of its domain's coordinates, and its standard deviation."""
        if self._linear is None:
            return self.predict(x)
        with one_blas_thread():
            return self._linear.model.predict(self.domain.as_points(x), observed=False)

    def run(self, experiment: Callable[..., ArrayLike], steps: int) -> Self:
        """Make up to `steps` experiments without a RunEngine, and so without a record.

        `experiment` takes the coordinates in their order and gives the outputs. To count, it also takes `count_time`.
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

    def suggest(self, num_points: int | None = None) -> list[Point]:
        """Up to `num_points` new places to measure at, one by default; [] when the agent is done."""
        total = len(self._pending) + (1 if num_points is None else checks.whole("num_points", num_points))
        if total > MAX_PENDING:
            raise ValueError(f"at most {MAX_PENDING} suggestions can be pending, not {total}. Ask for fewer")
        return super().suggest(num_points)

    def get_best_points(self) -> list[tuple[Any, Point, Point]]:
        """The `_id`, coordinates and outcomes of the measurement with the highest rate, or first output."""
        seen = self.observations
        if not seen.outputs or not len(seen):
            return super().get_best_points()
        best = int(seen.values[:, 0].argmax())
        place = dict(zip(self.space.names, seen.x[best].tolist(), strict=True))
        return [(self._ids[best], place, dict(zip(seen.outputs, seen.values[best].tolist(), strict=True)))]

    def _choose(self) -> Array | None:
        if self._linear:
            point = self._method.choose(self.pending)
        else:
            choice = self._method.choose(self.pending, [point["count_time"] for point in self._pending.values()])
            point, self._chosen_seconds = choice or (None, self.count_time)
        if point is None:
            self.stop_reason = self._method.stop_reason
        return point

    def _seconds(self) -> float:
        return self._chosen_seconds

    def _order(self, count: int) -> Sequence[int]:
        return range(count) if self._linear else self._method.route(self.pending, count)

    def _learn(self, count: int) -> None:
        if not self._linear:
            self._method.learn()


_FOR_COUNTS = ("min_count_time", "max_count_time", "weights", "symmetry")
_FOR_FUNCTIONALS = ("outputs", "designs", "domain", "modes", "boundary", "padding", "fit_after", "acquisition_rule")


def _refuse(given: Mapping[str, Any], names: Sequence[str], why: str) -> None:
    for name in names:
        if given[name] is not None and not (name == "weights" and given[name] == []):
            raise ValueError(f"{name} {why}")
