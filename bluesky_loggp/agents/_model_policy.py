"""How `ModelAgent` decides: it maps until the signal is found, and then takes turns with the mapping."""

import logging
import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..acquisition.cost import MoveCost
from ..acquisition.map_error import MapErrorGains
from ..acquisition.parameter_goals import ParameterGoals
from ..acquisition.parameter_variance import ParameterVariance
from ..checks import Array, Mask
from ..inference.model import tuning
from ..inference.model.sequential import FitState, ModelComparison, SequentialFit
from ..inference.observations import Observations
from ..space.candidates import places_near
from ..space.gaps import untaken
from ..space.search_space import SearchSpace
from .mapping import CountingPolicy
from .policy import Choice, Explanation, Pending, Policy, Stop

logger = logging.getLogger(__name__)


class _TimeShare(NamedTuple):
    """Mapping and the model each count for some minutes, so that little time goes in moves between their places."""

    owed: float = 0.0  # seconds, to mapping
    mapping: bool = False  # whether the next count is the mapping's

    def after(self, seconds: float, share: float, margin: float) -> "_TimeShare":
        """They change over once `margin` seconds are owed, either way."""
        most = tuning.MOST_OWED * margin
        owed = float(np.clip(self.owed + seconds * (share - self.mapping), -most, most))
        return _TimeShare(owed, mapping=owed > (-margin if self.mapping else margin))


class _Progress(NamedTuple):
    """It is replaced whole, so a model that raises, or an interruption, leaves nothing half done."""

    read: int = 0  # observations
    fit: FitState = FitState()
    handed_over: bool = False
    time_share: _TimeShare = _TimeShare()
    screened: ModelComparison | None = None  # from which the candidates are found. It has the samples of `fit`
    screened_age: int = 0  # in updates


