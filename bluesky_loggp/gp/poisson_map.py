"""A smooth map of a count rate: an average of Gaussian processes, under the likelihood of counts."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import softmax
from scipy.stats import qmc

from ..checks import Array, Mask
from .counts import CountData, on_grain
from .covariance import Covariance
from .family import Family
from .fixed_terms import channel_indicators
from .latent import LatentProcess
from .learning import Learnt, ModelParameters, TrainingSet, learn
from .link_functions import ADDITIVE
from .neighbours import nearest
from .trend import Trend, lower_envelope

MAX_CELLS = 2000  # of more points than this, those on flat ground are pooled with their neighbours
_FEWEST_FOR_MORE = 30  # points: fewer cannot tell one kind of process from another
_STEPS = 12
# Evidence is a poor guide to the error between the points, so only large differences in it decide.
_TEMPERATURE = 25.0
_LEAST_WEIGHT = 0.05
_HOPELESS = 80.0  # in the log evidence: so far behind, a fit would get less than that weight
_MEMBER_POINTS = 4000  # members times points, at most: the more counts, the less an average gains
# Of the log rate. A background is estimated from the dim counts, and so tends to come out too low.
_RAISED = 0.14
_LEAST_TREND = 0.3  # its standard deviation: the process can follow less than this by itself

# However the processes ring, the map stays within these of the highest measured rate.
_HIGHEST_RATE = 3.0
_HIGHEST_STD = 9.0
_DEEPEST_DIP = 3.0  # and it falls no further than this factor below all the counts round it

# A place is supported by a count within `_SUPPORT` lengths. A fitted length is held between the others, because a
# long one is a guess that a feature goes on.
_SUPPORT = 1.5
_LONGEST_LENGTH = 0.055
_SHORTEST_LENGTH = 0.035
_SHORTEST_OVER_SPACING = 0.6  # but few points have a wide spacing, and must speak for all of it
_LONGEST_SPACING = 0.06  # for each axis: a handful of points support no map
# Of the log rate, for what the kernel cannot know: structure finer than its own, and a place without support.
_UNRESOLVED_SHARE = 0.2  # of the structure that the map does have, within these bounds
_UNRESOLVED_STDS = (0.01, 0.05)
_UNSUPPORTED_STD = 0.5
_CLEAR_MISS = 4.0  # standard deviations of a count


class PoissonMap:
    """The rate behind some counts. It does not depend on their order.

    It averages stationary processes and some that follow ridges, each as the log rate and as a signal that adds to a
    background. How much the counts scatter beyond Poisson's law is learnt with each.

    Parameters
    ----------
    x : array of shape (n, d)
        Rows of the unit cube.
    counts, exposures : arrays of shape (n,)
    family : Family, optional
        The kernels to try, in the place of the usual ones.
    """

    def __init__(self, x: Array, counts: Array, exposures: Array, family: Family | None = None) -> None:
        family = family or Family.plain(x.shape[1])
        self._channels = family.channels
        training = TrainingSet.of(CountData(x, counts, exposures), MAX_CELLS, family.channels)
        self._data = training.data
        self._highest = max(float((counts / exposures).max()), 0.5 / float(exposures.sum()))
        fits = [fit for start in family.starts for fit in _fits(start, family.bends, training)]
        self._lengths = self._support_lengths(fits[0].parameters.kernel)
        self._counted = KDTree(on_grain(x) / self._lengths)

        members = _members(fits, max(_MEMBER_POINTS // len(self._data), 2))
        weights = softmax([member.log_evidence / _TEMPERATURE for member in members])
        kept = np.flatnonzero(weights >= min(_LEAST_WEIGHT, weights.max()))
        self._members = [members[i] for i in kept]
        self._weights = weights[kept] / weights[kept].sum()
        self._leader = members[weights.argmax()]
        self.scatter = self._leader.scatter

    def residuals(self, most_scatter: float) -> tuple[Array, Array, float]:
        """Compare the counts with the likeliest process, as if they were Poisson's.

        Parameters
        ----------
        most_scatter : float
            The share of the rate by which counts may scatter beyond Poisson's law, and still be called a fit.

        Returns
        -------
        counts, expected : arrays
            Both scaled down where the scatter adds to the variance, so that it is again the mean.
        freedom : float
            The effective number of parameters.
        """
        data = self._leader.data
        expected = data.exposures * data.rate(self._leader.f)
        excess = max(self.scatter.of_rate**2 - most_scatter**2, 0)
        scale = 1 / (1 + expected * (data.scatter - excess))
        return scale * data.counts, scale * expected, self._leader.freedom

    def _support_lengths(self, stationary: Covariance) -> Array:
        points, dimension = self._data.x.shape
        spacing = points ** (-1 / (dimension - bool(self._channels) or 1))
        shortest = float(np.clip(_SHORTEST_OVER_SPACING * spacing, _SHORTEST_LENGTH, _LONGEST_SPACING * dimension))
        lengths = np.nan_to_num(stationary.axis_lengths(dimension), nan=shortest)
        lengths = lengths.clip(shortest, max(shortest, _LONGEST_LENGTH))
        if self._channels:
            lengths[-1] = _SHORTEST_LENGTH  # one channel is no support for another
        return lengths

    @functools.cached_property
    def _moments(self) -> Callable[[Array], Array]:
        return self._leader.moments_function()

    @functools.cached_property
    def _misses(self) -> Array:
        """For each count, half of the rate by which the map clearly fails it. Beside it, the map may do the same."""
        data = self._leader.data
        rate = data.rate(self._leader.f)
        noise = np.sqrt((rate + 1 / data.exposures) / data.exposures + (self.scatter.of_rate * rate) ** 2)
        return np.maximum(np.abs(data.counts / data.exposures - rate) - _CLEAR_MISS * noise, 0) / 2

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The rate and its uncertainty.

        Far from data the log-normal's own mean and deviation are ruled by its tail, and say nothing of the map.

        Parameters
        ----------
        x : array of shape (m, d)
            Rows of the unit cube.

        Returns
        -------
        rate, std : arrays of shape (m,)
            The median, and half the width of the central 68 % interval. That includes the scatter beyond Poisson's law.
        """
        x = on_grain(x)
        data = self._data
        _, around = nearest(data.x, x)
        lowest = ((data.counts - 2 * np.sqrt(data.counts)) / data.exposures)[around].min(axis=1) / _DEEPEST_DIP
        leading, variance = self._moments(x).T
        rates = np.array([member.rate(x, leading if member is self._leader else None) for member in self._members])
        rates = rates.clip(lowest, _HIGHEST_RATE * self._highest)
        rate = np.exp(self._weights @ np.log(rates))  # one member's false peak then counts for less

        link = self._leader.data.link
        f = link.inverse(np.log(rate / data.level) - self._leader.trend(x))
        spread = np.sqrt(variance)
        within = (self._leader.rate(x, f + spread) - self._leader.rate(x, f - spread)) / 2
        beside = rate * np.sinh(np.sqrt(self._variance_beside_kernel(x, around)).clip(max=5))
        std = np.sqrt(
            within**2 + beside**2 + self._misses[around].max(axis=1) ** 2 + self._weights @ (rates - rate) ** 2
        )
        return rate, np.minimum(std, _HIGHEST_STD * self._highest)

    def _variance_beside_kernel(self, x: Array, around: np.ndarray) -> Array:
        """Of the log rate at `x`, given the rows of the data `around` each."""
        data = self._leader.data
        scatter = np.asarray(data.scatter)[around].mean(axis=1)
        squared = (((x[:, None] - data.x[around]) / _SHORTEST_LENGTH) ** 2).sum(axis=2)
        information = (np.exp(-np.minimum(squared, 50)) * data.counts[around]).sum(axis=1)
        structure = float(np.std(np.log(data.rate(self._leader.f))))
        unresolved = 1 / (np.clip(_UNRESOLVED_SHARE * structure, *_UNRESOLVED_STDS) ** -2 + information)
        beyond = np.clip(self._counted.query(x / self._lengths)[0] / _SUPPORT - 1, 0, 1)
        return np.asarray(scatter + unresolved + (_UNSUPPORTED_STD * beyond) ** 2)

    def supported(self, x: Array) -> Mask:
        """Find the places that have a count near enough to speak for them.

        Parameters
        ----------
        x : array of shape (m, d)
            Rows of the unit cube.

        Returns
        -------
        bool array of shape (m,)
        """
        return np.asarray(self._counted.query(on_grain(x) / self._lengths)[0] <= _SUPPORT)

    def background(self, x: Array) -> Array:
        """The background alone, which is a plane in its logarithm.

        Parameters
        ----------
        x : array of shape (m, d)
            Rows of the unit cube.

        Returns
        -------
        array of shape (m,)
        """
        return np.asarray(np.exp(self._design(x) @ self._background_plane))

    def _design(self, x: Array) -> Array:
        if self._channels:
            return np.column_stack([channel_indicators(x, self._channels), x[:, :-1]])
        return np.column_stack([np.ones(len(x)), x])

    @functools.cached_property
    def _background_plane(self) -> Array:
        """Fitted to the map's logarithm, leaving out in turn all that stands well above the last fit."""
        low = self._data.x.min(axis=0)
        high = self._data.x.max(axis=0)
        even = low + (high - low) * qmc.Sobol(len(low), scramble=False).random(1024)
        if self._channels:
            even[:, -1] = np.rint(even[:, -1] * (self._channels - 1)) / (self._channels - 1)
        log_rate = self._weights @ np.log([member.rate(even) for member in self._members])
        return lower_envelope(self._design(even), log_rate)


