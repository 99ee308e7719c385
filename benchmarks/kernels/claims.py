"""The claims of Figs. 1-4 and 6-8 of Noack and Sethian (2022), on functions of our own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from bluesky_loggp import SearchSpace
from bluesky_loggp import kernels as k
from bluesky_loggp.checks import Array

NOISE = 0.02
LINE = SearchSpace({"x": (0, 1)})
SQUARE = SearchSpace({"x": (-1, 1), "y": (-1, 1)})
TASKS = SearchSpace({"x": (0, 1)}, channels={"task": [0, 1]})


def anywhere(unit: Array) -> Array:
    return unit


def on_two_edges(unit: Array) -> Array:
    unit[::2, 0] = 0
    unit[1::2, 1] = 0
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


def _chirp(x: Array, y: Array) -> Array:
    return np.sin(1.8 * ((x + 1) ** 2 + (y + 1) ** 2))


class Claim(NamedTuple):
    text: str
    space: SearchSpace
    function: Callable[..., Array]
    points: int
    stationary: k.Kernel
    informed: k.Kernel
    design: Callable[[Array], Array] = anywhere
    worth: int = 0  # times the points, which a symmetry is said to be worth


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
        k.RBF(), k.Symmetric(k.RBF(), k.Mirror(x=0, y=0)), worth=4,
    ),
    "3": Claim(
        "A period", SQUARE,
        lambda x, y: np.exp(np.sin(3 * np.pi * y + 2 * x)) * np.cos(2 * x), 50,
        k.RBF(), k.Symmetric(k.RBF(), k.Periodic(y=2 / 3)), worth=3,
    ),
    "4": Claim(
        "Six-fold rotation", SQUARE, _six_fold, 50,
        k.RBF(), k.Symmetric(k.RBF(), k.Rotation(6, x=0, y=0)), worth=6,
    ),
    "6": Claim(
        "An amplitude that varies, on a line", LINE,
        lambda x: 4 * x**2 * np.sin(45 * x), 30,
        k.Matern(), k.Scaled(k.Matern(), modes=4),
    ),
    "7": Claim(
        "A frequency that rises, by Theorem 2", SQUARE, _chirp, 100,
        k.Matern(), k.Scaled(k.Matern(), modes=4),
    ),
    "7b": Claim(
        "The same, by Eq. 30", SQUARE, _chirp, 100,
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
    deviation: float  # the predicted one, likewise
    low: float  # the root mean square of error / predicted deviation where the coordinates' sum is low; 1 is honest
    high: float  # and where it is high
    surprise: float  # the mean negative log density of the truth


def fitted(claim: Claim, kernel: k.Kernel, points: int, seed: int) -> k.Regression:
    rng = np.random.default_rng(seed)
    space = claim.space
    x = space.from_unit(claim.design(rng.random((points, space.dimension))))
    y = claim.function(*x.T) + NOISE * rng.normal(size=len(x))
    return k.Regression(kernel, space, x, y, NOISE)


def score(claim: Claim, model: k.Regression) -> Score:
    unit = qmc.Sobol(claim.space.dimension, rng=np.random.default_rng(0)).random(1024)
    x = claim.space.from_unit(unit)
    low = unit[:, : claim.space.ranges].mean(axis=1) < 0.5
    true = claim.function(*x.T)
    (mean, std) = model.predict(x)
    squares = ((mean - true) / std) ** 2
    sizes = (np.sqrt(np.mean(values**2)) / true.std() for values in (mean - true, std))
    surprise = np.mean(squares / 2 + np.log(np.sqrt(2 * np.pi) * std))
    return Score(*map(float, (*sizes, np.sqrt(squares[low].mean()), np.sqrt(squares[~low].mean()), surprise)))


def report(seeds: int) -> None:
    def median(claim: Claim, kernel: k.Kernel, points: int) -> Array:
        return np.median([score(claim, fitted(claim, kernel, points, seed)) for seed in range(seeds)], axis=0)

    print(f"Medians of {seeds} seeds; in each cell the stationary kernel, then the informed one\n")
    print("| Fig. | Claim | Error | Deviation | Their ratio, low half | High half | Surprise | More points |")
    print("|---" * 8 + "|")
    for figure, claim in CLAIMS.items():
        scores = (median(claim, kernel, claim.points) for kernel in (claim.stationary, claim.informed))
        cells = [f"{plain:.2f} → {informed:.2f}" for plain, informed in zip(*scores, strict=True)]
        more = claim.worth and f"{median(claim, claim.stationary, claim.worth * claim.points)[0]:.2f} at {claim.worth}x"
        print(f"| {figure} | {claim.text} | {' | '.join(cells)} | {more or ''} |", flush=True)
