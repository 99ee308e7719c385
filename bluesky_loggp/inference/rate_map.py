"""The map of the count rate, as agents, fitted maps and figures give it."""

import copy
import functools
from collections.abc import Iterable, Mapping
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from ..checks import Array, Mask
from ..gp import PoissonMap
from ..gp.neighbours import nearest
from ..gp.threads import one_blas_thread
from ..space.candidates import reachable_candidates
from ..space.search_space import SearchSpace
from .detection import DetectionLimit, detection_limit, peak_widths
from .goodness import GoodnessOfFit
from .observations import Observations
from .spikes import CountReview
from .spurion_review import SpurionReview
from .structure import KernelLike, Structure, SymmetryLike

_MOST_SCATTER = 0.15  # of the rate, beyond Poisson's law: more means that the counts are not of one sample in one state
_PLACES = 4096  # at which a peak might hide
# The counts to which the map on spurions is fitted: so many times those on them, and at least so many.
_AROUND_SPURIONS = 4
_FEWEST_AROUND = 250


class Predictor(Protocol):
    """What a figure or a fit of peaks needs. A `RateMap` is one, and so is every agent."""

    @property
    def space(self) -> SearchSpace: ...

    @property
    def observations(self) -> Observations: ...

    def predict(self, x: ArrayLike) -> tuple[Array, Array]: ...


