"""Kernels whose code is not ours: scikit-learn's, and plain functions."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.stats import qmc

from ..checks import Array
from ..storage import to_json
from .base import VARIANCE_SPREAD, Kernel, Space

_STEP = 1e-5
_BLOCK = 64


class _Foreign(Kernel):
    """It gives only whole matrices, and no derivatives between two sets of points, so those are differences."""

    def __init__(self, code: Any) -> None:
        self.code = code

    def to_json(self) -> dict[str, Any]:
        return dict(to_json(self.code))

    @abstractmethod
    def _matrix(self, theta: Array, a: Array, b: Array) -> Array: ...

    def _check(self, space: Space, size: int) -> None:
        name, x = self.to_json()["name"], qmc.Sobol(len(space.names), rng=np.random.default_rng(0)).random(64)
        try:
            whole, part = (self._matrix(np.zeros(size), x, b) for b in (x, x[:3]))
        except (ValueError, IndexError, TypeError) as error:
            raise ValueError(f"{name} is no kernel on rows of the axes {space.names}: {error}") from error
        if part.shape != (64, 3) or not np.isfinite(whole).all():
            raise ValueError(f"{name} must give a finite matrix with a row for each of a and a column for each of b")
        slack = 1e-8 * np.abs(whole).max()
        if np.abs(whole - whole.T).max() > slack or np.linalg.eigvalsh(whole).min() < -slack:
            raise ValueError(f"{name} is no kernel: its matrix is not symmetric and positive semi-definite")

    def value(self, theta: Array, a: Array, b: Array) -> Array:
        if a.ndim == 3:
            return self._matrix(theta, a[:, 0], b[0])
        blocks = (slice(start, start + _BLOCK) for start in range(0, len(a), _BLOCK))
        return np.concatenate([np.empty(0), *(self._matrix(theta, a[rows], b[rows]).diagonal() for rows in blocks)])

    def slopes(self, theta: Array, a: Array, b: Array) -> Iterator[Array]:
        for step in _STEP * np.eye(len(theta)):
            yield (self.value(theta + step, a, b) - self.value(theta - step, a, b)) / (2 * _STEP)


class ScikitLearn(_Foreign):
    """Its free hyperparameters are learnt within its own bounds."""

    def bind(self, space: Space) -> Array:
        if any("noise_level" in parameter.name for parameter in self.code.hyperparameters):
            raise ValueError("leave WhiteKernel out: the noise of each point is known, and is no part of the kernel")
        self._start, self._bounds = self.code.theta, self.code.bounds.reshape(-1, 2).T
        self._check(space, len(self._start))
        return np.full(len(self._start), VARIANCE_SPREAD)

    def _logarithms(self, theta: Array) -> Array:
        return np.asarray(np.clip(self._start + theta, *self._bounds))

    def _matrix(self, theta: Array, a: Array, b: Array) -> Array:
        return np.asarray(self.code.clone_with_theta(self._logarithms(theta))(a, b), dtype=float)

    def learnt(self, theta: Array) -> dict[str, float]:
        return {f"parameter_{i}": float(value) for i, value in enumerate(np.exp(self._logarithms(theta)))}


class Function(_Foreign):
    """`code(a (n, d), b (m, d))` gives (n, m). Only a factor on it is learnt."""

    code: Callable[[Array, Array], Any]

    def bind(self, space: Space) -> list[float]:
        self._check(space, 1)
        return [VARIANCE_SPREAD]

    def _matrix(self, theta: Array, a: Array, b: Array) -> Array:
        return np.asarray(np.exp(theta[0]) * np.asarray(self.code(a, b), dtype=float))

    def learnt(self, theta: Array) -> dict[str, float]:
        return {"variance": float(np.exp(theta[0]))}
