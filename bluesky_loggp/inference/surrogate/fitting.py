"""The surrogate's hyperparameters, by the marginal likelihood (Eq. 2) and a weak prior on the lengths.

Optimising that from afar takes hundreds of steps, since the mixing and the lengths hang together. So the start comes
from a model with the noise on the latent processes, which falls apart into one small problem for each.

Throughout, `gaps` (axes, n n) are the squared differences between the n calls.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ...checks import Array
from ...gp.solver import Cholesky
from ...kernels.profiles import correlation, decline
from . import tuning
from .process import Coregionalisation, inverse_factor
from .tuning import LOG_LENGTH_BOUNDS, LOG_LENGTH_SPREAD, LOG_NUGGET_BOUNDS

_ROTATION_BOUNDS = np.array([-10.0, 10.0])


class LossAndGradients(NamedTuple):
    value: float
    by_unmixing: Array
    by_log_lengths: Array
    by_log_nuggets: Array


def fit(x: Array, values: Array, observed: Array, noise: Array, nu: float) -> Coregionalisation:
    """`observed` and the variances of its `noise` give the outputs a scale where the calls do not."""
    count, axes = x.shape
    size = values.shape[1]
    if count < size + 2:  # any outputs then look dependent
        variances = 4 * (((values - observed) ** 2).sum(axis=0) / count if count else observed**2) + 100 * noise
        lengths = np.full((size, axes), tuning.FIRST_LENGTH)
        return Coregionalisation(observed, np.diag(variances**-0.5), lengths, 1e-10 * variances, nu)
    mean = values.mean(axis=0)
    scale = np.sqrt(values.var(axis=0) + 1e-6 * noise)
    standard = (values - mean) / scale
    gaps = (x[:, None] - x[None]).reshape(-1, axes).T ** 2
    start, latent_nuggets = _decoupled_fit(gaps, standard, nu)
    found = _joint_fit(start, latent_nuggets, gaps, standard)
    return Coregionalisation(mean, found.unmixing / scale, found.lengths, found.nuggets * scale**2, nu)


def _kernels(gaps: Array, lengths: Array, nu: float) -> tuple[Array, Array]:
    """Each latent process's kernel (d, n, n), and its decline with the squared distance (d, n n)."""
    squared = lengths**-2 @ gaps
    count = round(gaps.shape[1] ** 0.5)
    return correlation(nu, squared).reshape(-1, count, count), decline(nu, squared)


def _length_gradient(weights: Array, declines: Array, gaps: Array, lengths: Array) -> Array:
    """`weights` (d, n, n) are K^-1 - a a^T. It is by the logarithms, and has the prior's part."""
    likelihood = (weights.reshape(declines.shape) * declines) @ gaps.T / lengths**2 / 2
    return np.asarray(likelihood + np.log(lengths) / LOG_LENGTH_SPREAD**2)


def _penalty(lengths: Array) -> float:
    return float((np.log(lengths) ** 2).sum() / (2 * LOG_LENGTH_SPREAD**2))


def _inverse(factor: Cholesky) -> Array:
    half = inverse_factor(factor)
    return half.T @ half


def _decoupled_fit(gaps: Array, values: Array, nu: float) -> tuple[Coregionalisation, Array]:
    """The best model with a nugget on each latent process, and those nuggets."""
    count, size = values.shape
    axes = len(gaps)
    identity = np.eye(size)
    unmixing = np.eye(size)  # each evaluation of the loss improves it

    def unpacked(theta: Array) -> tuple[Array, Array]:
        nuggets, lengths = np.split(np.exp(theta), [size])
        return nuggets, lengths.reshape(size, axes)

    def loss(theta: Array) -> tuple[float, Array]:
        nuggets, lengths = unpacked(theta)
        kernels, declines = _kernels(gaps, lengths, nu)
        factors = [Cholesky(kernel, nugget + tuning.JITTER) for kernel, nugget in zip(kernels, nuggets, strict=True)]
        inverses = np.array([_inverse(factor) for factor in factors])
        half_log_det = sum(factor.half_log_determinant() for factor in factors)
        solved = inverses @ values
        # The least nugget keeps outputs that depend on one another exactly from making this singular.
        floors = np.exp(LOG_NUGGET_BOUNDS.min()) * inverses.trace(axis1=1, axis2=2)
        scatters = (values.T @ solved + floors[:, None, None] * identity) / count
        for _ in range(tuning.UNMIXING_SWEEPS):
            for q in range(size):  # the best row, given the others (Ono's iterative projection)
                row = np.linalg.solve(unmixing @ scatters[q], identity[q])
                unmixing[q] = row / np.sqrt(abs(row @ scatters[q] @ row))
        alphas = np.einsum("qni,qi->qn", solved, unmixing)
        weights = inverses - alphas[:, :, None] * alphas[:, None, :]
        value = half_log_det - count * np.linalg.slogdet(unmixing).logabsdet + _penalty(lengths)
        by_nugget = nuggets * weights.trace(axis1=1, axis2=2) / 2
        return value, np.r_[by_nugget, _length_gradient(weights, declines, gaps, lengths).ravel()]

    start = np.log(np.r_[np.full(size, tuning.FIRST_NUGGET), np.full(size * axes, tuning.FIRST_LENGTH)])
    bounds = [LOG_NUGGET_BOUNDS] * size + [LOG_LENGTH_BOUNDS] * (size * axes)
    theta = _minimised(loss, start, np.ones(len(start)) / count**0.5, bounds)
    loss(theta)  # for the unmixing that belongs to it
    nuggets, lengths = unpacked(theta)
    return Coregionalisation(np.zeros(size), unmixing, lengths, np.zeros(size), nu), nuggets