def _members(fits: list[Learnt], most: int) -> list[LatentProcess]:
    """The likeliest few. The rough evidence flatters a warp, so the best stationary fit keeps a place among them."""
    fits = sorted(fits, key=lambda fit: -fit.rough_evidence)
    stationary = next(fit for fit in fits if not fit.parameters.kernel.bent)
    others = [fit for fit in fits if fit is not stationary]
    hopeful = [fit for fit in others if fit.rough_evidence > fits[0].rough_evidence - 2 * _HOPELESS]
    members = [LatentProcess(fit) for fit in hopeful[: most - 1]]
    if all(member.log_evidence < stationary.rough_evidence + 2 * _HOPELESS for member in members):
        members.append(LatentProcess(stationary))
    return members


def _fits(start: Covariance, bends: tuple[tuple[int, ...], ...], training: TrainingSet) -> Iterator[Learnt]:
    """The first is the stationary process on the log rate."""
    # So many counts leave little to the choice of a model, and make each try slow.
    plenty = len(training.data) == MAX_CELLS
    steps = _STEPS // 2 if plenty else _STEPS
    logarithmic = learn(ModelParameters(start), training, steps)
    yield logarithmic
    if len(training.data) < _FEWEST_FOR_MORE:
        return
    additive = learn(logarithmic.parameters._replace(link=ADDITIVE), training, steps)
    if not plenty:
        additive = max([additive, *_other_backgrounds(additive, logarithmic)], key=lambda fit: fit.rough_evidence)
    yield additive
    worse, better = sorted([logarithmic, additive], key=lambda fit: fit.rough_evidence)
    for axes in bends[:1] if plenty else sorted(bends):
        bent = learn(better.parameters.bending(axes), training, _STEPS)
        yield bent
        if not plenty and worse.rough_evidence > better.rough_evidence - _HOPELESS:
            start_from = bent.parameters._replace(link=worse.parameters.link, trend=worse.parameters.trend)
            yield learn(start_from, training, _STEPS // 2)


def _other_backgrounds(additive: Learnt, logarithmic: Learnt) -> Iterator[Learnt]:
    """The same signal on a background that is a little higher, and on one that varies over the map."""
    training = additive.training
    yield learn(additive.parameters._replace(trend=Trend(offset=_RAISED)), training, _STEPS // 4)
    trend = Trend.beneath(training.data, training.data.rate(logarithmic.f))
    if np.std(trend(training.data.x)) > _LEAST_TREND:
        yield learn(additive.parameters._replace(trend=replace(trend, offset=_RAISED)), training, 2 * _STEPS // 3)
