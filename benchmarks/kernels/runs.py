"""Agents on the simulator's signals, paying for every count and move."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from bluesky_loggp.agents import Agent, SliceSpace
from bluesky_loggp.checks import Array
from sim_devices import Sample

from ..mapping.trial import Experiment, error

BACKGROUND = 0.2
_DARK_WEIGHT = 0.02


class Run(NamedTuple):
    errors: list[float]
    thinking: Array  # processor seconds of each decision


class Map:
    """`signal` gives counts a second at rows of the space's coordinates."""

    def __init__(self, space: SliceSpace, signal: Callable[[Array], Array], nodes: int = 4096) -> None:
        self.space = space
        self._signal = signal
        even = space.from_unit(qmc.Sobol(space.dimension, rng=np.random.default_rng(0)).random(nodes))
        self.nodes = even[space.reachable(even)]
        self._true = signal(self.nodes)

    def error(self, agent: Agent) -> float:
        return error(self._true, agent.predict(self.nodes)[0] - BACKGROUND, _DARK_WEIGHT)

    def experiment(self, agent: Agent) -> Experiment:
        rng = np.random.default_rng(agent.seed)

        def count(unit: Array, seconds: float) -> float:
            return float(rng.poisson((self._signal(self.space.from_unit(unit[None]))[0] + BACKGROUND) * seconds))

        return Experiment(agent, self.space, count)

    def run(self, agent: Agent, hours: Sequence[float]) -> Run:
        experiment = self.experiment(agent)
        errors = [self.error(agent) for _ in experiment.until([3600 * stop for stop in hours])]
        return Run(errors, np.array(experiment.thinking))


def seen(sample: Sample, space: SliceSpace, x: Array, temperature: float | None = None) -> Array:
    """The sample's signal through the spectrometer's resolution."""
    angles = space.spectrometer.angles(space.hkle(x))
    return sample.rate(space.spectrometer, angles, temperature) - sample.background


def times_longer(hours: Sequence[float], errors: Array, other_errors: Array) -> str:
    """What the other takes to the same error: the geometric mean over the errors that both pass, or else a bound."""
    ours, theirs = (-np.log(np.minimum.accumulate(row)) for row in (errors, other_errors))
    if ours[0] > theirs[-1]:
        return f"over {hours[-1] / hours[0]:.2f}"
    if theirs[0] > ours[-1]:
        return f"under {hours[0] / hours[-1]:.2f}"
    levels = np.linspace(max(ours[0], theirs[0]), min(ours[-1], theirs[-1]), 20)

    def log_hours(reached: Array) -> Array:
        reached, first = np.unique(reached, return_index=True)
        return np.interp(levels, reached, np.log(hours)[first])

    return f"{np.exp(np.mean(log_hours(theirs) - log_hours(ours))):.2f}"


def geometric_mean(rows: Sequence[Sequence[float]]) -> Array:
    return np.exp(np.log(rows).mean(axis=0))


def print_table(hours: Sequence[float], errors: dict[str, Array], baseline: str) -> None:
    print(f"| Agent | {' | '.join(f'{h:g} h' for h in hours)} | Beam time saved |\n" + "|---" * (len(hours) + 2) + "|")
    for name, row in errors.items():
        saved = times_longer(hours, row, errors[baseline])
        print(f"| {name} | {' | '.join(f'{value:.3f}' for value in row)} | {saved} times |", flush=True)
