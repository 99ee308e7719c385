"""A surprising count is made again before it is believed."""

import numpy as np
from scipy.spatial.distance import cdist

from ..checks import Array, Indices
from ..inference.observations import Observations
from ..inference.spikes import repeats_of
from ..inference.structure import Structure
from ..space.search_space import SearchSpace
from .settings import MappingSettings

_COUNTS = 50.0  # that a repeat should have if the surprise is real: enough to tell that from a third of it


def due_for_recount(
    space: SearchSpace, structure: Structure, seen: Observations, doubted: Array, disputed: Array, pending: Array
) -> Indices:
    """The rows of `seen` that lie at the `doubted` places of the model, and that no repeat has settled.

    `space` is without its mask. A third count decides at the `disputed` coordinates, where two disagree. `pending`
    are the coordinates that are still to be measured.
    """
    if not len(doubted):
        return np.empty(0, dtype=np.intp)
    near = cdist(doubted, structure.model_unit(seen.x), "sqeuclidean").argmin(axis=1)
    targets = seen.targets[near]
    due = repeats_of(space, targets, seen.targets) <= 1 + (repeats_of(space, targets, disputed) > 0)
    inside = ((targets >= space.low) & (targets <= space.high)).all(axis=1)
    due &= inside & (repeats_of(space, targets, pending) == 0)
    rows = near[due]
    return rows[space.reachable(seen.targets[rows]) & ~seen.avoided(seen.targets[rows])]


def recount_seconds(seen: Observations, row: int, settings: MappingSettings) -> float:
    """No longer than the count that is doubted, and no shorter than one of the first points."""
    seconds = seen.count_times[row] * min(_COUNTS / max(seen.counts[row], 1), 1)
    return max(float(seconds), settings.first_count_time)
