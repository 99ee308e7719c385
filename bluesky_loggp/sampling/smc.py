"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006), with moves learnt from the population.

A likelihood comes in by powers, each of which halves the effective sample size. After each, the particles are
resampled, and moved by Metropolis steps until they have forgotten where they stood.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.stats import qmc

from .. import checks
from ..checks import Array
from .mixture import Mixture
from .priors import LogDensity, Priors, checked_logs
from .samples import Samples, effective_size, resample

Seed = int | Sequence[int] | np.random.Generator

MIN_SIZE, MAX_SIZE = 32, 1_000_000
MAX_PARAMETERS = 24
_KEPT = 0.5  # the share of the effective size that a power leaves
_MEMORY, _LAST_MEMORY = 0.4, 0.15  # correlations with where the particles stood, at which they may stop
_COLLAPSED = 10.0  # a redundancy
_MOST_SWEEPS = 40
_MOST_POWERS = 300
_MOVES = ("draw", "nudge", "draw", "difference")


@dataclass(frozen=True, eq=False, repr=False)
class Population(Samples):
    """Samples of a posterior, with all that is needed to carry them on as data arrive."""

    priors: Priors
    log_likelihood: Array  # of each row, for all the data
    log_evidence: float
    evaluations: int  # rows at which a likelihood was asked for
    log_prior_mass: float = 0.0  # of the priors' density, which a joint factor changes

    @property
    def log_density(self) -> Array:
        """Of the posterior at each row, up to a constant."""
        return self.priors.log_density(self.x) + self.log_likelihood

    @property
    def best(self) -> Array:
        """The row of the highest posterior density."""
        return np.asarray(self.x[np.argmax(self.log_density)])


def sample_posterior(
    log_likelihood: LogDensity | None, priors: Any, size: int = 1000, seed: Seed = 0, *, warn: bool = True
) -> Population:
    """`size` samples of equal weight, and the evidence. Without a likelihood, they are of the prior.

    `log_likelihood` takes rows of parameters, all of which the priors allow, and gives a number for each.
    """
    priors, rng = Priors.of(priors), np.random.default_rng(seed)
    size = checks.whole("the number of samples", size, MIN_SIZE, MAX_SIZE)
    if len(priors) > MAX_PARAMETERS:
        raise ValueError(f"the sampler takes at most {MAX_PARAMETERS} parameters, not {len(priors)}")
    x = priors.quantile(qmc.Sobol(len(priors), rng=rng).random_base2((size - 1).bit_length())[:size])
    population = Population(priors.names, x, np.full(size, 1 / size), 1.0, Priors(priors.each), np.zeros(size), 0.0, 0)
    if priors.joint is not None:
        tied = _temper(population, None, priors.log_joint, rng, "the prior", settle=True)
        population = dataclasses.replace(
            population, x=tied.x, redundancy=tied.redundancy, priors=priors, log_prior_mass=tied.log_evidence
        )
    if log_likelihood is not None:
        population = _temper(population, None, log_likelihood, rng, "the likelihood", settle=True)
    if warn:
        population.warn_if_poor()
    return population


def update_posterior(
    population: Population,
    log_likelihood: LogDensity | None,
    new_log_likelihood: LogDensity,
    seed: Seed = 0,
    *,
    settle: bool = False,
    warn: bool = True,
) -> Population:
    """Carry `population` on to further data. `log_likelihood` is of the data that it has had, None if none.

    While the weights stay even enough, only they change: `x` is the same array, and the one call is to
    `new_log_likelihood`. With `settle`, the particles are always moved, and end with equal weights.
    """
    updated = _temper(
        population, log_likelihood, new_log_likelihood, np.random.default_rng(seed), "the likelihood", settle
    )
    if warn:
        updated.warn_if_poor()
    return updated


def _temper(
    start: Population, old: LogDensity | None, new: LogDensity, rng: np.random.Generator, source: str, settle: bool
) -> Population:
    priors, size, evaluations = start.priors, len(start), start.evaluations + len(start)

    def evaluate(x: Array) -> Array:
        """Columns of the prior, in the coordinates of the moves, and of the old and the new likelihood."""
        nonlocal evaluations
        logs = np.full((len(x), 3), -np.inf)
        prior = priors.log_density(x)
        if (allowed := np.isfinite(prior)).any():
            x = x[allowed]
            logs[allowed, 0] = prior[allowed] + np.log(x[:, priors.logarithmic]).sum(axis=1)
            logs[allowed, 1] = 0.0 if old is None else checked_logs(source, old(x), x)
            logs[allowed, 2] = checked_logs(source, new(x), x)
            evaluations += len(x)
        return logs

    x, weights, redundancy, log_evidence = start.x, start.weights, start.redundancy, start.log_evidence
    prior = priors.log_density(x) + np.log(x[:, priors.logarithmic]).sum(axis=1)
    logs, left = np.column_stack([prior, start.log_likelihood, checked_logs(source, new(x), x)]), 1.0
    if not weights[np.isfinite(logs[:, 2])].any():
        raise ValueError(f"{source} is zero at all of {size} samples. Check it, or give narrower priors")
    worst = redundancy if settle else 1.0
    for powers_left in reversed(range(_MOST_POWERS)):
        step = _next_step(weights, logs[:, 2], left) if powers_left else left
        weights, log_mean = _reweighted(weights, logs[:, 2], step)
        left, log_evidence = left - step, log_evidence + log_mean
        if not left and not settle and effective_size(weights) > _KEPT * size:
            break
        walk = _Walk(x, weights, priors, rng)
        chosen = resample(weights, size, rng)
        x, logs, memory = walk.run(x[chosen], logs[chosen], evaluate, 1 - left)
        # Copies of one particle are still alike by the square of what each remembers of it.
        redundancy = min(1 + memory**2 * (redundancy * size / effective_size(weights) - 1), size)
        worst = max(worst, redundancy)
        weights = np.full(size, 1 / size)
        if not left:
            break
    if worst > _COLLAPSED:  # the particles may mix well now only because they have lost all modes but one
        redundancy = worst
    found = logs[:, 1] + logs[:, 2], log_evidence, evaluations, start.log_prior_mass
    return Population(start.names, x, weights, redundancy, priors, *found)


