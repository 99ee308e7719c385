"""What a call to a costly model is worth, by each criterion. The equations are Lartaud, Humbert and Garnier's."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..checks import Array
from ..inference.surrogate import stacks
from ..inference.surrogate.observed import ObservedMean
from ..inference.surrogate.posterior import CubePosterior
from ..inference.surrogate.process import CovarianceUpdate, SurrogateProcess
from ..inference.surrogate.tuning import CHEAP_SEARCH, COSTLY_SEARCH, INTEGRAL_NODES, SearchEffort
from ..sampling.samples import resample
from .maximise import Score, maximise

_OUTSIDE = -1e6  # below the logarithm of any determinant


class CallContext(NamedTuple):
    """What a criterion may use. `process` allows for the pending calls, and `posterior` does not."""

    process: SurrogateProcess
    observed: ObservedMean
    posterior: CubePosterior
    samples: int
    even_places: Array  # over all that is reachable
    rng: np.random.Generator

    @property
    def posterior_places(self) -> Array:
        return self.posterior.samples(self.samples).x


class CallCriterion(NamedTuple):
    """A score for rows of the unit cube, of which the highest is best; and where and how hard to look for that."""

    score: Score
    starts: Array
    effort: SearchEffort
    uses_posterior: bool = True


def ip_sur(context: CallContext) -> CallCriterion:
    """Eq. 13: the least variance left over the posterior."""
    return _integrated_variance(context, context.posterior_places)


def i_optimal(context: CallContext) -> CallCriterion:
    """The least variance left over the whole space."""
    return _integrated_variance(context, context.even_places)._replace(uses_posterior=False)


def d_optimal(context: CallContext) -> CallCriterion:
    """The largest variance anywhere."""
    score = context.process.log_variance
    return CallCriterion(score, context.even_places, CHEAP_SEARCH, uses_posterior=False)


def csq(context: CallContext, h: float) -> CallCriterion:
    """Eq. 6: the largest variance among places whose log-posterior is within `h` of its maximum (Eq. 7)."""
    posterior = context.posterior
    # The density peaks where the surrogate is sure, which may be too narrow a place for any sample.
    starts = np.vstack([context.posterior_places, np.clip(context.process.x, 0, 1)])
    peak, top = maximise(posterior.log_density, starts, CHEAP_SEARCH, context.rng)

    def score(calls: Array) -> Array:
        # Should failures close the whole set, the likeliest place outside is the next best.
        shortfall = top - h - posterior.log_density(calls)
        return np.where(shortfall <= 0, context.process.log_variance(calls), _OUTSIDE - shortfall)

    return CallCriterion(score, np.vstack([starts, peak, context.even_places[:INTEGRAL_NODES]]), CHEAP_SEARCH)


def sinsbeck_nowak(context: CallContext) -> CallCriterion:
    """The least variance of the likelihood left over the prior: the Bayes risk of Sinsbeck and Nowak (2017)."""
    process = context.process

    def log_most_gain(x: Array) -> Array:
        white = _whitened(process, context.observed, x)
        latent = process.at(x).latent
        everything = np.einsum("niq,qrn,njr->ijn", white.whiteners, latent, white.whiteners, optimize=True)
        return white.log_likelihood + _log_gain(everything, white.residuals)

    x = context.posterior_places  # the prior times L_n
    nodes, shares = _nodes(x, log_most_gain(x), context.rng)
    log_gain = likelihood_gain(process, context.observed, nodes)
    log_most = log_most_gain(nodes)[:, None]

    def score(calls: Array) -> Array:
        return np.asarray(shares @ np.exp(np.minimum(log_gain(calls) - log_most, 1.0)))

    return CallCriterion(score, _starts(nodes, context), COSTLY_SEARCH)


CRITERIA = {"ip_sur": ip_sur, "d_optimal": d_optimal, "i_optimal": i_optimal, "sinsbeck_nowak": sinsbeck_nowak}


def variance_left(process: SurrogateProcess, nodes: Array, shares: Array) -> Score:
    """The mean over `nodes` of |C_n+1| / |C_n| after each call: Eq. 14, if they are drawn from |C_n| p_n."""
    at_nodes = process.at(nodes)
    update = CovarianceUpdate(process, at_nodes, stacks.whiteners(at_nodes.latent))

    def left(calls: Array) -> Array:
        taken = update(calls)
        return np.asarray(shares @ np.exp(stacks.log_det(stacks.identity_like(taken) - taken)))

    return left


def likelihood_gain(process: SurrogateProcess, observed: ObservedMean, nodes: Array) -> Callable[[Array], Array]:
    """log (by how much each call is expected to lower Var[L] at each node, over L_n there): (nodes, calls)."""
    white = _whitened(process, observed, nodes)
    update = CovarianceUpdate(process, process.at(nodes), white.whiteners)
    return lambda calls: white.log_likelihood[:, None] + _log_gain(update(calls), white.residuals[:, :, None])


def _integrated_variance(context: CallContext, x: Array) -> CallCriterion:
    nodes, shares = _nodes(x, context.process.log_variance(x), context.rng)
    left = variance_left(context.process, nodes, shares)
    return CallCriterion(lambda calls: -left(calls), _starts(nodes, context), COSTLY_SEARCH)


def _nodes(x: Array, log_weights: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """A few of `x`, drawn by the most that each could gain, and their shares.

    That varies by orders of magnitude, so an even choice would miss the few that make up the integral.
    """
    chosen, repeats = np.unique(resample(softmax(log_weights), INTEGRAL_NODES, rng), return_counts=True)
    return x[chosen], repeats / INTEGRAL_NODES


def _starts(nodes: Array, context: CallContext) -> Array:
    return np.vstack([nodes, context.even_places[: INTEGRAL_NODES // 4]])


class _WhiteResiduals(NamedTuple):
    whiteners: Array  # of C_eff, as seen from the latent processes
    residuals: Array
    log_likelihood: Array  # log L_n


def _whitened(process: SurrogateProcess, observed: ObservedMean, x: Array) -> _WhiteResiduals:
    mean, covariance = process.moments(x)
    whiteners = stacks.whiteners(covariance + observed.noise[:, :, None])
    residuals = np.einsum("nij,jn->in", whiteners, observed.mean[:, None] - mean)
    return _WhiteResiduals(whiteners @ process.mixing, residuals, observed.log_likelihood(mean, covariance))


def _log_gain(taken: Array, residuals: Array) -> Array:
    """log (E[L_n+1^2] / L_n^2 - 1), for lambda and the residuals in the units in which C_eff is the identity.

    L_n+1 is normal in the next mean, which is normal with the covariance lambda, so its square has a closed form.
    """
    identity = stacks.identity_like(taken)
    wider, distance = stacks.log_det_and_distance(identity + taken, residuals)
    narrower = stacks.log_det(identity - taken)
    logs = np.maximum((residuals**2).sum(axis=0) - distance - (wider + narrower) / 2, 1e-300)
    return np.asarray(logs + np.log(-np.expm1(-logs)))
