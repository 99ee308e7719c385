"""The counts that a fit uses, and the shapes that the background may have."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ... import poisson
from ...checks import Array, Mask, Rows
from ...scattering.convolved import Places
from ...space.regions import Regions
from ...space.search_space import SearchSpace
from ...space.slice_space import SliceSpace
from ..observations import Observations
from . import tuning
from .amplitudes import integrate


class BackgroundShapes:
    """A sum of parts that cannot be negative: a constant or ramps along each axis, and the elastic line if in reach."""

    def __init__(self, space: SearchSpace, sloping: bool, sample: Array) -> None:
        self._space = space
        self.sloping = sloping
        self._elastic_top = 0.0
        if isinstance(space, SliceSpace) and "en" in space.names:
            self._elastic_top = float(Places.of(space, sample).ellipsoids.elastic_line().max())
        self.elastic = self._elastic_top > tuning.FAINTEST_ELASTIC

    def basis(self, places: Places) -> Array:
        """(places, parts). Over the box, the elastic line has a maximum of one, and each other part a mean of one."""
        parts = [np.ones((len(places.x), 1))]
        if self.sloping:
            unit = np.clip(self._space.to_unit(places.x), 0, 1)
            parts = [2 * unit, 2 - 2 * unit]
        if self.elastic:
            parts.append(places.ellipsoids.elastic_line()[:, None] / self._elastic_top)
        return np.hstack(parts)


class ReferenceRates(NamedTuple):
    """Fixed at the first fit, so that the likelihood of a count never changes. All are counts a second."""

    monitor: float
    median: float
    amplitude: float  # the mean of the prior of the signal's height, and of each part of the background

    @classmethod
    def of(cls, monitor: float, counts: Array, exposures: Array) -> "ReferenceRates":
        median = float(np.median(counts / exposures)) if len(counts) else 0.0
        highest = float(((counts + 1) / exposures).max(initial=0))
        return cls(monitor, median, tuning.AMPLITUDE_HEADROOM * highest)


@dataclass(frozen=True, eq=False)
class FitData:
    """A row for each point. A weight below one is a power of that point's likelihood."""

    places: Places
    basis: Array  # of the background
    counts: Array
    exposures: Array
    weights: Array  # by which those two have been multiplied
    reference: ReferenceRates
    # For each observation that was read, counts on spurions included. Masked and impossible ones are left out too.
    spikes: Mask

    @property
    def read(self) -> int:
        return len(self.spikes)

    @classmethod
    def of(
        cls,
        space: SearchSpace,
        seen: Observations,
        spikes: Mask,
        regions: Regions,
        background: BackgroundShapes,
        old: "FitData | None",
    ) -> "FitData":
        """As many of the observations as `spikes` is long, of which `old` has some already."""
        count = len(spikes)
        rows = slice(old.read if old else 0, count)
        places = Places.of(space, seen.x[rows], rows.start)
        kept = ~regions.masked(places.x) & places.possible & ~spikes[rows]
        places = places.take(kept)
        monitor_rate = old.reference.monitor if old else seen.monitor_rate(count)
        counts = seen.counts[rows][kept]
        exposures = seen.exposures(monitor_rate)[rows][kept]
        reference = old.reference if old else ReferenceRates.of(monitor_rate, counts, exposures)
        new = cls(places, background.basis(places), counts, exposures, np.ones(len(counts)), reference, spikes)
        return old._joined(new) if old else new

    def _joined(self, new: "FitData") -> "FitData":
        return replace(
            new,
            places=self.places.joined(new.places),
            basis=np.concatenate([self.basis, new.basis]),
            counts=np.concatenate([self.counts, new.counts]),
            exposures=np.concatenate([self.exposures, new.exposures]),
            weights=np.concatenate([self.weights, new.weights]),
        )

    def take(self, rows: Rows) -> "FitData":
        return replace(
            self,
            places=self.places.take(rows),
            basis=self.basis[rows],
            counts=self.counts[rows],
            exposures=self.exposures[rows],
            weights=self.weights[rows],
        )

    @property
    def size(self) -> int:
        return len(self.counts)

    @property
    def signal(self) -> Array:
        """The counts that would give each point its ratio of signal to noise without a background."""
        excess = np.maximum(self.counts - self.reference.median * self.exposures, 0)
        return np.asarray(excess**2 / (self.counts + 1))

    def tempered(self, most: float) -> "FitData":
        """As if no point had been counted past `most` counts of signal. Its likelihood is broad, and cheap."""
        return self.weighted(most / np.maximum(self.signal, most))

    def with_outliers_downweighted(self, lowest: Array, highest: Array) -> "FitData":
        """The last points are expected between these rates. One that is far outside loses weight until it is not.

        So a spurion of a million counts pulls on the fit no harder than a count that is five deviations off.
        """
        first = self.size - len(lowest)
        last = self.take(slice(first, None))
        nearest = np.clip(last.counts, last.exposures * lowest, last.exposures * highest)
        deviances = np.r_[np.zeros(first), poisson.deviance(last.counts, nearest)]
        return self.weighted(tuning.OUTLIER_DEVIANCE / np.maximum(deviances, tuning.OUTLIER_DEVIANCE))

    def weighted(self, shares: Array) -> "FitData":
        """As if each point had been counted for only this share of its time."""
        return replace(
            self, counts=shares * self.counts, exposures=shares * self.exposures, weights=shares * self.weights
        )

    def thinned(self, most: int) -> "FitData":
        """At most so many points: half of them those with the most signal, and half from all through the rest."""
        if self.size <= most:
            return self
        half = most // 2
        strongest, rest = np.split(np.argsort(-self.signal, kind="stable"), [half])
        spread = np.sort(rest)[np.linspace(0, len(rest) - 1, half).astype(int)]
        return self.take(np.r_[strongest, spread])

    def prior_means(self, peak: float) -> Array:
        """Of the amplitudes, for a model whose intensity typically reaches `peak`."""
        return self.reference.amplitude / np.r_[peak, np.ones(self.basis.shape[1])]

    def log_evidence_of_background(self) -> float:
        no_signal = np.zeros((self.size, 1))
        amplitudes = integrate(no_signal, self.basis, self.counts, self.exposures, self.prior_means(1.0))
        return float(amplitudes.log_likelihood[0])
