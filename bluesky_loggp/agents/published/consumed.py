"""Areas round the measured points in which no more are placed (Eq. 49-51)."""

import numpy as np

from ...checks import Array, Mask
from ...space.search_space import SearchSpace
from .settings import PublishedSettings

_SAME_PLACE = 1e-9


class ConsumedAreas:
    """Which candidates are consumed, and how far each lies from the nearest measurement."""

    def __init__(self, space: SearchSpace, candidates: Array, settings: PublishedSettings) -> None:
        self._space, self._settings = space, settings
        self._columns = np.ascontiguousarray(space.to_unit(candidates).T)
        self._consumed = np.zeros(len(candidates), dtype=bool)
        self._squared_gap = np.full(len(candidates), np.inf)
        if settings.exclusion == "resolution":
            space.resolution(candidates[:1])  # fail now if there is none

    def add(self, x: Array) -> None:
        self._consumed, self._squared_gap = self.including(x)

    def including(self, x: Array) -> tuple[Mask, Array]:
        """The consumed candidates and all squared distances, as they would be with `x` measured too."""
        consumed, squared_gap = self._consumed, self._squared_gap
        for point in x:
            offsets = self._columns - self._space.to_unit(point)[:, None]
            squared = np.einsum("im,im->m", offsets, offsets)
            inside = np.einsum("im,im->m", offsets, self._ellipse(point) @ offsets) <= 1  # Eq. 49
            consumed = consumed | inside | (squared <= _SAME_PLACE**2)  # Eq. 51
            squared_gap = np.minimum(squared_gap, squared)
        return consumed, squared_gap

    def _ellipse(self, point: Array) -> Array:
        """E of Eq. 50, in the unit cube."""
        space, settings = self._space, self._settings
        if settings.exclusion == "resolution" and space.reachable(point[None])[0]:
            half_maximum = 2 * np.log(2) * settings.resolution_scale**2
            return space.resolution(point[None])[0] * np.outer(space.span, space.span) / half_maximum
        return np.eye(space.dimension) / max(settings.exclusion_radius, _SAME_PLACE) ** 2  # Eq. 65
