"""How much more beam time an error will need to fall to a target, from how it has fallen so far.

Counting alone lowers an error as time^-1/2. A map's falls more slowly, since finer detail comes into view, and any
falls faster while the agent is still finding its signal. So a power law is fitted to the latest part of the history,
and is trusted to be no steeper than counting allows. benchmarks/report holds the forecasts against longer runs.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..checks import Array

HORIZON = 6.0  # times the beam time so far, beyond which nothing is forecast

_WINDOW = 3.0  # the law is fitted from this share of the time so far
_LEAST_SPAN = 2.0
_LEAST_POINTS = 12
_NODES = 24  # even in the logarithm, so that the many late decisions do not outweigh the early ones
_COUNTING = 0.5  # the exponent
_FLATTEST = 0.15
_STEEPEST = 1.0
_MOST_SCATTER = 0.12  # of the logarithm about the law
_LEAST_SCATTER = 0.02
_SLOWER = 0.65  # times the exponent, for the late end of the range
_FASTER = 1.3
_DEVIATIONS = 1.5  # of that scatter, on each side


class NoForecastError(ValueError):
    """The history does not say how the error will go on. The message says why."""


class Forecast(NamedTuple):
    """Further seconds of beam time, and the range in which they probably lie."""

    seconds: float
    soonest: float
    latest: float


@dataclass(frozen=True)
class ErrorTrend:
    """The power law that an error has followed of late.

    Attributes
    ----------
    seconds, error : float
        The beam time so far, and the error then.
    exponent : float
        The error has gone as time to minus this power.
    scatter : float
        Of its logarithm about that law.
    """

    seconds: float
    error: float
    exponent: float
    scatter: float

    @classmethod
    def of(cls, seconds: Array, errors: Array) -> "ErrorTrend":
        """From an error at rising beam times. It raises `NoForecastError` if they show no law."""
        known = np.isfinite(seconds) & np.isfinite(errors) & (seconds > 0) & (errors > 0)
        seconds = seconds[known]
        errors = errors[known]
        if not len(seconds) or seconds[-1] < _LEAST_SPAN * seconds[0]:
            raise NoForecastError("the error must first be followed while the beam time doubles")
        begin = max(seconds[0], seconds[-1] / _WINDOW)
        if (seconds >= begin).sum() < _LEAST_POINTS:
            raise NoForecastError("too few points have been counted since the error was first known")
        nodes = np.linspace(math.log(begin), math.log(seconds[-1]), _NODES)
        logs = np.interp(nodes, np.log(seconds), np.log(errors))
        line = np.polyfit(nodes, logs, 1)
        scatter = float(np.std(logs - np.polyval(line, nodes)))
        if scatter > _MOST_SCATTER:
            raise NoForecastError("the error still jumps, as it does while the agent finds new features")
        if -line[0] < _FLATTEST:
            raise NoForecastError("the error has hardly fallen of late, so more time may not lower it")
        if -line[0] > _STEEPEST:
            raise NoForecastError("the error still falls much faster than counting can keep up")
        return cls(float(seconds[-1]), float(errors[-1]), float(-line[0]), max(scatter, _LEAST_SCATTER))

    @property
    def _expected(self) -> float:
        return min(self.exponent, _COUNTING)

    def until(self, target: float) -> Forecast:
        """When the error will first be at `target`. It raises `NoForecastError` if that lies beyond the horizon."""
        if target >= self.error:
            return Forecast(0.0, 0.0, 0.0)
        fall = math.log(self.error / target)
        if fall / self._expected > math.log(HORIZON):
            raise NoForecastError(f"it would take over {HORIZON:g} times the beam time so far, too far to forecast")
        margin = _DEVIATIONS * self.scatter
        return Forecast(
            self.seconds * math.expm1(fall / self._expected),
            self.seconds * math.expm1(max(fall - margin, 0.0) / (_FASTER * max(self.exponent, _COUNTING))),
            self.seconds * math.expm1((fall + margin) / (_SLOWER * self._expected)),
        )

    def errors_at(self, seconds: Array) -> tuple[Array, Array, Array]:
        """The expected error at later beam times, and the least and the most, as `until` takes them."""
        growth = seconds / self.seconds
        margin = math.exp(_DEVIATIONS * self.scatter)
        return (
            self.error * growth**-self._expected,
            self.error / margin * growth ** -(_FASTER * max(self.exponent, _COUNTING)),
            self.error * margin * growth ** -(_SLOWER * self._expected),
        )
