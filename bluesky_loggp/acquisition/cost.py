"""What a measurement costs in beam time, and how long it pays to count."""

import numpy as np

from ..checks import Array
from ..inference.observations import Observations
from ..inference.rate_posterior import RatePosterior
from ..space.search_space import SearchSpace
from .settings import MappingSettings

# Shares of the nominal counting time.
_LEAST_OVERHEAD = 0.05  # even without a move, or the best count would be ever shorter
_UNKNOWN_OVERHEAD = 0.5  # where the space does not say how long moves take
_RAMP_SHARE = 0.2  # of the time counted so far: may go into changes of the channel or the sample environment


class MoveCost:
    """The seconds that a point is charged beside its count.

    Parameters
    ----------
    space : SearchSpace
        It gives the times of moves.
    count_time : float
        The nominal counting time.
    move_weight : float
        How many times a move is charged. A greedy rule undercharges moves: it never pays for having to come back to a
        place that it left too soon.
    """

    def __init__(self, space: SearchSpace, count_time: float, move_weight: float) -> None:
        self._space = space
        self._count_time = count_time
        self._move_weight = move_weight

    def overhead(self, here: Array | None, points: Array, history: Observations | None = None) -> Array:
        """The charge for each of `points`, coming from `here`, as `last_position` gives it.

        Given the `history` of a run, a ramp of the sample environment or a change of channel is free once counting has
        earned its time. One ramp serves many points, and charged to the first of them, a slow one would never be made.
        """
        space = self._space
        if here is None or not space.has_move_time:
            return np.full(len(points), _UNKNOWN_OVERHEAD * self._count_time)
        seconds = space.move_time(here, points)
        if history is not None and (space.channels or space.dimension > 2):
            ramps = space.ramp_time(here[None], points)
            seconds = np.maximum(seconds - ramps * (ramps <= self._ramp_allowance(history)), 0)
        return _LEAST_OVERHEAD * self._count_time + self._move_weight * seconds

    def _ramp_allowance(self, history: Observations) -> float:
        """The seconds that counting has earned for ramps and that they have not used. Debts are forgiven."""
        ramps = self._space.ramp_time(history.targets[:-1], history.targets[1:])
        balance = np.cumsum(np.r_[0, _RAMP_SHARE * history.count_times[1:] - ramps])
        return float(balance[-1] - balance.min())


def last_position(space: SearchSpace, observations: Observations, pending: Array) -> Array | None:
    """Where the instrument will be after the `pending` points. Earlier data may end where it cannot be: then None."""
    known = pending if len(pending) else observations.targets
    return known[-1] if len(known) and space.reachable(known[-1:])[0] else None


def best_count_times(posterior: RatePosterior, overhead: Array, settings: MappingSettings) -> Array:
    """For each of the posterior's places, the seconds that gain most for each second spent.

    A count of t seconds gains in proportion to t / (t + h), where h would halve the variance there. Over t + overhead,
    that is largest at t = sqrt(overhead h).
    """
    return np.clip(np.sqrt(overhead / posterior.halving_rate()), settings.min_count_time, settings.max_count_time)


def rounded_count_time(seconds: float, settings: MappingSettings) -> float:
    """To two digits, as a person would set it, but within the bounds."""
    return settings.bounded(float(f"{seconds:.2g}"))
