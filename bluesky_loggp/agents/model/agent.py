"""The agent that measures the parameters of a model."""

import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ... import checks
from ...checks import Array
from ...gp.threads import one_blas_thread
from ...inference.structure import Structure
from ...sampling import Prior
from ...space.candidates import reachable_candidates
from ...space.regions import Box, Regions
from ...space.search_space import SearchSpace
from .._released_methods import MappingMethod
from ..base import Agent, Point
from ..mapping import MappingSettings
from ..policy import Choice
from .course import Belief, Course, State
from .data import Background
from .design import Design, near, untaken
from .folding import Folded
from .goals import Goals
from .lookout import Lookout
from .misfit import SUSPECT
from .models import read_models, read_priors
from .report import Report

logger = logging.getLogger(__name__)

MAX_PENDING = 200
MIN_SAMPLES, MAX_SAMPLES = 100, 20_000
_SAMPLE = 512
_TIMES = 16
_MOVE_WEIGHT = 3.0  # a greedy rule undercharges moves, as it never pays for coming back
_LEAST_OVERHEAD, _UNKNOWN_OVERHEAD = 0.05, 0.5  # of the nominal counting time
_CHECK_REACH = 0.004  # in the unit cube


class ModelAgent(Agent):
    """Maps until a model's signal is found, and then counts where that lowers the error of its parameters fastest.

    Parameters
    ----------
    count_time : float
        The seconds that you would count at a point of a grid. It sets the scale of the times that the agent chooses.
    model : function, str, or a list or dict of those
        S(h, k, l, en, **parameters), up to a scale and without background; a `Dispersion` or an `AsMeasured`; or the
        name of a built-in one. On a space that is no slice, the function takes that space's coordinates.
    priors : dict
        For each parameter, (low, high), a prior of `bluesky_loggp.sampling`, or a number that fixes it. Models
        share them by name.
    parameters : list of str, optional
        Those that you want to know. By default those that have a precision, or else all.
    precision : float or dict, optional
        Stop once each one's standard deviation is this share of its value.
    absolute_precision : dict, optional
        The same in the parameters' own units, for those that may be near zero.
    confidence : float
        Of several models, one must also have this probability before it stops.
    faintest_branch : float or None
        Nor does it stop before it would have seen a branch that no model has, with this share of the fit's intensity.
    mapping_share : float
        Of the beam time after the hand-over, which stays with log-GP mapping.
    background : "flat" or "sloping"
    mask : list of boxes, optional
        Where never to count. Counts in them are left out of the fit.
    min_count_time, max_count_time, first_points, symmetry : optional
        As for `LogGPAgent`. The symmetry serves only the mapping.
    """

    method = "model"

    def __init__(
        self,
        space: SearchSpace,
        count_time: float = 60.0,
        seed: int = 0,
        *,
        model: Any,
        priors: Mapping[str, Any] | None = None,
        parameters: Sequence[str] | None = None,
        precision: float | Mapping[str, float] | None = None,
        absolute_precision: Mapping[str, float] | None = None,
        confidence: float = 0.95,
        faintest_branch: float | None = 0.5,
        mapping_share: float = 0.25,
        background: str = "flat",
        mask: Box | Sequence[Box] | None = None,
        min_count_time: float | None = None,
        max_count_time: float | None = None,
        first_points: int | None = None,
        symmetry: Any = None,
    ) -> None:
        super().__init__(space, count_time, seed)
        self.structure, regions = Structure(space, None, symmetry), Regions(space, mask, None)
        limits = MappingSettings.checked(
            space, self.count_time, min_count_time, max_count_time, first_points, None, regions
        )
        self._mapping = MappingMethod(space, self.observations, self.seed, limits, self.structure)
        self._open = space.restricted(lambda x: ~regions.masked(x))
        self._stated = read_priors(priors)
        self._models = read_models(model, self._stated, space)
        self._goals = Goals(self._models, parameters, precision, absolute_precision, confidence)
        self._share = checks.non_negative("mapping_share", mapping_share)
        if self._share >= 1:
            raise ValueError(f"mapping_share is a share of the beam time, such as 0.25, not {mapping_share!r}")
        self._faintest = None if faintest_branch is None else checks.positive("faintest_branch", faintest_branch)
        self._background = checks.one_of("background", background, ("flat", "sloping"))

        sample = reachable_candidates(self._open, _SAMPLE, 0)
        self._shapes = Background(space, background == "sloping", sample)
        folded: list[Folded] = []
        with one_blas_thread():
            for one in self._models:
                folded.append(Folded(one, space, sample, folded))
        self._course = Course(
            space,
            self.observations,
            folded,
            self._shapes,
            regions,
            seed=self.seed,
            first_fit=math.ceil(0.9 * limits.first_points),  # the mapping may take so few
            share=self._share,
            stint=self.count_time,
        )
        self._lookout = Lookout(space, self._course.windows, sample)
        times = np.geomspace(limits.min_count_time, limits.max_count_time, _TIMES)
        self._times = np.clip([float(f"{time:.2g}") for time in times], limits.min_count_time, limits.max_count_time)
        self._design: tuple[Belief, Design] | None = None
        self._chosen_seconds, self._said_misfit = self.count_time, False
        self._reasons = self._reasons_for(None)

    def suggest(self, num_points: int | None = None) -> list[Point]:
        """Up to `num_points` new places to count at, one by default; [] when the agent is done."""
        wanted, before = 1 if num_points is None else checks.whole("num_points", num_points), set(self._pending)
        if len(before) + wanted > MAX_PENDING:
            raise ValueError(
                f"at most {MAX_PENDING} suggestions can be pending, and these would make {len(before) + wanted}. "
                "Ask for fewer, or ingest or withdraw some"
            )
        next_id = self._next_id
        try:
            return super().suggest(num_points)
        except BaseException:  # nobody has heard of the points that were chosen before it
            self.withdraw([{"_id": number} for number in set(self._pending) - before])
            self._next_id = next_id
            raise

    def report(self, samples: int | None = None) -> Report:
        """Each model's posterior and evidence from all the counts, and any misfit. It never changes the run.

        It has the 512 samples that steer. Ask for more `samples` for smoother plots and surer ends of intervals.
        """
        if samples is not None:
            samples = checks.whole("samples", samples, MIN_SAMPLES, MAX_SAMPLES)
        with one_blas_thread():
            belief = self._course.belief_now(samples) if len(self.observations) else None
            if belief is None:
                raise ValueError("there is nothing to fit yet: the agent has no measurements outside its mask")
            return Report(belief, self.space, self._shapes, self._lookout.faintest(belief.best))

    def settings(self) -> dict[str, Any]:
        limits = self._mapping.settings.to_dict()
        return {
            **super().settings(),
            "model": {model.name: model.stored for model in self._models},
            "priors": {name: p.to_json() if isinstance(p, Prior) else p for name, p in self._stated.items()},
            **self._goals.to_dict(),
            "faintest_branch": self._faintest,
            "mapping_share": self._share,
            "background": self._background,
            **{name: limits[name] for name in ("mask", "min_count_time", "max_count_time", "first_points")},
        }

    def explain(self) -> dict[str, float | str]:
        return dict(self._reasons)

    def _choose(self) -> Array | None:
        state, pending = self._course.state(), self.pending
        seconds = [point["count_time"] for point in self._pending.values()]
        choice, belief = self._mapping.choose(pending, seconds), state.belief
        self._reasons = self._reasons_for(belief)
        self._say_misfit(belief)
        if belief is not None and state.handed_over and self._reasons["phase"] != "first points":
            ours, phase = None, "model"
            precise = self._goals.are_met(belief.best.population, belief.probabilities.max())
            if precise and belief.verdict.misfit is None:
                if (ours := self._check(belief, pending) or self._search(belief, pending, seconds)) is None:
                    self.stop_reason = self._result(belief)
                    return None
                phase = "misfit check"
            elif not self._course.turns(state, state.turns, self.observations.targets[-1], pending, seconds).mapping:
                ours = self._most_telling(state, pending, seconds)
            if ours is not None:
                choice = ours
                self._reasons |= {"agent": "model", "phase": phase}
        if choice is None:
            self.stop_reason = self._mapping.stop_reason
            return None
        self._chosen_seconds = choice.seconds
        return choice.x

    def _most_telling(self, state: State, pending: Array, seconds: Sequence[float]) -> Choice | None:
        seen, anchor, belief = self.observations, state.anchor, state.belief
        assert anchor is not None
        assert belief is not None
        if self._design is None or self._design[0] is not anchor:
            seed = [self.seed, anchor.data.read]
            self._design = anchor, Design(self._open, self._shapes, self._goals, *anchor[:2], self.count_time, seed)
        design, taken = self._design[1], np.vstack([seen.targets, pending])
        allowed = untaken(self.space, design.points, taken, seen.avoided)
        if not allowed.any():
            return None
        overhead = self._overhead(taken[-1], design.points)
        # Counts that the posterior has not yet taken are, like the pending ones, expected.
        ahead, times = taken[belief.data.read :], np.r_[seen.count_times[belief.data.read :], seconds]
        expected = ahead[reached := self._open.reachable(ahead)], times[reached].tolist()
        return Choice(*design.choose(belief.posteriors, belief.probabilities, expected, allowed, self._times, overhead))

    def _check(self, belief: Belief, pending: Array) -> Choice | None:
        """Before it stops, it counts again beside a point that hints at a misfit."""
        if belief.verdict.log_bayes_factor < SUSPECT:
            return None
        taken = np.vstack([self.observations.targets, pending])
        rng = np.random.default_rng([self.seed, len(taken)])
        places = near(self._open, np.tile(belief.verdict.witness, (16, 1)), rng, _CHECK_REACH)
        places = places[untaken(self.space, places, taken, self.observations.avoided)] if len(places) else places
        return Choice(places[0], self._allowed_time(belief.verdict.seconds)) if len(places) else None

    def _search(self, belief: Belief, pending: Array, seconds: Sequence[float]) -> Choice | None:
        """And then wherever a branch could still hide."""
        if self._faintest is None:
            return None
        taken, places = np.vstack([self.observations.targets, pending]), self._lookout.places
        allowed = untaken(self.space, places, taken, self.observations.avoided)
        worth, time = self._lookout.blind_spots(belief.best, self._faintest, pending, seconds)
        time = self._allowed_time(time)
        merit = allowed * worth / (time + self._overhead(taken[-1], places))
        return Choice(places[merit.argmax()], time) if merit.any() else None

    def _allowed_time(self, seconds: float) -> float:
        return float(self._times[np.searchsorted(self._times[:-1], seconds)])

    def _overhead(self, here: Array, points: Array) -> Array:
        """The seconds that each point is charged beside its count."""
        if not self.space.has_move_time or not self.space.reachable(here[None])[0]:
            return np.full(len(points), _UNKNOWN_OVERHEAD * self.count_time)
        return _LEAST_OVERHEAD * self.count_time + _MOVE_WEIGHT * self.space.move_time(here, points)

    def _result(self, belief: Belief) -> str:
        samples, name = belief.best.population, belief.best.folded.model.name
        values = ", ".join(f"{n} = {samples.quoted(n)}" for n in self._goals.parameters if n in samples.names)
        chosen = f" (probability {belief.probabilities.max():.3f})" if len(self._models) > 1 else ""
        return f"the precision is reached for the model {name!r}{chosen}" + f": {values}" * bool(values)

    def _reasons_for(self, belief: Belief | None) -> dict[str, float | str]:
        misfit = belief.verdict.misfit if belief else None
        reasons: dict[str, float | str] = {
            **self._mapping.explain(),
            "agent": "loggp",
            "model": belief.best.folded.model.name if belief else "",
            "model_probability": float(belief.probabilities.max()) if belief else math.nan,
            "signal_evidence": belief.log_signal if belief else math.nan,
            "misfit_evidence": belief.verdict.log_bayes_factor if belief else math.nan,
            "misfit": str(misfit or ""),
        }
        known = {}
        if belief is not None:
            samples = belief.best.population
            known = dict(zip(samples.names, np.column_stack([samples.mean, samples.std]).tolist(), strict=True))
        for name in self._goals.parameters:
            reasons[f"mean_{name}"], reasons[f"std_{name}"] = known.get(name, (math.nan, math.nan))
        return reasons

    def _say_misfit(self, belief: Belief | None) -> None:
        if belief is not None and belief.verdict.misfit is not None and not self._said_misfit:
            self._said_misfit = True
            logger.warning(
                "the model %r does not fit: %s. While that lasts, most of the time goes to mapping, and the agent does "
                "not stop at its precision",
                *(belief.best.folded.model.name, belief.verdict.misfit),
            )

    def _seconds(self) -> float:
        return self._chosen_seconds

    def _order(self, count: int) -> Sequence[int]:
        return self._mapping.route(self.pending, count)

    def _learn(self, count: int) -> None:
        self._mapping.learn()
        self._course.note()
