"""The claims of Figs. 1-4 and 6-8 of Noack and Sethian (2022), on functions of our own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from bluesky_loggp import SearchSpace
from bluesky_loggp import kernels as k
from bluesky_loggp.checks import Array

NOISE = 0.02
LINE, SQUARE = SearchSpace({"x": (0, 1)}), SearchSpace({"x": (-1, 1), "y": (-1, 1)})
TASKS = SearchSpace({"x": (0, 1)}, channels={"task": [0, 1]})


def anywhere(unit: Array) -> Array:
    return unit


def on_two_edges(unit: Array) -> Array:
    unit[::2, 0], unit[1::2, 1] = 0, 0
    return unit


def with_a_gap(unit: Array) -> Array:
    """The second task has no data from 0.1 to 0.4."""
    unit[(unit[:, 0] > 0.1) & (unit[:, 0] < 0.4), 1] = 0
    return unit


def _two_tasks(x: Array, task: Array) -> Array:
    """Alike on the left, and unrelated on the right."""
    right = (1 + np.tanh((x - 0.6) / 0.08)) / 2
    return np.sin(24 * x) * (1 - task * right) + task * right * np.cos(37 * x)


def _six_fold(x: Array, y: Array) -> Array:
    radius = np.hypot(x, y)
    return np.exp(-(((radius - 0.6) / 0.3) ** 2)) * np.tanh(4 * radius) * np.cos(6 * np.arctan2(y, x) + 3 * radius)


class Claim(NamedTuple):
    text: str
    space: SearchSpace
    function: Callable[..., Array]
    points: int
    stationary: k.Kernel
    informed: k.Kernel
    design: Callable[[Array], Array] = anywhere


# fmt: off
CLAIMS = {
    "1": Claim(
        "An additive kernel carries data from two edges over the square", SQUARE,
        lambda x, y: np.sin(4 * x) + y * np.cos(5 * y), 40,
        k.Exponential(0.5), k.Additive(k.Exponential(0.5)), on_two_edges,
    ),
    "2": Claim(
        "Two mirrors", SQUARE,
        lambda x, y: np.cos(7 * np.hypot(x, 0.7 * y)) * np.exp(-y * y) + 0.5 * np.cos(9 * x * y), 50,
        k.RBF(), k.Symmetric(k.RBF(), k.Mirror(x=0, y=0)),
    ),
    "3": Claim(
        "A period", SQUARE,
        lambda x, y: np.exp(np.sin(3 * np.pi * y + 2 * x)) * np.cos(2 * x), 50,
        k.RBF(), k.Symmetric(k.RBF(), k.Periodic(y=2 / 3)),
    ),
    "4": Claim(
        "Six-fold rotation", SQUARE, _six_fold, 50,
        k.RBF(), k.Symmetric(k.RBF(), k.Rotation(6, x=0, y=0)),
    ),
    "6": Claim(
        "An amplitude that varies, on a line", LINE,
        lambda x: 4 * x**2 * np.sin(45 * x), 30,
        k.Matern(), k.Scaled(k.Matern(), modes=4),
    ),
    "7": Claim(
        "A length that varies, on a plane", SQUARE,
        lambda x, y: np.sin(1.8 * ((x + 1) ** 2 + (y + 1) ** 2)), 100,
        k.Matern(), k.NonStationary(0.2),
    ),
    "8": Claim(
        "Two tasks that are alike in one part, with a gap in one", TASKS, _two_tasks, 50,
        k.Matern([0.1, 1]), k.NonStationary([0.1, 1], vary=["lengths"]), with_a_gap,
    ),
}
# fmt: on


class Score(NamedTuple):
    error: float  # the root mean square, over the function's own standard deviation
    low: float  # the root mean square of error / predicted deviation where x is low; 1 is honest
    high: float  # and where it is high
    surprise: float  # the mean negative log density of the truth


def fitted(claim: Claim, seed: int, restarts: int = 4) -> tuple[Array, list[k.Regression]]:
    """The points, and both kernels fitted to the same noisy values there."""
    rng, space = np.random.default_rng(seed), claim.space
    x = space.from_unit(claim.design(rng.random((claim.points, space.dimension))))
    y = claim.function(*x.T) + NOISE * rng.normal(size=len(x))
    return x, [k.Regression(one, space, x, y, NOISE, restarts=restarts) for one in (claim.stationary, claim.informed)]


def score(claim: Claim, model: k.Regression) -> Score:
    unit = qmc.Sobol(claim.space.dimension, rng=np.random.default_rng(0)).random(1024)
    x, low = claim.space.from_unit(unit), unit[:, 0] < 0.5
    true, (mean, std) = claim.function(*x.T), model.predict(x)
    squares = ((mean - true) / std) ** 2
    error = np.sqrt(np.mean((mean - true) ** 2)) / true.std()
    surprise = np.mean(squares / 2 + np.log(np.sqrt(2 * np.pi) * std))
    return Score(*map(float, (error, np.sqrt(squares[low].mean()), np.sqrt(squares[~low].mean()), surprise)))


def report(seeds: int) -> None:
    print(f"Medians of {seeds} seeds; in each cell the stationary kernel, then the informed one\n")
    print("| Fig. | Claim | Error | Error / deviation, low x | High x | Negative log density |\n" + "|---" * 6 + "|")
    for figure, claim in CLAIMS.items():
        scores = np.median([[score(claim, model) for model in fitted(claim, seed)[1]] for seed in range(seeds)], axis=0)
        cells = (f"{plain:.2f} → {informed:.2f}" for plain, informed in scores.T)
        print(f"| {figure} | {claim.text} | {' | '.join(cells)} |", flush=True)
