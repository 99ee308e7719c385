"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006), with moves learnt from the population.

A likelihood comes in by powers, each of which halves the effective sample size. After each, the particles are
resampled, and moved by Metropolis steps until they have forgotten where they stood.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.stats import qmc

from .. import checks
from ..checks import Array
from .mixture import Mixture
from .priors import GivenPriors, LogDensity, Priors, checked_logs
from .samples import Samples, effective_size, resample

Seed = int | Sequence[int] | np.random.Generator

MIN_SIZE = 32
MAX_SIZE = 1_000_000
MAX_PARAMETERS = 24
_KEPT = 0.5  # the share of the effective size that a power leaves
_MEMORY = 0.4  # the correlation with where the particles stood, at which they may stop
_LAST_MEMORY = 0.15  # the same at the last power, after which nothing else will move them
_COLLAPSED = 10.0  # a redundancy
_MOST_SWEEPS = 40
_MOST_POWERS = 300
_MOVES = ("draw", "nudge", "draw", "difference")
_PRIOR, _OLD, _NEW = range(3)  # the columns of the particles' logarithms: the prior, and the two likelihoods


@dataclass(frozen=True, eq=False, repr=False)
class Population(Samples):
    """Samples of a posterior, with all that is needed to carry them on as data arrive.

    Attributes
    ----------
    priors : Priors
    log_likelihood : array (n,)
        Of each row, for all the data.
    log_evidence : float
        The logarithm of the likelihood's mean over the priors.
    evaluations : int
        The rows at which a likelihood was asked for.
    log_prior_mass : float
        Of the priors' density, which a joint factor changes.
    """

    priors: Priors
    log_likelihood: Array
    log_evidence: float
    evaluations: int
    log_prior_mass: float = 0.0

    @property
    def log_density(self) -> Array:
        """Of the posterior at each row, up to a constant."""
        return self.priors.log_density(self.x) + self.log_likelihood

    @property
    def best(self) -> Array:
        """The row of the highest posterior density."""
        return np.asarray(self.x[np.argmax(self.log_density)])


