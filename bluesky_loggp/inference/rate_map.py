"""The map of the count rate, as agents, fitted maps and figures give it."""

import copy
import functools
from collections.abc import Iterable, Mapping
from typing import Any, Protocol, Self

from numpy.typing import ArrayLike

from ..checks import Array
from ..gp import PoissonMap
from ..gp.threads import one_blas_thread
from ..space.search_space import SearchSpace
from .observations import Observations
from .structure import KernelLike, Structure, SymmetryLike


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
        unit = self.structure.unit(self.space.as_points(x))
        with one_blas_thread():
            return self._fitted.predict(unit)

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

    @functools.cached_property
    def _fitted(self) -> PoissonMap:
        seen = self.observations
        if not len(seen):
            raise ValueError("there is no map yet: it needs at least one measurement")
        return PoissonMap(self.structure.unit(seen.x), seen.counts, seen.exposures(), self.structure.family)
