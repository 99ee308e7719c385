"""A kernel fitted to values with Gaussian noise, without an agent."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import Array
from ..gp import Posterior, fit_kernel
from .base import BoundKernel, Space, as_kernel

MAX_POINTS = 2000
_REACH = 5.0  # standard deviations of the prior


def refit(
    kernel: BoundKernel, unit: Array, y: Array, noise: Array, restarts: int, rng: np.random.Generator
) -> BoundKernel:
    """The likeliest hyperparameters under their prior, from the present ones and `restarts` draws from that prior."""
    spread = kernel.form.spread
    if not len(spread):
        return kernel
    starts = np.vstack([kernel.theta, spread * rng.normal(size=(restarts, len(spread)))])
    bounds = _REACH * np.column_stack([-spread, spread])
    return fit_kernel(kernel, unit, y, noise, starts=starts, bounds=bounds, climbs=2, spread=spread).kernel


class Regression:
    """A kernel fitted to values with Gaussian noise, without an agent.

    The model is ``y = f(x) + noise``, where f is a Gaussian process of mean zero. The kernel's hyperparameters are set
    to the most probable ones, given the values.

    Parameters
    ----------
    kernel : Kernel
        Its stated values are where the fit starts.
    space : SearchSpace
        The axes and their ranges.
    x : array of shape (n, d)
        Up to 2,000 points, in the space's coordinates.
    y : array of shape (n,)
        The value at each point.
    noise : float or array of shape (n,)
        The standard deviation of all the values, or of each. It must be above zero.
    restarts : int
        How many more starts for the fit are drawn from the prior; by default 4.

    Attributes
    ----------
    kernel : BoundKernel
        The fitted kernel. Its ``learnt()`` gives the hyperparameters by name.
    """

    def __init__(
        self, kernel: Any, space: Space, x: ArrayLike, y: ArrayLike, noise: ArrayLike, *, restarts: int = 4
    ) -> None:
        self._space = space
        unit = space.to_unit(space.as_points(x))
        values = np.asarray(y, dtype=float)
        noise = np.asarray(noise, dtype=float)
        checks.whole("the number of points", len(unit), 1, MAX_POINTS)
        if values.shape != (len(unit),) or not np.isfinite(values).all():
            raise ValueError(f"y must be a finite number for each of the {len(unit)} points")
        if noise.shape not in ((), values.shape) or not (np.isfinite(noise) & (noise > 0)).all():
            raise ValueError("noise must be above zero: one standard deviation, or one for each point")
        variances = np.broadcast_to(noise**2, values.shape)
        restarts = checks.whole("restarts", restarts, high=1000)
        self.kernel = refit(as_kernel(kernel).on(space), unit, values, variances, restarts, np.random.default_rng(0))
        self._posterior = Posterior(self.kernel, unit, values, variances)

    def predict(self, x: ArrayLike) -> tuple[Array, Array]:
        """The mean and the standard deviation, without the noise."""
        mean, variance = self._posterior.predict(self._space.to_unit(self._space.as_points(x)))
        return mean, np.sqrt(variance)
