"""A map with corrections on top of its raw counts."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array
from ..inference.observations import Observations
from ..inference.rate_map import Predictor
from ..runs.points import condition_of
from ..space.search_space import SearchSpace
from ..space.slice_space import SliceSpace
from ..tas.corrections import RATE, Corrections


class Recorded(NamedTuple):
    """What corrections need to know of a map's points. Each is NaN if it is unknown, or is not one value."""

    monitor_rate: float = math.nan  # counts in a second of typical beam
    temperature: float = math.nan


class CorrectedMap:
    """The `raw` map times a known factor. Its counts are the raw ones, and their exposures are divided by that."""

    def __init__(self, raw: Predictor, corrections: Corrections, recorded: Recorded) -> None:
        if not isinstance(corrections, Corrections):
            raise ValueError(f"corrections must be such as Corrections('S', monitor=1e5), not {corrections!r:.80}")
        self.raw = raw
        self.space = raw.space
        self.corrections = corrections
        self._recorded = recorded
        factors = self.factors(np.vstack([self.space.low, self.space.high, raw.observations.x]))
        if not (factors > 0).all():
            cause = "chi'' is zero at E = 0" if corrections.quantity == "chi" else "the analyser reflects nothing"
            raise ValueError(f"{cause}, and this map reaches that far. Give it a narrower range of en")

    def __str__(self) -> str:
        temperature = self._recorded.temperature if temperature_axis(self.space) is None else math.nan
        return self.corrections.describe(self.space.spectrometer, temperature)

    def of(self, raw: Predictor) -> "CorrectedMap":
        """The same corrections on another map of these points."""
        return CorrectedMap(raw, self.corrections, self._recorded)

    def factors(self, x: Array) -> Array:
        """At rows of coordinates."""
        space = self.space
        axis = temperature_axis(space)
        temperatures = self._recorded.temperature if axis is None else x[:, axis]
        en = np.zeros(len(x)) if space.slice is None else space.hkle(x)[:, 3]
        return self.corrections.factors(space.spectrometer, en, self._recorded.monitor_rate, temperatures)

    @property
    def observations(self) -> Observations:
        seen = self.raw.observations
        return seen.with_exposures(seen.exposures() / self.factors(seen.x))

    def predict(self, x: ArrayLike) -> tuple[Array, Array]:
        points = self.space.as_points(x)
        factors = self.factors(points)
        rate, std = self.raw.predict(points)
        return factors * rate, factors * std


def unit_of(predictor: Predictor) -> str:
    """Of what it predicts."""
    return predictor.corrections.unit if isinstance(predictor, CorrectedMap) else RATE


def temperature_axis(space: SearchSpace) -> int | None:
    """The column of its coordinates that holds the temperature, if any."""
    extra = space.extra_axes if isinstance(space, SliceSpace) else ()
    names = [axis.name for axis in extra if condition_of(axis) == "temperature"]
    return next((space.names.index(name) for name in (*names, "temperature") if name in space.names), None)
