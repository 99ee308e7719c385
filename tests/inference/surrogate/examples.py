"""A small process of three outputs, and the same written out as dense matrices."""

import numpy as np
from sklearn.gaussian_process.kernels import Matern

from bluesky_loggp.inference.surrogate.process import Coregionalisation, SurrogateProcess

RNG = np.random.default_rng(0)
MIXING = RNG.normal(size=(3, 3))
MODEL = Coregionalisation(
    RNG.normal(size=3), np.linalg.inv(MIXING), RNG.uniform(0.2, 1, (3, 2)), np.array([0.01, 0.03, 0.002]), 2.5
)
X, VALUES, NODES, CALLS = RNG.random((7, 2)), RNG.normal(size=(7, 3)), RNG.random((5, 2)), RNG.random((4, 2))
NOISE = np.array([[1.0, 0.3, 0], [0.3, 0.5, 0.1], [0, 0.1, 2]])
SURROGATE = SurrogateProcess(MODEL, X, VALUES)


def prior(a, b):
    """The outputs' number runs fastest."""
    return sum(np.kron(Matern(l, nu=2.5)(a, b), np.outer(c, c)) for l, c in zip(MODEL.lengths, MIXING.T, strict=True))


def of_data(x):
    return prior(x, x) + np.diag(np.tile(MODEL.nuggets, len(x)))


def conditioned(at, x=X, values=VALUES):
    gain = np.linalg.solve(of_data(x), prior(x, at)).T
    return np.tile(MODEL.mean, len(at)) + gain @ (values - MODEL.mean).ravel(), prior(at, at) - gain @ prior(x, at)


def gaps(x):
    return (x[:, None] - x[None]).reshape(-1, x.shape[1]).T ** 2
