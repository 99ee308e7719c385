"""The course of a map's ridge about one of its points: straight, or with a kink at the corner of a path."""

import math
from typing import NamedTuple, Self

import numpy as np

from ..checks import Array, Mask
from ..inference.rate_map import Predictor

_STEP = 0.03  # of each range: how far the map is followed from a peak, to find the branch's slope
_TURNS = np.radians(np.linspace(-85, 85, 69))
_ABOUT_THE_CORNER = np.linspace(-1, 1, 21)  # widths, within which the ridge is found again


class Ridge(NamedTuple):
    """All its values of q are offsets from the point."""

    slope: float  # dE/dq
    corner: float = 0.0
    side: int = 0  # of the corner on which the other leg lies; 0 without a corner
    other_slope: float = 0.0
    low: float = -math.inf  # beyond these lie further legs, of which it knows nothing
    high: float = math.inf

    @classmethod
    def through(cls, rate_map: Predictor, q: float, energy: float, width: float, reach: float) -> Self:
        """At a peak of this full `width`. It turns at the nearest corner, if that is within `reach`."""
        kinks = rate_map.space.kinks
        if not len(kinks) or np.abs(kinks - q).min() > reach:
            return cls(_slope(rate_map, q, energy, -math.inf, math.inf))
        nearest = int(np.abs(kinks - q).argmin())
        low, corner, high = np.r_[-math.inf, kinks, math.inf][nearest : nearest + 3].tolist()
        side = 1 if q < corner else -1
        own_leg, other_leg = [(low, corner), (corner, high)][::side]
        slope = _slope(rate_map, q, energy, *own_leg)
        energies = energy + slope * (corner - q) + width * _ABOUT_THE_CORNER
        rates, _ = rate_map.predict(np.column_stack([np.full(len(energies), corner), energies]))
        other_slope = _slope(rate_map, corner, energies[rates.argmax()], *other_leg)
        return cls(slope, corner - q, side, other_slope, low - q, high - q)

    def beyond(self, dq: Array) -> Array:
        """How far these lie past the corner; 0 on the point's own leg."""
        return np.maximum(self.side * (dq - self.corner), 0)

    def rise(self, dq: Array) -> Array:
        """In energy, from the point."""
        return self.slope * dq + (self.other_slope - self.slope) * self.side * self.beyond(dq)

    def covers(self, dq: Array) -> Mask:
        return (self.low <= dq) & (dq <= self.high)


def _slope(rate_map: Predictor, q: float, energy: float, low: float, high: float) -> float:
    """The direction in which the map falls least, on the leg from `low` to `high`."""
    span = rate_map.space.span
    steps = _STEP * np.column_stack([np.cos(_TURNS), np.sin(_TURNS)]) * span
    room = {-1: q - low, 1: high - q}
    ways = [way for way in room if room[way] >= min(_STEP * span[0], max(room.values()))]
    rates = [rate_map.predict(np.array([q, energy]) + way * steps)[0] for way in ways]
    dq, de = steps[np.prod(rates, axis=0).argmax()]
    return float(de / dq)
