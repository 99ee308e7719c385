"""Kernels whose code is not ours: scikit-learn's, and plain functions. Both give only whole matrices."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc

from ..checks import Array

_TEST_POINTS = 64


class ForeignCode(Protocol):
    """`code` with `size` hyperparameters, whose departures from the stated values are theta."""

    code: Any
    size: int

    def matrix(self, theta: Array, a: Array, b: Array) -> Array: ...

    def learnt(self, theta: Array) -> dict[str, float]: ...


class ScikitLearnCode(ForeignCode):
    """Its free hyperparameters are learnt within its own bounds."""

    def __init__(self, code: Any) -> None:
        if any("noise_level" in parameter.name for parameter in code.hyperparameters):
            raise ValueError("leave WhiteKernel out: the noise of each point is known, and is no part of the kernel")
        self.code = code
        self.size = len(code.theta)
        self._start = code.theta
        self._bounds = code.bounds.reshape(-1, 2).T

    def _logarithms(self, theta: Array) -> Array:
        return np.asarray(np.clip(self._start + theta, *self._bounds))

    def matrix(self, theta: Array, a: Array, b: Array) -> Array:
        return np.asarray(self.code.clone_with_theta(self._logarithms(theta))(a, b), dtype=float)

    def learnt(self, theta: Array) -> dict[str, float]:
        return {f"parameter_{i}": float(value) for i, value in enumerate(np.exp(self._logarithms(theta)))}


class FunctionCode(ForeignCode):
    """`code(a (n, d), b (m, d))` gives (n, m). Only a factor on it is learnt."""

    def __init__(self, code: Callable[[Array, Array], ArrayLike]) -> None:
        self.code = code
        self.size = 1

    def matrix(self, theta: Array, a: Array, b: Array) -> Array:
        return np.asarray(np.exp(theta[0]) * np.asarray(self.code(a, b), dtype=float))

    def learnt(self, theta: Array) -> dict[str, float]:
        return {"variance": float(np.exp(theta[0]))}


def check_is_kernel(foreign: ForeignCode, name: str, axes: Sequence[str]) -> None:
    """Raise a ValueError unless it gives symmetric, positive semi-definite matrices on the unit cube of `axes`."""
    x = qmc.Sobol(len(axes), rng=np.random.default_rng(0)).random(_TEST_POINTS)
    theta = np.zeros(foreign.size)
    try:
        whole = foreign.matrix(theta, x, x)
        part = foreign.matrix(theta, x, x[:3])
    except (ValueError, IndexError, TypeError) as error:
        raise ValueError(f"{name} is no kernel on rows of the axes {axes}: {error}") from error
    if part.shape != (_TEST_POINTS, 3) or not np.isfinite(whole).all():
        raise ValueError(f"{name} must give a finite matrix with a row for each of a and a column for each of b")
    slack = 1e-8 * np.abs(whole).max()
    if np.abs(whole - whole.T).max() > slack or np.linalg.eigvalsh(whole).min() < -slack:
        raise ValueError(f"{name} is no kernel: its matrix is not symmetric and positive semi-definite")
