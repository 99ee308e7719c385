"""The surrogate's hyperparameters, by the marginal likelihood (Eq. 2) and a weak prior on the lengths.

Climbing that from afar takes hundreds of steps, since the mixing and the lengths hang together. So the start comes
from a model with the noise on the latent processes, which falls apart into one small problem for each.
"""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from ...checks import Array
from ...kernels.profiles import correlation, decline
from .process import JITTER, Coregionalisation

_LENGTHS = np.log([0.01, 30.0])  # of the unit cube
_LENGTH_SPREAD = 1.5  # of the prior on their logarithms, round a length of 1
_NUGGETS = np.log([1e-12, 2.0])  # of each output's variance
_FIRST_LENGTH, _FIRST_NUGGET = 0.5, 1e-4
_SWEEPS = 3
_MOST_EVALUATIONS = 60
_PATIENCE, _LEVEL = 3, 0.2  # a climb ends when so many steps have gained less log-likelihood than this


def fit(x: Array, values: Array, observed: Array, noise: Array, nu: float) -> Coregionalisation:
    """`observed` and the variances of its `noise` give the outputs a scale where the calls do not."""
    (count, axes), size = x.shape, values.shape[1]
    if count < size + 2:  # any outputs then look dependent
        variances = 4 * (((values - observed) ** 2).sum(axis=0) / count if count else observed**2) + 100 * noise
        lengths = np.full((size, axes), _FIRST_LENGTH)
        return Coregionalisation(observed, np.diag(variances**-0.5), lengths, 1e-10 * variances, nu)
    mean, scale = values.mean(axis=0), np.sqrt(values.var(axis=0) + 1e-6 * noise)
    gaps, standard = (x[:, None] - x[None]).reshape(-1, axes).T ** 2, (values - mean) / scale
    found = _polish(*_decoupled(gaps, standard, nu), gaps, standard)
    return Coregionalisation(mean, found.unmixing / scale, found.lengths, found.nuggets * scale**2, nu)


def _kernels(gaps: Array, lengths: Array, nu: float) -> tuple[Array, Array]:
    """Each latent process's kernel (d, n, n), and its decline with the squared distance (d, n n)."""
    squared, count = lengths**-2 @ gaps, round(gaps.shape[1] ** 0.5)
    return correlation(nu, squared).reshape(-1, count, count), decline(nu, squared)


def _length_gradient(weights: Array, declines: Array, gaps: Array, lengths: Array) -> Array:
    """`weights` (d, n, n) are K^-1 - a a^T. It is by the logarithms, and has the prior's part."""
    likelihood = (weights.reshape(declines.shape) * declines) @ gaps.T / lengths**2 / 2
    return np.asarray(likelihood + np.log(lengths) / _LENGTH_SPREAD**2)


def _penalty(lengths: Array) -> float:
    return float((np.log(lengths) ** 2).sum() / (2 * _LENGTH_SPREAD**2))


def _inverse(matrix: Array) -> tuple[Array, float]:
    """Of a positive definite matrix, with half the logarithm of its determinant."""
    root = np.linalg.cholesky(matrix)
    half = lapack.dtrtri(root, lower=True)[0]
    return half.T @ half, float(np.log(root.diagonal()).sum())


def _decoupled(gaps: Array, values: Array, nu: float) -> tuple[Coregionalisation, Array]:
    """The best model with a nugget on each latent process, and those nuggets."""
    (count, size), axes = values.shape, len(gaps)
    unmixing, identity = np.eye(size), np.eye(size)

    def loss(theta: Array) -> tuple[float, Array]:
        lengths, nuggets = np.exp(theta[size:]).reshape(size, axes), np.exp(theta[:size])
        kernels, declines = _kernels(gaps, lengths, nu)
        parts = [_inverse(k + (g + JITTER) * np.eye(count)) for k, g in zip(kernels, nuggets, strict=True)]
        inverses = np.array([inverse for inverse, _ in parts])
        pulls = inverses @ values
        # The least nugget keeps outputs that depend on one another exactly from making this singular.
        floors = np.exp(_NUGGETS[0]) * inverses.trace(axis1=1, axis2=2)
        scatters = (values.T @ pulls + floors[:, None, None] * identity) / count
        for q in list(range(size)) * _SWEEPS:  # the best row, given the others (Ono's iterative projection)
            row = np.linalg.solve(unmixing @ scatters[q], identity[q])
            unmixing[q] = row / np.sqrt(abs(row @ scatters[q] @ row))
        alphas = np.einsum("qni,qi->qn", pulls, unmixing)
        weights = inverses - alphas[:, :, None] * alphas[:, None, :]
        value = sum(half for _, half in parts) - count * np.linalg.slogdet(unmixing)[1] + _penalty(lengths)
        by_nugget = nuggets * weights.trace(axis1=1, axis2=2) / 2
        return value, np.r_[by_nugget, _length_gradient(weights, declines, gaps, lengths).ravel()]

    start = np.log(np.r_[np.full(size, _FIRST_NUGGET), np.full(size * axes, _FIRST_LENGTH)])
    theta = _climb(loss, start, np.ones(len(start)) / count**0.5, [_NUGGETS] * size + [_LENGTHS] * (size * axes))
    loss(theta)
    lengths = np.exp(theta[size:]).reshape(size, axes)
    return Coregionalisation(np.zeros(size), unmixing, lengths, np.zeros(size), nu), np.exp(theta[:size])


