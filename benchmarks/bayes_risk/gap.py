"""The beam time in which the gap of the simulated antiferromagnet is known to a given precision."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from bluesky_loggp import BayesRiskAgent, LogGPAgent
from bluesky_loggp.agents.risk import Estimate
from bluesky_loggp.analysis import dispersion

from .shared import rms
from .spectrometer import HOUR, QUANTITIES, SAMPLE, SPACE, experiment, truth

GAP = QUANTITIES["peak_energy"]
PRECISION = 0.02
ZONE_CENTRE = GAP["region"]["q"]
_LINE_SHAPES = 5  # seeds
_MORE_SEEDS = 4  # times the seeds
STOPS = HOUR * 2 ** np.arange(-2, 4.1, 0.5)  # at which a rival's data are judged


class Result(NamedTuple):
    hours: float
    estimate: Estimate


class Scan:
    """What one would do by hand: a constant-Q scan of 53 points of 15 s, there and back."""

    def __init__(self) -> None:
        energies = np.linspace(*SPACE.bounds["en"], 53).tolist()
        self._energies = itertools.cycle(energies + energies[::-1])
        self.observations = []

    def suggest(self, _: int) -> list[dict[str, float]]:
        return [{"q": ZONE_CENTRE, "en": next(self._energies), "count_time": 15.0}]

    def ingest(self, points: list[dict[str, float]]) -> None:
        self.observations += points


def by_risk(seed: int) -> Result:
    """It stops by itself."""
    agent = BayesRiskAgent(SPACE, seed=seed, quantity=GAP, precision=PRECISION)
    list(experiment(agent, SAMPLE, SPACE, seed).until([STOPS[-1]]))
    x = agent.observations.x
    moves = sum(SPACE.move_time(start, end[None])[0] for start, end in itertools.pairwise(x))
    return Result((agent.observations.count_times.sum() + moves) / HOUR, agent.estimate())


def by_rival(rival: Any, seed: int) -> Result:
    """Its counts go through the same estimator. The time is interpolated between the last two stops."""
    stds = []
    for _ in experiment(rival, SAMPLE, SPACE, seed).until(list(STOPS)):
        judge = BayesRiskAgent(SPACE, quantity=GAP)
        judge.ingest(rival.observations)
        estimate = judge.estimate()
        stds.append(estimate.std[0])
        if stds[-1] <= PRECISION:
            break
    crossing = np.interp(-np.log(PRECISION), -np.log(stds[-2:]), np.log(STOPS[: len(stds)][-2:]))
    return Result(float(np.exp(crossing if stds[-1] <= PRECISION else np.log(STOPS[-1]))) / HOUR, estimate)


def by_line_shape(mapper: LogGPAgent) -> float:
    """The error that a map's own `dispersion` states, if it finds the peak."""
    return float(dispersion.find(mapper, [ZONE_CENTRE], SPACE.bounds["en"], 3.0)[1][0, 0, 1])


def report(seeds: int) -> None:
    [true] = truth(SAMPLE, SPACE, GAP, 1000)
    print(
        f"Through the resolution, the peak's centre is at {true:.3f} meV. Hours until it is known to {PRECISION} meV:"
    )
    results: dict[str, list[Result]] = {"Bayes risk": [], "LogGPAgent": [], "constant-Q scan": []}
    fitted = []
    for seed in range(seeds):
        mapper = LogGPAgent(SPACE, seed=seed)
        for name, result in zip(results, (by_risk(seed), by_rival(mapper, seed), by_rival(Scan(), seed)), strict=True):
            results[name].append(result)
        fitted += [by_line_shape(mapper)] if seed < _LINE_SHAPES else []
        row = (f"{name} {own[-1].hours:.2f} ({own[-1].estimate.value[0]:.3f})" for name, own in results.items())
        print(f"seed {seed}:", ", ".join(row), flush=True)
    ours = np.array([result.hours for result in results["Bayes risk"]])
    for name, own in results.items():
        hours = np.array([result.hours for result in own])
        estimates = [result.estimate for result in own]
        held = sum(found.low[0] <= true <= found.high[0] for found in estimates)
        print(
            f"{name}: median {np.median(hours):.2f} h ({hours.min():.2f} to {hours.max():.2f}), of which the agent "
            f"needs {np.median(ours / hours):.2f} (at most {np.max(ours / hours):.2f}); rms error "
            f"{rms([found.value - true for found in estimates]):.3f}; the truth in {held} of {seeds} intervals"
        )
    print(f"A line shape fitted to LogGPAgent's same counts states a median error of {np.nanmedian(fitted):.3f} meV")
    further = [by_risk(seed).estimate for seed in range(seeds, (1 + _MORE_SEEDS) * seeds)]
    held = sum(found.low[0] <= true <= found.high[0] for found in further)
    print(f"With further seeds, the agent has the truth in {held} of {len(further)} intervals")
