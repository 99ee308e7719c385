"""The Bayes risk of a quantity under squared loss, and what each experiment would take from it (Eq. 6).

The risk is the quantity's variance. By the law of total variance, an experiment is expected to lower it by the
variance, over its outcomes, of the quantity's mean. That is called its gain here.

Equation numbers are those of "GaussED: A Python Package for Sequential Experimental Design".
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, roots_hermitenorm
from scipy.stats import qmc

from .. import checks
from ..checks import Array, Mask, Rows
from ..inference.quantities import NodePosterior, Target
from ..inference.quantities.nodes import LARGEST_EXPONENT
from ..space.gaps import first_best

SAMPLES = 512  # of the function, for a risk without a closed form: they give it to about 6 %
_SHORTLIST = 8  # experiments that are judged in full
_APART = 0.0303  # between those, of the extent of all places. It is no round share, which grids would tie with
_ONE_OUTPUT_OUTCOMES = 7  # Gauss-Hermite nodes
_MANY_OUTPUT_OUTCOMES = 16
_MOST_OUTER = 128
_FEWEST_TERMS = 12  # of the exponential's series, which are enough for an exponent up to about 1


@dataclass(frozen=True)
class Experiments:
    """Experiments of k outputs each, under a posterior. The functions take some of their rows."""

    covariance: Array  # (experiments, k, k), without noise
    noise: Array  # (experiments, k) variances
    cross: Callable[[Rows], Array]  # (experiments, k, nodes) covariances with the process
    deviations: Callable[[Rows], Array]  # (experiments, k, SAMPLES), in the posterior's own samples

    def whitening(self, rows: Rows) -> Array:
        """Matrices that make the noisy outputs of each experiment independent, and of variance 1."""
        noise = self.noise[rows]
        if noise.shape[1] == 1:
            return np.asarray((np.maximum(self.covariance[rows], 0) + noise[..., None]) ** -0.5)
        scale = noise**-0.5
        values, vectors = np.linalg.eigh(self.covariance[rows] * scale[:, :, None] * scale[:, None, :])
        return np.asarray(vectors.mT * scale[:, None, :] / np.sqrt(1 + np.maximum(values, 0))[..., None])

    def shifts(self, rows: Rows) -> Array:
        """(experiments, k, nodes): how far the process's mean moves for each whitened output."""
        cross = self.cross(rows)
        whitening = self.whitening(rows).astype(cross.dtype)
        return np.asarray(whitening * cross if cross.shape[1] == 1 else whitening @ cross)


class Risk(ABC):
    """The risk of one quantity under one posterior."""

    now: float  # before any further experiment

    @abstractmethod
    def gains(self, experiments: Experiments, rows: Rows) -> Array:
        """Of these `rows` of the experiments."""

    def rough_gains(self, experiments: Experiments) -> Array:
        """For all of many experiments, and good enough for a shortlist."""
        return self.gains(experiments, slice(None))


def shortlist(merits: Array, allowed: Mask, places: Array) -> np.ndarray:
    """The rows of the best few that lie apart, in rising order. Neighbours are left to the local search."""
    unit = places / np.maximum(np.ptp(places, axis=0), 1e-300)
    left = np.flatnonzero(allowed)
    rows: list[int] = []
    while len(left) and len(rows) < _SHORTLIST:
        rows.append(left[first_best(merits[left])])
        left = left[np.abs(unit[left] - unit[rows[-1]]).max(axis=1) > _APART]
    return np.sort(rows)


