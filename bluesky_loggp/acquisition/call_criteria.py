"""What a call is worth by each strategy. All give a score for rows of the unit cube, and the highest is best."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..checks import Array
from ..inference.surrogate import stacks
from ..inference.surrogate.observed import Target
from ..inference.surrogate.posterior import Posterior
from ..inference.surrogate.process import Lookahead, Surrogate
from ..sampling.samples import resample
from .maximise import maximise

NODES = 128  # of an integral
_OUTSIDE = -1e6  # below the logarithm of any determinant

Score = Callable[[Array], Array]


class Setting(NamedTuple):
    """What a strategy may use. `surrogate` believes in the pending calls, and `posterior` does not."""

    surrogate: Surrogate
    target: Target
    posterior: Posterior
    samples: int
    spread: Array  # evenly over all that is reachable
    rng: np.random.Generator


class Search(NamedTuple):
    score: Score
    starts: Array
    costly: bool  # whether each score is an integral


def _nodes(x: Array, log_weights: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """A few of `x`, drawn by the most that each could gain, and their shares.

    That varies by orders of magnitude, so an even choice would miss the few that make up the integral.
    """
    chosen, repeats = np.unique(resample(softmax(log_weights), NODES, rng), return_counts=True)
    return x[chosen], repeats / NODES


def variance_left(surrogate: Surrogate, nodes: Array, shares: Array) -> Score:
    """The mean over `nodes` of |C_n+1| / |C_n| after each call: Eq. 14, if they are drawn from |C_n| p_n."""
    at = surrogate.at(nodes)
    lookahead = Lookahead(surrogate, at, stacks.whiteners(at.latent))

    def left(calls: Array) -> Array:
        taken = lookahead(calls)
        return np.asarray(shares @ np.exp(stacks.log_det(stacks.identity_like(taken) - taken)))

    return left


def _integrated_variance(setting: Setting, x: Array) -> Search:
    nodes, shares = _nodes(x, setting.surrogate.log_variance(x), setting.rng)
    left = variance_left(setting.surrogate, nodes, shares)
    return Search(lambda calls: -left(calls), np.vstack([nodes, setting.spread[: NODES // 4]]), costly=True)


def ip_sur(setting: Setting) -> Search:
    """Eq. 13: the least variance left over the posterior."""
    return _integrated_variance(setting, setting.posterior.samples(setting.samples).x)


def i_optimal(setting: Setting) -> Search:
    """The least variance left over the whole space."""
    return _integrated_variance(setting, setting.spread)


def d_optimal(setting: Setting) -> Search:
    """The largest variance anywhere."""
    return Search(setting.surrogate.log_variance, setting.spread, costly=False)


def csq(setting: Setting, h: float) -> Search:
    """Eq. 6: the largest variance among places whose log-posterior is within `h` of its maximum (Eq. 7)."""
    posterior = setting.posterior
    # The density peaks where the surrogate is sure, which may be too narrow a place for any sample.
    starts = np.vstack([posterior.samples(setting.samples).x, np.clip(setting.surrogate.x, 0, 1)])
    peak, top = maximise(posterior.log_density, starts, setting.rng)

    def score(calls: Array) -> Array:
        # Should failures close the whole set, the likeliest place outside is the next best.
        shortfall = top - h - posterior.log_density(calls)
        return np.where(shortfall <= 0, setting.surrogate.log_variance(calls), _OUTSIDE - shortfall)

    return Search(score, np.vstack([starts, peak, setting.spread[:NODES]]), costly=False)


def _log_gain(taken: Array, residuals: Array) -> Array:
    """log (E[L_n+1^2] / L_n^2 - 1), for lambda and the residuals in the units in which C_eff is the identity.

    L_n+1 is normal in the next mean, which is normal with the covariance lambda, so its square has a closed form.
    """
    identity = stacks.identity_like(taken)
    wider, distance = stacks.log_det_and_distance(identity + taken, residuals)
    logs = np.maximum((residuals**2).sum(axis=0) - distance - (wider + stacks.log_det(identity - taken)) / 2, 1e-300)
    return np.asarray(logs + np.log(-np.expm1(-logs)))


def _whitened(surrogate: Surrogate, target: Target, x: Array) -> tuple[Array, Array, Array]:
    """At `x`: what whitens C_eff as seen from the latent processes, the white residuals, and log L_n."""
    mean, covariance = surrogate.moments(x)
    whiteners = stacks.whiteners(covariance + target.noise[:, :, None])
    residuals = np.einsum("nij,jn->in", whiteners, target.mean[:, None] - mean)
    return whiteners @ surrogate.mixing, residuals, target.log_likelihood(mean, covariance)


def likelihood_gain(surrogate: Surrogate, target: Target, nodes: Array) -> Callable[[Array], Array]:
    """log (by how much each call is expected to lower Var[L] at each node, over L_n there): (nodes, calls)."""
    whiteners, residuals, log_likelihood = _whitened(surrogate, target, nodes)
    lookahead = Lookahead(surrogate, surrogate.at(nodes), whiteners)
    return lambda calls: log_likelihood[:, None] + _log_gain(lookahead(calls), residuals[:, :, None])


def sinsbeck_nowak(setting: Setting) -> Search:
    """The least variance of the likelihood left over the prior: the Bayes risk of Sinsbeck and Nowak (2017)."""
    surrogate, target = setting.surrogate, setting.target

    def log_most(x: Array) -> Array:
        whiteners, residuals, log_likelihood = _whitened(surrogate, target, x)
        everything = np.einsum("niq,qrn,njr->ijn", whiteners, surrogate.at(x).latent, whiteners, optimize=True)
        return log_likelihood + _log_gain(everything, residuals)

    x = setting.posterior.samples(setting.samples).x  # the prior times L_n
    nodes, shares = _nodes(x, log_most(x), setting.rng)
    gain, most = likelihood_gain(surrogate, target, nodes), log_most(nodes)[:, None]
    starts = np.vstack([nodes, setting.spread[: NODES // 4]])
    return Search(lambda calls: shares @ np.exp(np.minimum(gain(calls) - most, 1.0)), starts, costly=True)


CRITERIA = {criterion.__name__: criterion for criterion in (ip_sur, d_optimal, i_optimal, sinsbeck_nowak)}
