"""Areas round the measured points in which the published method places no more (its Eq. 49-51)."""

import numpy as np

from ..checks import Array, Mask
from ..inference.published.settings import PublishedSettings
from ..space.search_space import SearchSpace

_SAME_PLACE = 1e-9


class ConsumedAreas:
    """Which of the `candidates` lie in the area round a measurement."""

    def __init__(self, space: SearchSpace, candidates: Array, settings: PublishedSettings) -> None:
        self._space = space
        self._settings = settings
        self._columns = np.ascontiguousarray(space.to_unit(candidates).T)
        self._consumed = np.zeros(len(candidates), dtype=bool)
        if settings.exclusion == "resolution":
            space.resolution(candidates[:1])  # fail now if there is none

    def add(self, x: Array) -> None:
        """Consume the areas round these rows of coordinates."""
        self._consumed = self.including(x)

    def including(self, x: Array) -> Mask:
        """The consumed candidates, as they would be with `x` measured too."""
        consumed = self._consumed
        for point in x:
            offsets = self._columns - self._space.to_unit(point)[:, None]
            same_place = np.einsum("im,im->m", offsets, offsets) <= _SAME_PLACE**2
            inside = np.einsum("im,im->m", offsets, self._ellipse(point) @ offsets) <= 1  # Eq. 49
            consumed = consumed | inside | same_place  # Eq. 51
        return consumed

    def _ellipse(self, point: Array) -> Array:
        """The matrix E of the area d' E d <= 1, for offsets d from `point` in the unit cube (Eq. 50)."""
        space = self._space
        settings = self._settings
        if settings.exclusion == "resolution" and space.reachable(point[None])[0]:
            half_maximum = 2 * np.log(2) * settings.resolution_scale**2
            return space.resolution(point[None])[0] * np.outer(space.span, space.span) / half_maximum
        return np.eye(space.dimension) / max(settings.exclusion_radius, _SAME_PLACE) ** 2  # Eq. 65