class _Everywhere(Risk):
    """Closed forms for f and for exp(a f) at each node. Only the variance s that a node loses matters."""

    def __init__(self, posterior: NodePosterior, loss: Array, a: float) -> None:
        self._a = a
        self._weights = loss
        self._unit = 1.0
        if a:
            # E[exp(a f) | outcome] is log-normal, with the variance E[exp(a f)]^2 (exp(a^2 s) - 1).
            squares = 2 * a * posterior.mean + a**2 * posterior.variance()
            self._weights = loss * np.exp(squares - squares.max())
            self._unit = float(np.exp(min(squares.max(), 600)))
        self.now = float(self._loss(posterior.variance()[None].copy())[0])

    def _loss(self, variances: Array) -> Array:
        """It overwrites `variances`."""
        if self._a:
            variances *= self._a**2
            np.expm1(np.minimum(variances, LARGEST_EXPONENT, out=variances), out=variances)
        return np.asarray(self._unit * (variances @ self._weights.astype(variances.dtype)).astype(float))

    def gains(self, experiments: Experiments, rows: Rows) -> Array:
        if not self._a and experiments.noise.shape[1] == 1:  # without a copy of what may be a very long table
            cross = experiments.cross(rows)[:, 0]
            return np.asarray(
                np.einsum("cr,cr,r->c", cross, cross, self._weights) * experiments.whitening(rows).ravel() ** 2
            )
        shifts = experiments.shifts(rows)
        return self._loss(np.einsum("ckr,ckr->cr", shifts, shifts))


class _Summed(Risk):
    """Closed forms for a sum of f, or of exp(a f), over the nodes."""

    def __init__(self, posterior: NodePosterior, areas: Array, a: float) -> None:
        self._a = a
        self._means = areas * np.exp(np.minimum(a * posterior.mean + a**2 * posterior.variance() / 2, 300))
        self.now = self._variance(posterior.covariance())

    def _variance(self, covariance: Array) -> float:
        """Of the sum, where the nodes have this `covariance` and keep their means."""
        if self._a:
            covariance = np.expm1(np.minimum(self._a**2 * covariance, LARGEST_EXPONENT))
        return max(float(self._means @ covariance @ self._means), 0.0)

    def _first_order(self, experiments: Experiments, rows: Rows) -> Array:
        moves = experiments.whitening(rows) @ (experiments.cross(rows) @ self._means)[..., None]
        return np.asarray((self._a or 1.0) ** 2 * (moves**2).sum(axis=(1, 2)))

    def rough_gains(self, experiments: Experiments) -> Array:
        return self._first_order(experiments, slice(None))

    def gains(self, experiments: Experiments, rows: Rows) -> Array:
        if not self._a:
            return self._first_order(experiments, rows)
        shifts = experiments.shifts(rows)
        if shifts.shape[1] > 1:
            return np.array([self._variance(own.T @ own) for own in shifts])
        # With one output the exponential's series turns the double sum over the nodes into single ones.
        steps = np.clip(self._a * shifts[:, 0].astype(float), -np.sqrt(LARGEST_EXPONENT), np.sqrt(LARGEST_EXPONENT))
        terms = np.ones_like(steps)
        gains = np.zeros(len(steps))
        for power in range(1, _FEWEST_TERMS + int(3 * (steps**2).max())):
            terms *= steps / np.sqrt(power)
            gains += (terms @ self._means) ** 2
        return gains


