"""gpCAM and python-adaptive, behind the agents' interface.

Both work on the unit square, and start from the published method's 61 points.
"""

import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.interpolate import griddata

from bluesky_loggp import SearchSpace
from bluesky_loggp.checks import Array
from bluesky_loggp.space.designs import checkerboard

_RETRAIN_GROWTH = 1.3
_SIGNAL_WEIGHT = 3.0


def interpolate(x: Array, values: Array, at: Array) -> Array:
    """Linearly, and by the nearest point outside their hull."""
    linear = griddata(x, values, at)
    return np.where(np.isnan(linear), griddata(x, values, at, method="nearest"), linear)


class Peer(ABC):
    def __init__(self, space: SearchSpace, count_time: float, seed: int) -> None:
        self.space = space
        self.count_time = count_time
        self.rng = np.random.default_rng(seed)
        self._first = checkerboard(11, 2)
        self.x = np.empty((0, 2))
        self.counts = np.empty(0)

    def suggest(self, _count: int) -> list[dict[str, Any]]:
        self._asked = self._first[len(self.x)] if len(self.x) < len(self._first) else self._ask()
        place = dict(zip(self.space.names, self.space.from_unit(self._asked).tolist(), strict=True))
        return [{**place, "count_time": self.count_time}]

    def ingest(self, points: list[dict[str, Any]]) -> None:
        self.x = np.vstack([self.x, self._asked])
        self.counts = np.append(self.counts, points[0]["counts"])
        if len(self.x) >= len(self._first):
            self._tell(slice(None) if len(self.x) == len(self._first) else slice(-1, None))

    def predict(self, x: Array) -> tuple[Array, None]:
        return self._counts_at(self.space.to_unit(x)) / self.count_time, None

    def _counts_at(self, unit: Array) -> Array:
        return interpolate(self.x, self.counts, unit)

    @abstractmethod
    def _ask(self) -> Array: ...

    @abstractmethod
    def _tell(self, new: slice) -> None: ...


class Adaptive(Peer):
    """Learner2D, with its default loss. It refines triangles where a linear interpolation is least sure."""

    def __init__(self, space: SearchSpace, count_time: float, seed: int) -> None:
        from adaptive import Learner2D

        super().__init__(space, count_time, seed)
        self._learner = Learner2D(None, bounds=((0, 1), (0, 1)))

    def _ask(self) -> Array:
        return np.array(self._learner.ask(1)[0][0])

    def _tell(self, new: slice) -> None:
        for x, counts in zip(self.x[new], self.counts[new], strict=True):
            self._learner.tell(tuple(x), counts)


class GpCam(Peer):
    """Its default Matern kernel, with Poisson variances and its move cost, retrained whenever the data grow by 30%.

    Its default acquisition, the variance, only fills space. This one is the deviation, weighted towards signal.
    With `logarithmic` it is `LogGPOptimizer`. It chooses among fresh random `candidates`, or else by its own search.
    """

    def __init__(
        self, space: SearchSpace, count_time: float, seed: int, logarithmic: bool = False, candidates: int | None = 1024
    ) -> None:
        from gpcam import GPOptimizer, LogGPOptimizer

        super().__init__(space, count_time, seed)
        self._logarithmic = logarithmic
        self._kind = LogGPOptimizer if logarithmic else GPOptimizer
        self._candidates = candidates
        self._optimizer: Any = None
        self._scale = 1.0
        self._trained = 0

    def _cost(self, origin: Array, x: Array) -> Array:
        space = self.space
        return 1 + space.move_time(space.from_unit(origin), space.from_unit(np.atleast_2d(x))) / self.count_time

    def _acquisition(self, x: Array, optimizer: Any) -> Array:
        x = np.asarray(x)
        deviation = np.sqrt(optimizer.posterior_covariance(x, variance_only=True)["v(x)"])
        mean = optimizer.posterior_mean(x)["m(x)"]
        counts = self._scale * (np.exp(mean) if self._logarithmic else mean)
        return np.asarray(deviation * (1 + _SIGNAL_WEIGHT * np.clip(counts / max(0.5 * self.counts.max(), 1), 0, 1)))

    def _ask(self) -> Array:
        places: Any = np.array([(0.0, 1.0)] * 2)
        if self._candidates:
            places = list(np.clip(self.rng.uniform(-0.005, 1.005, (self._candidates, 2)), 0, 1))
        return np.ravel(self._optimizer.ask(places, acquisition_function=self._acquisition, position=self.x[-1])["x"])

    def _tell(self, new: slice) -> None:
        counts = self.counts[new] + 0.5  # so that they have a logarithm and a variance
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if self._optimizer is None:
                self._scale = float(counts.max())
                self._optimizer = self._kind(init_hyperparameters=np.array([1, 0.1, 0.1]), cost_function=self._cost)
            self._optimizer.tell(self.x[new], counts / self._scale, counts / self._scale**2)
            if len(self.x) >= _RETRAIN_GROWTH * self._trained:
                bounds = np.array([(1e-3, 100), (0.02, 3), (0.02, 3)])
                self._optimizer.train(hyperparameter_bounds=bounds, method="local", max_iter=30)
                self._trained = len(self.x)

    def _counts_at(self, unit: Array) -> Array:
        if self._optimizer is None:
            return super()._counts_at(unit)
        mean = self._optimizer.posterior_mean(unit)["m(x)"]
        return np.asarray(self._scale * (np.exp(mean) if self._logarithmic else mean) - 0.5)
