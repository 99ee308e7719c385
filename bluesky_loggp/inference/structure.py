"""What an agent knows of a map before it counts: a kernel, symmetries, channels."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.stats import qmc

from ..checks import Array, Mask
from ..gp.counts import on_grain
from ..gp.family import Family, Learnable, usual_bends
from ..gp.linked import Link, LinkedKernel
from ..gp.warped import MODES, WarpedKernel
from ..kernels import RBF, Symmetric
from ..kernels.base import BoundKernel, as_kernel
from ..kernels.groups import Group
from ..kernels.learnable import StatedKernel
from ..kernels.symmetry import as_symmetries, groups_of
from ..space.search_space import SearchSpace
from ..storage import own_code, to_json

_SLACK = 1e-9


class _Frame:
    """Coordinates in which images coincide, and in which the part that is left of the unit cube fills it again."""

    def __init__(self, group: Group | None, sample: Array) -> None:
        self._group, self._low, self._span = group, np.zeros(sample.shape[1]), np.ones(sample.shape[1])
        if group:
            folded = group.fold(sample)[:, group.moved]
            self._low[group.moved], self._span[group.moved] = folded.min(axis=0), np.ptp(folded, axis=0)

    def enter(self, unit: Array) -> Array:
        return unit if self._group is None else (self._group.fold(unit) - self._low) / self._span

    def leave(self, x: Array) -> Array:
        return np.asarray(self._low + x * self._span)


class Structure:
    """A hard symmetry folds every point before a model sees it, so that all parts of the model obey it exactly."""

    def __init__(self, space: SearchSpace, kernel: Any = None, symmetry: Any = None) -> None:
        self._space = space
        self._kernel, self._symmetries = None if kernel is None else as_kernel(kernel), as_symmetries(symmetry)
        self._hard, self._soft = groups_of(self._symmetries, space)
        self._sample = qmc.Sobol(space.dimension, scramble=False).random(1024)
        self._frame, self._soft_frame = _Frame(self._hard, self._sample), _Frame(self._soft, self._sample)
        self.family = self._family()

    def to_dict(self) -> dict[str, Any]:
        stated = {"kernel": self._kernel, "symmetry": self._symmetries}
        return {name: to_json(value) for name, value in stated.items() if value}

    def unit(self, points: Array) -> Array:
        """The coordinates in which `family` models the map."""
        return self._frame.enter(self._space.to_unit(points))

    def stated_kernel(self) -> BoundKernel | None:
        """On the unit cube, and averaged over the symmetries; an RBF if only those are stated."""
        if self._symmetries:
            return Symmetric(self._kernel or RBF(), self._symmetries).on(self._space)
        return self._kernel.on(self._space) if self._kernel else None

    def _softly_folded(self, x: Array) -> Array:
        return on_grain(self._soft_frame.enter(self._frame.leave(x)))

    def _family(self) -> Family:
        space, channels = self._space, len(self._space.channels)
        axes = space.ranges
        if self._kernel and (kernel := self.stated_kernel()):
            fold = self._softly_folded if self._soft else np.asarray
            unknown = np.full(space.dimension, math.nan)
            stated = StatedKernel(kernel, self._frame.leave, lambda x: fold(x)[:, :axes], unknown)
            return Family((stated,), (), channels)
        starts = [LinkedKernel.of(Link(axes, channels), MODES) if channels else WarpedKernel.stationary(axes)]
        if self._soft:  # the rival without it stays, so that a wrong symmetry does no harm
            moved = tuple(np.flatnonzero(self._soft.moved).tolist())
            starts.append(LinkedKernel.of(Link(axes, channels, self._softly_folded, moved), MODES))
        energy = space.names.index("en") if axes > 2 and "en" in space.names[:axes] else axes - 1
        return Family(tuple(starts), usual_bends(axes, energy), channels)

    def described(self, kernel: Learnable) -> dict[str, float]:
        """The hyperparameters of one of the family. A soft symmetry's strength is the correlation between images."""
        values = kernel.described(self._space.names)
        if self._soft and not self._kernel:
            pairs = [kernel.embed(self._frame.enter(unit)) for unit in (self._sample, self._soft.fold(self._sample))]
            apart = np.flatnonzero(np.abs(pairs[0] - pairs[1]).max(axis=1) > _SLACK)[:128]
            u, v = pairs[0][apart], pairs[1][apart]
            linked = isinstance(kernel, LinkedKernel) and kernel.link.fold is not None and len(apart)
            strength = np.mean(kernel.between(u, v).diagonal() / kernel.diagonal(u)) if linked else 0.0
            values["symmetry_strength"] = float(strength)
        return values

    def images(self, points: Array) -> Array:
        """`points`, and their images under the hard symmetries."""
        space = self._space
        if self._hard is None:
            return points
        images = self._hard.images(space.to_unit(points)).reshape(-1, space.dimension)
        return np.vstack([points, space.from_unit(images[_inside(images)])])

    def without_repeats(self, space: SearchSpace) -> SearchSpace:
        """The part of `space` that has one of each set of images in it. Where one is out of reach, it has another."""
        group = self._hard
        if group is None:
            return space

        def leads(points: Array) -> Mask:
            unit = space.to_unit(points)
            first, remoteness = np.ones(len(unit), dtype=bool), group.remoteness(unit)
            for image in group.images(unit):
                rivals = np.flatnonzero(first & _inside(image) & (group.remoteness(image) < remoteness - _SLACK))
                first[rivals] = ~space.reachable(space.from_unit(image[rivals]))
            return first

        return space.restricted(leads)


def stored_structure(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The kernel and the symmetry among a run's settings, as keywords, but for code of the user's own."""
    return {
        name: settings[name] for name in ("kernel", "symmetry") if name in settings and not own_code(settings[name])
    }


def _inside(unit: Array) -> Mask:
    return np.asarray((np.abs(unit - 0.5) <= 0.5 + _SLACK).all(axis=1))
