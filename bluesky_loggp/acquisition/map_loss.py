"""How much an error counts at each place of a map.

There are two errors. Bright signal rules the first, the weighted squared error of the rate (Eq. 7 of the log-GP
paper). In the second, that of the log rate, every feature that doubles its surroundings counts alike. The loss is a
weighted sum of their logarithms, so that neither's units matter.
"""

from collections.abc import Callable

import numpy as np

from ..checks import Array, Mask
from ..gp.neighbours import nearest
from ..inference.rate_posterior import RatePosterior

# A decision's time goes as the product of these two.
_CANDIDATES = 1200
_REFERENCES = 600  # the first of the candidates, over which the errors are summed
_EVEN_SHARE = 0.35  # of the candidates: spread evenly, for what may be found before the next fit

_BACKGROUND_WEIGHT = 0.02  # signal invented in the background is an error too
_LEAST_SIGNAL = 0.1  # of the background: on a flat map, noise must not pass for the brightest signal
_OPTIMISM = 1.0  # standard deviations: a place that may be bright counts as bright
_GOOD_ENOUGH = 0.015  # of the signal: an error below this draws little time, so no bright spot holds half of the night
_LARGEST_SQUARED_ERROR = 1e6  # times the signal: a map without any has this, and not infinity

# A feature's surroundings are what is left of the map once all that is narrower than this share of its area is cut off.
_SURROUNDINGS = 0.04
_LEAST_CONTRAST = 1.15  # over that ground, which follows the troughs of the noise: less is no feature
_GROUND_PLACES = 1024
_GROUND_SMOOTHING = 8  # of those places

# The foot of an acoustic branch is as bright as a weak Bragg tail, and lies beside one. So brightness marks a tail only
# if it is this many times the background, or if it lies on the core of the elastic line or a Bragg peak.
_TAIL_OVER_BACKGROUND = 1000.0
_ELASTIC_CORE = 0.3  # of their reach
_STRONG_TAIL = 5.0  # times the level that marks it: its skirts then outshine the signal too
_CEILING_OVER_ORDINARY = 2.0  # however strong the tail, ordinary signal keeps its full weight
_OVER_HIGHEST = 1.5  # times the highest measured rate: no place is hoped to be brighter