def negative_log_likelihood(model: Coregionalisation, gaps: Array, values: Array) -> LossAndGradients:
    """Minus the log marginal likelihood of `values` (Eq. 2), with the lengths' prior, and its gradients."""
    count, size = values.shape
    centred = values - model.mean
    kernels, declines = _kernels(gaps, model.lengths, model.nu)
    factor = Cholesky(model.covariance(kernels).T, overwrite=True)
    inverse = _inverse(factor)
    latent = (model.unmixing @ centred.T).ravel()
    alpha = inverse @ latent
    log_jacobian = count * np.linalg.slogdet(model.unmixing).logabsdet
    value = latent @ alpha / 2 + factor.half_log_determinant() - log_jacobian + _penalty(model.lengths)
    weights = (inverse - np.outer(alpha, alpha)).reshape(size, count, size, count)
    at_points = np.einsum("qjrj->qr", weights) @ model.unmixing
    by_unmixing = alpha.reshape(size, count) @ centred + at_points * model.nuggets
    return LossAndGradients(
        value=value + count * size * np.log(2 * np.pi) / 2,
        by_unmixing=by_unmixing - count * np.linalg.inv(model.unmixing).T,
        by_log_lengths=_length_gradient(np.einsum("qjqk->qjk", weights), declines, gaps, model.lengths),
        by_log_nuggets=model.nuggets * (model.unmixing * at_points).sum(axis=0) / 2,
    )


def _joint_fit(start: Coregionalisation, latent_nuggets: Array, gaps: Array, values: Array) -> Coregionalisation:
    """The best model with the nuggets on the outputs, from the decoupled one."""
    count, size = values.shape
    unmixing = start.unmixing
    # Nuggets on the outputs that cover the latent ones, or that fit within them.
    covering = np.linalg.inv(unmixing) ** 2 @ latent_nuggets
    within = 1 / (unmixing.T**2 @ (1 / latent_nuggets))
    guesses = [np.clip(guess, *np.exp(LOG_NUGGET_BOUNDS)) for guess in (covering, within)]
    starts = [dataclasses.replace(start, nuggets=guess) for guess in guesses]
    start = min(starts, key=lambda model: negative_log_likelihood(model, gaps, values).value)

    def model_of(theta: Array) -> Coregionalisation:
        nuggets, lengths, rotation = np.split(theta, [size, size + start.lengths.size])
        rotated = unmixing + rotation.reshape(size, size) @ unmixing
        return Coregionalisation(start.mean, rotated, np.exp(lengths).reshape(size, -1), np.exp(nuggets), start.nu)

    def loss(theta: Array) -> tuple[float, Array]:
        found = negative_log_likelihood(model_of(theta), gaps, values)
        by_rotation = found.by_unmixing @ unmixing.T
        return found.value, np.r_[found.by_log_nuggets, found.by_log_lengths.ravel(), by_rotation.ravel()]

    # A little of a rough process spoils a smooth one, so each rotation is scaled by its own curvature.
    kernels, _ = _kernels(gaps, start.lengths, start.nu)
    latent = values @ unmixing.T
    noisy = kernels + start.latent_noise.diagonal()[:, None, None] * np.eye(count)
    curvatures = count + np.abs((latent * np.linalg.solve(noisy, latent[None])).sum(axis=1))
    steps = np.r_[np.ones(size), np.full(start.lengths.size, count**-0.5), curvatures.ravel() ** -0.5]
    bounds = [LOG_NUGGET_BOUNDS] * size + [LOG_LENGTH_BOUNDS] * start.lengths.size + [_ROTATION_BOUNDS] * size**2
    first = np.r_[np.log(start.nuggets), np.log(start.lengths).ravel(), np.zeros(size**2)]
    return model_of(_minimised(loss, first, steps, bounds))


def _minimised(loss: Callable[[Array], tuple[float, Array]], start: Array, steps: Array, bounds: list[Array]) -> Array:
    """The lowest point found, with each parameter in units of its one of `steps`."""
    best = start
    lowest = np.inf
    history: list[float] = []

    def scaled(point: Array) -> tuple[float, Array]:
        nonlocal best, lowest
        value, gradient = loss(point * steps)
        if value < lowest:
            best = point * steps
            lowest = value
        return value, gradient * steps

    def stop_if_level(_: Array) -> None:
        history.append(lowest)
        if len(history) > tuning.GAIN_STEPS and history[-1 - tuning.GAIN_STEPS] - lowest < tuning.LEAST_GAIN:
            raise StopIteration

    with contextlib.suppress(np.linalg.LinAlgError):  # a wild step; the best before it stands
        minimize(
            scaled,
            start / steps,
            jac=True,
            method="L-BFGS-B",
            bounds=np.array(bounds) / steps[:, None],
            callback=stop_if_level,
            options={"maxfun": tuning.MOST_EVALUATIONS, "maxls": 6},
        )
    return best
