"""The default agent's acquisition: what a count would take from the error of the whole map."""

import numpy as np

from ..checks import Array, Mask
from ..gp.steps import Steps
from ..inference.rate_fit import RateFit
from ..inference.rate_posterior import RatePosterior
from ..inference.structure import Structure
from ..space.search_space import SearchSpace
from .map_candidates import WholeMap
from .map_loss import MapLoss
from .protocol import Acquisition, Candidates, Gains, Selection
from .settings import MappingSettings


class MapErrorGains(Gains):
    """To first order in the error of the rate."""

    def __init__(self, loss: MapLoss, posterior: RatePosterior) -> None:
        self._loss = loss
        self._posterior = posterior

    @property
    def error(self) -> float:
        """The expected error of the map, over its signal (Eq. 7)."""
        return self._loss.relative_error(self._posterior)

    def _gains(self, seconds: Array | float) -> Array:
        """Up to a factor. A count takes covariance^2 / (the variance of its outcome) from each reference's variance."""
        posterior = self._posterior
        weights = self._loss.per_variance(posterior)
        summed = posterior.summed_squares(weights / weights.max())
        return summed / posterior.outcome_variance(seconds)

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
    is_whole_map = True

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