class ModelPolicy(Policy):
    """`open_space` is the fit's space without the mask. The other arguments are as for `ModelAgent`."""

    max_pending = tuning.MAX_PENDING

    def __init__(
        self,
        open_space: SearchSpace,
        observations: Observations,
        mapping: CountingPolicy[MapErrorGains],
        fit: SequentialFit,
        goals: ParameterGoals,
        *,
        seed: int,
        count_time: float,
        min_count_time: float,
        max_count_time: float,
        mapping_share: float,
        faintest_branch: float | None,
    ) -> None:
        self._open = open_space
        self._space = fit.space
        self._seen = observations
        self._mapping = mapping
        self._fit = fit
        self._goals = goals
        self._seed = seed
        self._count_time = count_time
        self._mapping_share = mapping_share
        self._faintest_branch = faintest_branch
        rounded = [float(f"{time:.2g}") for time in np.geomspace(min_count_time, max_count_time, tuning.COUNT_TIMES)]
        self._times = np.clip(rounded, min_count_time, max_count_time)
        self._cost = MoveCost(fit.space, count_time, tuning.MOVE_WEIGHT)
        # A map of a whole plane at all energies can miss a faint mode all night, so the model helps to look.
        self._seeks_signal = {"q", "q2", "en"} <= set(fit.space.names)
        self._batch_ends: deque[int] = deque()
        self._progress = _Progress()
        self._acquisition: ParameterVariance | None = None
        self._said_misfit = False
        self._explanation = self._explained(None)

    # Following the counts.

    def learn(self, count: int, pending: Pending) -> None:
        """The work waits until it is wanted, so that ingesting is quick and cannot fail."""
        self._mapping.learn(count, pending)
        self._batch_ends.append(len(self._seen))

    def comparison(self, samples: int | None) -> ModelComparison | None:
        """From all the counts, even before the first fit is due. It changes no later choice."""
        return self._fit.of_all_counts(self._caught_up().fit, samples)

    def _caught_up(self) -> _Progress:
        if self._progress.fit.comparison is None:
            self._fit.prepare()
        while self._batch_ends:
            if self._batch_ends[0] > self._progress.read:
                self._progress = self._advanced(self._progress, self._batch_ends[0])
            self._batch_ends.popleft()
        return self._progress

    def _advanced(self, progress: _Progress, count: int) -> _Progress:
        if progress.handed_over:
            batch = slice(progress.read, count)
            counted = Pending(self._seen.targets[batch], self._seen.count_times[batch].tolist())
            progress = progress._replace(time_share=self._time_share_after(progress, counted))
        fit = self._fit.advanced(progress.fit, count)
        old = progress.fit.comparison
        if fit.comparison is None or fit.comparison is old:
            return progress._replace(read=count)
        lasts = (
            old is not None and progress.screened_age < tuning.CANDIDATES_LIFE and fit.comparison.has_samples_of(old)
        )
        return progress._replace(
            read=count,
            fit=fit,
            handed_over=progress.handed_over or fit.comparison.signal_found or self._seeks_signal,
            screened=progress.screened if lasts else fit.comparison,
            screened_age=progress.screened_age + 1 if lasts else 0,
        )

    def _time_share_after(self, progress: _Progress, counts: Pending) -> _TimeShare:
        """After these further counts. Each is charged, with its move, to the side whose turn it was."""
        comparison = progress.fit.comparison
        share = self._mapping_share
        if comparison is not None and comparison.misfit_evidence.misfit is not None:
            share = max(share, tuning.MISFIT_MAPPING_SHARE)
        if comparison is not None and self._seeks_signal and not comparison.signal_found:
            share = max(share, tuning.SEEKING_MAPPING_SHARE)
        time_share = progress.time_share
        here = self._seen.targets[progress.read - 1]
        for point, seconds in zip(counts.x, counts.seconds, strict=True):
            # Unasked points may lie where this instrument has no moves.
            reached = self._space.reachable(np.array([here, point])).all()
            move = self._space.move_time(here, point[None])[0] if reached else 0.0
            time_share = time_share.after(seconds + move, share, margin=self._count_time)
            here = point
        return time_share

    # Choosing.

    def choose(self, pending: Pending) -> Choice | Stop:
        progress = self._caught_up()
        comparison = progress.fit.comparison
        for_the_map = self._mapping.choose(pending)
        self._explanation = self._explained(comparison)
        if comparison is None:
            return for_the_map
        self._say_misfit(comparison)
        if not progress.handed_over or self._explanation["phase"] in ("first points", "recount"):
            return for_the_map

        if self._may_stop(comparison):
            if recount := self._mapping.recount_before_stopping(pending):
                self._explanation["phase"] = "recount"
                return recount
            check = self._recount(comparison, pending) or self._blind_spot(comparison, pending)
            if check is None:
                return Stop(self._result(comparison))
            self._explanation |= {"agent": "model", "phase": "misfit check"}
            return check
        if self._time_share_after(progress, pending).mapping:
            return for_the_map
        choice = self._most_informative(comparison, progress.screened or comparison, pending)
        if choice is None:
            return for_the_map
        self._explanation |= {"agent": "model", "phase": "model"}
        return choice

    def order(self, count: int, pending: Pending) -> Sequence[int]:
        return self._mapping.order(count, pending)

    def _may_stop(self, comparison: ModelComparison) -> bool:
        met = self._goals.are_met(comparison.best.population, comparison.probabilities.max())
        unseen = self._seeks_signal and not comparison.signal_found
        return met and not unseen and comparison.misfit_evidence.misfit is None

    def _most_informative(
        self, comparison: ModelComparison, screened: ModelComparison, pending: Pending
    ) -> Choice | None:
        """The place and time that gain most for each second."""
        if self._acquisition is None or self._acquisition.comparison is not screened:
            seed = [self._seed, screened.data.read]
            self._acquisition = ParameterVariance(
                self._open, self._fit.background, self._goals, screened, self._count_time, seed
            )
        points = self._acquisition.points
        taken = self._taken(pending)
        allowed = self._allowed(points, taken)
        if not allowed.any():
            return None
        # Counts that the posterior has not yet taken are, like the pending ones, expected.
        ahead = taken[comparison.data.read :]
        seconds = np.r_[self._seen.count_times[comparison.data.read :], pending.seconds]
        reached = self._open.reachable(ahead)
        gain = self._acquisition.gain(comparison, self._times, ahead[reached], seconds[reached].tolist())
        merit = gain / (self._times[:, None] + self._cost.overhead(taken[-1], points))
        time, place = np.unravel_index(np.where(allowed, merit, -1).argmax(), merit.shape)
        return Choice(points[place], float(self._times[time]))

    def _recount(self, comparison: ModelComparison, pending: Pending) -> Choice | None:
        """Before it stops, it counts again beside a point that hints at a misfit."""
        evidence = comparison.misfit_evidence
        if evidence.log_bayes_factor < tuning.MISFIT_SUSPECTED:
            return None
        taken = self._taken(pending)
        rng = np.random.default_rng([self._seed, len(taken)])
        suspect = np.tile(evidence.worst_place, (tuning.RECOUNT_TRIES, 1))
        places = places_near(self._open, suspect, tuning.RECOUNT_REACH, rng)
        if len(places):
            places = places[self._allowed(places, taken)]
        return Choice(places[0], self._rounded_up(evidence.seconds)) if len(places) else None

    def _blind_spot(self, comparison: ModelComparison, pending: Pending) -> Choice | None:
        """And then wherever a branch could still hide."""
        if self._faintest_branch is None:
            return None
        sensitivity = self._fit.sensitivity
        places = sensitivity.places
        worth, seconds = sensitivity.blind_spots(comparison.best, self._faintest_branch, pending.x, pending.seconds)
        seconds = self._rounded_up(seconds)
        taken = self._taken(pending)
        merit = self._allowed(places, taken) * worth / (seconds + self._cost.overhead(taken[-1], places))
        return Choice(places[merit.argmax()], seconds) if merit.any() else None

    def _taken(self, pending: Pending) -> Array:
        return np.vstack([self._seen.targets, pending.x])

    def _allowed(self, places: Array, taken: Array) -> Mask:
        shunned = self._seen.avoided(places) | self._fit.covered(places, len(self._seen))
        return untaken(self._space.to_unit(places), self._space.to_unit(taken)) & ~shunned

    def _rounded_up(self, seconds: float) -> float:
        """To one of the counting times, or else the longest."""
        return float(self._times[np.searchsorted(self._times[:-1], seconds)])

    # Telling.

    def explain(self) -> Explanation:
        return dict(self._explanation)

    def _explained(self, comparison: ModelComparison | None) -> Explanation:
        explanation: Explanation = {
            **self._mapping.explain(),
            "agent": "loggp",
            "model": comparison.best.name if comparison else "",
            "model_probability": float(comparison.probabilities.max()) if comparison else math.nan,
            "signal_evidence": comparison.log_signal if comparison else math.nan,
            "misfit_evidence": comparison.misfit_evidence.log_bayes_factor if comparison else math.nan,
            "misfit": str(comparison.misfit_evidence.misfit or "") if comparison else "",
        }
        means: dict[str, float] = {}
        stds: dict[str, float] = {}
        if comparison is not None:
            samples = comparison.best.population
            means = dict(zip(samples.names, samples.mean.tolist(), strict=True))
            stds = dict(zip(samples.names, samples.std.tolist(), strict=True))
        for name in self._goals.parameters:
            explanation[f"mean_{name}"] = means.get(name, math.nan)
            explanation[f"std_{name}"] = stds.get(name, math.nan)
        return explanation

    def _result(self, comparison: ModelComparison) -> str:
        result = f"the precision is reached for the model {comparison.best.name!r}"
        if len(comparison.posteriors) > 1:
            result += f" (probability {comparison.probabilities.max():.3f})"
        samples = comparison.best.population
        values = [f"{name} = {samples.quoted(name)}" for name in self._goals.parameters if name in samples.names]
        if values:
            result += f": {', '.join(values)}"
        goodness = comparison.best.goodness
        if goodness.poor:
            result += f". But the fit is poor, so its error bars do not hold: {goodness}"
            logger.warning("%s", result)
        return result

    def _say_misfit(self, comparison: ModelComparison) -> None:
        misfit = comparison.misfit_evidence.misfit
        if misfit is not None and not self._said_misfit:
            self._said_misfit = True
            logger.warning(
                "the model %r does not fit: %s. While that lasts, most of the time goes to mapping, and the agent does "
                "not stop at its precision",
                comparison.best.name,
                misfit,
            )
