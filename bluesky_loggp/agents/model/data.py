"""The counts that a fit uses, and the shapes that the background may have."""

from typing import NamedTuple

import numpy as np
from scipy.special import kl_div

from ...checks import Array
from ...inference.observations import Observations
from ...space.regions import Regions
from ...space.search_space import SearchSpace
from ...space.slice_space import SliceSpace
from .amplitudes import integrate
from .folding import Places

_FAINTEST_ELASTIC = 1e-4  # of the line's height
_HEADROOM = 10.0
_MOST_DEVIANCE = 25.0


class Background:
    """A sum of parts that cannot be negative: a constant or ramps along each axis, and the elastic line if in reach."""

    def __init__(self, space: SearchSpace, sloping: bool, sample: Array) -> None:
        self._space, self._sloping = space, sloping
        self._strongest = 0.0
        if isinstance(space, SliceSpace) and "en" in space.names:
            self._strongest = float(_elastic_line(Places.of(space, sample)).max())
        self.elastic = self._strongest > _FAINTEST_ELASTIC

    def basis(self, places: Places) -> Array:
        """(places, parts). Over the box, the elastic line has a maximum of one, and each other part a mean of one."""
        parts = [np.ones((len(places.x), 1))]
        if self._sloping:
            unit = np.clip(self._space.to_unit(places.x), 0, 1)
            parts = [2 * unit, 2 - 2 * unit]
        if self.elastic:
            parts.append(_elastic_line(places)[:, None] / self._strongest)
        return np.hstack(parts)


def _elastic_line(places: Places) -> Array:
    return np.asarray(
        np.exp(-0.5 * np.minimum(places.centres[:, 3] ** 2 / (places.factors[:, 3] ** 2).sum(axis=1), 200))
    )


class Levels(NamedTuple):
    """Fixed at the first fit, so that the likelihood of a count never changes."""

    monitor_rate: float
    usual: float  # counts a second
    highest: float  # the mean of the prior of the signal's height, and of each part of the background


class Data(NamedTuple):
    places: Places
    basis: Array
    counts: Array
    exposures: Array
    weights: Array  # by which those two have been multiplied
    levels: Levels
    read: int  # observations, of which the masked ones and those that the instrument cannot have made are left out

    @classmethod
    def of(
        cls,
        space: SearchSpace,
        seen: Observations,
        count: int,
        regions: Regions,
        shapes: Background,
        old: "Data | None",
    ) -> "Data":
        """The first `count` observations, of which `old` has some already."""
        rows = slice(old.read if old else 0, count)
        monitor_rate = old.levels.monitor_rate if old else seen.monitor_rate(count)
        places = Places.of(space, seen.x[rows], rows.start)
        kept = ~regions.masked(places.x) & places.possible
        places, counts, exposures = places.take(kept), seen.counts[rows][kept], seen.exposures(monitor_rate)[rows][kept]
        columns = [*places, shapes.basis(places), counts, exposures, np.ones(len(counts))]
        if old is not None:
            columns = [np.concatenate(pair) for pair in zip((*old.places, *old[1:5]), columns, strict=True)]
            levels = old.levels
        else:
            usual = float(np.median(counts / exposures)) if len(counts) else 0.0
            levels = Levels(monitor_rate, usual, _HEADROOM * float(((counts + 1) / exposures).max(initial=0)))
        basis, counts, exposures, weights = columns[-4:]
        return cls(Places(*columns[:-4]), basis, counts, exposures, weights, levels, count)

    @property
    def size(self) -> int:
        return len(self.counts)

    @property
    def signal(self) -> Array:
        """The counts that would give each point its ratio of signal to noise without a background."""
        return np.asarray(np.maximum(self.counts - self.levels.usual * self.exposures, 0) ** 2 / (self.counts + 1))

    def roughened(self, most: float) -> "Data":
        """As if no point had been counted past `most` counts of signal. Its likelihood is broad, and cheap to fold."""
        return self._weighted(most / np.maximum(self.signal, most))

    def tamed(self, lowest: Array, highest: Array) -> "Data":
        """The last points are expected between these rates. One that is far outside loses weight until it is not.

        So a spurion of a million counts pulls on the fit no harder than a count that is five deviations off.
        """
        counts, exposures = (column[self.size - len(lowest) :] for column in (self.counts, self.exposures))
        nearest = np.clip(counts, exposures * lowest, exposures * highest)
        deviances = np.r_[np.zeros(self.size - len(lowest)), 2 * kl_div(counts, nearest)]
        return self._weighted(_MOST_DEVIANCE / np.maximum(deviances, _MOST_DEVIANCE))

    def _weighted(self, shares: Array) -> "Data":
        return self._replace(
            counts=shares * self.counts, exposures=shares * self.exposures, weights=shares * self.weights
        )

    def thinned(self, most: int) -> "Data":
        """At most so many points: half of them those with the most signal, and half from all through the rest."""
        if self.size <= most:
            return self
        order = np.argsort(-self.signal, kind="stable")
        rest = np.sort(order[most // 2 :])
        rows = np.r_[order[: most // 2], rest[np.linspace(0, len(rest) - 1, most // 2).astype(int)]]
        basis, counts, exposures, weights = (column[rows] for column in self[1:5])
        return Data(self.places.take(rows), basis, counts, exposures, weights, self.levels, self.read)

    def prior_means(self, peak: float) -> Array:
        """Of the amplitudes, for a model whose intensity typically reaches `peak`."""
        return self.levels.highest / np.r_[peak, np.ones(self.basis.shape[1])]

    def log_evidence_of_background(self) -> float:
        nothing = np.zeros((self.size, 1))
        return float(integrate(nothing, self.basis, self.counts, self.exposures, self.prior_means(1.0))[0][0])
