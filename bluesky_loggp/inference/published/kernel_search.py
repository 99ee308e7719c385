"""Kernel optimisations: restarts, the rotation for degenerate lengths, and when to stop."""

from collections.abc import Sequence

import numpy as np

from ...checks import Array
from ...gp import SquaredExponential, fit_kernel
from ...kernels.base import BoundKernel
from ...kernels.regression import refit
from .settings import PublishedSettings

MAX_FIT_POINTS = 500  # the paper's fits see at most 137; a larger batch of earlier data is thinned for them
_FEWER_RESTARTS = 20  # times: a stated kernel costs more, and its values say where to look


class KernelSearch:
    """The kernel, and the frame in which it acts: points of the unit cube times `rotation`.

    A `stated` kernel takes the RBF's place. It is never turned, since its axes mean something.
    """

    def __init__(
        self, names: Sequence[str], seed: int, settings: PublishedSettings, stated: BoundKernel | None = None
    ) -> None:
        dimension = len(names)
        self._names = names
        self._dimension = dimension
        self._seed = seed
        self._settings = settings
        self._bounds = np.log([settings.variance_bounds] + [settings.length_bounds] * dimension)
        self.kernel: SquaredExponential | BoundKernel = stated or SquaredExponential(1.0, np.ones(dimension))
        self.rotation: Array = np.eye(dimension)
        self.rotated = False
        self.history: list[Array] = []

    @property
    def finished(self) -> bool:
        return stagnant(self.history, self._settings)

    def refit(self, unit: Array, y: Array, noise: Array) -> None:
        rng = np.random.default_rng([self._seed, len(y)])
        # Sorted, so that the order in which a batch came makes no difference.
        chosen = np.lexsort((y, *unit.T))
        if len(chosen) > MAX_FIT_POINTS:
            chosen = rng.choice(chosen, MAX_FIT_POINTS, replace=False)
        data = unit[chosen], y[chosen], noise[chosen]
        self._fit(*data, rng)
        if (
            isinstance(self.kernel, SquaredExponential)
            and self._settings.rotate
            and self._dimension > 1
            and self._degeneracy().max() > 0
        ):
            self._turn()
            self._fit(*data, rng)
        self.history.append(self.kernel.theta)

    def learnt(self) -> dict[str, float]:
        if isinstance(self.kernel, BoundKernel):
            return self.kernel.learnt()
        keys = ("variance", *(f"length_{name}" for name in self._names))
        return dict(zip(keys, np.exp(self.kernel.theta).tolist(), strict=True))

    def _fit(self, unit: Array, y: Array, noise: Array, rng: np.random.Generator) -> None:
        if isinstance(self.kernel, BoundKernel):
            self.kernel = refit(self.kernel, unit, y, noise, self._settings.restarts // _FEWER_RESTARTS, rng)
            return
        low, high = self._bounds.T
        starts = rng.uniform(low, high, size=(self._settings.restarts, len(self._bounds)))
        if self.history:
            starts = np.vstack([self.kernel.theta, starts])
        x = unit @ self.rotation
        self.kernel = fit_kernel(
            self.kernel, x, y, noise, starts=starts, bounds=self._bounds, climbs=self._settings.climbs
        ).kernel

    def _degeneracy(self) -> Array:
        """How far each length lies outside the bounds of Eq. 64, as a logarithm; negative inside them."""
        low, high = np.log(self._settings.sound_lengths)
        lengths = self.kernel.theta[1:]
        return np.maximum(low - lengths, lengths - high) - 1e-9

    def _turn(self) -> None:
        """Turn by 45 degrees, between the most and the least degenerate axis. A second turn is the way back."""
        self.rotation = np.eye(self._dimension)
        self.rotated = not self.rotated
        if self.rotated:
            plane = np.sort(np.argsort(self._degeneracy(), kind="stable")[[0, -1]])
            self.rotation[np.ix_(plane, plane)] = np.array([[1, -1], [1, 1]]) / np.sqrt(2)


def stagnant(history: list[Array], settings: PublishedSettings) -> bool:
    """Whether the log hyperparameters of the optimisations so far have ceased to change (Eq. 57)."""
    if len(history) > settings.max_fits:
        return True
    if len(history) < settings.min_fits:
        return False
    recent = np.array(history[-settings.stagnation_window :])
    sizes = np.maximum(np.linalg.norm(recent[1:], axis=1), 1e-12)
    return bool(np.mean(np.linalg.norm(np.diff(recent, axis=0), axis=1) / sizes) <= settings.stagnation_tolerance)
