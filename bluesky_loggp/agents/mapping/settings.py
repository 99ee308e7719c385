"""What a user may tell the default agent."""

from dataclasses import dataclass
from typing import Any, Self

from ... import checks
from ...space.regions import Regions
from ...space.search_space import SearchSpace

MAX_FIRST_POINTS = 1000
FEWEST_FIRST_POINTS = 5
_FIRST_POINTS = {1: 25, 2: 100, 3: 250}
_FIRST_POINTS_BEYOND = 500
# In units of the nominal counting time.
_SHORTEST, _FIRST, _LONGEST = 1 / 30, 2 / 15, 5.0
_USUAL_MOVE = 8.0  # seconds


def usual_first_points(dimension: int, channels: int = 0) -> int:
    """For so many ranges, in each of the channels."""
    return min(_FIRST_POINTS.get(dimension, _FIRST_POINTS_BEYOND) * max(channels, 1), MAX_FIRST_POINTS)


def first_points_within(space: SearchSpace, count_time: float, hours: float | None, max_points: int | None) -> int:
    """Fewer than usual if they would take over half of a budget: cut short, their route leaves a side unseen."""
    count = usual_first_points(space.ranges, len(space.channels))
    if max_points is not None:
        count = min(count, max_points // 2)
    if hours is not None:
        count = min(count, int(1800 * hours / (_FIRST * checks.positive("count_time", count_time) + _USUAL_MOVE)))
    return max(count, FEWEST_FIRST_POINTS)


@dataclass(frozen=True)
class MappingSettings:
    count_time: float
    min_count_time: float
    max_count_time: float
    first_points: int
    precision: float | None
    regions: Regions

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
    ) -> Self:
        """None stands for the default. A default bound gives way to the other bound, if that is stated."""
        low = _SHORTEST * count_time if shortest is None else checks.positive("min_count_time", shortest)
        high = max(low, _LONGEST * count_time) if longest is None else checks.positive("max_count_time", longest)
        if shortest is not None and low > high:
            raise ValueError(f"min_count_time ({low:g} s) must not exceed max_count_time ({high:g} s)")
        if first_points is None:
            first_points = usual_first_points(space.ranges, len(space.channels))
        first_points = checks.whole("first_points", first_points, FEWEST_FIRST_POINTS, MAX_FIRST_POINTS)
        if precision is not None and (precision := checks.positive("precision", precision)) >= 1:
            raise ValueError(f"precision is a share of the signal, such as 0.05 for 5%, not {precision:g}")
        return cls(count_time, min(low, high), high, first_points, precision, regions)

    @property
    def first_count_time(self) -> float:
        return min(max(_FIRST * self.count_time, self.min_count_time), self.max_count_time)

    def to_dict(self) -> dict[str, Any]:
        names = ("min_count_time", "max_count_time", "first_points", "precision")
        return {name: getattr(self, name) for name in names} | self.regions.to_dict()
