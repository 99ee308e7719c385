"""Learn a kernel of hundreds of parameters from counts, in a few Newton steps.

The curvature is the average information of Gilmour, Thompson and Cullis (1995). It costs little more than the
gradient, and also gives the Occam factor that keeps a flexible kernel from fitting noise.
"""

from typing import NamedTuple

import numpy as np

from ..checks import Array
from .backdrop import Backdrop
from .counts import CountData, newton_step
from .covariance import Covariance
from .solver import Cholesky
from .steps import Steps, finish

BLOCK = 450
_OVERVIEW = 250
_TRIES = 6
_TOLERANCE = 0.1  # in the log evidence
_LONGEST_STEP = 1.5  # in the logarithm of a length or an amplitude


class Learnt(NamedTuple):
    kernel: Covariance
    f: Array  # near the mode
    occam: float  # what the kernel's freedom takes from the log evidence


class _Block:
    """The marginal likelihood of some of the counts, as Gaussian data about the log rates `f`."""

    def __init__(self, kernel: Covariance, fixed: Array, data: CountData, f: Array | None = None) -> None:
        self.fixed = fixed
        self.data = data
        covariance, self._derivatives = kernel.with_gradient(kernel.prepared(data.x))
        self._prior = covariance + fixed
        self.linearise(data.mode(self._prior, data.guess(), steps=2) if f is None else f)

    def linearise(self, f: Array) -> None:
        self.f = f
        self._y, self._noise = self.data.as_gaussian(f)
        self._solver = Cholesky(self._prior, self._noise)
        self._alpha = self._solver.solve(self._y)
        self.loss = 0.5 * self._y @ self._alpha + self._solver.half_log_determinant()

    def approach_mode(self) -> None:
        self.linearise(newton_step(self.f, self._y - self._noise * self._alpha))

    def slope_and_curvature(self) -> tuple[Array, Array]:
        weights = self._solver.inverse()
        weights -= np.outer(self._alpha, self._alpha)
        sums, products = self._derivatives.with_products(weights, self._alpha)
        whitened = self._solver.whiten(products)
        return 0.5 * sums, 0.5 * whitened.T @ whitened


def learn(kernel: Covariance, backdrop: Backdrop, data: CountData, steps: int) -> Learnt:
    """Up to `steps` damped steps from `kernel`. Neighbourhoods of the data count as independent."""
    return finish(learning(kernel, backdrop, data, steps))


def learning(kernel: Covariance, backdrop: Backdrop, data: CountData, steps: int) -> Steps[Learnt]:
    groups = _neighbourhoods(kernel.places(data.x))
    if len(groups) > 1:  # or nothing would keep the warp from folding one neighbourhood onto another
        groups.insert(0, data.spread_rows(_OVERVIEW))
    parts = [data.take(rows) for rows in groups]
    blocks = [_Block(kernel, backdrop.covariance(part.x), part) for part in parts]
    damping = 1.0
    idle = 0
    for step in range(steps):
        yield
        for block in blocks:
            block.approach_mode()
        slopes, curvatures = zip(*(block.slope_and_curvature() for block in blocks), strict=True)
        information = np.sum(curvatures, axis=0)
        if step > 0 and kernel.bent:
            undetermined = Cholesky(_scaled(information, kernel, 1.0)).inverse_triangle().diagonal()
            kernel = kernel.with_learnt_spreads(1 - undetermined)
        slope = sum(slopes) * kernel.spread + kernel.theta / kernel.spread
        before = _loss(kernel, blocks)
        gained = 0.0
        for _ in range(_TRIES):
            move = -Cholesky(_scaled(information, kernel, 1 + damping)).solve(slope) * kernel.spread
            trial = kernel.with_theta(kernel.theta + move / max(1, np.abs(move).max(initial=0) / _LONGEST_STEP))
            try:
                tried = [_Block(trial, block.fixed, block.data, block.f) for block in blocks]
            except np.linalg.LinAlgError:
                tried = []
            if tried and (gain := before - _loss(trial, tried)) > 0:
                kernel = trial
                blocks = tried
                damping = damping / 3
                gained = gain
                break
            damping = 4 * damping + 1
        idle = idle + 1 if gained < _TOLERANCE else 0
        if idle == 2:
            break
    f = np.empty(len(data))
    for rows, block in zip(groups, blocks, strict=True):
        block.approach_mode()
        f[rows] = block.f
    occam = 0.5 * np.linalg.slogdet(_scaled(information, kernel, 1.0))[1] + _penalty(kernel)
    return Learnt(kernel, f, float(occam))


def _neighbourhoods(x: Array) -> list[np.ndarray]:
    """Rows of `x` in groups of at most `BLOCK`, cut across the longest extent. A fit's cost then grows as n."""

    def split(rows: np.ndarray, parts: int) -> list[np.ndarray]:
        if parts == 1:
            return [rows]
        rows = rows[np.argsort(x[rows, x[rows].std(axis=0).argmax()], kind="stable")]
        cut = len(rows) * (parts // 2) // parts
        return split(rows[:cut], parts // 2) + split(rows[cut:], parts - parts // 2)

    return split(np.arange(len(x)), -(-len(x) // BLOCK))


def _scaled(information: Array, kernel: Covariance, ridge: float) -> Array:
    return information * np.outer(kernel.spread, kernel.spread) + ridge * np.eye(len(information))


def _penalty(kernel: Covariance) -> float:
    return float(0.5 * ((kernel.theta / kernel.spread) ** 2).sum())


def _loss(kernel: Covariance, blocks: list[_Block]) -> float:
    return float(sum(block.loss for block in blocks)) + _penalty(kernel)
