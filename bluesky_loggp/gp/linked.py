"""The warped kernel over parts of a map that may resemble each other: channels, and the images of a soft symmetry."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..checks import Array
from .cosine_basis import cosine_basis
from .fixed_terms import channel_indicators
from .warped import WarpedKernel

# With the usual length, two channels are then one length apart, and images on opposite edges half a length.
_CHANNEL_STEP = 0.1 / np.sqrt(2)
_IMAGE_STEP = 0.05
_APART_SPREAD = 2.0


@dataclass(frozen=True)
class Link:
    """The last axis holds `channels`, if any. `fold` takes images to one place, by moving the axes `moved`."""

    axes: int  # without the channels'
    channels: int = 0
    fold: Callable[[Array], Array] | None = None
    moved: tuple[int, ...] = ()


@dataclass(frozen=True)
class LinkedKernel(WarpedKernel):
    """All parts share coordinates and a warp. Further coordinates hold them apart, by learnt lengths, and further
    warps let them differ. So two parts can be alike in one place and unlike in another.
    """

    link: Link = Link(0)

    @classmethod
    def of(cls, link: Link, modes: int) -> Self:
        kernel = cls.stationary(link.axes + len(link.moved) + link.channels, modes)
        kernel.spread[1 + link.axes : -1] = _APART_SPREAD
        return replace(kernel, link=link)

    @property
    def _warps(self) -> int:
        return max(self.link.channels, 1) + (self.link.fold is not None)

    def places(self, x: Array) -> Array:
        return (x if self.link.fold is None else self.link.fold(x))[:, : self.link.axes]

    def _coordinates(self, x: Array) -> Array:
        channels = channel_indicators(x, self.link.channels)
        return np.hstack([self.places(x), _IMAGE_STEP * x[:, self.link.moved], _CHANNEL_STEP * channels])

    def _basis(self, x: Array) -> Array:
        own = cosine_basis(x[:, : self.link.axes], self.modes)
        shared = [] if self.link.fold is None else [cosine_basis(self.places(x), self.modes)]
        others = channel_indicators(x, self.link.channels).T[1:, :, None]
        return np.hstack([*shared, own, *(own * others)])

    def axis_lengths(self, dimension: int) -> Array:
        return np.append(self.lengths[: self.link.axes], [np.nan] * bool(self.link.channels))

    def described(self, names: Sequence[str]) -> dict[str, float]:
        return dict(list(super().described(names).items())[: 1 + self.link.axes])
