"""Wider intervals for a model that does not describe the counts.

What a wrong model misses is alike at neighbouring points, so it does not average away as noise does. The fit is
therefore made again without each block of neighbours in turn, and the scatter of those fits is the error: the
jackknife. No fit is really repeated. Over the posterior the rates are taken to be linear in the parameters, and their
slopes are found from the samples.

The jackknife cannot see an error that is smooth over all the blocks. The usual one is in the intensities, from
absorption or the monitor's higher orders, and it drags whatever the energies leave open. So that is allowed for apart.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from ...checks import Array, Indices, Mask
from . import tuning
from .posterior import ModelPosterior


class WidenedSamples(NamedTuple):
    x: Array
    amplitudes: Array
    weights: Array  # zero where a sample has left the priors


class Widening(NamedTuple):
    samples: WidenedSamples
    inflation: float  # of the variance, on average over the directions in which the samples spread
    pull: Array  # by which each parameter would move if the trends were fitted too


class LinearResponse:
    """How a posterior's parameters and amplitudes would move if the counts were others.

    It works in coordinates in which the posterior has unit covariance. The first are those of the model's parameters,
    along which the amplitudes follow. The others move the amplitudes alone.
    """

    def __init__(self, posterior: ModelPosterior) -> None:
        self._posterior = posterior
        population = posterior.population
        weights = population.weights
        self._rates = posterior.expected.total
        self._noise = np.sqrt(self._rates / posterior.data.exposures)  # of each rate
        self._residuals = (posterior.data.counts / posterior.data.exposures - self._rates) / self._noise

        standard = (population.x - population.mean) / (population.std + 1e-150)
        root = np.linalg.cholesky((standard.T * weights) @ standard + 1e-12 * np.eye(standard.shape[1]))
        white = np.linalg.solve(root, standard.T).T
        values = np.column_stack([population.x, posterior.best_amplitudes])
        self._centre = weights @ values
        along_parameters = (values.T * weights) @ white

        amplitudes = self._centre[white.shape[1] :]
        parts = (
            np.column_stack([posterior.expected.signal, posterior.data.basis * amplitudes[1:]]) / self._noise[:, None]
        )
        # In their logarithms, where the prior adds one to the curvature.
        spread = np.linalg.inv(np.linalg.cholesky(parts.T @ parts + np.eye(len(amplitudes)))).T
        along_amplitudes = np.vstack([np.zeros((white.shape[1], len(spread))), amplitudes[:, None] * spread])

        self._root = np.hstack([along_parameters, along_amplitudes])
        self._white = np.hstack([white, np.random.default_rng(0).standard_normal((len(white), len(spread)))])
        slopes = np.hstack([(posterior.best_rates * weights) @ white / self._noise[:, None], parts @ spread])
        # Where the counts rule, their own curvature is surer than the samples' spread. Elsewhere the prior adds some.
        curvatures, directions = np.linalg.eigh(slopes.T @ slopes)
        self._to_white = directions / np.sqrt(np.maximum(curvatures, 1 - curvatures))
        self._slopes = slopes @ self._to_white

    def shift(self, change: Array) -> Array:
        """Of the model's own parameters, if the model's rates at the points were higher by `change`."""
        shifts = -self._root @ self._to_white @ (self._slopes.T @ (change / self._noise))
        return np.asarray(shifts[: len(self._posterior.population.names)])

    def widened(self, blocks: Indices, trends: Array | None = None) -> Widening:
        """The samples, stretched to the jackknife's variance where that is the larger, and then for the `trends`.

        Those are columns of the shares by which the signal at each point may be wrong, as standard deviations.
        """
        moves = np.array([self._move_without(blocks == block) for block in np.unique(blocks)])
        moves -= moves.mean(axis=0)
        freedom = max(len(moves) - 1, 1)
        student = (stats.t.ppf(0.975, freedom) / stats.norm.ppf(0.975)) ** 2  # a variance from few blocks is unsure
        variances, directions = np.linalg.eigh(moves.T @ moves * student * freedom / len(moves))
        covariance = (directions * np.maximum(variances, 1)) @ directions.T
        pull = np.zeros(len(covariance))
        if trends is not None:
            pull, added = self._with_free(trends)
            covariance += added + np.outer(pull, pull)
        variances, directions = np.linalg.eigh(covariance)
        values = self._centre + self._white @ (directions * np.sqrt(variances)) @ directions.T @ self._root.T
        population = self._posterior.population
        x, amplitudes = np.split(values, [len(population.names)], axis=1)
        weights = population.weights * np.isfinite(population.priors.log_density(x))
        samples = WidenedSamples(x, amplitudes, weights / weights.sum())
        return Widening(samples, float(variances.mean()), (self._root @ pull)[: len(population.names)])

    def _with_free(self, trends: Array) -> tuple[Array, Array]:
        """By how much the fit would move, and its covariance grow, if the trends were fitted too."""
        columns = trends * (self._posterior.expected.signal / self._noise)[:, None]
        shared = self._slopes.T @ columns
        covariance = np.linalg.inv(columns.T @ columns - shared.T @ shared + np.eye(columns.shape[1]))
        # Only what the fit cannot mimic: the mean of the samples is not exactly the best fit.
        fitted = covariance @ (columns - self._slopes @ shared).T @ self._residuals
        shared = self._to_white @ shared
        return -shared @ fitted, shared @ covariance @ shared.T

    def _move_without(self, rows: Mask) -> Array:
        slopes = self._slopes[rows]
        leverages, directions = np.linalg.eigh(slopes.T @ slopes)
        pull = directions.T @ (slopes.T @ self._residuals[rows])
        return np.asarray(self._to_white @ directions @ (pull / (1 - np.minimum(leverages, tuning.MOST_LEVERAGE))))