@dataclass(frozen=True)
class Sampling:
    """The sizes of nested Monte Carlo: `outer` outcomes of an experiment, and `inner` samples given each."""

    outer: int | None = None  # by default 7 for one output, and 16 for more
    inner: int = 32

    @classmethod
    def checked(cls, given: object) -> "Sampling | None":
        """From the keyword `monte_carlo`."""
        if given is None or isinstance(given, bool):
            return cls() if given else None
        if not isinstance(given, Mapping) or not set(given) <= {"outer", "inner"}:
            raise ValueError(f"monte_carlo must be True, or sizes such as {{'outer': 7, 'inner': 32}}, not {given!r}")
        outer = None if given.get("outer") is None else checks.whole("outer", given["outer"], 2, _MOST_OUTER)
        return cls(outer, checks.whole("inner", given.get("inner", cls.inner), 2, SAMPLES // 2))


class _Nested(Risk):
    """Nested Monte Carlo (Section 2.4). All experiments and outcomes share their random numbers."""

    def __init__(self, posterior: NodePosterior, target: Target, sampling: Sampling) -> None:
        self._belief = posterior
        self._target = target
        self._sampling = sampling
        deviations = posterior.deviations(SAMPLES)
        self._samples = posterior.mean.astype(deviations.dtype) + deviations
        outputs = self._weighed(self._samples)
        self._errors = outputs - outputs.mean(axis=0)
        self.now = float((self._errors**2).sum() / SAMPLES)

    def _weighed(self, samples: Array) -> Array:
        return np.asarray(self._target.evaluate(self._belief.function(samples)) * np.sqrt(self._target.loss))

    def rough_gains(self, experiments: Experiments) -> Array:
        """What the best estimate that is linear in the outcome would gain."""
        everything = slice(None)
        deviations = experiments.deviations(everything)
        flat = deviations.reshape(-1, SAMPLES) @ self._errors.astype(deviations.dtype) / SAMPLES
        moves = experiments.whitening(everything) @ flat.reshape(*deviations.shape[:2], -1)
        return np.asarray((moves**2).sum(axis=(1, 2)))

    def gains(self, experiments: Experiments, rows: Rows) -> Array:
        inner = self._sampling.inner
        k = experiments.noise.shape[1]
        outcomes, chances = _outcomes(k, self._sampling.outer)
        errors = np.sqrt(experiments.noise[rows])[..., None] * np.random.default_rng(1).standard_normal((k, inner))
        seen = experiments.whitening(rows) @ (experiments.deviations(rows)[..., :inner] + errors)
        gains = []
        for shifts, own in zip(experiments.shifts(rows), seen, strict=True):
            # Matheron's rule (Eq. 19): each sample moves by the gap between the outcome and what it would have shown.
            residuals = self._samples[:inner] - own.T.astype(shifts.dtype) @ shifts
            given = (outcomes @ shifts).astype(shifts.dtype)[:, None] + residuals
            outputs = self._weighed(given.reshape(-1, given.shape[2])).reshape(len(outcomes), inner, -1)
            outputs -= np.tensordot(chances, outputs, 1)
            # Products of different samples only: a sample's square would add its own scatter to that of the mean.
            products = (outputs.sum(axis=1) ** 2 - (outputs**2).sum(axis=1)).sum(axis=1)
            gains.append(chances @ products / (inner * (inner - 1)))
        return np.array(gains)


@functools.cache
def _outcomes(k: int, count: int | None) -> tuple[Array, Array]:
    """Rows that stand for k standard normal numbers, and the chance of each. Their mean and covariance are exact."""
    if k == 1:
        nodes, weights = roots_hermitenorm(count or _ONE_OUTPUT_OUTCOMES)
        return nodes[:, None], weights / weights.sum()
    half = max((count or _MANY_OUTPUT_OUTCOMES) // 2, k)
    normals = ndtri(qmc.Sobol(k, rng=np.random.default_rng(0)).random(1 << (half - 1).bit_length())[:half])
    left, _, right = np.linalg.svd(normals, full_matrices=False)
    normals = np.sqrt(half) * left @ right
    return np.vstack([normals, -normals]), np.full(2 * half, 0.5 / half)


def closed_exponent(target: Target, log: bool) -> float | None:
    """The a of exp(a * process), or 0 for the process itself, if the quantity has a closed form."""
    return target.exponent if not log else 1.0 if target.exponent == 0 else None


def risk_of(target: Target, posterior: NodePosterior, sampling: Sampling | None = None) -> Risk:
    """In closed form where there is one, unless `sampling` is given."""
    a = closed_exponent(target, posterior.log)
    if a is None or sampling is not None:
        return _Nested(posterior, target, sampling or Sampling())
    return _Everywhere(posterior, target.loss, a) if target.areas is None else _Summed(posterior, target.areas, a)
