"""The part of (Q, E) that a scan of NICOS covers, as a search space."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...checks import Array, Mask
from ...space.candidates import reachable_candidates
from ...space.search_space import SearchSpace
from ...space.slice_space import SliceSpace
from ...tas import Slice, Spectrometer
from .protocol import ResetRequest

_MARGIN = 0.02  # of each range, by which a readback may lie outside the limits


class ScanRectangle:
    """Turns the client's locs into the coordinates of `space`, and back.

    Those are `q` and `en` in meV, or `q` and `q2`, as in `qe_map`. If an axis changes both Q and E, the rectangle is
    no `Slice`, and keeps the client's own coordinates as `a` and `b`.
    """

    def __init__(self, request: ResetRequest, mev_per_unit: float, spectrometer: Spectrometer | None) -> None:
        in_mev = np.array([1, 1, 1, mev_per_unit])
        axes = np.array(request.axes) * in_mev
        offset = np.array(request.offset) * in_mev
        self.limits = np.array(request.limits)
        self._order = [0, 1]
        self._scale = np.ones(2)
        self._shift = np.zeros(2)
        cut = self._slice(axes, offset)
        self.space: SearchSpace
        if cut is not None and spectrometer is not None:
            self.space = SliceSpace(spectrometer, cut)
        else:
            self.space = _RectangleSpace(offset, axes, self.limits, cut, spectrometer)
        reachable_candidates(self.space, 1, 0)  # it says why, if nothing is

    def _slice(self, axes: Array, offset: Array) -> Slice | None:
        changes_q = np.abs(axes[:, :3]).sum(axis=1) > 0
        changes_energy = axes[:, 3] != 0
        if (changes_q & changes_energy).any():
            return None
        origin = offset[:3].tolist()
        if changes_q.all():
            q, q2 = self.limits.tolist()
            return Slice(origin, axes[0, :3], q, direction2=axes[1, :3], q2=q2, en=float(offset[3]))
        self._order = [0, 1] if changes_q[0] else [1, 0]
        along_q, along_energy = axes[self._order]
        self._scale[1] = along_energy[3]
        self._shift[1] = offset[3]
        q, en = np.sort(self.coordinates(self.limits.T), axis=0).T.tolist()
        return Slice(origin, along_q[:3], q, en=en)

    def coordinates(self, locs: Array) -> Array:
        """Rows of the space's coordinates, for rows of locs."""
        return np.asarray(self._shift + self._scale * locs[:, self._order])

    def locs(self, x: Array) -> Array:
        """The inverse of `coordinates`."""
        return np.asarray(((x - self._shift) / self._scale)[:, self._order])

    def place(self, loc: Array) -> dict[str, float]:
        """The coordinates of one loc, by their names."""
        return dict(zip(self.space.names, self.coordinates(loc[None])[0].tolist(), strict=True))

    def target(self, place: Mapping[str, float]) -> dict[str, float]:
        """Where a point of the client's own was aimed. An agent may count there again, so it is within the limits."""
        return {name: min(max(place[name], low), high) for name, (low, high) in self.space.bounds.items()}

    def check_inside(self, name: str, locs: Array) -> None:
        outside = (np.abs(self.space.to_unit(self.coordinates(locs)) - 0.5) > 0.5 + _MARGIN).any(axis=1)
        if outside.any():
            raise ValueError(
                f"{locs[outside][0].tolist()} in {name} lies outside this scan's limits, {self.limits.tolist()}"
            )


class _RectangleSpace(SearchSpace):
    """It knows where it lies in (Q, E), but lacks either the spectrometer or the slice that a `SliceSpace` needs."""

    def __init__(
        self, offset: Array, axes: Array, limits: Array, cut: Slice | None, spectrometer: Spectrometer | None
    ) -> None:
        self.slice = cut
        self.spectrometer = spectrometer
        self._offset = offset
        self._axes = axes
        if cut is None:
            bounds = dict(zip("ab", limits.tolist(), strict=True))
            labels = {"a": f"a in {_written(offset)} + a {_written(axes[0])}", "b": f"b along {_written(axes[1])}"}
        else:
            bounds = dict(cut.bounds)
            labels = {name: cut.label(name) for name in bounds}
        super().__init__(bounds, reachable=None if spectrometer is None else self._mappable, labels=labels)

    def hkle(self, x: Array) -> Array:
        return self._offset + np.atleast_2d(x) @ self._axes if self.slice is None else super().hkle(x)

    def _mappable(self, x: Array) -> Mask:
        assert self.spectrometer is not None
        return self.spectrometer.mappable(self.hkle(x))

    def to_dict(self) -> dict[str, Any]:
        cut = {} if self.slice is None else {"slice": self.slice.to_dict()}
        return {**super().to_dict(), "functions": [], **cut}


def _written(hkle: Array) -> str:
    return "({:g}, {:g}, {:g}, {:.4g} meV)".format(*hkle)
