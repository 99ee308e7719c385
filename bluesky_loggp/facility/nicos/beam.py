"""Tell from the monitor which counts of a scan had no beam. The client cannot be asked to check or to wait."""

import math
from collections.abc import Sequence

import numpy as np

from ...plans.count_history import Count
from ...plans.monitor import only_dark_counts
from ...plans.tolerances import Fault, Tolerances
from ...runs import layout
from ...space.failures import RADIUS
from ...space.search_space import SearchSpace

_RECENT = 50
_FEWEST_USUAL = 3  # counts, so that one wrong reading cannot set what is usual


class BeamWatch:
    """A monitor of 0 means that there is none, until some count of the scan has had one."""

    def __init__(self, space: SearchSpace, sound: Sequence[Count] = ()) -> None:
        self._space = space
        self._sound = list(sound)
        self._dark: list[Count] = []

    @property
    def has_monitor(self) -> bool:
        return bool(self._dark) or any(count.monitor > 0 for count in self._sound[-1:])

    def fault(self, count: Count) -> Fault | None:
        """Why a count is taken to have had no beam, if it is. Counted to a monitor, it only takes longer."""
        if only_dark_counts(count) or (count.monitor == 0 and self.has_monitor):
            return Fault(layout.NO_BEAM, f"the monitor is {count.monitor:g}")
        usual = [other.monitor for other in self._sound[-_RECENT:] if other.monitor > 0]
        share = count.monitor / np.median(usual) if len(usual) >= _FEWEST_USUAL else math.nan
        if share < Tolerances.min_beam:
            return Fault(layout.NO_BEAM, f"the monitor is {count.monitor:g}, {100 * share:.2g} % of the usual")
        return None

    def note_dark(self, count: Count) -> bool:
        """Whether this place was dark before, though there has been beam elsewhere since."""
        since = self._sound[-1].number if self._sound else -math.inf
        before = [self._unit(other) for other in self._dark if other.number < since]
        self._dark.append(count)
        return any(np.linalg.norm(place - self._unit(count)) <= RADIUS for place in before)

    def note_sound(self, count: Count) -> range:
        """The numbers of the counts that this one shows to have had no beam: there is a monitor after all."""
        dark = range(0)
        if count.monitor > 0 and self._sound and not self._sound[-1].monitor > 0:
            dark = range(self._sound[0].number, self._sound[-1].number + 1)
            self._sound = []
        self._sound.append(count)
        return dark

    def _unit(self, count: Count) -> np.ndarray:
        return self._space.to_unit(np.array(list(count.target.values())))
