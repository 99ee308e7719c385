"""First points, then the place and time that take most from the map's error for each second spent."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...checks import Array
from ...gp.counts import on_grain
from ...inference.observations import Observations
from ...inference.structure import Structure
from ...space.candidates import reachable_candidates
from ...space.designs import Route, lattice
from ...space.routes import short_route
from ...space.search_space import SearchSpace
from .settings import MappingSettings
from .steering import Candidates, Steering

MAX_PENDING = 1000
_SAMPLE = 4096
_MOST_LATTICE_POINTS = 200_000
# A greedy rule undercharges moves: it never pays for having to come back to a place that it left too soon.
_MOVE_WEIGHT = 10.0
_LEAST_OVERHEAD, _UNKNOWN_OVERHEAD = 0.05, 0.5  # of the nominal counting time
_SURVEY_URGENCY = 4.0
_RAMP_SHARE = 0.2  # of the counting time: may go into changes of the channel or the sample environment


class Choice(NamedTuple):
    x: Array
    seconds: float


class MappingMethod:
    def __init__(
        self, space: SearchSpace, observations: Observations, seed: int, settings: MappingSettings, structure: Structure
    ) -> None:
        self._whole, self._seen, self._seed, self.settings = space, observations, seed, settings
        self._space, self._structure = space.restricted(lambda x: ~settings.regions.masked(x)), structure
        reachable_candidates(space, 1, seed)
        try:
            self._sample = reachable_candidates(self._space, _SAMPLE, seed)
        except ValueError:
            raise ValueError("the mask covers everything that is reachable") from None
        self._steering = Steering(self._space, observations, seed, settings, structure, len(self._first_unit))
        self._covered = 0
        self._expected: tuple[int, list[tuple[float, ...]], Candidates] | None = None
        self._kernel_keys = [f"kernel_{name}" for name in structure.described(structure.family.starts[0])]
        self._reasons = self._blank_reasons("first points")
        self.stop_reason: str | None = None

    @functools.cached_property
    def _first_unit(self) -> Array:
        """As many as were asked for, or nearly, however little of the box is open."""
        space, wanted = self._structure.without_repeats(self._space), self.settings.first_points
        size = wanted
        while True:
            unit = lattice(size, space.ranges, self._seed)
            if channels := len(space.channels):  # in turn, so that each fills the others' gaps
                unit = np.column_stack([unit, np.arange(size) % channels / (channels - 1)])
            unit = unit[space.reachable(space.from_unit(unit))]
            if len(unit) >= 0.9 * wanted or size == _MOST_LATTICE_POINTS:
                return unit[:wanted] if len(unit) else space.to_unit(self._sample[:wanted])
            size = min(math.ceil(size * min(wanted / max(len(unit), 1), 4)), _MOST_LATTICE_POINTS)

    @functools.cached_property
    def _first_points(self) -> Route:
        unit = self._first_unit
        spacing = np.median(KDTree(unit).query(unit, [2], distance_upper_bound=3)[0].clip(max=1))
        return Route(self._space, unit[short_route(self._space, self._space.from_unit(unit))], 0.55 * float(spacing))

    def learn(self) -> None:
        self._steering.note()

    def choose(self, pending: Array, seconds: Sequence[float]) -> Choice | None:
        """`pending` points are to be counted for `seconds`."""
        self._reasons = self._blank_reasons("first points")
        self._first_points.cover(self._seen.targets[self._covered :])
        self._covered = len(self._seen)
        point = self._first_points.next_point(pending, self._seen.avoided)
        if point is not None:
            return Choice(point, self.settings.first_count_time)
        candidates = self._steering.candidates()
        if candidates is None:
            return self._fill_gap(pending)

        precision, goal = candidates.field.precision(), self.settings.precision
        self._reasons |= self._model_reasons(candidates) | {"precision": precision}
        if goal is not None and precision <= goal:
            self.stop_reason = f"the map's estimated error is {precision:.1%} of its signal, and {goal:.1%} was asked"
            return None
        return self._best(self._expecting(candidates, pending, seconds), pending)

    def _fill_gap(self, pending: Array) -> Choice | None:
        self._reasons["phase"] = "filling gaps"
        unit = self._structure.unit
        places = self._sample[~self._seen.avoided(self._sample)]
        if not len(places):
            self.stop_reason = "measurements failed at every reachable place"
            return None
        taken = KDTree(on_grain(unit(np.vstack([self._seen.targets, pending]))))
        return Choice(places[taken.query(on_grain(unit(places)))[0].argmax()], self.settings.first_count_time)

    def _expecting(self, candidates: Candidates, pending: Array, seconds: Sequence[float]) -> Candidates:
        """As they will be once the pending points are counted."""
        if not len(pending):
            return candidates
        wanted = [(*x, time) for x, time in zip(on_grain(self._structure.unit(pending)).tolist(), seconds, strict=True)]
        kept, self._expected = self._expected, None
        if kept is None or kept[0] != len(self._seen) or kept[1] != wanted[: len(kept[1])]:
            kept = len(self._seen), [], candidates.fork()
        _, done, fork = kept
        for *x, time in wanted[len(done) :]:
            fork.add(np.array(x), None, time)
            fork.use(np.array([x]))
        self._expected = len(self._seen), wanted, fork
        return fork

    def _best(self, candidates: Candidates, pending: Array) -> Choice | None:
        allowed = candidates.free & ~self._seen.avoided(candidates.points)
        if not allowed.any():
            return self._fill_gap(pending)
        bounds = self.settings.min_count_time, self.settings.max_count_time
        overhead = self._overhead(self._here(pending), candidates.points)

        gain, variance, rate = candidates.field.outlook()
        seconds = np.clip(np.sqrt(overhead / (rate * variance)), *bounds)  # where the next line is largest
        merit = allowed * gain / (variance + 1 / (rate * seconds)) / (seconds + overhead)

        survey_seconds = float(np.clip(candidates.survey.seconds, *bounds))
        nearness = (survey_seconds + overhead[allowed].min()) / (survey_seconds + overhead)
        urgency = allowed * _SURVEY_URGENCY * candidates.survey.shortfall * nearness
        # Survey points are taken in passing, if they are urgent enough to beat the best of the model's.
        if urgency.max() > 1 or not merit.max() > 0:
            self._reasons["phase"] = "survey"
            return Choice(candidates.points[np.where(allowed, urgency, -1).argmax()], _rounded(survey_seconds, bounds))
        best = merit.argmax()
        self._reasons["phase"] = "log-GP"
        return Choice(candidates.points[best], _rounded(seconds[best], bounds))

    def _here(self, pending: Array) -> Array | None:
        known = pending if len(pending) else self._seen.targets
        # Earlier data may end at a place from which this instrument has no moves.
        return known[-1] if len(known) and self._whole.reachable(known[-1:])[0] else None

    def _overhead(self, here: Array | None, points: Array) -> Array:
        """The seconds that each point is charged beside its count."""
        nominal = self.settings.count_time
        if here is None or not self._space.has_move_time:
            return np.full(len(points), _UNKNOWN_OVERHEAD * nominal)
        seconds = self._space.move_time(here, points)
        if self._space.channels or self._space.dimension > 2:
            # One ramp serves many points. Charged to the first of them, a slow one would never be made.
            ramps = self._space.ramp_time(here[None], points)
            seconds = np.maximum(seconds - ramps * (ramps <= self._ramp_allowance()), 0)
        return _LEAST_OVERHEAD * nominal + _MOVE_WEIGHT * seconds

    def _ramp_allowance(self) -> float:
        """The seconds that counting has earned for ramps and that they have not used. Debts are forgiven."""
        targets = self._seen.targets
        ramps = self._space.ramp_time(targets[:-1], targets[1:])
        balance = np.cumsum(np.r_[0, _RAMP_SHARE * self._seen.count_times[1:] - ramps])
        return float(balance[-1] - balance.min())

    def route(self, pending: Array, count: int) -> list[int]:
        return short_route(self._space, pending[-count:], self._here(pending[:-count]))

    def precision(self) -> float:
        candidates = self._steering.candidates()
        return math.nan if candidates is None else candidates.field.precision()

    def acquisition(self, x: Array) -> Array | None:
        """That of the nearest candidate, for a count of the nominal time, as a share of the best."""
        candidates = self._steering.candidates()
        if candidates is None:
            return None
        gain, variance, rate = candidates.field.outlook()
        merit = gain / (variance + 1 / (rate * self.settings.count_time))
        nearest = KDTree(self._structure.unit(candidates.points)).query(self._structure.unit(x))[1]
        return np.where(self._space.reachable(x), merit[nearest] / merit.max(), 0.0)

    def _blank_reasons(self, phase: str) -> dict[str, float | str]:
        numbers = ("precision", "background_rate", "glare_rate", *self._kernel_keys, "kernel_fits")
        return {"phase": phase, **dict.fromkeys(numbers, math.nan)}

    def _model_reasons(self, candidates: Candidates) -> dict[str, float | str]:
        assert self._steering.fit is not None
        return {
            "background_rate": candidates.field.levels.background,
            "glare_rate": candidates.field.levels.glare,
            **{f"kernel_{name}": value for name, value in self._steering.fit.described.items()},
            "kernel_fits": float(self._steering.fits),
        }

    def explain(self) -> dict[str, float | str]:
        return dict(self._reasons)


def _rounded(seconds: float, bounds: tuple[float, float]) -> float:
    return min(max(float(f"{seconds:.2g}"), bounds[0]), bounds[1])
