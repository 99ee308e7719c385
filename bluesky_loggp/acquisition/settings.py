"""What a user may tell an agent that counts and chooses its own times."""

from dataclasses import dataclass
from typing import Any, Self

from .. import checks
from ..space.regions import Regions
from ..space.search_space import SearchSpace

MAX_FIRST_POINTS = 1000  # the route through them takes a time that grows as their square
FEWEST_FIRST_POINTS = 5  # a kernel cannot be fitted to fewer
_FIRST_POINTS = {1: 25, 2: 100, 3: 250}  # by the number of ranges: in a plane they find features of 3 % of each range
_FIRST_POINTS_BEYOND = 500

# Counting times, in units of the nominal one.
_SHORTEST = 1 / 30  # 2 s of the usual 60: less would be lost in the move
_FIRST = 2 / 15  # 8 s: the first points need only tell signal from background
_LONGEST = 5.0  # so that no one count takes much of a night

FAINT_SHARE = 0.5  # a tenth off either error is then worth the same

_USUAL_MOVE = 8.0  # seconds between first points on a spectrometer
_FIRST_SHARE = 0.5  # of a budget, at most


def usual_first_points(dimension: int, channels: int = 0) -> int:
    """For so many ranges, in each of the channels."""
    return min(_FIRST_POINTS.get(dimension, _FIRST_POINTS_BEYOND) * max(channels, 1), MAX_FIRST_POINTS)


def first_points_within(space: SearchSpace, count_time: float, hours: float | None, max_points: int | None) -> int:
    """Fewer than usual if they would take over half of a budget: cut short, their route leaves a side unseen."""
    count = usual_first_points(space.ranges, len(space.channels))
    if max_points is not None:
        count = min(count, int(_FIRST_SHARE * max_points))
    if hours is not None:
        seconds_each = _FIRST * checks.positive("count_time", count_time) + _USUAL_MOVE
        count = min(count, int(_FIRST_SHARE * 3600 * hours / seconds_each))
    return max(count, FEWEST_FIRST_POINTS)


@dataclass(frozen=True)
class MappingSettings:
    """The options of `LogGPAgent`, which the other agents that count share. `checked` fills in the defaults.

    Parameters
    ----------
    count_time, min_count_time, max_count_time : float
        The nominal counting time, and the bounds on those that are chosen.
    first_points : int
        How many short counts are spread evenly at the start.
    precision : float or None
        The map's error, as a share of its signal, at which to stop.
    regions : Regions
        The mask and the weights.
    faint_share : float
        The weight of the error that counts all features alike, beside the error that the brightest rule.
    """

    count_time: float
    min_count_time: float
    max_count_time: float
    first_points: int
    precision: float | None
    regions: Regions
    faint_share: float = FAINT_SHARE

    @classmethod
    def checked(
        cls,
        space: SearchSpace,
        count_time: float,
        shortest: float | None,
        longest: float | None,
        first_points: int | None,
        precision: float | None,
        regions: Regions,
        faint_share: float = FAINT_SHARE,
    ) -> Self:
        """Check a user's options. None stands for the default.

        Parameters
        ----------
        space : SearchSpace
            Its axes and channels set the usual number of first points.
        count_time, first_points, precision, regions, faint_share
            As for the class.
        shortest, longest : float or None
            The bounds on counting times. A default bound gives way to the other, if that is stated.

        Returns
        -------
        MappingSettings
        """
        low = _SHORTEST * count_time if shortest is None else checks.positive("min_count_time", shortest)
        high = max(low, _LONGEST * count_time) if longest is None else checks.positive("max_count_time", longest)
        if shortest is not None and low > high:
            raise ValueError(f"min_count_time ({low:g} s) must not exceed max_count_time ({high:g} s)")
        if first_points is None:
            first_points = usual_first_points(space.ranges, len(space.channels))
        first_points = checks.whole("first_points", first_points, FEWEST_FIRST_POINTS, MAX_FIRST_POINTS)
        if precision is not None:
            precision = checks.positive("precision", precision)
            if precision >= 1:
                raise ValueError(f"precision is a share of the signal, such as 0.05 for 5%, not {precision:g}")
        if not 0 <= checks.finite("faint_share", faint_share) <= 1:
            raise ValueError(f"faint_share runs from 0, for bright signal alone, to 1, not {faint_share!r}")
        return cls(count_time, min(low, high), high, first_points, precision, regions, float(faint_share))

    @property
    def first_count_time(self) -> float:
        """The seconds for each of the first points."""
        return self.bounded(_FIRST * self.count_time)

    def bounded(self, seconds: float) -> float:
        """The allowed counting time that is nearest to `seconds`."""
        return min(max(seconds, self.min_count_time), self.max_count_time)

    def to_dict(self) -> dict[str, Any]:
        """The agent's keywords, as plain JSON."""
        names = ("min_count_time", "max_count_time", "first_points", "precision")
        return {name: getattr(self, name) for name in names} | self.regions.to_dict()
