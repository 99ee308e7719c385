"""The masks that a figure of a map is to show."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..checks import Array, Mask
from ..space.regions import Regions
from ..space.search_space import SearchSpace
from ..storage import own_code


def stored_mask(
    space: SearchSpace, settings: Mapping[str, Any], further: Regions | None = None
) -> Callable[[Array], Mask] | None:
    """The test for the mask among an agent's `settings`, and a `further` one; None if there is neither.

    A run does not store a shape that is a function, so that is missing.
    """
    stored = [shape for shape in settings.get("mask") or () if not own_code(shape)]
    masks = [mask for mask in (Regions(space, stored) if stored else None, further) if mask is not None]
    return (lambda x: np.asarray(np.any([mask.masked(x) for mask in masks], axis=0))) if masks else None
