"""Which parameters the counts leave open, cannot tell apart, or press against the end of a prior."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...checks import Array, Indices, Mask
from ...sampling import Priors, Samples
from . import tuning

_SHARES = (np.arange(200) + 0.5) / 200  # at which a prior's quantiles stand for it
_PARTNER = 0.5  # the partial correlation at which a parameter is named as the cause of another's error
_PAST_THE_EDGE = 0.02  # of the samples, when they are spread half as wide again
_LEAST_TERM = 0.1  # of the largest, in a sum that the counts fix


def correlations(samples: Samples) -> Array:
    """The matrix of the parameters' correlations."""
    std = samples.std + 1e-150
    return np.asarray(samples.covariance / np.outer(std, std))


def on_parameters(samples: Samples, priors: Priors) -> list[str]:
    """Sentences on the free parameters of one model."""
    return [
        *_against_priors(samples, priors),
        *_against_stability(samples, priors),
        *_undetermined(samples, priors),
        *_entangled(samples),
    ]


def on_intensities(samples: Samples, pull: Array) -> list[str]:
    """A sentence on the parameters that a smooth error of the intensities has moved. `samples` are not widened."""
    moved = [
        f"{name} by {by:+.2g}"
        for name, by, std in zip(samples.names, pull, samples.std, strict=True)
        if abs(by) > 2 * std
    ]
    if not moved:
        return []
    return [f"Intensities pull on the fit. A scale that varies smoothly with Q and E would move {_listed(moved)}"]


def _against_priors(samples: Samples, priors: Priors) -> list[str]:
    cautions = []
    for (name, (low, high)), mean in zip(samples.interval(0.99).items(), samples.mean, strict=True):
        prior = priors.each[name]
        narrowed = high - low < 0.5 * np.ptp(prior.quantile(np.array([0.005, 0.995])))
        lower_quarter, upper_quarter = prior.quantile(np.array([0.25, 0.75]))
        for end, gap, drawn in (
            (prior.low, low - prior.low, mean < lower_quarter),
            (prior.high, prior.high - high, mean > upper_quarter),
        ):
            if (narrowed or drawn) and end != 0 and gap < 0.01 * (high - low):  # zero is an end by nature
                cautions.append(f"{name} lies against the end of its prior, {end:g}. Widen that")
    return cautions


def _against_stability(samples: Samples, priors: Priors) -> list[str]:
    if priors.joint is None:
        return []
    spread = samples.mean + 1.5 * (samples.x - samples.mean)
    inside = np.isfinite(priors.log_independent(spread))
    if not inside.any() or samples.weights[inside] @ np.isinf(priors.log_joint(spread[inside])) < _PAST_THE_EDGE:
        return []
    return ["The parameters reach the edge past which the structure is not stable, and that cuts their intervals short"]


def _undetermined(samples: Samples, priors: Priors) -> list[str]:
    names = []
    for name in samples.names:
        # As shares of the prior, so that its shape and its scale do not matter.
        shares = np.interp(samples[name], priors.each[name].quantile(_SHARES), _SHARES)
        if Samples.of(shares[:, None], [name], samples.weights).std[0] > tuning.UNDETERMINED * _SHARES.std():
            names.append(name)
    if not names:
        return []
    whose = "Its interval is" if len(names) == 1 else "Their intervals are"
    return [f"The counts do not determine {_listed(names)}. {whose} mostly the prior"]


def _entangled(samples: Samples) -> list[str]:
    """Pairs first, which are the easiest to read; then the groups of any other parameter whose error is inflated."""
    correlation = correlations(samples)
    inverse = np.linalg.inv(correlation + 1e-9 * np.eye(len(correlation)))
    inflation = inverse.diagonal()  # of each variance, over that with all the others known
    entangled = inflation > 1 / (1 - tuning.ENTANGLED**2)
    partial = np.abs(inverse) / np.sqrt(np.outer(inflation, inflation))
    groups = _groups(np.abs(correlation) > tuning.ENTANGLED)
    for members in groups:
        entangled[members] = False
    groups += _groups((partial > _PARTNER) & entangled[:, None])
    cautions = []
    for members in groups:
        names = [samples.names[member] for member in members]
        tightest = np.linalg.eigh(correlation[np.ix_(members, members)])[1][:, 0]
        fixed = _quoted_sum(samples, names, tightest, samples.std[members])
        cautions.append(f"The counts cannot tell {_listed(names)} apart. What they fix best is {fixed}")
    return cautions


def _groups(joined: Mask) -> list[Indices]:
    """Of two or more."""
    count, numbers = connected_components(joined, directed=False)
    return [members for number in range(count) if len(members := np.flatnonzero(numbers == number)) > 1]


def _quoted_sum(samples: Samples, names: list[str], direction: Array, std: Array) -> str:
    """Such as "J1 + 5.98 J3 = 7.1 ± 0.02". `direction` is in units of the standard deviations."""
    kept = np.abs(direction) > _LEAST_TERM * np.abs(direction).max()
    names = [name for name, keep in zip(names, kept, strict=True) if keep]
    factors = (direction / std)[kept]
    factors = np.array([float(f"{factor:.3g}") for factor in factors / factors[0]])
    terms = [f"{'+' if f > 0 else '-'} {abs(f):g} {name}" for f, name in zip(factors[1:], names[1:], strict=True)]
    terms = [term.replace(" 1 ", " ") for term in terms]
    total = np.column_stack([samples[name] for name in names]) @ factors
    return f"{' '.join([names[0], *terms])} = {Samples.of(total[:, None], ['sum'], samples.weights).quoted('sum')}"


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
