"""What an agent knows of a map before it counts: a kernel, symmetries, channels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc

from ..checks import Array, Mask
from ..gp.counts import on_grain
from ..gp.covariance import Covariance
from ..gp.family import Family, usual_bends
from ..gp.kinked import with_kinks
from ..gp.linked import Link, LinkedKernel
from ..gp.warped import MODES, WarpedKernel
from ..kernels import RBF, Kernel, Symmetric
from ..kernels.base import BoundKernel, as_kernel
from ..kernels.groups import Group
from ..kernels.symmetry import Symmetry, as_symmetries, groups_of
from ..space.search_space import SearchSpace
from ..storage import own_code, to_json

# A kernel or its JSON; or one of scikit-learn's, or a function (a, b) -> matrix, both of which are callable.
KernelLike = Kernel | str | Mapping[str, Any] | float | Callable[..., ArrayLike]
SymmetryLike = Symmetry | Mapping[str, Any] | Sequence[Symmetry | Mapping[str, Any]]

_SLACK = 1e-9  # for rounding, in the unit cube
_AT_AN_END = 0.005  # of an axis
_SAMPLE = 1024  # evenly spread points, which show how far the folded cube extends
_IMAGE_PAIRS = 128  # over which the strength of a soft symmetry is averaged


class _Frame:
    """Coordinates in which images coincide, and in which the part that is left of the unit cube fills it again."""

    def __init__(self, group: Group | None, sample: Array) -> None:
        self._group = group
        self._low = np.zeros(sample.shape[1])
        self.span = np.ones(sample.shape[1])
        if group:
            folded = group.fold(sample)[:, group.moved]
            self._low[group.moved] = folded.min(axis=0)
            self.span[group.moved] = np.ptp(folded, axis=0)

    def enter(self, unit: Array) -> Array:
        return unit if self._group is None else (self._group.fold(unit) - self._low) / self.span

    def leave(self, x: Array) -> Array:
        return np.asarray(self._low + x * self.span)


class Structure:
    """A hard symmetry folds every point before a model sees it, so that all parts of the model obey it exactly."""

    def __init__(
        self, space: SearchSpace, kernel: KernelLike | None = None, symmetry: SymmetryLike | None = None
    ) -> None:
        self.space = space
        self._kernel = None if kernel is None else as_kernel(kernel)
        self._symmetries = as_symmetries(symmetry)
        self._hard, self._soft = groups_of(self._symmetries, space)
        self._sample = qmc.Sobol(space.dimension, scramble=False).random(_SAMPLE)
        self._frame = _Frame(self._hard, self._sample)
        self._soft_frame = _Frame(self._soft, self._sample)
        self.family = self._family()

    def to_dict(self) -> dict[str, Any]:
        """The keywords that were stated, as plain JSON."""
        stated = {"kernel": self._kernel, "symmetry": self._symmetries}
        return {name: to_json(value) for name, value in stated.items() if value}

    def unit(self, points: Array) -> Array:
        """The coordinates in which `family` models the map."""
        return self._frame.enter(self.space.to_unit(points))

    def model_unit(self, points: Array) -> Array:
        """The same without their last digits, so that choices do not depend on the units of the axes."""
        return on_grain(self.unit(points))

    def unit_widths(self, widths: Array) -> Array:
        """Widths along the space's axes, as widths along the model's."""
        return np.asarray(widths / self.space.span / self._frame.span)

    def stated_kernel(self) -> BoundKernel | None:
        """On the unit cube, and averaged over the symmetries; an RBF if only those are stated."""
        if self._symmetries:
            return Symmetric(self._kernel or RBF(), self._symmetries).on(self.space)
        return self._kernel.on(self.space) if self._kernel else None

    def _softly_folded(self, x: Array) -> Array:
        return on_grain(self._soft_frame.enter(self._frame.leave(x)))

    def _family(self) -> Family:
        space = self.space
        channels = len(self.space.channels)
        axes = space.ranges
        if self._kernel and (kernel := self.stated_kernel()):
            fold = self._softly_folded if self._soft else np.asarray
            stated = replace(kernel, to_unit=self._frame.leave, to_places=lambda x: fold(x)[:, :axes])
            return Family((stated,), (), channels)
        starts = [LinkedKernel.of(Link(axes, channels), MODES) if channels else WarpedKernel.stationary(axes)]
        if self._soft:  # the rival without it stays, so that a wrong symmetry does no harm
            moved = tuple(np.flatnonzero(self._soft.moved).tolist())
            starts.append(LinkedKernel.of(Link(axes, channels, self._softly_folded, moved), MODES))
        energy = space.names.index("en") if axes > 2 and "en" in space.names[:axes] else axes - 1
        kinks = self._kinks()
        return Family(tuple(with_kinks(start, kinks, axes) for start in starts), usual_bends(axes, energy), channels)

    def _kinks(self) -> tuple[float, ...]:
        """Where the corners of a path lie on the model's first axis. A mirror may put two in one place."""
        corners = np.tile(self.space.low, (len(self.space.kinks), 1))
        corners[:, 0] = self.space.kinks
        places = np.unique(self.unit(corners)[:, 0].round(6)) if len(corners) else np.empty(0)
        return tuple(places[(places > _AT_AN_END) & (places < 1 - _AT_AN_END)].tolist())

    def described(self, kernel: Covariance) -> dict[str, float]:
        """The hyperparameters of one of the family. A soft symmetry's strength is the correlation between images."""
        values = kernel.described(self.space.names)
        if self._soft and not self._kernel:
            pairs = [kernel.embed(self._frame.enter(unit)) for unit in (self._sample, self._soft.fold(self._sample))]
            apart = np.flatnonzero(np.abs(pairs[0] - pairs[1]).max(axis=1) > _SLACK)[:_IMAGE_PAIRS]
            u = pairs[0][apart]
            v = pairs[1][apart]
            linked = isinstance(kernel, LinkedKernel) and kernel.link.fold is not None and len(apart)
            strength = np.mean(kernel.between(u, v).diagonal() / kernel.diagonal(u)) if linked else 0.0
            values["symmetry_strength"] = float(strength)
        return values

    def images(self, points: Array) -> Array:
        """`points`, and their images under the hard symmetries."""
        space = self.space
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
            first = np.ones(len(unit), dtype=bool)
            remoteness = group.remoteness(unit)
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