def negative_log_likelihood(model: Coregionalisation, gaps: Array, values: Array) -> tuple[float, Array, Array, Array]:
    """With the lengths' prior; and its gradient by the unmixing, and by the logarithms of lengths and nuggets.

    `gaps` (axes, n n) are the squared differences between the points.
    """
    (count, size), centred = values.shape, values - model.mean
    kernels, declines = _kernels(gaps, model.lengths, model.nu)
    inverse, half_log_det = _inverse(model.covariance(kernels))
    latent = (model.unmixing @ centred.T).ravel()
    alpha = inverse @ latent
    value = latent @ alpha / 2 + half_log_det - count * np.linalg.slogdet(model.unmixing)[1] + _penalty(model.lengths)
    weights = (inverse - np.outer(alpha, alpha)).reshape(size, count, size, count)
    at_points = np.einsum("qjrj->qr", weights) @ model.unmixing
    return (
        value + count * size * np.log(2 * np.pi) / 2,
        alpha.reshape(size, count) @ centred + at_points * model.nuggets - count * np.linalg.inv(model.unmixing).T,
        _length_gradient(np.einsum("qjqk->qjk", weights), declines, gaps, model.lengths),
        model.nuggets * (model.unmixing * at_points).sum(axis=0) / 2,
    )


def _polish(start: Coregionalisation, latent_nuggets: Array, gaps: Array, values: Array) -> Coregionalisation:
    (count, size), unmixing = values.shape, start.unmixing
    # Nuggets on the outputs that cover the latent ones, or that fit within them.
    guesses = np.linalg.inv(unmixing) ** 2 @ latent_nuggets, 1 / (unmixing.T**2 @ (1 / latent_nuggets))
    rivals = [dataclasses.replace(start, nuggets=np.clip(guess, *np.exp(_NUGGETS))) for guess in guesses]
    start = min(rivals, key=lambda model: negative_log_likelihood(model, gaps, values)[0])

    def model_of(theta: Array) -> Coregionalisation:
        nuggets, lengths, turn = np.split(theta, [size, size + start.lengths.size])
        turned = unmixing + turn.reshape(size, size) @ unmixing
        return Coregionalisation(start.mean, turned, np.exp(lengths).reshape(size, -1), np.exp(nuggets), start.nu)

    def loss(theta: Array) -> tuple[float, Array]:
        value, by_unmixing, by_length, by_nugget = negative_log_likelihood(model_of(theta), gaps, values)
        return value, np.r_[by_nugget, by_length.ravel(), (by_unmixing @ unmixing.T).ravel()]

    # A little of a rough process spoils a smooth one, so each turn is scaled by its own curvature.
    kernels, latent = _kernels(gaps, start.lengths, start.nu)[0], values @ unmixing.T
    noisy = kernels + start.latent_noise.diagonal()[:, None, None] * np.eye(count)
    curvatures = count + np.abs((latent * np.linalg.solve(noisy, latent[None])).sum(axis=1))
    steps = np.r_[np.ones(size), np.full(start.lengths.size, count**-0.5), curvatures.ravel() ** -0.5]
    bounds = [_NUGGETS] * size + [_LENGTHS] * start.lengths.size + [np.array([-10.0, 10.0])] * size**2
    first = np.r_[np.log(start.nuggets), np.log(start.lengths).ravel(), np.zeros(size**2)]
    return model_of(_climb(loss, first, steps, bounds))


def _climb(loss: Callable[[Array], tuple[float, Array]], start: Array, steps: Array, bounds: list[Array]) -> Array:
    """The lowest point found, with each parameter in units of its one of `steps`."""
    best = np.inf, start

    def scaled(point: Array) -> tuple[float, Array]:
        nonlocal best
        value, gradient = loss(point * steps)
        if value < best[0]:
            best = value, point * steps
        return value, gradient * steps

    history: list[float] = []

    def stop_if_level(_: Array) -> None:
        history.append(best[0])
        if len(history) > _PATIENCE and history[-1 - _PATIENCE] - history[-1] < _LEVEL:
            raise StopIteration

    with contextlib.suppress(np.linalg.LinAlgError):  # a wild step; the best before it stands
        limits, options = np.array(bounds) / steps[:, None], {"maxfun": _MOST_EVALUATIONS, "maxls": 6}
        minimize(
            scaled, start / steps, jac=True, method="L-BFGS-B", bounds=limits, callback=stop_if_level, options=options
        )
    return best[1]
