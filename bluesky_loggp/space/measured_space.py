"""The space of points that have been measured already."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from ..checks import Array
from ..tas import Spectrometer
from ..tas.cuts import Cut
from ..tas.geometry import resolution_section
from .search_space import HKLE, SearchSpace

_LEAST_RANGES = np.array([0.1, 0.1, 0.1, 1.0])  # in r.l.u. and meV


class MeasuredSpace(SearchSpace):
    """It knows where it lies in (Q, E), and perhaps the instrument. No limit applies, since nothing is to move.

    Parameters
    ----------
    bounds, labels : dict
        Of its axes, among which are those of `cut`.
    cut : Slice, QPath or None
        Without one, the axes are h, k, l and en.
    spectrometer : Spectrometer or None
    """

    def __init__(
        self,
        bounds: Mapping[str, Sequence[float]],
        labels: Mapping[str, str],
        cut: Cut | None,
        spectrometer: Spectrometer | None,
    ) -> None:
        self.slice = cut
        self.spectrometer = spectrometer
        resolved = cut is not None and spectrometer is not None and list(bounds) == list(cut.bounds)
        super().__init__(bounds, labels=labels, resolution=self._resolution if resolved else None)

    @classmethod
    def around(cls, hkle: Array, spectrometer: Spectrometer) -> Self:
        """The box in (h, k, l, en) that holds these rows, on however many slices they lie."""
        margin = np.maximum(_LEAST_RANGES - np.ptp(hkle, axis=0), 0) / 2
        ends = np.column_stack([hkle.min(axis=0) - margin, hkle.max(axis=0) + margin])
        return cls(dict(zip(HKLE, ends.tolist(), strict=True)), {}, None, spectrometer)

    def hkle(self, x: Array) -> Array:
        """Rows of (h, k, l, en), for rows of coordinates."""
        return x if self.slice is None else super().hkle(x)

    def _resolution(self, x: Array) -> Array:
        assert self.spectrometer is not None
        assert self.slice is not None
        return resolution_section(self.spectrometer, self.slice, x)
