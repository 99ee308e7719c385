"""What the agent believes after each batch of counts, and whose turn it then is."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ...checks import Array
from ...inference.observations import Observations
from ...space.regions import Regions
from ...space.search_space import SearchSpace
from .data import Background, Data
from .folding import Folded
from .misfit import Verdict, Windows
from .posterior import Posterior

SIGNAL_FOUND = math.log(1e4)  # the models' evidence over that of the background alone
_MISFIT_SHARE = 0.75
_GROWTH = 0.01  # of the points, between updates: so the work of a run grows only in proportion to its length
_ROUGH_MARGIN = 3.0  # the factor by which a rough fit's rates may be wrong
_DESIGN_LIFE = 25  # updates


class Belief(NamedTuple):
    posteriors: tuple[Posterior, ...]
    probabilities: Array
    log_signal: float
    verdict: Verdict

    @property
    def data(self) -> Data:
        return self.posteriors[0].data

    @property
    def best(self) -> Posterior:
        return self.posteriors[int(self.probabilities.argmax())]


class Turns(NamedTuple):
    """Mapping and the model take turns of some minutes, so that little time goes in moves between their places."""

    owed: float = 0.0  # seconds, to mapping
    mapping: bool = False

    def after(self, seconds: float, share: float, stint: float) -> "Turns":
        owed = float(np.clip(self.owed + seconds * (share - self.mapping), -10 * stint, 10 * stint))
        return Turns(owed, owed > (-stint if self.mapping else stint))


class State(NamedTuple):
    read: int = 0  # observations
    belief: Belief | None = None
    anchor: Belief | None = None  # from which the candidates are found. It has the same samples as `belief`
    age: int = 0  # of the anchor, in updates
    searched: tuple[int, ...] = ()  # the points that each model had when its whole prior was last searched
    searched_misfit: float = 0.0  # the evidence for a misfit that last set off those searches
    handed_over: bool = False
    turns: Turns = Turns()


class Course:
    """`note` only notes a batch. The work is done when a state is wanted, so that ingesting is quick and cannot fail.

    A state is replaced whole, so a model that raises, or an interruption, leaves nothing half done.
    """

    def __init__(
        self,
        space: SearchSpace,
        seen: Observations,
        models: Sequence[Folded],
        shapes: Background,
        regions: Regions,
        *,
        seed: int,
        first_fit: int,
        share: float,
        stint: float,
    ) -> None:
        self._space, self._seen, self._models, self._shapes, self._regions = space, seen, models, shapes, regions
        self._seed, self._first_fit, self._share, self._stint = seed, first_fit, share, stint
        self.windows = Windows(space, seed)
        self._due: deque[int] = deque()
        self._state = State()

    def note(self) -> None:
        self._due.append(len(self._seen))

    def state(self) -> State:
        if self._state.belief is None and len(self._seen) < self._first_fit:  # there is time to spare
            self._models[len(self._seen) % len(self._models)].ladder.prepare()
        while self._due:
            if self._due[0] > self._state.read:
                self._state = self._advanced(self._state, self._due[0])
            self._due.popleft()
        return self._state

    def turns(self, state: State, turns: Turns, here: Array, points: Array, seconds: Sequence[float]) -> Turns:
        """After going from `here` to `points` and counting there. Each is charged to the one whose turn it was."""
        misfit = state.belief is not None and state.belief.verdict.misfit is not None
        share = max(self._share, _MISFIT_SHARE) if misfit else self._share
        for point, time in zip(points, seconds, strict=True):
            # Unasked points may lie where this instrument has no moves.
            reached = self._space.reachable(np.array([here, point])).all()
            move = self._space.move_time(here, point[None])[0] if reached else 0.0
            here, turns = point, turns.after(time + move, share, self._stint)
        return turns

    def belief_now(self, samples: int | None = None) -> Belief | None:
        """From all the counts, even before the first fit is due. It leaves the course as it is."""
        belief, count = self.state().belief, len(self._seen)
        if belief is None or belief.data.read < count:
            belief = self._learnt(belief, count)
        if belief is None or samples is None:
            return belief
        rng = np.random.default_rng(self._seeds(count, 0, 2))
        return self._belief([posterior.resized(samples, rng) for posterior in belief.posteriors])

    def _advanced(self, state: State, count: int) -> State:
        if state.handed_over:
            targets, times = self._seen.targets, self._seen.count_times[state.read : count].tolist()
            turns = self.turns(state, state.turns, targets[state.read - 1], targets[state.read : count], times)
            state = state._replace(turns=turns)
        state, old = state._replace(read=count), state.belief
        if count < (self._first_fit if old is None else int(old.data.read * (1 + _GROWTH))):
            return state
        belief = self._learnt(old, count)
        if belief is None:
            return state
        searched = list(state.searched or [count] * len(self._models))
        misfit, level = belief.verdict.misfit, state.searched_misfit
        if old is not None:
            if misfit and misfit.log_bayes_factor > 2 * level:  # a poor fit may be only the wrong one of several
                searched, level = [0] * len(searched), misfit.log_bayes_factor
            # One model at a time, so that no decision takes long.
            if count >= 2 * searched[i := int(np.argmin(searched))]:
                posteriors, searched[i] = list(belief.posteriors), count
                posteriors[i] = posteriors[i].reconsidered(self._seeds(count, i, 1))
                belief = self._belief(posteriors)
        pairs = zip(belief.posteriors, (old or belief).posteriors, strict=True)
        lasts = old is not None and state.age < _DESIGN_LIFE and all(a.population.x is b.population.x for a, b in pairs)
        return state._replace(
            belief=belief,
            anchor=state.anchor if lasts else belief,
            age=state.age + 1 if lasts else 0,
            searched=tuple(searched),
            searched_misfit=level,
            handed_over=state.handed_over or belief.log_signal >= SIGNAL_FOUND,
        )

    def _learnt(self, old: Belief | None, count: int) -> Belief | None:
        data = Data.of(self._space, self._seen, count, self._regions, self._shapes, old.data if old else None)
        if not data.size:
            return None
        if old is not None:
            data = _tamed(data, old.posteriors, old.data.size, 1.0)
            return self._belief([one.updated(data, self._seeds(count, i, 0)) for i, one in enumerate(old.posteriors)])
        rough = [Posterior.rough(one, data, self._seeds(count, i, 0)) for i, one in enumerate(self._models)]
        data, rng = _tamed(data, rough, 0, _ROUGH_MARGIN), np.random.default_rng(self._seeds(count, 0, 3))
        return self._belief([posterior.sharpened(data, rng) for posterior in rough])

    def _seeds(self, count: int, model: int, purpose: int) -> list[int]:
        return [self._seed, count, model, purpose]

    def _belief(self, posteriors: Sequence[Posterior]) -> Belief:
        data, logs = posteriors[0].data, np.array([posterior.log_evidence for posterior in posteriors])
        log_signal = float(logsumexp(logs)) - math.log(len(logs)) - data.log_evidence_of_background()
        counted = data.counts / data.weights, data.exposures / data.weights
        verdict = self.windows.judge(data.places.x, *counted, *posteriors[int(logs.argmax())].expected)
        return Belief(tuple(posteriors), softmax(logs), log_signal, verdict)


def _tamed(data: Data, posteriors: Sequence[Posterior], first: int, margin: float) -> Data:
    """Only what no model expects loses weight, and alike for all, so that their evidences stay comparable."""
    if first == data.size:
        return data
    lowest, highest = zip(*(posterior.envelope(data, first) for posterior in posteriors), strict=True)
    return data.tamed(np.min(lowest, axis=0) / margin, np.max(highest, axis=0) * margin)