class MapLoss:
    """Both errors as sums over a sample of places, which is densest where they count most.

    Parameters
    ----------
    posterior : RatePosterior
        At `places`. The methods take it once it is restricted to `rows`.
    places : array of shape (n, d)
        Evenly spread rows of the unit cube.
    weights : array of shape (n,)
        The user's.
    elastic : callable
        Gives the `SearchSpace.elastic_distances` of `places`.
    faint_share : float
        The weight of the second error.
    rng : numpy.random.Generator

    Attributes
    ----------
    rows : int array
        The places that become the candidates.
    areas : array
        How much of the map each of the first candidates, the references, stands for, times its weight.
    damping : array
        Of the first error at the references: a Bragg tail is rough, and would take all the time that it was offered.
    """

    def __init__(
        self,
        posterior: RatePosterior,
        places: Array,
        weights: Array,
        elastic: Callable[[], Array | None],
        faint_share: float,
        rng: np.random.Generator,
    ) -> None:
        self._faint_share = faint_share
        self._background = posterior.levels.background
        tails = _tails(posterior, elastic)
        self._ceilings = np.where(
            tails, _tail_ceiling(posterior), _OVER_HIGHEST * posterior.highest_rate + self._background
        )
        self.damping = (1 + tails * posterior.outshining() ** 2) ** -2
        self._ground = _ground(places, posterior.rates(_OPTIMISM))
        self.areas = weights
        density = np.sqrt(self.per_variance(posterior))
        density = _EVEN_SHARE + (1 - _EVEN_SHARE) * density / density.mean()

        # Priority sampling (Duffield, Lund and Thorup 2007): each prefix is a sample with known chances.
        priority = density / (1 - rng.random(len(density)))
        order = np.argsort(-priority)
        references = order[:_REFERENCES]
        threshold = priority[order[_REFERENCES]] if len(order) > _REFERENCES else 0.0
        self.rows = order[:_CANDIDATES]
        self.areas = weights[references] * np.maximum(1, threshold / density[references])
        self.damping = self.damping[references]
        self._ceilings = self._ceilings[references]
        self._ground = self._ground[references]

    def capped(self, rates: Array) -> Array:
        """At the references, the rates whose relative errors count: the further one exceeds its ceiling, the less."""
        return np.minimum(rates, self._ceilings * np.sqrt(self._ceilings / rates))

    def per_variance(self, posterior: RatePosterior) -> Array:
        """What the loss gains for each unit of latent variance at each reference, up to a factor."""
        references = slice(len(self.areas))
        likeliest = posterior.rates()[references]
        rates = posterior.rates(_OPTIMISM)[references]
        variance = posterior.variance[references]

        bright = self._bright_weights(rates, likeliest) * self.capped(rates) ** 2
        bright /= bright @ variance + _GOOD_ENOUGH**2 * self._squared_signal(likeliest)
        contrast = np.clip((rates / self._ground - _LEAST_CONTRAST) / (2 - _LEAST_CONTRAST), _BACKGROUND_WEIGHT, 1)
        faint = self.areas * self.damping * contrast
        faint /= faint @ variance
        return np.asarray((1 - self._faint_share) * bright + self._faint_share * faint)

    def relative_error(self, posterior: RatePosterior) -> float:
        """The root of the first error, as the model expects it, over that of the signal."""
        references = slice(len(self.areas))
        rates = posterior.rates()[references]
        variance = posterior.variance[references]
        squared_error = float(self._bright_weights(rates, rates) @ (self.capped(rates) ** 2 * variance))
        least_signal = max(squared_error / _LARGEST_SQUARED_ERROR, 1e-300)
        return float(np.sqrt(squared_error / max(self._squared_signal(rates), least_signal)))

    def _squared_signal(self, rates: Array) -> float:
        return float(self._bright_weights(rates, rates) @ np.maximum(self.capped(rates) - self._background, 0) ** 2)

    def _bright_weights(self, rates: Array, likeliest: Array) -> Array:
        """Those of Eq. 7: the signal, cut at half its maximum."""
        brightest = (np.minimum(likeliest, self._ceilings) * self.damping).max()
        half = 0.5 * max(brightest - self._background, _LEAST_SIGNAL * self._background)
        return np.asarray(
            self.areas * self.damping * (np.clip((rates - self._background) / half, 0, 1) + _BACKGROUND_WEIGHT)
        )


def _ground(places: Array, rates: Array) -> Array:
    """The rate of each place's surroundings: a morphological opening of the map, smoothed."""
    sample = places[:_GROUND_PLACES]
    near = nearest(sample, sample, 1 + int(_SURROUNDINGS * len(sample)))[1]
    opened = rates[near].min(axis=1)[near].max(axis=1)
    return np.asarray(opened[near[:, :_GROUND_SMOOTHING]].mean(axis=1)[nearest(sample, places, 1)[1][:, 0]])


def _tails(posterior: RatePosterior, elastic: Callable[[], Array | None]) -> Mask:
    """The places at which great brightness is taken for a Bragg tail or the elastic line, and not for signal."""
    outshining = posterior.outshining() > 0
    if not outshining.any():
        return outshining
    extreme = posterior.highest_rate > _TAIL_OVER_BACKGROUND * posterior.levels.background
    distances = elastic()
    if distances is None:
        return np.full(len(outshining), extreme)
    return np.asarray((distances < 1) & (extreme or (distances[outshining] < _ELASTIC_CORE).any()))


def _tail_ceiling(posterior: RatePosterior) -> float:
    """The rate that counts most in a tail. The stronger the tail, the lower it is."""
    levels = posterior.levels
    lowest = min(2 * levels.background + _CEILING_OVER_ORDINARY * levels.ordinary, levels.outshining)
    strength = max(posterior.highest_rate / (_STRONG_TAIL * levels.outshining), 1)
    return max(lowest, levels.outshining / strength)
