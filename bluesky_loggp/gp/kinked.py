"""Warped kernels for a path, whose ridges may kink where the first axis passes a corner."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ..checks import Array
from .linked import LinkedKernel
from .warped import WarpedKernel

# Beside a tent over each corner, whose height is 1.
_ARCHES = (1.0, 0.4)  # the heights of a leg's first sines
_VARIATION = 0.5  # along the second axis, so that two branches may kink in opposite ways


def leg_basis(x: Array, kinks: tuple[float, ...]) -> Array:
    """(n, m): functions on the unit cube that are continuous, and smooth but for `kinks` on the first axis."""
    ends = np.r_[0.0, kinks, 1.0]
    along = [np.interp(x[:, 0], ends, heights) for heights in np.eye(len(ends))[1:-1]]
    for start, end in itertools.pairwise(ends):
        share = np.clip((x[:, 0] - start) / (end - start), 0, 1)
        along += [height * np.sin(order * np.pi * share) for order, height in enumerate(_ARCHES, 1)]
    basis = np.transpose(along)
    return basis if x.shape[1] == 1 else np.hstack([basis, _VARIATION * np.cos(np.pi * x[:, 1:2]) * basis])


@dataclass(frozen=True)
class KinkedKernel(WarpedKernel):
    """The last of its warp's `modes` are those of `leg_basis`. Cosines alone would round each corner off."""

    kinks: tuple[float, ...] = ()

    def _basis(self, x: Array) -> Array:
        return _with_legs(super()._basis(x), x, self.kinks, self.modes)


@dataclass(frozen=True)
class KinkedLinkedKernel(LinkedKernel):
    """The same with channels or a soft symmetry. The kinks are in the warp that all channels share."""

    kinks: tuple[float, ...] = ()

    def _basis(self, x: Array) -> Array:
        warps_before = self.link.fold is not None
        return _with_legs(super()._basis(x), x[:, : self.link.axes], self.kinks, (warps_before + 1) * self.modes)


def _with_legs(basis: Array, x: Array, kinks: tuple[float, ...], end: int) -> Array:
    legs = leg_basis(x, kinks)
    basis[:, end - legs.shape[1] : end] = legs
    return basis


def with_kinks(kernel: WarpedKernel, kinks: tuple[float, ...], axes: int) -> WarpedKernel:
    """A kernel that is not bent yet, with room in its warp for `kinks`. `axes` are those that are no channel."""
    if not kinks:
        return kernel
    kind = KinkedLinkedKernel if isinstance(kernel, LinkedKernel) else KinkedKernel
    further = leg_basis(np.zeros((1, axes)), kinks).shape[1]
    return kind(**vars(replace(kernel, modes=kernel.modes + further)), kinks=kinks)
