"""The default agent's acquisition: what a count would take from the error of the whole map."""

import numpy as np

from ..checks import Array, Mask
from ..gp.steps import Steps
from ..inference.rate_fit import RateFit
from ..inference.rate_posterior import RatePosterior
from ..inference.structure import Structure
from ..space.search_space import SearchSpace
from .map_candidates import OPTIMISM, MapLoss, WholeMap
from .protocol import Acquisition, Candidates, Gains, Selection
from .settings import MappingSettings

_LARGEST_SQUARED_ERROR = 1e6  # times the signal: a map without any has this, and not infinity


class MapErrorGains(Gains):
    """To first order in the error of the rate."""

    def __init__(self, loss: MapLoss, posterior: RatePosterior) -> None:
        self._loss = loss
        self._posterior = posterior
        self._references = slice(len(loss.areas))

    @property
    def error(self) -> float:
        """The expected error of the map, over its signal (Eq. 7)."""
        loss = self._loss
        posterior = self._posterior
        rates = posterior.rates()[self._references]
        signal = np.maximum(loss.capped(rates) - loss.background, 0)
        squared_error = loss.areas @ (loss.per_variance(posterior, rates) * posterior.variance[self._references])
        squared_signal = loss.areas @ (loss.signal_weight(posterior, rates) * signal**2)
        return float(np.sqrt(squared_error / max(squared_signal, squared_error / _LARGEST_SQUARED_ERROR, 1e-300)))

    def _gains(self, seconds: Array | float) -> Array:
        """Up to a factor. A count takes covariance^2 / (the variance of its outcome) from each reference's variance."""
        posterior = self._posterior
        rates = posterior.rates(OPTIMISM)[self._references]
        weights = self._loss.areas * self._loss.per_variance(posterior, rates)
        summed = np.square(posterior.covariance) @ (weights / weights.max()).astype(np.float32)
        return summed.astype(float) / posterior.outcome_variance(seconds)

    def best(self, seconds: Array, costs: Array, allowed: Mask) -> Selection | None:
        merits = allowed * self._gains(seconds) / costs
        return Selection(int(merits.argmax()), {}) if merits.max() > 0 else None

    def at(self, rows: np.ndarray, seconds: float) -> Array:
        """As shares of the best candidate's."""
        gains = self._gains(seconds)
        return np.asarray(gains[rows] / gains.max())

    def figures(self) -> dict[str, float]:
        return {}


class MapError(Acquisition[MapErrorGains]):
    """Lowers the weighted squared error of the rate, until that is the share of the signal that `settings` ask for."""

    phase = "log-GP"

    def __init__(self, space: SearchSpace, seed: int, settings: MappingSettings, structure: Structure) -> None:
        self._map = WholeMap(space, seed, settings, structure)
        self._wanted_error = settings.precision
        self.places = self._map.places
        self.figure_names = []

    def first_points(self) -> Array:
        return self._map.first_points()

    def candidates(self, fit: RateFit) -> Steps[Candidates[MapErrorGains]]:
        return self._map.candidates(fit, lambda loss, _, posterior: MapErrorGains(loss, posterior))

    def reached(self, error: float) -> str | None:
        if self._wanted_error is None or not error <= self._wanted_error:
            return None
        return f"the map's estimated error is {error:.1%} of its signal, and {self._wanted_error:.1%} was asked"
