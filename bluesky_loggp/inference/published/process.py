"""The Gaussian process on the logarithm of the adjusted intensities."""

import math

import numpy as np

from ...checks import Array
from ...gp import Posterior
from ...gp.lognormal import log_noise_variance, lognormal_std
from ...space.search_space import SearchSpace
from ..observations import Observations
from .kernel_search import KernelSearch
from .levels import IntensityLevels, estimate_levels, looks_flat
from .settings import PublishedSettings

_JITTER = 1e-10  # so that very high counts at one place do not make the covariance singular


class LogProcess:
    """Follows the observations in steps. It has no posterior until some intensity stands above the background."""

    def __init__(
        self,
        space: SearchSpace,
        observations: Observations,
        candidates: Array,
        count_time: float,
        search: KernelSearch,
        settings: PublishedSettings,
    ) -> None:
        self._space = space
        self._seen = observations
        self._count_time = count_time
        self._settings = settings
        self._candidates = space.to_unit(candidates)
        self.search = search
        self.levels: IntensityLevels | None = None
        self._monitor_rate = math.nan
        self._size = 0
        self._posterior: Posterior | None = None

    def advance(self, size: int) -> None:
        """Take a step of the algorithm, with the first `size` observations."""
        self._size = size
        if math.isnan(self._monitor_rate):  # fixed once, since the levels are in its units
            self._monitor_rate = self._seen.monitor_rate(size)
        waiting = self.levels is None and self._settings.wait_for_signal
        if waiting and looks_flat(self._seen.counts[:size], self._shares()):
            return  # fitted to noise, the kernel is flat, and the move cost alone would keep the run in one corner
        if self.levels is None or math.isinf(self.levels.threshold):
            levels = estimate_levels(self._intensities(), self._settings)
            if levels != self.levels:
                self.levels = levels
                self._posterior = None
        if not self.search.finished:
            unit, y, noise = self._data(self.levels)
            if y.any():
                self.search.refit(unit, y, noise)
                self._posterior = None

    def acquisition(self, x: Array | None = None) -> Array | None:
        """The standard deviation of the intensity (Eq. 5) at `x`, or at the candidates."""
        if self.levels is None or not self.search.history:
            return None
        unit, y, noise = self._data(self.levels)
        rotation = self.search.rotation
        if self._posterior is None:
            self._posterior = Posterior(self.search.kernel, unit @ rotation, y, noise, self._candidates @ rotation)
        posterior = self._posterior
        for row in range(len(posterior), len(y)):
            posterior.add(unit[row] @ rotation, y[row], noise[row])
        if x is None:
            moments = posterior.watched_mean, posterior.watched_variance
        else:
            moments = posterior.predict(self._space.to_unit(x) @ rotation)
        return self._settings.floor * lognormal_std(*moments)

    def _shares(self) -> Array:
        """Each point's exposure, as a share of the nominal counting time."""
        return self._seen.exposures(self._monitor_rate)[: self._size] / self._count_time

    def _intensities(self) -> Array:
        """Counts scaled to the nominal counting time."""
        return self._seen.counts[: self._size] / self._shares()

    def _data(self, levels: IntensityLevels) -> tuple[Array, Array, Array]:
        adjusted = levels.adjust(self._intensities(), self._settings.floor)
        # The floor is the unit of intensity, so that the prior mean of zero reads as "no signal".
        y = np.log(adjusted / self._settings.floor)
        noise = log_noise_variance(adjusted * self._shares()) + _JITTER  # Eq. 35, as if these had been counted
        return self._space.to_unit(self._seen.x[: self._size]), y, noise
