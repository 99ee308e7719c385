"""Find counts that are too low to be chance: the mark of a dead detector.

A dark sample gives low counts too, so nothing here is a verdict. It only says when to count again, and where.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..checks import Array, Mask
from .count_history import Count, CountHistory

# A surprise is minus the logarithm of the chance that a sound detector gives such counts.
_SURPRISE = 12.0  # once in 160,000 counts
_LAST_SURPRISE = 5.0  # at the end of a run, after which no more evidence will come
_FAINT = 0.05  # of the expected counts. A detector without its high voltage may still count some noise
_NEIGHBOURS = 4
_FEWEST_FOR_NEIGHBOURS = 20  # counts. Among fewer, the nearest are too far away to tell
_LONG_STREAK = 20  # counts, after which the detector is checked though no surprise can be worked out
_SHORTEST_IN_HINDSIGHT = 3
_HINDSIGHT_GROWTH = 1.25  # old streaks are looked at again each time that the history has grown by this factor
_FARTHEST_BACK = 50
_REFERENCES = 3


class Reference(NamedTuple):
    """A place, and a rate that a sound detector will surely count there."""

    target: dict[str, float]
    rate: float


class Silence(NamedTuple):
    """Faint counts in a row."""

    streak: list[Count]
    expected: list[Reference]  # for each of them
    ongoing: bool  # whether the detector has counted nothing since


class SilenceFinder:
    """`earlier` holds what a warm start brought. It tells what to expect until the run has counted a neutron."""

    def __init__(self, history: CountHistory, earlier: CountHistory) -> None:
        self._history = history
        self._earlier = earlier
        self._faint: set[int] = set()  # the numbers of faint counts that no check has borne out
        self._long_streak = _LONG_STREAK
        self._hindsight_at = 0.0
        self._postponed: dict[int, int] = {}  # for the first number of a streak, the length at which to check again

    @property
    def has_counted(self) -> bool:
        return bool(self._history.counts.any())

    def note(self, count: Count) -> None:
        """Call before `count` joins the history."""
        if count.counts == 0 or self._is_far_below_neighbours(count):
            self._faint.add(count.number)

    def confirm(self, silence: Silence) -> None:
        """The detector works, and the sample is that dark."""
        self._faint -= {count.number for count in silence.streak}
        if len(silence.streak) >= self._long_streak:
            self._long_streak *= 2

    def postpone(self, silence: Silence) -> None:
        """No place could tell whether the detector works. The streak stays in doubt, and may be judged in hindsight."""
        self._postponed[silence.streak[0].number] = 2 * len(silence.streak)

    def find(self, *, at_end: bool = False) -> Silence | None:
        """The faint counts that call for a check, if any."""
        history = self._history
        streak = list(itertools.takewhile(lambda count: count.number in self._faint, reversed(history)))[::-1]
        shortest = 1 if self.has_counted else _LONG_STREAK // 2
        if streak and len(streak) >= self._postponed.get(streak[0].number, shortest):
            silence = Silence(streak, self._expected(streak), ongoing=True)
            longest = self._long_streak // 2 if at_end else self._long_streak
            if len(streak) >= longest or self._surprise(silence) >= (_LAST_SURPRISE if at_end else _SURPRISE):
                return silence
        if not at_end and len(history) < self._hindsight_at:
            return None
        # A detector may have come back before anything bright was known.
        for faint, group in itertools.groupby(history, key=lambda count: count.number in self._faint):
            old = list(group)
            if faint and len(old) >= _SHORTEST_IN_HINDSIGHT and old != streak:
                silence = Silence(old, self._expected(old), ongoing=False)
                if self._surprise(silence) >= _SURPRISE:
                    return silence
        self._hindsight_at = _HINDSIGHT_GROWTH * len(history)
        return None

    def references(self, silence: Silence, is_masked: Callable[[Mapping[str, float]], bool]) -> list[Reference]:
        """The places at which to test the detector, brightest first. The agent has chosen each before."""
        history = self._history
        if self.has_counted:
            others = history.other_than(silence.streak)
            exposures = history.exposures()
            general = _rate_of_zeros(history.counts[others], exposures[others])
            rates = np.maximum(_least_rates(history.counts, exposures), general)
            bright = np.flatnonzero(others & (history.counts > 0))
            found = [Reference(history[index].target, float(rates[index])) for index in bright]
        else:  # not an earlier point's own place, which the user may have masked
            found = list(silence.expected)
        places: dict[tuple[float, ...], Reference] = {}
        for reference in sorted(found, key=lambda reference: -reference.rate):
            places.setdefault(tuple(reference.target.values()), reference)
        usable = (one for one in places.values() if one.rate > 0 and not is_masked(one.target))
        return list(itertools.islice(usable, _REFERENCES))

    def from_its_onset(self, silence: Silence) -> list[Count]:
        """The streak, and the counts before it if a detector that had lost most of its efficiency explains them best.

        Such a detector still counts a little, which breaks up the streaks.
        """
        history = self._history
        end = history.index(silence.streak[0])
        start = max(end - _FARTHEST_BACK, _FEWEST_FOR_NEIGHBOURS)
        if start >= end:
            return silence.streak
        exposures = history.exposures()
        rates = history.counts / exposures
        order = np.arange(len(history))
        typical = [
            np.median(rates[history.nearest(history[i].target, _NEIGHBOURS, order < i)]) for i in order[start:end]
        ]
        counts = history.counts[start:end]
        gains = np.cumsum(_log_likelihood_ratios(counts, typical * exposures[start:end])[::-1])
        onset = end - 1 - int(gains.argmax())
        if gains.max() < _SURPRISE or np.count_nonzero(history.counts[onset:end]) < _SHORTEST_IN_HINDSIGHT:
            return silence.streak
        return [*history[onset:end], *silence.streak]

    def _is_far_below_neighbours(self, count: Count) -> bool:
        history = self._history
        if len(history) < _FEWEST_FOR_NEIGHBOURS:
            return False
        near = [history[index] for index in history.nearest(count.target, _NEIGHBOURS)]
        own, *exposures = history.exposures([count, *near])
        return bool(count.counts <= _FAINT * own * min(np.array([other.counts for other in near]) / exposures))

    def _expected(self, streak: Sequence[Count]) -> list[Reference]:
        """A low estimate of each one's rate, from all other counts: that of its dimmest neighbour, or of any place."""
        known = self._history if self.has_counted else self._earlier
        others: Mask = known.other_than(streak)
        exposures = known.exposures()
        general = _rate_of_zeros(known.counts[others], exposures[others])
        if others.sum() < _FEWEST_FOR_NEIGHBOURS:
            return [Reference(count.target, general) for count in streak]
        rates = known.counts / exposures
        dimmest = [float(rates[known.nearest(count.target, _NEIGHBOURS, others)].min()) for count in streak]
        return [Reference(count.target, max(rate, general)) for count, rate in zip(streak, dimmest, strict=True)]

    def _surprise(self, silence: Silence) -> float:
        expected = self._history.exposures(silence.streak) * [reference.rate for reference in silence.expected]
        counts = np.array([count.counts for count in silence.streak])
        surprise = float(_log_likelihood_ratios(counts, expected).sum())
        # One low count that is not zero is more often the edge of a sharp peak.
        return surprise if len(counts) > 1 or not counts.any() else 0.0


def _log_likelihood_ratios(counts: Array, expected: Array) -> Array:
    """Of Poisson counts, for a mean of `_FAINT * expected` against one of `expected`."""
    return (1 - _FAINT) * expected + counts * math.log(_FAINT)


def _least_rates(counts: Array, exposures: Array) -> Array:
    return np.asarray(np.maximum(counts - 2 * np.sqrt(counts), 0) / exposures)


def _rate_of_zeros(counts: Array, exposures: Array) -> float:
    """The one rate at which as many counts would be zero as were, and one more. Bright counts do not raise it."""
    zeros = np.count_nonzero(counts == 0) + 1
    if zeros >= len(counts):
        return 0.0
    highest = math.log(2 * len(counts)) / exposures.min()
    return float(brentq(lambda rate: np.exp(-rate * exposures).sum() - zeros, 0, highest, rtol=1e-3))
