"""Design with the spectral process, where each experiment observes linear functionals with Gaussian errors."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from ...checks import Array, Mask
from ...inference.observations import Observations
from ...space.search_space import SearchSpace
from .design_sets import DesignSet
from .estimates import Estimate
from .functionals import Value
from .goal import Goal, blank_progress, progress
from .model import Model, State
from .outlook import View, Watch
from .quantities import Scene, Target
from .risk import closed_exponent, first_best, risk_of, shortlist

MAX_TABLE = 40_000_000  # numbers, of 8 bytes each
_LEAST_ROOM = 0.02
Gains = Callable[[Array], Array]  # of rows of designs


class _Kept(NamedTuple):
    """A state, and the pool's covariances under it."""

    state: State
    watch: Watch
    pending: list[list[float]]


class LinearMethod:
    """A pool of designs is screened, a shortlist is judged in full, and the best is refined locally (Appendix E.3)."""

    def __init__(
        self,
        space: SearchSpace,
        seen: Observations,
        model: Model,
        designs: DesignSet,
        pool: Array,
        goal: Goal,
        count_time: float,
        first_points: int,
        improvement: bool,
    ) -> None:
        self._space, self._seen, self._model, self._designs, self._pool = space, seen, model, designs, pool
        self._goal, self._count_time = goal, count_time
        self._first_points, self._improvement = first_points, improvement
        # A count rate is wanted only where one can count. A model's function is wanted also where it cannot be called.
        domain = model.process.domain
        self._domain = space if not seen.outputs and domain.bounds == space.bounds else domain
        self._target = goal.quantity.target(Scene(self._domain))
        self._closed = goal.sampling is None and closed_exponent(self._target, log=False) is not None
        outputs = max(len(seen.outputs), 1)
        if (size := len(pool) * outputs * (len(model.process) + len(self._target.nodes))) > MAX_TABLE:
            raise ValueError(
                f"designs times outputs times the sum of sines and nodes is at most {MAX_TABLE:,}, and here "
                f"{size:,}. List fewer designs, or give fewer modes, or the quantity fewer points"
            )
        if improvement:
            Value().rows(model.process, space, pool[:1])
        self._costs, self._steps = designs.costs(space, pool, count_time), designs.steps(space, pool)
        self._kept: _Kept | None = None
        self._expected: _Kept | None = None
        self._reasons = self._blank_reasons("first points")
        self.stop_reason: str | None = None

    @functools.cached_property
    def _pool_rows(self) -> Array:
        return self._model.rows(self._pool)

    @functools.cached_property
    def _node_rows(self) -> Array:
        return self._model.process(self._target.nodes)

    def _viewed(self, state: State) -> tuple[Target, View]:
        process, coefficients = self._model.process, state.coefficients
        if not self._goal.quantity.follows_the_mean:
            return self._target, View(coefficients, self._node_rows)
        target = self._goal.quantity.target(Scene(self._domain, lambda x: process(x) @ coefficients.mean))
        return target, View(coefficients, process(target.nodes))

    def _watched(self) -> _Kept:
        # Put aside while it changes, so that an interruption leaves nothing half done.
        state, kept, self._kept = self._model.state(), self._kept, None
        if kept is None or kept.state.fitted_to != state.fitted_to:
            watch = Watch(state.coefficients, self._pool_rows, self._node_rows if self._closed else None)
        else:
            watch = kept.watch
            for lost in state.losses[len(kept.state.losses) :]:
                watch.lose(lost)
        self._kept = _Kept(state, watch, [])
        return self._kept

    def _expecting(self, pending: Array) -> _Kept:
        now, kept, wanted = self._watched(), self._expected, pending.tolist()
        self._expected = None
        if not wanted:
            return now
        if kept is None or kept.state.taken != now.state.taken or kept.pending != wanted[: len(kept.pending)]:
            kept = now._replace(watch=now.watch.fork())
        state = kept.state
        for design in pending[len(kept.pending) :]:
            state = self._model.expecting(state, design)
            kept.watch.lose(state.losses[-1])
        self._expected = _Kept(state, kept.watch, wanted)
        return self._expected

    def choose(self, pending: Array) -> Array | None:
        taken = np.vstack([self._seen.targets, pending])
        self._reasons = self._blank_reasons("first points")
        allowed = self._designs.unused(self._space, self._pool, taken) & ~self._seen.avoided(self._pool)
        if not allowed.any():
            self.stop_reason = "every design has been used, or lies near a failure"
            return None
        moves = self._moves(taken)
        prices = self._costs + moves(self._pool)
        if len(taken) < self._first_points:
            return self._in_widest_gap(taken, allowed, prices)
        self._reasons["phase"] = "expected improvement" if self._improvement else "Bayes risk"
        kept = self._expecting(pending)
        rough, gains = self._judging(kept, taken)
        if self._goal.precision is not None and self._model.trusted:
            self.stop_reason = self._goal.reached(
                self.precision() if len(pending) else float(self._reasons["precision"])
            )
            if self.stop_reason:
                return None

        def best_of(designs: Array) -> tuple[Array, float]:
            gained = gains(designs)
            best = first_best(gained / (self._designs.costs(self._space, designs, self._count_time) + moves(designs)))
            return designs[best], float(gained[best])

        design, gain = best_of(self._pool[shortlist(rough / prices, allowed, self._pool)])
        if not gain > 0:  # no sample's quantity depends on any outcome
            self._reasons["phase"] = "filling gaps"
            return self._in_widest_gap(taken, allowed, prices)
        for steps in self._steps:
            trials = self._designs.inside(self._space, design + steps)
            design, gain = best_of(np.vstack([design, trials[~self._seen.avoided(trials)]]))
        self._reasons["expected_gain"] = gain
        return design

    def _moves(self, taken: Array) -> Gains:
        if not len(taken) or not self._space.reachable(taken[-1:])[0]:
            return lambda designs: np.zeros(len(designs))
        return lambda designs: self._space.move_time(taken[-1], designs)

    def _in_widest_gap(self, taken: Array, allowed: Mask, prices: Array) -> Array:
        """Half of the gap round a design on a face lies outside, so the very first is the most central."""
        unit = self._space.to_unit(self._pool)
        inside = np.minimum(unit - unit.min(axis=0), unit.max(axis=0) - unit)
        room = 2 * np.where(np.ptp(unit, axis=0) > 0, inside, 1).min(axis=1) + _LEAST_ROOM
        gaps = KDTree(self._space.to_unit(taken)).query(unit)[0] if len(taken) else room
        merits = (gaps * np.minimum(gaps, room)) ** (self._space.dimension / 2) / prices
        return np.asarray(self._pool[first_best(np.where(allowed, merits, -1))])

    def _judging(self, kept: _Kept, taken: Array) -> tuple[Array, Gains]:
        """Rough gains for the pool, and the gains of any designs. It notes the progress."""
        model, state = self._model, kept.state
        target, view = self._viewed(state)
        belief = view.belief(kept.watch.variance)
        risk = risk_of(target, belief, self._goal.sampling)
        self._reasons |= {"precision": math.sqrt(risk.now), **progress(target, belief), **self._kernel_reasons(state)}
        if self._improvement:
            improvements = functools.partial(self._improvements, state, self._values(state, taken)[0].max())
            return improvements(self._pool), improvements

        def gains(designs: Array) -> Array:
            rows = model.rows(designs)
            return risk.gains(view.prospects(rows, model.noise(state, designs, rows)), slice(None))

        noise = model.noise(state, self._pool, self._pool_rows)
        return risk.rough_gains(view.prospects(self._pool_rows, noise, kept.watch)), gains

    def _values(self, state: State, designs: Array) -> tuple[Array, Array]:
        return state.coefficients.moments(Value().rows(self._model.process, self._space, designs)[0])

    def _improvements(self, state: State, best: float, designs: Array) -> Array:
        """The expected excess of the function over the `best` so far (Appendix G.3)."""
        mean, variance = self._values(state, designs)
        std = np.sqrt(variance + 1e-300)
        z = np.clip((mean - best) / std, -35, 35)
        return np.maximum((mean - best) * ndtr(z) + std * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi), 0)

    def acquisition(self, x: Array) -> Array:
        reasons, self._reasons = self._reasons, {}
        try:
            if self._improvement and not len(self._seen):
                return np.full(len(x), np.nan)
            gains = self._judging(self._watched(), self._seen.targets)[1]
        finally:
            self._reasons = reasons
        return np.concatenate([gains(block) for block in np.array_split(x, -(-len(x) // 256))])

    def precision(self) -> float:
        target, view = self._viewed(self._model.state())
        return math.sqrt(risk_of(target, view.belief(), self._goal.sampling).now)

    def estimate(self) -> Estimate:
        target, view = self._viewed(self._model.state())
        estimate = Estimate.of(target, view.belief())
        return estimate if self._model.settled else estimate.doubting("there are too few points to fit the kernel")

    def _kernel_reasons(self, state: State) -> dict[str, float]:
        reasons = {f"kernel_{name}": value for name, value in self._model.process.described(state.fitted).items()}
        levels = np.full(len(self._seen.outputs), np.nan) if state.fitted.noise is None else np.sqrt(state.fitted.noise)
        return reasons | {f"noise_{name}": float(level) for name, level in zip(self._seen.outputs, levels, strict=True)}

    def _blank_reasons(self, phase: str) -> dict[str, float | str]:
        process = self._model.process
        keys = [f"kernel_{name}" for name in process.described(process.stated)]
        keys += [f"noise_{name}" for name in self._seen.outputs]
        return {"phase": phase, **blank_progress(self._target), **dict.fromkeys(keys, math.nan)}

    def explain(self) -> dict[str, float | str]:
        return dict(self._reasons)
