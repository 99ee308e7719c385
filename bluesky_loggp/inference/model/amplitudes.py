"""The scale and the background, integrated out of the Poisson likelihood for each sample of a model.

Both enter the rate linearly, so the likelihood has one peak in them and Laplace's method serves. The sampler is left
with the model's own parameters, each sample at its best scale, and no plateau of scales near zero to get lost on.
"""

from typing import NamedTuple

import numpy as np

from ...checks import Array

_MOST_STEPS = 60
_FULL_STEPS = 15  # after so many, Newton's steps are going astray: it starts again safely, and checks each
_MOST_HALVINGS = 30
_SAFE_STEPS = 2  # of expectation-maximisation, which is safer than Newton's method from far away
_CONVERGED = 0.02  # Newton's decrement: twice the log-likelihood that is left to gain, and which is added


class Amplitudes(NamedTuple):
    """For each sample. The scale comes first, and then the parts of the background."""

    log_likelihood: Array  # less terms of the counts alone
    mode: Array
    curvature: Array  # in the logarithms of the amplitudes

    def draws(self, normal: Array) -> Array:
        """From their posterior, given standard normal numbers of the shape of `mode`."""
        steps = np.linalg.solve(np.linalg.cholesky(self.curvature).mT, normal[:, :, None])[:, :, 0]
        variances = np.linalg.inv(self.curvature).diagonal(axis1=1, axis2=2)
        return np.asarray(self.mode * np.exp(steps - variances / 2))  # the mode in the logarithm is the mean


def integrate(
    signal: Array, basis: Array, counts: Array, exposures: Array, means: Array, start: Array | None = None
) -> Amplitudes:
    """For rates of scale * `signal` (points, samples) + `basis` (points, parts) @ background.

    Each amplitude has an exponential prior, with these `means`. `start` is a guess of the modes.
    """
    samples = signal.shape[1]
    parts = len(means)
    # The log-posterior is sum(counts log rates) + sum(log amplitudes) - costs . amplitudes.
    costs = np.column_stack([exposures @ signal, np.tile(exposures @ basis, (samples, 1))]) + 1 / means
    counted = counts > 0
    signal = signal[counted]
    basis = basis[counted]
    counts = counts[counted]
    counted_basis = basis * counts[:, None]
    counted_pairs = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), (parts - 1) ** 2) * counts[:, None]
    mode = (counts.sum() / parts + 1) / costs if start is None else start
    curvature = np.empty((samples, parts, parts))
    for number in range(_MOST_STEPS):
        rates = signal * mode[:, 0] + basis @ mode[:, 1:].T
        inverse = 1 / rates
        relative = signal * inverse
        attributed = mode * np.column_stack([counts @ relative, inverse.T @ counted_basis]) + 1  # counts, to each part
        if (start is None and number < _SAFE_STEPS) or number == _FULL_STEPS:
            mode = attributed / costs
            continue
        curvature[:, 0, 0] = counts @ (relative * relative)
        curvature[:, 0, 1:] = curvature[:, 1:, 0] = (relative * inverse).T @ counted_basis
        curvature[:, 1:, 1:] = ((inverse * inverse).T @ counted_pairs).reshape(samples, parts - 1, parts - 1)
        curvature = curvature * mode[:, :, None] * mode[:, None, :] + np.eye(parts)
        slope = attributed - mode * costs
        step = np.linalg.solve(curvature, slope[:, :, None])[:, :, 0]
        decrement = (slope * step).sum(axis=1)
        if decrement.max() < _CONVERGED or number == _MOST_STEPS - 1:
            break
        if number >= _FULL_STEPS:
            step = _shortened(step, mode, signal, basis, counts, costs)
        mode = _moved(mode, step)
    peak = counts @ np.log(rates) + (np.log(mode / means) - mode * costs).sum(axis=1) + np.minimum(decrement, 1) / 2
    log_volume = (parts * np.log(2 * np.pi) - np.linalg.slogdet(curvature).logabsdet) / 2
    return Amplitudes(peak + log_volume, mode * (1 + np.clip(step, -0.5, 0.5)), curvature)


def _moved(mode: Array, step: Array) -> Array:
    """Newton's step from above would pass zero. In the reciprocal of an amplitude it is exact for a lone one."""
    return np.asarray(mode * np.where(step < 0, 1 / (1 - np.minimum(step, 0)), 1 + step))


def _shortened(step: Array, mode: Array, signal: Array, basis: Array, counts: Array, costs: Array) -> Array:
    """Each sample's step, halved until it raises the log-posterior."""

    def log_posterior(amplitudes: Array) -> Array:
        rates = signal * amplitudes[:, 0] + basis @ amplitudes[:, 1:].T
        return np.asarray(counts @ np.log(rates) + (np.log(amplitudes) - amplitudes * costs).sum(axis=1))

    lowest = log_posterior(mode) - _CONVERGED / 100  # round-off must not hold back a sample that is at its peak
    for _ in range(_MOST_HALVINGS):
        worse = log_posterior(_moved(mode, step)) < lowest
        if not worse.any():
            break
        step = np.where(worse[:, None], step / 2, step)
    return step