def sample_posterior(
    log_likelihood: LogDensity | None, priors: GivenPriors, size: int = 1000, seed: Seed = 0, *, warn: bool = True
) -> Population:
    """Sample a posterior, and find its evidence.

    Parameters
    ----------
    log_likelihood : callable or None
        It takes rows of parameters, all of which the priors allow, and gives a number for each. With None, the
        samples are of the prior.
    priors : dict or Priors
    size : int
        How many samples.
    seed : int, list of int or numpy.random.Generator
    warn : bool
        Whether to give a `PoorSampleWarning` if they are worth few independent ones.

    Returns
    -------
    Population
        Its samples have equal weights.
    """
    priors = Priors.of(priors)
    rng = np.random.default_rng(seed)
    size = checks.whole("the number of samples", size, MIN_SIZE, MAX_SIZE)
    if len(priors) > MAX_PARAMETERS:
        raise ValueError(f"the sampler takes at most {MAX_PARAMETERS} parameters, not {len(priors)}")
    x = priors.quantile(qmc.Sobol(len(priors), rng=rng).random_base2((size - 1).bit_length())[:size])
    population = Population(
        names=priors.names,
        x=x,
        weights=np.full(size, 1 / size),
        redundancy=1.0,
        priors=Priors(priors.each),
        log_likelihood=np.zeros(size),
        log_evidence=0.0,
        evaluations=0,
    )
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
    """Carry a population on to further data.

    While the weights stay even enough, only they change: `x` is the same array, and the one call is to
    `new_log_likelihood`.

    Parameters
    ----------
    population : Population
    log_likelihood : callable or None
        Of the data that it has had; None if none.
    new_log_likelihood : callable
        Of the further data.
    seed : int, list of int or numpy.random.Generator
    settle : bool
        Whether the particles are always moved, and end with equal weights.
    warn : bool
        As for `sample_posterior`.

    Returns
    -------
    Population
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
    priors = start.priors
    size = len(start)
    evaluations = start.evaluations + size

    def evaluate(x: Array) -> Array:
        """Columns of the prior, in the coordinates of the moves, and of the old and the new likelihood."""
        nonlocal evaluations
        logs = np.full((len(x), 3), -np.inf)
        prior = priors.log_density(x)
        if (allowed := np.isfinite(prior)).any():
            x = x[allowed]
            logs[allowed, _PRIOR] = prior[allowed] + np.log(x[:, priors.logarithmic]).sum(axis=1)
            logs[allowed, _OLD] = 0.0 if old is None else checked_logs(source, old(x), x)
            logs[allowed, _NEW] = checked_logs(source, new(x), x)
            evaluations += len(x)
        return logs

    x = start.x
    weights = start.weights
    redundancy = start.redundancy
    log_evidence = start.log_evidence
    prior = priors.log_density(x) + np.log(x[:, priors.logarithmic]).sum(axis=1)
    logs = np.column_stack([prior, start.log_likelihood, checked_logs(source, new(x), x)])
    left = 1.0  # of the new likelihood's power
    if not weights[np.isfinite(logs[:, _NEW])].any():
        raise ValueError(f"{source} is zero at all of {size} samples. Check it, or give narrower priors")
    worst = redundancy if settle else 1.0
    for powers_left in reversed(range(_MOST_POWERS)):
        step = _next_step(weights, logs[:, _NEW], left) if powers_left else left
        weights, log_mean = _reweighted(weights, logs[:, _NEW], step)
        left -= step
        log_evidence += log_mean
        if not left and not settle and effective_size(weights) > _KEPT * size:
            break
        metropolis = _Metropolis(x, weights, priors, rng)
        chosen = resample(weights, size, rng)
        x, logs, memory = metropolis.run(x[chosen], logs[chosen], evaluate, 1 - left)
        # Copies of one particle are still alike by the square of what each remembers of it.
        redundancy = min(1 + memory**2 * (redundancy * size / effective_size(weights) - 1), size)
        worst = max(worst, redundancy)
        weights = np.full(size, 1 / size)
        if not left:
            break
    if worst > _COLLAPSED:  # the particles may mix well now only because they have lost all modes but one
        redundancy = worst
    return dataclasses.replace(
        start,
        x=x,
        weights=weights,
        redundancy=redundancy,
        log_likelihood=logs[:, _OLD] + logs[:, _NEW],
        log_evidence=log_evidence,
        evaluations=evaluations,
    )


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


class _Metropolis:
    """Metropolis steps of all particles at once, in coordinates in which the population is white.

    Draws from a mixture jump between modes and along ridges. Nudges within its parts serve where it fits badly, and
    differences of other particles (ter Braak, 2006) need no fit at all.
    """

    def __init__(self, x: Array, weights: Array, priors: Priors, rng: np.random.Generator) -> None:
        self._logarithmic = priors.logarithmic
        self._rng = rng
        cloud = Samples(priors.names, self._scaled(x), weights, 1.0)
        self._centre = cloud.mean
        spread = np.maximum(cloud.std, 1e-14 * np.abs(cloud.mean) + 1e-150)
        root = np.linalg.cholesky(cloud.covariance / np.outer(spread, spread) + 1e-13 * np.eye(len(spread)))
        self._root = spread[:, None] * root
        self._inverse = np.linalg.inv(root) / spread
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
        powers = np.array([1, 1, max(power, 1e-300)])
        white = self._white(x)
        origin = white.copy()
        unmoved = np.ones(len(x), dtype=bool)
        memory = 1.0
        belonging, log_proposal = self._mixture.weigh(white)
        for sweep in range(_MOST_SWEEPS):
            move = _MOVES[sweep % len(_MOVES)]
            proposed = self._propose(move, white, belonging)
            new_x = self._natural(proposed)
            new_logs = evaluate(new_x)
            new_belonging, new_log_proposal = self._mixture.weigh(proposed)
            log_ratio = (new_logs - logs) @ powers + (move != "difference") * (log_proposal - new_log_proposal)
            taken = -self._rng.exponential(size=len(x)) < log_ratio
            for now, new in ((x, new_x), (white, proposed), (logs, new_logs), (log_proposal, new_log_proposal)):
                now[taken] = new[taken]
            belonging = np.where(taken, new_belonging, belonging)
            unmoved &= ~taken
            memory = max(float(unmoved.mean()), _correlation(origin, white))
            if sweep and memory < (_LAST_MEMORY if power == 1 else _MEMORY):
                break
        return x, logs, memory

    def _propose(self, move: str, white: Array, belonging: Array) -> Array:
        rng = self._rng
        size, dimension = white.shape
        if move == "draw":
            return self._mixture.draw(size, rng)
        if move == "nudge":
            return self._mixture.nudge(white, belonging, 0.2 ** rng.random(size), rng)
        scales = 2.38 / math.sqrt(2 * dimension) * 0.03 ** rng.random((size, 1))
        return np.asarray(white + scales * (white[rng.permutation(size)] - white[rng.permutation(size)]))


def _correlation(before: Array, after: Array) -> float:
    """The largest of any coordinate, less what chance gives."""
    before = before - before.mean(axis=0)
    after = after - after.mean(axis=0)
    spreads = np.sqrt((before**2).sum(axis=0) * (after**2).sum(axis=0))
    largest = float(((before * after).sum(axis=0) / np.maximum(spreads, 1e-300)).max())
    chance = 1 / math.sqrt(len(before))
    return (largest - chance) / (1 - chance)
