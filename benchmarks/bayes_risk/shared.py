"""What the examples share."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from bluesky_loggp import BayesRiskAgent
from bluesky_loggp.checks import Array

T = TypeVar("T")


def timed(work: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    began = time.process_time()
    return work(*arguments), time.process_time() - began


def square(side: int) -> Array:
    """A grid on [-1, 1]^2."""
    return np.stack(np.meshgrid(*[np.linspace(-1, 1, side)] * 2, indexing="ij"), axis=-1).reshape(-1, 2)


def given(agent: BayesRiskAgent, experiment: Callable[..., Any], designs: Array) -> BayesRiskAgent:
    """The same model, with designs that it did not choose."""
    names = (*agent.space.names, *agent.observations.outputs)
    agent.ingest([dict(zip(names, [*x, *np.ravel(experiment(*x))], strict=True)) for x in designs])
    return agent


def rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))