class RateMap:
    """A smooth map of the rate behind some counts. It does not depend on their order.

    Make one with `RateMap.fit`. The work is done at the first prediction.

    Parameters
    ----------
    structure : Structure
        The space, with what is known of the map beforehand.
    observations : Observations
        The counts. Any that are added to them later are not in this map.
    """

    def __init__(self, structure: Structure, observations: Observations) -> None:
        self.structure = structure
        self.space = structure.space
        self.observations = copy.copy(observations)

    @classmethod
    def fit(
        cls,
        space: SearchSpace,
        observations: Observations | Iterable[Mapping[str, Any]],
        kernel: KernelLike | None = None,
        symmetry: SymmetryLike | None = None,
    ) -> Self:
        """Fit a map to counts.

        Parameters
        ----------
        space : SearchSpace
            Its axes.
        observations : Observations, or list of dict
            Each dict has the coordinates, `counts`, and optionally `count_time` (by default 60 s) and `monitor`.
        kernel, symmetry : optional
            As for `LogGPAgent`.

        Returns
        -------
        RateMap
        """
        if not isinstance(observations, Observations):
            observations = Observations.of(space, observations)
        return cls(Structure(space, kernel, symmetry), observations)

    def predict(self, x: ArrayLike) -> tuple[Array, Array]:
        """The count rate, background included.

        Parameters
        ----------
        x : array of shape (n, d)
            Rows of coordinates.

        Returns
        -------
        rate, std : arrays of shape (n,)
            The median in counts a second, and half the width of the central 68 % interval.
        """
        points = self.space.as_points(x)
        unit = self.structure.unit(points)
        with one_blas_thread():
            rate, std = self._fitted.predict(unit)
            if (covered := self._covered(points)).any():
                # Few counts lie on their steep skirts, which are therefore held to the predicted shape.
                most = self.spurions.most_added(points[covered])
                with_them, its_std = self._with_spurions.predict(unit[covered])
                rate[covered] = with_them.clip(np.where(np.isinf(most), 0, rate[covered]), rate[covered] + most)
                std[covered] = np.minimum(its_std, np.hypot(std[covered], most))
        return rate, np.hypot(std, self._unconfirmed(unit, rate))

    def _unconfirmed(self, unit: Array, rate: Array) -> Array:
        """The part of `rate` that rests on the word of a lone count, and so may not be there at all."""
        review = self._review
        nearest_count = nearest(self.structure.unit(self.observations.x), unit, 1)[1][:, 0]
        return np.where(review.lone[nearest_count], np.maximum(rate - review.surroundings[nearest_count], 0), 0.0)

    def supported(self, x: ArrayLike) -> Mask:
        """Find the places that have a count near enough to speak for them. Elsewhere the map is a guess.

        Parameters
        ----------
        x : array of shape (n, d)
            Rows of coordinates.

        Returns
        -------
        bool array of shape (n,)
        """
        points = self.space.as_points(x)
        unit = self.structure.unit(points)
        with one_blas_thread():
            supported = self._fitted.supported(unit)
            if (covered := self._covered(points)).any():
                supported[covered] = self._with_spurions.supported(unit[covered])
        return supported

    @functools.cached_property
    def spurions(self) -> SpurionReview:
        """Which of the predicted spurions show in the counts, and what else is narrower than the resolution."""
        return SpurionReview(self.space, self.observations, left_out=self.spikes)

    def beneath_spurions(self) -> Self:
        """The same map, which on the spurions that show is filled in from their surroundings."""
        clean = copy.copy(self)
        with one_blas_thread():
            clean._fitted = clean._with_spurions = self._fitted
        return clean

    @property
    def spikes(self) -> Mask:
        """Which observations did not repeat when their places were counted again. The map leaves them out."""
        return self._review.spikes

    def background(self, x: ArrayLike) -> Array:
        """The background alone, which is a plane in its logarithm.

        Parameters
        ----------
        x : array of shape (n, d)
            Rows of coordinates.

        Returns
        -------
        array of shape (n,)
            Counts a second.
        """
        unit = self.structure.unit(self.space.as_points(x))
        with one_blas_thread():
            return self._fitted.background(unit)

    @property
    def scatter(self) -> float:
        """The share of the rate by which the counts scatter beyond Poisson's law, as fitted."""
        with one_blas_thread():
            return self._fitted.scatter.of_rate

    @property
    def goodness(self) -> GoodnessOfFit:
        """How well the map explains the counts, allowing for errors of position and for a scatter of up to 15 %."""
        with one_blas_thread():
            return GoodnessOfFit.of_counts(*self._fitted.residuals(_MOST_SCATTER))

    def warn_if_poor(self) -> None:
        """Give a `PoorFitWarning` if the `goodness` is poor."""
        remedy = (
            f"The counts scatter by {self.scatter:.0%} beyond Poisson's law. "
            "Were they all made on one sample in one state, with one set-up?"
        )
        self.goodness.warn_if_poor("the map", remedy, stacklevel=3)

    def detection_limit(self, widths: Mapping[str, float] | None = None, places: Array | None = None) -> DetectionLimit:
        """Say what size and strength of peak could still be hiding.

        Parameters
        ----------
        widths : dict, optional
            The peak's full width at half maximum along some axes. By default it is the resolution's, or a twentieth
            of the range where that is unknown.
        places : array of shape (n, d), optional
            Where it might be; by default all that is reachable.

        Returns
        -------
        DetectionLimit
        """
        places = reachable_candidates(self.space, _PLACES, 0) if places is None else self.space.as_points(places)
        seen = self.observations
        kept = ~self.spikes
        rate, _ = self.predict(seen.x[kept])
        exposures = seen.exposures()[kept]
        variances = rate / exposures + (self.scatter * rate) ** 2
        widths_of_peak = peak_widths(self.space, places, widths)
        return detection_limit(self.structure, places, widths_of_peak, seen.x[kept], exposures, variances)

    @functools.cached_property
    def _review(self) -> CountReview:
        if not len(self.observations):
            raise ValueError("there is no map yet: it needs at least one measurement")
        return CountReview(self.space, self.observations)

    @functools.cached_property
    def _on_spurions(self) -> Mask:
        """The counts that would spoil the kernel for the rest of the map."""
        covered = self.spurions.covered(self.observations.x)
        return covered & bool((~covered & ~self.spikes).any())

    def _covered(self, points: Array) -> Mask:
        return self.spurions.covered(points) if self._on_spurions.any() else np.zeros(len(points), dtype=bool)

    @functools.cached_property
    def _fitted(self) -> PoissonMap:
        return self._fit(~self.spikes & ~self._on_spurions)

    @functools.cached_property
    def _with_spurions(self) -> PoissonMap:
        """It shows what was counted on them, and is used nowhere else. So it needs only the counts round them."""
        unit = self.structure.unit(self.observations.x)
        gaps = nearest(unit[self._on_spurions], unit, 1)[0][:, 0]
        wanted = min(max(_AROUND_SPURIONS * int(self._on_spurions.sum()), _FEWEST_AROUND), len(gaps))
        return self._fit(~self.spikes & (gaps <= np.sort(gaps)[wanted - 1]))

    def _fit(self, kept: Mask) -> PoissonMap:
        seen = self.observations
        unit = self.structure.unit(seen.x[kept])
        return PoissonMap(unit, seen.counts[kept], seen.exposures()[kept], self.structure.family)