def _reweighted(weights: Array, logs: Array, power: float) -> tuple[Array, float]:
    """The weights times a power of the likelihood, and the logarithm of that power's mean."""
    top = logs[weights > 0].max()
    raised = weights * np.exp(power * np.minimum(logs - top, 0))
    return raised / raised.sum(), float(power * top + np.log(raised.sum()))


def _next_step(weights: Array, logs: Array, left: float) -> float:
    allowed = effective_size(weights * np.isfinite(logs))

    def surplus(log_step: float) -> float:
        return effective_size(_reweighted(weights, logs, math.exp(log_step))[0]) - _KEPT * allowed

    least = math.log(left) - 600
    if surplus(math.log(left)) >= 0 or surplus(least) <= 0:
        return left
    return min(math.exp(brentq(surplus, least, math.log(left), xtol=0.02)), left)


class _Walk:
    """Metropolis steps of all particles at once, in coordinates in which the population is white.

    Draws from a mixture jump between modes and along ridges. Nudges within its parts serve where it fits badly, and
    differences of other particles (ter Braak, 2006) need no fit at all.
    """

    def __init__(self, x: Array, weights: Array, priors: Priors, rng: np.random.Generator) -> None:
        self._logarithmic, self._rng = priors.logarithmic, rng
        cloud = Samples(priors.names, self._scaled(x), weights, 1.0)
        self._centre, spread = cloud.mean, np.maximum(cloud.std, 1e-14 * np.abs(cloud.mean) + 1e-150)
        root = np.linalg.cholesky(cloud.covariance / np.outer(spread, spread) + 1e-13 * np.eye(len(spread)))
        self._root, self._inverse = spread[:, None] * root, np.linalg.inv(root) / spread
        self._mixture = Mixture(self._white(x), weights, rng)

    def _scaled(self, x: Array) -> Array:
        scaled = x.copy()
        scaled[:, self._logarithmic] = np.log(x[:, self._logarithmic])
        return scaled

    def _white(self, x: Array) -> Array:
        return np.asarray((self._scaled(x) - self._centre) @ self._inverse.T)

    def _natural(self, white: Array) -> Array:
        x = self._centre + white @ self._root.T
        x[:, self._logarithmic] = np.exp(np.minimum(x[:, self._logarithmic], 700))
        return np.asarray(x)

    def run(
        self, x: Array, logs: Array, evaluate: Callable[[Array], Array], power: float
    ) -> tuple[Array, Array, float]:
        """The moved particles, their logarithms, and how much they remember of where they stood."""
        rng, mixture, powers = self._rng, self._mixture, np.array([1, 1, max(power, 1e-300)])
        white = self._white(x)
        origin, unmoved, memory = white.copy(), np.ones(len(x), dtype=bool), 1.0
        belonging, log_proposal = mixture.weigh(white)
        for sweep in range(_MOST_SWEEPS):
            move = _MOVES[sweep % len(_MOVES)]
            proposed = self._propose(move, white, belonging)
            new_x = self._natural(proposed)
            new_logs, (new_belonging, new_log_proposal) = evaluate(new_x), mixture.weigh(proposed)
            log_ratio = (new_logs - logs) @ powers + (move != "difference") * (log_proposal - new_log_proposal)
            taken = -rng.exponential(size=len(x)) < log_ratio
            for now, new in ((x, new_x), (white, proposed), (logs, new_logs), (log_proposal, new_log_proposal)):
                now[taken] = new[taken]
            belonging = np.where(taken, new_belonging, belonging)
            unmoved &= ~taken
            memory = max(float(unmoved.mean()), _correlation(origin, white))
            if sweep and memory < (_LAST_MEMORY if power == 1 else _MEMORY):
                break
        return x, logs, memory

    def _propose(self, move: str, white: Array, belonging: Array) -> Array:
        rng, (size, dimension) = self._rng, white.shape
        if move == "draw":
            return self._mixture.draw(size, rng)
        if move == "nudge":
            return self._mixture.nudge(white, belonging, 0.2 ** rng.random(size), rng)
        scales = 2.38 / math.sqrt(2 * dimension) * 0.03 ** rng.random((size, 1))
        return np.asarray(white + scales * (white[rng.permutation(size)] - white[rng.permutation(size)]))


def _correlation(before: Array, after: Array) -> float:
    """The largest of any coordinate, less what chance gives."""
    before, after = before - before.mean(axis=0), after - after.mean(axis=0)
    spreads = np.sqrt((before**2).sum(axis=0) * (after**2).sum(axis=0))
    largest = float(((before * after).sum(axis=0) / np.maximum(spreads, 1e-300)).max())
    chance = 1 / math.sqrt(len(before))
    return (largest - chance) / (1 - chance)
